"""Estimates from weighted draws on randomly shifted lattices, with errors from the spread between the shifts.

For the weighted mean `m` of any `x`, shift `s` errs by `e[s] = sum of weight * (x - m)` over its own draws. The shifts
are independent, so `m` has the variance `sum(e**2) * S / (S - 1)`, with `S - 1` degrees of freedom. Its effective
sample size is the variance of `x` over that.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcop.core.drivers import Count, Tensor, driver_of, namespace
from jaxcop.diagnostics.intervals import from_keys, to_keys

#: Draw `k` belongs to shift `k % SHIFTS`.
SHIFTS = 16
# An interval is first halved in length, which suits most. Then it is halved in its number of floats, which suits any.
_SLICES, _PLAIN_HALVINGS, _MAX_HALVINGS = 8, 16, 80


class Estimates(NamedTuple):
    """For each quantity, as it is reported. `quantiles` has a column for each probability.

    Attributes:
        ess_mean, ess_tail: The effective sample size of the mean, and the least of the quantiles'.
        ends: The quantiles before any exponential is taken.
        total, heaviest: The sum of the weights, and the largest one's share of it.
    """

    mean: Tensor
    sd: Tensor
    quantiles: Tensor
    ess_mean: Tensor
    ess_tail: Tensor
    ends: Tensor
    total: Tensor
    heaviest: Tensor

    @property
    def ess(self) -> Tensor:
        return namespace(self).minimum(self.ess_mean, self.ess_tail)


class Weighted(NamedTuple):
    """Draws in blocks, of which the first `blocks` are filled. A draw of no weight has finite values all the same.

    Attributes:
        values: Of shape (blocks, quantities, draws). Those that can overflow are logs.
        weights: Of shape (blocks, draws), on any scale.
    """

    values: Tensor
    weights: Tensor
    blocks: Count

    def estimates(self, is_logged: np.ndarray, probabilities: np.ndarray, resolution: float) -> Estimates:
        """Each quantile is interpolated within an interval that holds at most the share `resolution` of the weight."""
        xp, logged = namespace(self.values), is_logged[:, None]
        own = self._sums(lambda _, w: w)
        total, shares = own.sum(), own / own.sum()
        centre = self._sums(lambda x, w: x * w).sum(1) / total
        # Squares are taken in a unit near each quantity's size, and of ratios that they cannot overflow.
        size = xp.where(is_logged | (centre == 0), 1.0, self._sums(lambda x, w: xp.abs(x) * w).sum(1) / total)
        largest = 0.48 * math.log(np.finfo(self.values.dtype).max)

        def powers(x: Tensor, w: Tensor) -> Tensor:
            """Chosen by `where`, since XLA does not vectorise a stack."""
            offsets, which = (x - centre[:, None]) / size[:, None], np.arange(3)[:, None, None]
            ratios = xp.where(logged & (which > 0), xp.exp(xp.minimum(offsets, largest)) - 1, offsets)
            return ratios * w * xp.where(which == 1, 1.0, ratios)

        spread, first, second = self._sums(powers) / total
        shift, unit = first.sum(1), xp.where(is_logged, xp.exp(centre), size)
        variance, resolution = (
            xp.maximum(second.sum(1) - shift**2, 0.0),
            min(resolution, *probabilities / 10, *(1 - probabilities) / 10),
        )
        ends, below = self._quantiles(centre, size * xp.sqrt(spread.sum(1)), total, probabilities.copy(), resolution)
        chances = below.sum(-1)
        return Estimates(
            xp.where(is_logged, unit * (1 + shift), centre + unit * shift),
            unit * xp.sqrt(variance),
            xp.where(logged, xp.exp(ends), ends),
            variance / _error_variance(first, shares),
            (chances * (1 - chances) / _error_variance(below, shares)).min(1),
            ends,
            total,
            self.weights.max() / total,
        )

    def resampled(self, uniform: Tensor, count: int) -> Tensor:
        """`count` equally weighted draws, a column each, by systematic resampling (Kitagawa, 1996), and shuffled."""
        xp = namespace(self.values)
        through = xp.cumsum(xp.where(np.arange(len(self.weights))[:, None] < self.blocks, self.weights, 0.0))
        levels = (np.random.default_rng(0).permutation(count) + uniform) * (through[-1] / count)
        chosen = xp.minimum(xp.searchsorted(through, levels), xp.argmax(through))
        return self.values[chosen // self.weights.shape[1], :, chosen % self.weights.shape[1]].T

    def _quantiles(
        self, centre: Tensor, sd: Tensor, total: Tensor, probabilities: np.ndarray, resolution: float
    ) -> tuple[Tensor, Tensor]:
        """By bisection from Cantelli's bounds. Also gives each shift's weight below the last point that was tried."""
        driver = driver_of(self.values)
        xp, odds = driver.xp, probabilities / (1 - probabilities)

        def halve(old: _Bracket) -> _Bracket:
            keys = to_keys(old.low), to_keys(old.high)
            between = from_keys((keys[0] & keys[1]) + ((keys[0] ^ keys[1]) >> 1))
            middle = xp.where(old.halvings < _PLAIN_HALVINGS, old.low / 2 + old.high / 2, between)
            below = self._sums(lambda x, w: xp.where(x[:, None] <= middle[..., None], w, 0.0)) / total
            chance = below.sum(-1)
            is_short = chance < probabilities
            ends = xp.where(
                is_short, xp.stack([middle, old.high, chance, old.to]), xp.stack([old.low, middle, old.since, chance])
            )
            return _Bracket._make([*ends, below, old.halvings + 1])

        def goes_on(x: _Bracket) -> Tensor:
            # One heavy draw can hold more than the resolution, however narrow the interval.
            is_wide = (x.to - x.since > resolution) & (x.high - x.low > 1e-4 * xp.minimum(abs(x.low), sd[:, None]))
            return is_wide.any() & (x.halvings < _MAX_HALVINGS)

        low, high = centre[:, None] - sd[:, None] * odds**-0.5, centre[:, None] + sd[:, None] * odds**0.5
        low, high = xp.fmax(low, -np.finfo(low.dtype).max), xp.fmin(high, np.finfo(low.dtype).max)
        zeros = xp.zeros_like(low)
        first = _Bracket(low, high, zeros, zeros + 1, zeros[..., None] + xp.zeros(SHIFTS), xp.zeros((), int))
        end = driver.while_loop(goes_on, halve, first)
        share = xp.where(end.to - end.since > resolution, 1.0, (probabilities - end.since) / (end.to - end.since))
        return end.low * (1 - share) + end.high * share, end.below

    def _sums(self, term: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """For each shift, along a last axis: the sum of `term(values, weights)` over its draws."""
        driver = driver_of(self.values)
        xp, length = driver.xp, self.weights.shape[1] // _SLICES
        owners = np.eye(SHIFTS)[np.arange(length) % SHIFTS]

        def add(state: tuple[Count, Tensor]) -> tuple[Count, Tensor]:
            block, total = state
            # Slices and a product vectorise, where XLA would fuse a sum with the work before it and vectorise neither.
            parts = (slice(k * length, (k + 1) * length) for k in range(_SLICES))
            folded = sum(term(self.values[block][:, part], self.weights[block][part]) for part in parts)
            return block + 1, total + driver.matmul(folded, owners)  # type: ignore[arg-type]

        shape = term(self.values[0][:, :SHIFTS], self.weights[0][:SHIFTS]).shape
        return driver.while_loop(lambda x: x[0] < self.blocks, add, (xp.zeros((), int), xp.zeros(shape)))[1]


class _Bracket(NamedTuple):
    """Around each quantile: two values, and the weight below each."""

    low: Tensor
    high: Tensor
    since: Tensor
    to: Tensor
    below: Tensor
    halvings: Tensor


def _error_variance(sums: Tensor, shares: Tensor) -> Tensor:
    """Of a weighted mean, from each shift's part of it and of the weight."""
    return ((sums - sums.sum(-1, keepdims=True) * shares) ** 2).sum(-1) * SHIFTS / (SHIFTS - 1)
