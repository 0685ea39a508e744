"""Posterior summaries and intervals from draws."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop.core.drivers import Tensor, namespace
from jaxcop.core.numerics import as_float
from jaxcop.diagnostics.geyer import undefined
from jaxcop.errors import InputError

INTERVALS = ("equal_tailed", "hpd")
_SLICES, _LARGEST = 8, 2**31 - 1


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
        low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
        return low, high
    fraction, whole = math.modf((draws.size - 1) * (1 - level) / 2)
    rank = int(whole)
    flat = draws.ravel()
    sides = jnp.stack([-flat, flat])
    if flat.dtype == jnp.float32:
        low, high = _lower_quantiles(-sides, rank, fraction)
        return low, -high
    # XLA has a fast selection for float32 only, so select by float32 keys and sort the few.
    keys = sides - sides.mean(1, keepdims=True)
    keys = (keys / jnp.abs(keys).max()).astype(jnp.float32)
    chosen = lax.top_k(keys, min(flat.size, rank + 10))[1]
    largest = -jnp.sort(-jnp.take_along_axis(sides, chosen, axis=1))
    # A weighted sum, because slicing the result of `top_k` makes XLA sort everything after all.
    weights = np.zeros(largest.shape[1])
    weights[rank : rank + 2] = 1 - fraction, fraction
    low, high = jnp.where(weights > 0, largest * as_float(weights), 0.0).sum(1)
    return -low, high


def _lower_quantiles(rows: Array, rank: int, fraction: float) -> Array:
    """Of each row of float32 numbers: the one of that rank from 0, and a fraction of the way to the next.

    It is found exactly, a bit at a time, by counting those below a limit. That vectorises, as selection does not.
    """

    def flipped(words: Array) -> Array:
        """Between a float's bits and a whole number in the same order, either way."""
        return words ^ ((words >> 31) & 0x7FFFFFFF)

    keys = flipped(rows.view(jnp.int32))
    padded = jnp.pad(keys, ((0, 0), (0, -keys.shape[1] % _SLICES)), constant_values=_LARGEST)

    def count(limits: Array) -> Array:
        # XLA would fuse a sum with the comparisons, and vectorise neither.
        parts = sum(jnp.split((padded < limits[:, None]).astype(jnp.float32), _SLICES, 1))
        return jnp.matmul(parts, jnp.ones(padded.shape[1] // _SLICES, jnp.float32), precision="highest")

    def add_bit(bit: Array, found: Array) -> Array:
        higher = found + (jnp.int32(1) << (31 - bit).astype(jnp.int32))
        return jnp.where(count(higher) <= rank, higher, found)

    found = lax.fori_loop(0, 32, add_bit, jnp.full(len(rows), -_LARGEST - 1, jnp.int32))
    above = jnp.where(keys > found[:, None], keys, _LARGEST).min(1)
    low, high = (flipped(x).view(jnp.float32) for x in (found, jnp.where(count(found + 1) > rank + 1, found, above)))
    return jnp.where(
        jnp.isnan(rows).any(1), jnp.nan, low * (1 - fraction) + jnp.where(fraction > 0, high * fraction, 0)
    )
