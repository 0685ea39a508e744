"""The piecewise exponential distribution."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.numerics import as_float
from jaxcop.core.parameters import Parameter, Params, log_of
from jaxcop.errors import InputError, check_positive
from jaxcop.margins.base import hazard_multiplier
from jaxcop.margins.knots import Knotted


class Piecewise(Knotted):
    """The hazard is `rate` up to the first cut, `rate * ratio2` up to the second, and so on.

    A time that equals a cut belongs to the piece before it. The derived `rate2`, `rate3`, ... are
    the later pieces' hazards.
    """

    proportional = "rate"

    def __init__(self, cuts: Sequence[float]) -> None:
        self.cuts = tuple(check_positive("A cut", cut) for cut in np.ravel(cuts).tolist())
        if any(a >= b for a, b in itertools.pairwise(self.cuts)):
            raise InputError(f"The cuts must increase, as in piecewise(cuts=[1, 5]), not {list(self.cuts)}.")

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"piecewise(cuts={list(self.cuts)})"

    @property
    def parameters(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        ratios = {f"ratio{k + 2}": Parameter(0, prior="lognormal(0, 2.5)") for k in range(len(self.cuts))}
        return {"rate": hazard_multiplier(self._log_baseline), **ratios}

    @property
    def breaks(self) -> tuple[float, ...]:  # type: ignore[override]
        return self.cuts

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return log_of(params, "rate") + self._log_baseline(log_t, params)

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        ratio = jnp.ones_like(as_float(log_t))
        for number, log_cut in enumerate(self._log_knots(), start=2):
            ratio = jnp.where(_is_past(log_t, log_cut), params[f"ratio{number}"], ratio)
        return log_of(params, "rate") + jnp.log(ratio)

    def derived(self, params: Params) -> dict[str, Array]:
        return {f"rate{k}": as_float(params["rate"] * params[f"ratio{k}"]) for k in range(2, len(self.cuts) + 2)}

    @property
    def _knot_count(self) -> int:
        return len(self.cuts)

    def _at(self, knots: tuple[float, ...]) -> Self:
        return type(self)(knots)

    def _log_baseline(self, log_t: Array, params: Params) -> Array:
        """The time in each piece, times its ratio, as a share of the whole time: that cannot overflow."""
        share: Array | float = 0.0
        before: Array | float = 0.0
        ratio: Array | float = 1.0
        for number, log_cut in enumerate(self._log_knots(), start=2):
            is_past = _is_past(log_t, log_cut)
            reached = jnp.exp(jnp.where(is_past, log_cut - log_t, 0.0))
            share, before, ratio = share + ratio * (reached - before), reached, params[f"ratio{number}"]
        return log_t + jnp.log(share + ratio * (1 - before))


def _is_past(log_t: Array, log_cut: float | Array) -> Array:
    """By more than the rounding of a log."""
    return log_t > log_cut + 4 * jnp.finfo(jnp.result_type(float)).eps * (1 + jnp.abs(log_cut))
