"""Models and data in the plain form in which they are saved."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from jaxcop import copulas
from jaxcop.core.parameters import Family
from jaxcop.data import Covariate, Data
from jaxcop.errors import InputError
from jaxcop.model import Model, bases


def own_families(model: Model) -> list[Family]:
    """The families in a model that are a user's own."""
    copula = model.copula
    while isinstance(copula, copulas.Rotated):
        copula = copula.base
    return [family for family in (copula, *model.margins) if family and not _is_ours(family)]


def describe_model(model: Model) -> dict[str, Any]:
    """A model's arguments, and the names of the families and priors in it that are a user's own."""
    own = [family.name for family in own_families(model)]
    own += [str(prior) for prior in model.priors.values() if not _is_ours(prior)]
    learned = {"learned": {text: asdict(basis) for text, basis in model._learned.items()}} if model._learned else {}
    return {"arguments": model.to_dict(), "label": model.label, "own": sorted(set(own)), **learned}


def rebuild_model(description: Mapping[str, Any], families: Sequence[Any]) -> Model | None:
    """The described model, or None if it has a user's family that is not among `families`."""
    given = [family() if isinstance(family, type) else family for family in families]
    by_name = {x.name if isinstance(x, Family) else str(x): x for x in given}
    if set(description["own"]) - set(by_name):
        return None

    def find(name: Any) -> Any:
        if isinstance(name, str) and name.startswith("rotated_") and name not in description["own"]:
            return copulas.Rotated(copulas.resolve(find(name.removeprefix("rotated_"))))
        return by_name[name] if name in description["own"] else name

    arguments = dict(description["arguments"])
    arguments["priors"] = {key: find(prior) for key, prior in arguments["priors"].items()}
    model = Model(find(arguments.pop("copula")), [find(m) for m in arguments.pop("margins")], **arguments)
    return model._knowing({text: bases.from_json(x) for text, x in description.get("learned", {}).items()})


def needs_families(description: Mapping[str, Any]) -> InputError:
    own = ", ".join(description["own"])
    return InputError(f"This needs the code of {own}. Load with jc.load(path, families=[...]).")


def _is_ours(value: object) -> bool:
    return type(value).__module__.startswith("jaxcop.")


def data_to_table(data: Data) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Data as a table whose column names are ours, and a description that holds the user's."""
    arrays = {name: x for name, x in data.arrays().items() if x is not None}
    arrays |= {f"covariate{k}": c.values for k, c in enumerate(data.encoded.values())}
    columns = {
        f"{name}_{j + 1}" if x.ndim == 2 else name: column
        for name, x in arrays.items()
        for j, column in enumerate(x.reshape(data.n, -1).T)
    }
    if data.ids is not None:
        columns["id"] = data.ids.astype(str) if data.ids.dtype == object else data.ids
    covariates = [{"name": name, "levels": c.levels} for name, c in data.encoded.items()]
    return pd.DataFrame(columns), {"covariates": covariates, "members": data.members, "notes": data.notes}


def data_from_table(table: pd.DataFrame, description: Mapping[str, Any]) -> Data:
    def array(name: str) -> Any:
        if f"{name}_1" in table:
            return table[[f"{name}_1", f"{name}_2"]].to_numpy()
        return np.asarray(table[name]) if name in table else None

    covariates = {
        c["name"]: Covariate(array(f"covariate{k}"), c["levels"] and tuple(c["levels"]))
        for k, c in enumerate(description["covariates"])
    }
    more = {name: array(name) for name in ("upper", "entry", "missing")}
    data = Data(array("time"), array("event"), covariates, members=description["members"], ids=array("id"), **more)
    data.notes = tuple(description["notes"])
    return data
