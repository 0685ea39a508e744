"""The flexible parametric model of Royston and Parmar (2002)."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.parameters import Parameter, Params, log_of
from jaxcop.errors import InputError, check_count, check_positive
from jaxcop.margins.base import SHAPE, Margin, hazard_multiplier


class Spline(Margin):
    """`log H = log(rate) + shape * log t + weight1 * v1(log t) + ...`, a natural cubic spline.

    `v1`, `v2`, ... are Royston and Parmar's basis functions, one for each inner knot, divided by
    the squared distance between the outer knots. With no inner knot it is the Weibull.

    Args:
        df: The number of inner knots plus one. A fit puts the knots at equally spaced quantiles
            of the log event times, the outer ones at the first and the last.
        knots: All the knots, as times. A simulation needs them; they override `df`.
    """

    proportional = "rate"

    def __init__(self, df: int = 3, knots: Sequence[float] | None = None) -> None:
        self.knots = None if knots is None else tuple(check_positive("A knot", k) for k in knots)
        self.df = check_count("df", df) if self.knots is None else len(self.knots) - 1
        if self.df < 1 or any(a >= b for a, b in itertools.pairwise(self.knots or ())):
            raise InputError(f"A spline needs two or more increasing knots, not {self.knots}.")

    @property
    def name(self) -> str:
        return f"spline(df={self.df})" if self.knots is None else f"spline(knots={self.knots})"

    @property
    def parameters(self) -> Any:  # type: ignore[override]
        weights = {f"weight{k}": Parameter(prior="normal(0, 25)") for k in range(1, self.df)}
        return {"shape": SHAPE, "rate": hazard_multiplier(self._log_baseline), **weights}

    def adapted_to(self, event_times: np.ndarray) -> Margin:
        if self.knots is not None:
            return self
        quantiles = np.linspace(0, 1, self.df + 1)
        knots: list[float] = np.exp(np.quantile(np.log(event_times), quantiles)).tolist() if event_times.size else []
        if len(set(knots)) <= self.df:
            raise InputError(
                f"The event times have too few distinct values for a spline with df={self.df}. "
                "Lower df, or give the knots."
            )
        return Spline(knots=knots)

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return log_of(params, "rate") + self._log_baseline(log_t, params)

    def _log_baseline(self, log_t: Array, params: Params) -> Array:
        if self.knots is None:
            raise InputError(
                "This spline has no knots yet. Give them, as in 'spline(knots=[0.1, 1, 5])', "
                "or use the `model` of a fit."
            )
        first, *inner, last = map(math.log, self.knots)
        span = last - first
        # Past the last knot the cubes cancel to a straight line; continue that line exactly.
        x, beyond = jnp.where(log_t < last, log_t, last), jnp.where(log_t < last, 0.0, log_t - last)
        total = params["shape"] * log_t
        for number, knot in enumerate(inner, start=1):
            share = (last - knot) / span
            basis = jnp.maximum(x - knot, 0.0) ** 3 - share * jnp.maximum(x - first, 0.0) ** 3
            basis += 3 * (last - knot) * (first - knot) * beyond
            total += params[f"weight{number}"] * basis / span**2
        return total
