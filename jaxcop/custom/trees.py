"""The data of a `Target`: any tree of arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcop.data.foreign import as_pandas
from jaxcop.errors import InputError


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Constant:
    """A whole number or a text. A program is compiled for it, so that it can set a shape."""

    value: Any


def tidied(data: Any, place: str = "data") -> Any:
    """With tables as dicts of their columns, and lists of numbers as arrays, all of them NumPy's."""
    data = as_pandas(data)
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        return {name: tidied(x, f"{place}[{name!r}]") for name, x in data.items()}
    if isinstance(data, list) and data and all(isinstance(x, int | float | np.number) for x in jax.tree.leaves(data)):
        data = np.asarray(data) if not any(isinstance(x, Mapping) for x in data) else data
    if not hasattr(data, "__array__"):
        is_leaf = jax.tree_util.all_leaves([data])
        if is_leaf and not isinstance(data, int | float | str):
            raise InputError(f"{place} is a {type(data).__name__}, but a Target's data must be a tree of arrays.")
        if not isinstance(data, list | tuple):
            return data
        parts = [tidied(x, f"{place}[{k}]") for k, x in enumerate(data)]
        return type(data)(*parts) if hasattr(data, "_fields") else type(data)(parts)
    if (array := np.asarray(data)).dtype.kind not in "biuf":
        raise InputError(f"{place} does not hold numbers. Give text as codes, such as those of pd.factorize.")
    if array.dtype.kind in "iu" and array.size and not -(2**31) <= array.min() <= array.max() < 2**31:
        return array.astype(float)
    return array.astype(np.int32) if array.dtype.kind in "iu" else array


def frozen(data: Any) -> Any:
    """As an argument of a program."""
    return jax.tree.map(lambda x: _Constant(x) if isinstance(x, int | str) else x, data)


def thawed(data: Any) -> Any:
    return jax.tree.map(
        lambda x: x.value if isinstance(x, _Constant) else x, data, is_leaf=lambda x: isinstance(x, _Constant)
    )
