"""A model and a user's data as a target that runs on the host."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jaxcop.data import Data
from jaxcop.engine import hardware
from jaxcop.engine.hosted import Hosted, HostedLikelihood
from jaxcop.engine.program import compiled, is_brief
from jaxcop.errors import InputError, check_number, unknown
from jaxcop.model import Model, prior
from jaxcop.model.coordinates import Coordinates
from jaxcop.model.structure import Structure
from jaxcop.model.targets import ModelLikelihood, Posterior

# The gradients that a search takes, about.
_SEARCH = 1000
# A variance is a square, so it leaves float64's range where the log of its parameter passes this.
_LARGEST_LOG = 300


def posterior(model: Model, structure: Structure, data: Data, start: Any, precision: str, device: Any) -> Hosted:
    target = Posterior.of(structure, prior.as_arguments(structure, model.priors), data, hardware.is_wide(device))
    return Hosted(_with_start(target, structure, start), is_brief(_SEARCH * data.n), precision, device)


def likelihood(
    structure: Structure, data: Data, start: Any = None, device: Any = None, gradients: int = _SEARCH
) -> HostedLikelihood:
    """`gradients` is about how many will be asked of it."""
    target = _with_start(ModelLikelihood.of(structure, data, extras=True), structure, start)
    return HostedLikelihood(target, is_brief(max(gradients, _SEARCH) * data.n), device=device)


def as_points(structure: Structure, reported: np.ndarray) -> np.ndarray:
    """Parameters as the tables show them, a column for each set, as points of a target."""
    with np.errstate(all="ignore"):
        return np.where(structure.form.is_logged[:, None], np.log(reported), reported)


def beyond_range(structure: Structure, points: np.ndarray) -> list[str]:
    """The parameters that only their logs can hold, from points that are a column each."""
    is_beyond = structure.form.is_logged & (np.abs(points) > _LARGEST_LOG).any(1)
    return [name for name, flag in zip(structure.names, is_beyond, strict=True) if flag]


def _with_start(target: Any, structure: Structure, start: Any) -> Any:
    if start is None:
        return target
    point = as_points(structure, _checked_start(structure, start)[:, None])[:, 0]
    position = compiled(_position, is_brief=True)(target.coordinates, point)
    if np.isnan(position).any():
        raise InputError(f"start={dict(start)} lies where a prior has no mass.")
    # An end of a range is infinitely far on the link scale.
    return replace(target, given_starts=np.nan_to_num(position, posinf=5.0, neginf=-5.0)[None])


def _checked_start(structure: Structure, start: Any) -> np.ndarray:
    """The values by parameter, with NaN for those left out. A name without its suffix stands for both members."""
    if not isinstance(start, Mapping):
        raise InputError(f"start must be a mapping from parameter names to values, not {start!r}.")
    values: list[float] = []
    allowed: dict[str, None] = {}
    for group, columns in zip(structure.form.groups, structure.formulas, strict=True):
        for tail in [f"[{column}]" for column in columns.names] if columns else [""]:
            allowed |= dict.fromkeys(keys := (group.name + tail, group.base + tail))
            key = next((key for key in keys if key in start), None)
            values.append(np.nan if key is None else check_number(f"The start of {key}", start[key]))
            if key is not None and not group.range.contains(values[-1]):
                raise InputError(f"The start of {key} is {values[-1]:g}, but must lie in {group.range}.")
    for name in [name for name in start if name not in allowed]:
        raise unknown("parameter in start:", name, allowed)
    return np.array(values)


def _position(coordinates: Coordinates, point: Array) -> Array:
    return coordinates.position(point)
