"""The data of a `Target`: any tree of arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcop.core.tables import as_pandas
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


def to_table(tree: object) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The arrays as a table of one row, and the tree as JSON."""
    leaves: dict[str, list[np.ndarray]] = {}
    description = {"tree": _describe(tree, leaves)}
    return pd.DataFrame(leaves), description


def _describe(tree: Any, leaves: dict[str, list[np.ndarray]]) -> object:
    """A `Target`'s data as JSON, with its arrays put in `leaves`. A user's own class becomes a dict or a list."""
    if tree is None or isinstance(tree, int | str):
        return {"value": tree}
    if isinstance(tree, float) or hasattr(tree, "shape"):
        leaves[column := f"array{len(leaves)}"] = [np.ravel(tree)]
        return {"column": column, "shape": np.shape(tree)}
    if isinstance(tree, Mapping) or hasattr(tree, "_asdict"):
        items = (tree if isinstance(tree, Mapping) else tree._asdict()).items()
        return {"dict": [[key if isinstance(key, int) else str(key), _describe(x, leaves)] for key, x in items]}
    parts = tree if isinstance(tree, list | tuple) else jax.tree.leaves(tree)
    return {"tuple" if isinstance(tree, tuple) else "list": [_describe(x, leaves) for x in parts]}


def from_table(description: Mapping[str, Any], table: pd.DataFrame) -> object:
    if "column" in description:
        return np.array(table[description["column"]].iloc[0]).reshape(description["shape"])
    if "dict" in description:
        return {key: from_table(x, table) for key, x in description["dict"]}
    for name, kind in (("tuple", tuple), ("list", list)):
        if name in description:
            return kind(from_table(x, table) for x in description[name])
    return description["value"]
