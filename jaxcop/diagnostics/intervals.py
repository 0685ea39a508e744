"""Posterior summaries and intervals from draws."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop.core.drivers import Tensor, namespace
from jaxcop.diagnostics.geyer import undefined
from jaxcop.errors import InputError

INTERVALS = ("equal_tailed", "hpd")
_SLICES = 8


def summarise(draws: Tensor, estimate: str, interval: str, level: float) -> tuple[Tensor, ...]:
    """One quantity's `"mean"` or `"median"`, its standard deviation, and the two ends of its interval."""
    xp, first = namespace(draws), draws.ravel()[0]
    centre, sd = draws.mean() if estimate == "mean" else xp.median(draws), draws.std(ddof=1)
    # Rounding would give a constant, such as a fixed tau, a spread and a mean outside its interval.
    is_constant = (draws == first).all() & xp.isfinite(sd)
    ends = (hpd if interval == "hpd" else equal_tailed)(draws, level)
    return xp.where(is_constant, first, centre), xp.where(is_constant, 0.0, sd), *ends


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
    low, high = _lower_quantiles(jnp.stack([draws.ravel(), -draws.ravel()]), int(whole), fraction)
    return low, -high


def to_keys(x: Tensor) -> Tensor:
    """Whole numbers in the order of some floats, in which neighbouring floats differ by 1."""
    return _flipped(x.view(f"int{8 * x.dtype.itemsize}"))


def from_keys(keys: Tensor) -> Tensor:
    return _flipped(keys).view(f"float{8 * keys.dtype.itemsize}")


def _flipped(words: Tensor) -> Tensor:
    return words ^ ((words >> (8 * words.dtype.itemsize - 1)) & np.iinfo(words.dtype).max)


def _lower_quantiles(rows: Array, rank: int, fraction: float) -> Array:
    """Of each row: the number of that rank from 0, and a fraction of the way to the next.

    It is found exactly, a bit at a time, by counting those below a limit. That vectorises, as selection does not.
    """
    keys = jnp.asarray(to_keys(rows))
    whole = np.iinfo(keys.dtype)
    padded = jnp.pad(keys, ((0, 0), (0, -keys.shape[1] % _SLICES)), constant_values=whole.max)
    # Counts are exact in float32 up to 2**24.
    kind = jnp.float32 if keys.shape[1] < 2**24 else rows.dtype

    def count(limits: Array) -> Array:
        # XLA would fuse a sum with the comparisons, and vectorise neither.
        parts = sum(jnp.split((padded < limits[:, None]).astype(kind), _SLICES, 1))
        return jnp.matmul(parts, jnp.ones(padded.shape[1] // _SLICES, kind), precision="highest")

    def add_bit(bit: Array, found: Array) -> Array:
        higher = found + (jnp.ones((), keys.dtype) << (whole.bits - 1 - bit).astype(keys.dtype))
        return jnp.where(count(higher) <= rank, higher, found)

    found = lax.fori_loop(0, whole.bits, add_bit, jnp.full(len(rows), whole.min, keys.dtype))
    above = jnp.where(keys > found[:, None], keys, whole.max).min(1)
    low, high = from_keys(found), from_keys(jnp.where(count(found + 1) > rank + 1, found, above))
    return jnp.where(jnp.isnan(rows).any(1), jnp.nan, low * (1 - fraction) + high * fraction if fraction else low)
