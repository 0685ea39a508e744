"""The piecewise exponential distribution."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.numerics import as_float
from jaxcop.core.parameters import Parameter, Params, log_of
from jaxcop.errors import InputError, check_count, check_positive
from jaxcop.margins.base import Margin, hazard_multiplier
from jaxcop.margins.cure import CureMargin
from jaxcop.margins.knots import Knotted

_MOST_PIECES = 100
# A few cuts run fastest as one expression. More would compile slowly, so they lie along an axis.
_MOST_UNROLLED = 4
# An event this little past a cut is at it.
_ROUNDING = 1e-14


class Piecewise(Knotted):
    """The hazard is `rate` up to the first cut, `rate * ratio2` up to the second, and so on.

    A time that equals a cut belongs to the piece before it. The derived `rate2`, `rate3`, ... are
    the later pieces' hazards.

    Args:
        cuts: The times at which the hazard changes. Given alone, each ratio's default prior is `lognormal(0, 2.5)`.
        pieces: The number of pieces, which makes the default prior smooth: a random walk on their log hazards, whose
            steps' variance has an inverse-gamma prior. Without `cuts`, a fit or a study's replicate cuts at
            equally spaced quantiles of its event times. A fit merges a piece that ties leave with no event.

    Example:
        `Piecewise(pieces=20)` is a nearly free baseline, and the posterior's counterpart of Cox's model.
    """

    proportional = "rate"
    pieces: int | None = None

    def __init__(self, cuts: Sequence[float] | None = None, pieces: int | None = None) -> None:
        if cuts is None and pieces is None:
            raise InputError("Give the cuts or the number of pieces: piecewise(cuts=[1, 5]) or piecewise(pieces=20).")
        self.cuts = tuple(check_positive("A cut", cut) for cut in np.ravel([] if cuts is None else cuts).tolist())
        if any(a >= b for a, b in itertools.pairwise(self.cuts)):
            raise InputError(f"The cuts must increase, as in piecewise(cuts=[1, 5]), not {list(self.cuts)}.")
        if pieces is None:
            return
        self.pieces = check_count("pieces", pieces)
        if self.pieces > _MOST_PIECES:
            raise InputError(f"pieces can be at most {_MOST_PIECES}, not {pieces}. Twenty are enough for most data.")
        if cuts is not None and self.pieces != len(self.cuts) + 1:
            raise InputError(f"{len(self.cuts)} cuts make {len(self.cuts) + 1} pieces, not {pieces}.")

    @property
    def name(self) -> str:  # type: ignore[override]
        if self.pieces is None:
            return f"piecewise(cuts={list(self.cuts)})"
        return f"piecewise({f'cuts={list(self.cuts)}, ' if self.cuts else ''}pieces={self.pieces})"

    @property
    def parameters(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        ratios = dict.fromkeys(self._ratios, Parameter(0, prior="lognormal(0, 2.5)"))
        return {"rate": hazard_multiplier(self._log_baseline), **ratios}

    @property
    def breaks(self) -> tuple[float, ...]:  # type: ignore[override]
        return self.cuts

    def adapted_to(self, event_times: np.ndarray) -> Margin:
        if len(self.cuts) == self._knot_count:
            return self
        if not event_times.size:
            raise InputError(f"{self.name} cuts at quantiles of the event times, but there are none. Give the cuts.")
        cuts = np.quantile(event_times, self._shares)
        events, firsts = np.unique(np.searchsorted(np.sort(event_times), cuts * (1 + _ROUNDING)), return_index=True)
        adapted = copy.copy(self)
        adapted.cuts = tuple(cuts[firsts[events < event_times.size]].tolist())
        adapted.pieces = len(adapted.cuts) + 1
        return adapted

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return log_of(params, "rate") + self._log_baseline(log_t, params)

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        if self._is_stacked:
            is_past = as_float(_is_past(as_float(log_t)[..., None], self._stacked_log_cuts()))
            return log_of(params, "rate") + _mixed(_by_piece(1 - is_past), jnp.log(self._stacked_ratios(params)))
        ratio = jnp.ones_like(as_float(log_t))
        for number, log_cut in enumerate(self._log_knots(), start=2):
            ratio = jnp.where(_is_past(log_t, log_cut), params[f"ratio{number}"], ratio)
        return log_of(params, "rate") + jnp.log(ratio)

    def derived(self, params: Params) -> dict[str, Array]:
        return {f"rate{k}": as_float(params["rate"] * params[f"ratio{k}"]) for k in range(2, self._knot_count + 2)}

    @property
    def _knot_count(self) -> int:
        return len(self.cuts) if self.pieces is None else self.pieces - 1

    @property
    def _ratios(self) -> list[str]:
        return [f"ratio{k + 2}" for k in range(self._knot_count)]

    @property
    def _shares(self) -> np.ndarray:
        """The share of the events that come before each cut."""
        return np.arange(1, self._knot_count + 1) / (self._knot_count + 1)

    def _at(self, knots: tuple[float, ...]) -> Self:
        return type(self)(knots, self.pieces)

    def _log_quantiles(self, event_times: Array) -> Array:
        times = event_times.reshape(-1, 1)
        cuts = jnp.nanquantile(times, self._shares)
        through = (times < jnp.append(cuts * (1 + _ROUNDING), jnp.inf)).sum(0)
        return jnp.where((jnp.diff(through, prepend=0) > 0).all(), jnp.log(cuts), jnp.nan)

    def _log_knots(self) -> list[float | Array]:
        self._check_cuts()
        return super()._log_knots()

    def _check_cuts(self) -> None:
        if len(self.cuts) < self._knot_count and self._argument is None:
            raise InputError(
                f"{self.name} has no cuts yet. Give them, as in 'piecewise(cuts=[1, 5], pieces=3)', "
                "or use the `model` of a fit."
            )

    @property
    def _is_stacked(self) -> bool:
        return self._knot_count > _MOST_UNROLLED

    def _stacked_log_cuts(self) -> Array:
        self._check_cuts()
        return as_float(np.log(self.cuts) if self._argument is None else self._argument)

    def _stacked_ratios(self, params: Params) -> Array:
        return jnp.stack(jnp.broadcast_arrays(1.0, *(params[name] for name in self._ratios)), axis=-1)

    def _log_baseline(self, log_t: Array, params: Params) -> Array:
        """The time in each piece, times its ratio, as a share of the whole time: that cannot overflow."""
        if self._is_stacked:
            log_cuts = self._stacked_log_cuts()
            # One exponential serves all the cuts.
            first = jnp.exp(jnp.where(_is_past(log_t, log_cuts[0]), log_cuts[0] - log_t, 0.0))[..., None]
            is_past = _is_past(as_float(log_t)[..., None], log_cuts)
            shares = _by_piece(jnp.where(is_past, first * jnp.exp(log_cuts - log_cuts[0]), 1.0))
            return log_t + jnp.log(_mixed(shares, self._stacked_ratios(params)))
        share: Array | float = 0.0
        before: Array | float = 0.0
        ratio: Array | float = 1.0
        for number, log_cut in enumerate(self._log_knots(), start=2):
            is_past = _is_past(log_t, log_cut)
            reached = jnp.exp(jnp.where(is_past, log_cut - log_t, 0.0))
            share, before, ratio = share + ratio * (reached - before), reached, params[f"ratio{number}"]
        return log_t + jnp.log(share + ratio * (1 - before))


def smoothed_ratios(margin: Margin) -> list[str]:
    """The ratios, in order, that a margin's default prior smooths. Most margins have none."""
    base = (margin.base if isinstance(margin, CureMargin) else margin).as_given
    return base._ratios if isinstance(base, Piecewise) and base.pieces else []


def _by_piece(reached: Array) -> Array:
    """Each piece's share, from the shares that are reached at the cuts."""
    return jnp.diff(reached, prepend=0.0, append=1.0)


def _mixed(shares: Array, values: Array) -> Array:
    return jnp.einsum("...k,...k->...", shares, values, precision="highest")


def _is_past(log_t: Array, log_cut: float | Array) -> Array:
    """By more than the rounding of a log."""
    return log_t > log_cut + 4 * jnp.finfo(jnp.result_type(float)).eps * (1 + jnp.abs(log_cut))
