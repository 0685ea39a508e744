"""A model and a user's data as a target that runs on the host."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcop import custom
from jaxcop.core.outline import Outline, Specification
from jaxcop.core.target import Target
from jaxcop.custom import trees
from jaxcop.data import Data
from jaxcop.engine import hardware
from jaxcop.engine.hosted import Hosted, HostedLikelihood
from jaxcop.engine.program import compiled, is_brief
from jaxcop.errors import InputError, check_number, unknown

# The gradients that a search takes, about.
_SEARCH = 1000
# A variance is a square, so it leaves float64's range where the log of its parameter passes this.
_LARGEST_LOG = 300


def prepared(model: Any, data: Any) -> tuple[Any, Any]:
    """A model and its data as they are fitted: with what it takes from them, and its user's code as it behaves now."""
    if isinstance(model, custom.Target):
        data = trees.tidied(data)
        return model._snapshot(data), data
    return model.adapted_to(data)._snapshot(data), data


def posterior(model: Specification, outline: Outline, data: Any, start: Any, precision: str, device: Any) -> Hosted:
    target = outline.posterior(outline.prior_arguments(model.priors), data, hardware.is_wide(device))
    return Hosted(_with_start(target, outline, start), is_brief(_SEARCH * rows(data)), precision, device)


def likelihood(outline: Outline, data: Any, start: Any = None, gradients: int = _SEARCH) -> HostedLikelihood:
    """`gradients` is about how many will be asked of it."""
    target = _with_start(outline.likelihood(data, extras=True), outline, start)
    return HostedLikelihood(target, is_brief(max(gradients, _SEARCH) * rows(data)), device=hardware.usual_device())


def rows(data: Any) -> int:
    """A data set's size, as a measure of the work."""
    return data._rows if isinstance(data, Data) else max(map(np.size, jax.tree.leaves(data)), default=1)


def as_points(outline: Outline, reported: np.ndarray) -> np.ndarray:
    """Parameters as the tables show them, a column for each set, as points of a target."""
    with np.errstate(all="ignore"):
        return np.where(outline.is_logged[:, None], np.log(reported), reported)


def beyond_range(outline: Outline, points: np.ndarray) -> list[str]:
    """The parameters that only their logs can hold, from points that are a column each."""
    is_beyond = outline.is_logged & (np.abs(points) > _LARGEST_LOG).any(1)
    return [name for name, flag in zip(outline.names, is_beyond, strict=True) if flag]


def _with_start(target: Any, outline: Outline, start: Any) -> Any:
    if start is None:
        return target
    point = as_points(outline, _checked_start(outline, start)[:, None])[:, 0]
    position = compiled(_position, is_brief=True)(target, point)
    if np.isnan(position).any():
        raise InputError(f"start={dict(start)} lies where a prior has no mass.")
    # An end of a range is infinitely far on the link scale.
    return replace(target, given_starts=np.nan_to_num(position, posinf=5.0, neginf=-5.0)[None])


def _checked_start(outline: Outline, start: Any) -> np.ndarray:
    """The values by parameter, with NaN for those left out."""
    if not isinstance(start, Mapping):
        raise InputError(f"start must be a mapping from parameter names to values, not {start!r}.")
    given = {name: x for name, x in start.items() if not np.ndim(x)}
    given |= {f"{name}[{k}]": entry for name, x in start.items() if np.ndim(x) for k, entry in enumerate(x)}
    allowed = dict.fromkeys(name for names in outline.aliases for name in names)
    for name in [name for name in given if name not in allowed]:
        raise unknown("parameter in start:", name, allowed)
    values = np.full(len(outline.names), np.nan)
    for k, (names, within) in enumerate(zip(outline.aliases, outline.quantities().ranges, strict=False)):
        for key in [key for key in names if key in given][:1]:
            values[k] = check_number(f"The start of {key}", given[key])
            if not within.contains(values[k]):
                raise InputError(f"The start of {key} is {values[k]:g}, but must lie in {within}.")
    return values


def _position(target: Target, point: Array) -> Array:
    return target.position(point)
