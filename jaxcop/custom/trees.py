"""The data of a `Target`: any tree of arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcop.data.foreign import as_pandas
from jaxcop.errors import InputError


def tidied(data: Any, place: str = "data") -> Any:
    """A copy, with tables as dicts of their columns and lists of numbers as arrays, all of them NumPy's.

    Whole numbers get 64 bits, so that arithmetic on them does not overflow sooner than it would in NumPy.
    """
    data = as_pandas(data)
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        return {name: tidied(x, f"{place}[{name!r}]") for name, x in data.items()}
    if isinstance(data, list) and data and all(isinstance(x, int | float | np.number) for x in jax.tree.leaves(data)):
        data = np.asarray(data) if not any(isinstance(x, Mapping) for x in data) else data
    if not hasattr(data, "__array__"):
        if jax.tree_util.all_leaves([data]):
            if not isinstance(data, int | float | str):
                raise InputError(f"{place} is a {type(data).__name__}, but a Target's data must be a tree of arrays.")
            return data
        if not isinstance(data, list | tuple):
            return jax.tree.map(lambda x: tidied(x, place), data)
        parts = [tidied(x, f"{place}[{k}]") for k, x in enumerate(data)]
        return type(data)(*parts) if hasattr(data, "_fields") else type(data)(parts)
    if (array := np.array(data)).dtype.kind not in "biuf":
        raise InputError(f"{place} does not hold numbers. Give text as codes, such as those of pd.factorize.")
    if array.dtype.kind not in "iu":
        return array
    return array.astype(np.int64 if array.max(initial=0) < 2**63 else float)
