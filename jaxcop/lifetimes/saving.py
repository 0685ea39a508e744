"""Saved models of lifetimes, and their data. This module is a `saving.descriptions.Codec`."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxcop import copulas
from jaxcop.core.families import Family
from jaxcop.core.problem import Description
from jaxcop.data import Covariate, Data
from jaxcop.errors import DataWarning, InputError
from jaxcop.lifetimes import concordance
from jaxcop.lifetimes.formulas import bases, formula
from jaxcop.lifetimes.model import Model, ModelDescription
from jaxcop.lifetimes.problem import LifetimeProblem
from jaxcop.lifetimes.simulation import censoring
from jaxcop.lifetimes.simulation.outliers import Outliers

_PLACE, _SUBJECT_PLACE = "cluster_place", "subject_place"


scheme = censoring.resolve


def model_from(description: Description, own: Mapping[str, Any]) -> Model:
    def find(name: Any) -> Any:
        if isinstance(name, str) and name.startswith("rotated_") and name not in description["own"]:
            return copulas.Rotated(copulas.resolve(find(name.removeprefix("rotated_"))))
        return own[name] if name in description["own"] else name

    arguments = dict(description["arguments"])
    arguments["priors"] = {key: find(prior) for key, prior in arguments["priors"].items()}
    if "coding" not in description:
        arguments["formulas"] = {key: formula.as_legacy(text) for key, text in arguments["formulas"].items()}
    model = Model(find(arguments.pop("copula")), [find(m) for m in arguments.pop("margins")], **arguments)
    learned = cast(ModelDescription, description).get("learned", {})
    return model._knowing({text: bases.from_json(x) for text, x in learned.items()})


def problem_from(manifest: Mapping[str, Any], model: Model | None, table: pd.DataFrame) -> LifetimeProblem:
    data = _from_table(table, manifest["data"])
    if model is not None and model._own_parts:
        # A user's margin is saved by its name, without what it took from the data.
        model = model.adapted_to(data)._snapshot()
    return (LifetimeProblem if model is None else model._problem_kind)(model, data, manifest["record"]["model"])


def simulation_from(description: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(description.get("covariates"), str):
        raise InputError("Functions are not saved. Run the study again, with the same out=, and replay from that.")
    outliers = description.get("outliers")
    return dict(description) | {"outliers": outliers and Outliers(**outliers)}


def other_ends(name: str, model: Model | None) -> list[float]:
    """Those of Kendall's tau depend on the copula. Without the code of a user's own, the likeliest is assumed."""
    if name != "kendall_tau":
        return []
    return [0.0] if model is None else concordance.at_ends(model._family(), model._held)


def released_code(model: Model, fingerprint: Callable[..., Any], digest: Callable[..., Any]) -> str | None:
    families = [part for part in model._own_parts if isinstance(part, Family)]
    return digest(families) if families else None


def to_table(data: Data) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The data as a table whose column names are ours, and a description that holds the user's."""
    arrays = data.arrays() | {"weight": data._row_weights}
    arrays |= {f"covariate{k}": c.values for k, c in enumerate(data.encoded.values())}
    columns = {
        f"{name}_{j + 1}" if x.ndim == 2 else name: column
        for name, x in arrays.items()
        if x is not None
        for j, column in enumerate(x.reshape(data._rows, -1).T)
    }
    labels = {"id": data.ids} if data._grouping is None else {"cluster": data.cluster, "subject": data.subject}
    columns |= {name: _storable(np.asarray(x)) for name, x in labels.items() if x is not None}
    # Labels that are saved as text may sort in another order.
    if data.cluster is not None:
        columns[_PLACE] = data._units.astype(int)
    if data._spells is not None:
        columns[_SUBJECT_PLACE] = data._spells.subjects
    covariates = [{"name": name, "levels": c.levels} for name, c in data.encoded.items()]
    description = {"covariates": covariates, "members": data.members, "notes": data.notes, "terminal": data.terminal}
    is_new = data.terminal == "both" or (data._grouping is not None and data.entry is not None)
    return pd.DataFrame(columns), description | ({"format": 2} if is_new else {})


def _from_table(table: pd.DataFrame, description: Mapping[str, Any]) -> Data:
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
    if _SUBJECT_PLACE in table:
        more |= {"start": more.pop("entry"), "subject": array(_SUBJECT_PLACE)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        data = Data(array("time"), array("event"), covariates, members=description["members"], **more)
    data.subject = array("subject")
    if _PLACE in table or _SUBJECT_PLACE in table:
        data.ids = array("cluster" if _PLACE in table else "subject")[np.unique(data._units, return_index=True)[1]]
    data.notes = tuple(description["notes"])
    return data


def other_reading(table: pd.DataFrame) -> pd.DataFrame | None:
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
