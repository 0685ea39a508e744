"""A posterior as ArviZ takes it."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcop.core.problem import Problem
from jaxcop.errors import InputError

_DIMENSIONS = ("chain", "draw")
_ENTRY = re.compile(r"([^\[]+)\[(.+)\]")
Draws = Mapping[str, np.ndarray]


def to_arviz(
    problem: Problem, draws: Draws, terms: np.ndarray, log_prior: np.ndarray, stats: Draws, arrays: bool
) -> Any:
    """From arrays whose first axes are the chains and the draws. `terms` are the pointwise log-likelihoods."""
    try:
        import arviz
    except ImportError:
        raise InputError("to_arviz needs ArviZ: install jaxcop's `arviz` extra.") from None
    variables, labels = _joined(draws) if arrays else (draws, {})
    names = {name: _allowed(name, variables) for name in variables}
    groups = {"posterior": {names[name]: x for name, x in variables.items()}}
    groups |= {"sample_stats": dict(stats)} if stats else {}
    coords = {f"{names[name]}_dim_0": x for name, x in labels.items()}
    dims = {names[name]: [f"{names[name]}_dim_0"] for name in labels}
    # ArviZ would take a summed log-likelihood for one observation, and leave that out.
    if not problem.is_summed:
        if (weights := problem.weights) is not None:
            terms = terms * weights if (weights % 1).any() else terms.repeat(weights.astype(int), axis=2)
        name, dimension = problem.arviz_names
        name = _allowed(name, variables, taken=tuple(variables))
        groups["log_likelihood"], dims[name] = {name: terms}, [dimension]
    if not arviz.__version__.startswith("0."):
        return arviz.from_dict(groups | {"log_prior": {"joint": log_prior}}, dims=dims, coords=coords)
    converted = arviz.from_dict(**groups, dims=dims, coords=coords)
    converted.add_groups(log_prior=arviz.dict_to_dataset({"joint": log_prior}))
    return converted


def _allowed(name: str, others: Draws, taken: tuple[str, ...] = _DIMENSIONS) -> str:
    """A name that ArviZ keeps. It drops one that is a dimension's, and a slash would begin a new group."""
    found = name.replace("/", "\N{DIVISION SLASH}")
    while found in taken or (found != name and found in others):
        found += "_"
    return found


def _joined(draws: Draws) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """Rows such as `w[0,1]` or `rate[age]` as arrays, and the labels of those arrays whose entries have names."""
    groups: dict[str, dict[str, np.ndarray]] = {}
    for name, x in draws.items():
        match = _ENTRY.fullmatch(name)
        stem, label = match.groups() if match and match[1] not in draws else (name, "")
        groups.setdefault(stem, {})[label] = x
    variables, labels = {}, {}
    for stem, entries in groups.items():
        if "" in entries:
            variables[stem] = entries[""]
        elif shape := _grid(list(entries)):
            stacked = np.stack([entries[",".join(map(str, index))] for index in np.ndindex(shape)], axis=-1)
            variables[stem] = stacked.reshape(stacked.shape[:2] + shape)
        else:
            variables[stem], labels[stem] = np.stack(list(entries.values()), axis=-1), list(entries)
    return variables, labels


def _grid(labels: list[str]) -> tuple[int, ...] | None:
    """The shape of the array whose indices these are, if they are all of one's."""
    indices = [label.split(",") for label in labels]
    if len(set(map(len, indices))) > 1 or not all(re.fullmatch(r"0|[1-9]\d*", k) for index in indices for k in index):
        return None
    shape = tuple((np.array(indices, int).max(0) + 1).tolist())
    return shape if np.prod(shape) == len(labels) else None
