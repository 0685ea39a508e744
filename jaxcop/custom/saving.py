"""Saved results of a `Target`. This module is a `saving.descriptions.Codec`."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxcop.core.problem import Description
from jaxcop.custom import trees
from jaxcop.custom.population import Whole
from jaxcop.custom.problem import CustomProblem
from jaxcop.custom.target import Target
from jaxcop.errors import InputError

scheme = Whole.checked


def model_from(description: Description, own: Mapping[str, object]) -> Target:
    target = own[description["label"]]
    if not isinstance(target, Target) or target.to_dict() != description["arguments"]:
        raise InputError(f"{target!r} does not have the saved parameters and priors, {description['arguments']}.")
    return target


def problem_from(manifest: Mapping[str, Any], model: Target | None, table: pd.DataFrame) -> CustomProblem:
    record, data = manifest["record"], trees.tidied(trees.from_table(manifest["data"]["tree"], table))
    problem = CustomProblem(model and model._snapshot(data), data, record["model"])
    problem.observations = record["observations"]
    return problem


def other_reading(table: pd.DataFrame) -> None:
    return None


def simulation_from(description: Mapping[str, object]) -> dict[str, object]:
    return {}


def other_ends(name: str, model: Target | None) -> list[float]:
    return []


def released_code(
    model: Target, fingerprint: Callable[..., Mapping[str, str]], digest: Callable[..., str]
) -> dict[str, str]:
    functions = {name: x for name, x in model._as_given()._functions.items() if x}
    return {f"{name} {part}": text for name, x in functions.items() for part, text in fingerprint(x).items()}
