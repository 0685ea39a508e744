"""Studies written in TOML: a user's file, or one of the papers' that ship with the package."""

import inspect
import re
import tomllib
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from jaxcop import datasets
from jaxcop.data import Data
from jaxcop.errors import InputError, check_choice, unknown
from jaxcop.lifetimes.model import Model
from jaxcop.lifetimes.simulation.outliers import Outliers
from jaxcop.study.running import run

_PAPERS = resources.files("jaxcop.lifetimes").joinpath("studies")


def names() -> list[str]:
    return sorted(item.name.removesuffix(".toml") for item in _PAPERS.iterdir())


def specification(source: str, quick: bool = False) -> dict[str, Any]:
    """The keys of a TOML study. With `quick`, those of its `[quick]` table take over."""
    if source not in names() and not Path(source).is_file():
        raise unknown("study or TOML file", source, names())
    file = _PAPERS.joinpath(f"{source}.toml") if source in names() else Path(source)
    try:
        keys = tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{source} is not valid TOML: {error}.") from None
    _check_places(source, keys)
    smaller = keys.pop("quick", {"replicates": 20})
    # A model's keys may also stand at the top.
    model = {name: keys.pop(name) for name in inspect.signature(Model).parameters if name in keys}
    keys["model"] = model | _table("model", keys.get("model", {}))
    return keys | (_table("quick", smaller) if quick else {})


def benchmark() -> tuple[Model, dict[str, float]]:
    """What `bench.run` times by default: the AMH-Weibull model with its paper's priors, and its truth D1."""
    paper = specification("amh-weibull")
    return Model(**paper["model"]), paper["truth"]["D1"]


def retinopathy() -> tuple[Model, Data, dict[str, tuple[float, float]], float]:
    """That paper's fit of the retinopathy data, with its posterior means and sds, and their error in sds.

    They are those of `tests/reference/fits.json`, from importance sampling of a separate likelihood.
    """
    model = Model(
        "amh", "weibull", priors=dict.fromkeys(("shape", "rate"), "gamma(0.01, 0.01)") | {"dependence": "uniform()"}
    )
    moments = {
        "shape_1": (0.7949, 0.0991),
        "rate_1": (0.01671, 0.00662),
        "shape_2": (0.8239, 0.0724),
        "rate_2": (0.03181, 0.00903),
        "dependence": (0.775, 0.159),
    }
    return model, datasets.retinopathy(), moments, 0.01


def _check_places(source: str, keys: Mapping[str, Any]) -> None:
    """TOML gives a key to the last [table] above it, which is easily overlooked."""
    of_model = set(inspect.signature(Model).parameters)
    known = of_model | set(inspect.signature(run).parameters)

    def check(table: Mapping[str, Any], path: list[str]) -> None:
        is_model = path == ["model"] or (len(path) == 2 and path[0] == "fit")
        own = of_model if is_model else {"truth", "n", "censoring"} if path[:1] == ["only"] else set()
        for key, value in table.items():
            # A covariate or a label may happen to have such a name.
            is_name = path[:1] == ["covariates"] and re.search(rf"\b{re.escape(key)}\b", formulas)
            is_label = path in (["methods"], ["fit"], ["truth"]) and isinstance(value, Mapping)
            if path and key in known - own and not (is_name or is_label):
                raise InputError(
                    f"In {source}, the key {key!r} stands under [{'.'.join(path)}], which has no such key. "
                    "Move it above the first [table]."
                )
            if isinstance(value, Mapping):
                check(value, [] if [*path, key] == ["quick"] else [*path, key])

    formulas = " ".join(_formulas_in(keys))
    check(keys, [])


def _formulas_in(table: Mapping[str, Any]) -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from map(str, value.values()) if key == "formulas" else _formulas_in(value)


def arguments(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `run` that a specification stands for."""
    for key in keys:
        check_choice("key of a study", key, [x for x in inspect.signature(run).parameters if x != "executor"])
    built = dict(keys) | {"model": model_from(keys["model"])}
    if isinstance(keys.get("fit"), Mapping):
        built["fit"] = {
            k: model_from(keys["model"] | x) if isinstance(x, Mapping) else x for k, x in keys["fit"].items()
        }
    if "outliers" in keys:
        built["outliers"] = _call(Outliers, {"pairs": []} | _table("outliers", keys["outliers"]))
    for required in ("truth", "n"):
        if required not in keys:
            raise InputError(f"A study needs {required} (--{required}).")
    return built


def model_from(keys: Mapping[str, Any]) -> Model:
    """A model from its keys. The copula is AMH and the margins Weibull unless they say otherwise."""
    settings = {"copula": "amh", "margins": "weibull", **keys}
    return _call(Model, settings | ({"copula": None} if str(settings["copula"]).lower() == "none" else {}))


def _call(kind: Any, keys: Mapping[str, Any]) -> Any:
    for key in keys:
        check_choice(f"key of {kind.__name__.lower()}", key, inspect.signature(kind).parameters)
    return kind(**keys)


def _table(name: str, value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a table, as in [{name}], not {value!r}.")
    return dict(value)
