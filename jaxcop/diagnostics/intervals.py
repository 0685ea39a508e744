"""Posterior summaries and intervals from draws."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxcop.core.drivers import Tensor, namespace
from jaxcop.core.numerics import as_float
from jaxcop.diagnostics.geyer import undefined
from jaxcop.errors import InputError

INTERVALS = ("equal_tailed", "hpd")


def summarise(draws: Tensor, estimate: str, interval: str, level: float) -> tuple[Tensor, ...]:
    """One quantity's `"mean"` or `"median"`, its standard deviation, and the two ends of its interval."""
    centre = draws.mean() if estimate == "mean" else namespace(draws).median(draws)
    return centre, draws.std(ddof=1), *(hpd if interval == "hpd" else equal_tailed)(draws, level)


def hpd(draws: ArrayLike, level: float = 0.95) -> tuple[Tensor, Tensor]:
    """The shortest interval that holds `level` of the draws (Chen and Shao, 1999), as coda's `HPDinterval`."""
    if not 0 < level <= 1:
        raise InputError(f"level must be a probability, such as 0.95, not {level!r}.")
    xp = namespace(draws)
    ordered = xp.sort(xp.asarray(draws, float), axis=None)
    if ordered.size < 2:
        return undefined(ordered), undefined(ordered)
    gap = max(1, min(ordered.size - 1, round(ordered.size * level)))
    first = xp.argmin(ordered[gap:] - ordered[:-gap])
    return ordered[first], ordered[first + gap]


def equal_tailed(draws: Tensor, level: float = 0.95) -> tuple[Tensor, Tensor]:
    """The two tail quantiles, as NumPy interpolates them, without sorting all the draws."""
    if isinstance(draws, np.ndarray):
        return np.quantile(draws, (1 - level) / 2), np.quantile(draws, (1 + level) / 2)
    fraction, whole = math.modf((draws.size - 1) * (1 - level) / 2)
    rank = int(whole)
    # XLA has a fast selection for float32 only, so select by float32 keys and sort the few.
    flat = draws.ravel()
    sides = jnp.stack([-flat, flat])
    if flat.dtype == jnp.float32:
        largest = lax.top_k(sides, rank + 2)[0]
    else:
        keys = sides - sides.mean(1, keepdims=True)
        keys = (keys / jnp.abs(keys).max()).astype(jnp.float32)
        chosen = lax.top_k(keys, min(flat.size, rank + 10))[1]
        largest = -jnp.sort(-jnp.take_along_axis(sides, chosen, axis=1))
    # A weighted sum, because slicing the result of `top_k` makes XLA sort everything after all.
    weights = np.zeros(largest.shape[1])
    weights[rank : rank + 2] = 1 - fraction, fraction
    low, high = jnp.where(weights > 0, largest * as_float(weights), 0.0).sum(1)
    return -low, high
