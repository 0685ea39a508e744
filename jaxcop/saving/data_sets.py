"""Data as a table whose column names are ours, and a description that holds the user's."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcop.data import Covariate, Data
from jaxcop.errors import DataWarning

_PLACE = "cluster_place"


def to_table(data: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    if not isinstance(data, Data):
        leaves: dict[str, list[np.ndarray]] = {}
        description = {"tree": _describe(data, leaves)}
        return pd.DataFrame(leaves), description
    arrays = data.arrays() | {"weight": data._row_weights}
    arrays |= {f"covariate{k}": c.values for k, c in enumerate(data.encoded.values())}
    columns = {
        f"{name}_{j + 1}" if x.ndim == 2 else name: column
        for name, x in arrays.items()
        if x is not None
        for j, column in enumerate(x.reshape(data._rows, -1).T)
    }
    name, labels = ("id", data.ids) if data.cluster is None else ("cluster", data.cluster)
    if labels is not None:
        columns[name] = _storable(labels)
    if data.cluster is not None:
        # Labels that are saved as text may sort in another order.
        columns[_PLACE] = pd.Index(data.ids).get_indexer(data.cluster)
    covariates = [{"name": name, "levels": c.levels} for name, c in data.encoded.items()]
    description = {"covariates": covariates, "members": data.members, "notes": data.notes, "terminal": data.terminal}
    return pd.DataFrame(columns), description


def from_table(table: pd.DataFrame, description: Mapping[str, Any]) -> Any:
    if "tree" in description:
        return _rebuild(description["tree"], table)

    def array(name: str) -> Any:
        if f"{name}_1" in table:
            return table[[f"{name}_1", f"{name}_2"]].to_numpy()
        return np.asarray(table[name]) if name in table else None

    covariates = {
        c["name"]: Covariate(array(f"covariate{k}"), c["levels"] and tuple(c["levels"]))
        for k, c in enumerate(description["covariates"])
    }
    more = {name: array(name) for name in ("upper", "entry", "missing", "cluster")}
    more |= {"ids": array("id"), "weights": array("weight"), "terminal": description.get("terminal")}
    if _PLACE in table:
        more["cluster"] = array(_PLACE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        data = Data(array("time"), array("event"), covariates, members=description["members"], **more)
    if _PLACE in table:
        data.ids = array("cluster")[np.unique(array(_PLACE), return_index=True)[1]]
    data.notes = tuple(description["notes"])
    return data


def with_numbered_clusters(table: pd.DataFrame) -> pd.DataFrame | None:
    """The table with numbers for its clusters' labels, if those are text that leaves their order in doubt."""
    if "cluster" not in table or _PLACE in table or not pd.api.types.is_string_dtype(table["cluster"]):
        return None
    text = table["cluster"].to_numpy()
    numbers = pd.to_numeric(text, errors="coerce")
    (labels, by_text), (values, by_number) = (np.unique(x, return_inverse=True) for x in (text, numbers))
    if pd.isna(numbers).any() or labels.size != values.size or np.array_equal(by_text, by_number):
        return None
    return table.assign(cluster=numbers)


def _storable(labels: np.ndarray) -> np.ndarray:
    """Python's objects as NumPy's numbers if that changes none of them, and otherwise as text."""
    if labels.dtype != object:
        return labels
    if pd.api.types.infer_dtype(labels, skipna=False) in ("integer", "floating", "mixed-integer-float"):
        numbers = np.array(labels.tolist())
        if numbers.dtype != object and numbers.tolist() == labels.tolist():
            return numbers
    return np.array([str(label) for label in labels])


def _describe(tree: Any, leaves: dict[str, list[np.ndarray]]) -> Any:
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


def _rebuild(description: Mapping[str, Any], table: pd.DataFrame) -> Any:
    if "column" in description:
        return np.array(table[description["column"]].iloc[0]).reshape(description["shape"])
    if "dict" in description:
        return {key: _rebuild(x, table) for key, x in description["dict"]}
    for name, kind in (("tuple", tuple), ("list", list)):
        if name in description:
            return kind(_rebuild(x, table) for x in description[name])
    return description["value"]
