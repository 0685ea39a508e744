"""The flexible parametric model of Royston and Parmar (2002)."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import as_float, ordered
from jaxcop.core.parameters import Parameter, Params, log_of
from jaxcop.errors import InputError, check_count, check_positive
from jaxcop.margins.base import SHAPE, Margin, hazard_multiplier
from jaxcop.margins.knots import Knotted


class _Cubic(NamedTuple):
    """`slope * u + square * u**2 + cube * u**3`, for `u` from 0 to `width` past `start`."""

    start: float | Array
    width: float | Array
    slope: Array
    square: Array | float
    cube: Array | float

    def slope_at(self, u: Scalar) -> Array:
        return self.slope + u * (2 * self.square + 3 * self.cube * u)

    # A likelihood takes it a dozen times, and so traces and differentiates it once.
    @jax.jit
    def fall(self, x: Array) -> Array:
        """How far it has fallen by `x`, in all. It can turn only at the two roots of its slope."""
        # The slope is zero at a root, so moving one changes nothing to the first order.
        a, b, c = lax.stop_gradient((as_float(3 * self.cube), as_float(self.square), as_float(self.slope)))
        q = -b - jnp.where(b < 0, -1.0, 1.0) * jnp.sqrt(jnp.maximum(b * b - a * c, 0.0))
        roots = [jnp.where(root > 0, jnp.minimum(root, self.width), 0.0) for root in (q / a, c / q)]
        total: Any = 0.0
        turns: list[Any] = [0.0, *ordered(*roots), self.width]
        for low, high in itertools.pairwise(turns):
            u = jnp.clip(x - self.start, low, high)
            rise = (u - low) * (self.slope + self.square * (u + low) + self.cube * (u * u + u * low + low * low))
            total -= jnp.where(self.slope_at((low + high) / 2) < 0, rise, 0.0)
        return total


class Spline(Knotted):
    """`log H = log(rate) + shape * log t + weight1 * v1(log t) + ...`, a natural cubic spline.

    `v1`, `v2`, ... are Royston and Parmar's basis functions, one for each inner knot, divided by
    the squared distance between the outer knots. With no inner knot it is the Weibull.

    A hazard cannot be negative, so wherever that spline would fall, `log H` stays level instead,
    and then rises from there as the spline does.

    Args:
        df: The number of inner knots plus one. A fit, or a study's replicate, puts the knots at equally
            spaced quantiles of its log event times, the outer ones at the first and the last.
        knots: All the knots, as times. A simulation needs them; they override `df`.
    """

    proportional = "rate"

    def __init__(self, df: int = 3, knots: Sequence[float] | None = None) -> None:
        self.knots = None if knots is None else tuple(check_positive("A knot", k) for k in knots)
        self.df = check_count("df", df) if self.knots is None else len(self.knots) - 1
        if self.df < 1 or any(a >= b for a, b in itertools.pairwise(self.knots or ())):
            raise InputError(f"A spline needs two or more increasing knots, not {self.knots}.")

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"spline(df={self.df})" if self.knots is None else f"spline(knots={self.knots})"

    @property
    def parameters(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        weights = {f"weight{k}": Parameter(prior="normal(0, 25)") for k in range(1, self.df)}
        return {"shape": SHAPE, "rate": hazard_multiplier(self._log_baseline), **weights}

    @property
    def breaks(self) -> tuple[float, ...]:  # type: ignore[override]
        return self.knots or ()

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
        adapted = copy.copy(self)
        adapted.knots = tuple(knots)
        return adapted

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        pieces = self._pieces(params)
        fall = sum(piece.fall(log_t) for piece in pieces[:-1])
        fall += jnp.maximum(-pieces[-1].slope, 0.0) * jnp.maximum(log_t - pieces[-1].start, 0.0)
        return log_of(params, "rate") + self._log_baseline(log_t, params) + fall

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        slope = params["shape"]
        for piece in self._pieces(params):
            slope = jnp.where(log_t > piece.start, piece.slope_at(jnp.minimum(log_t - piece.start, piece.width)), slope)
        log_slope = jnp.where(slope > 0, jnp.log(jnp.where(slope > 0, slope, 1.0)), -jnp.inf)
        return self.log_cumulative_hazard(log_t, params) + log_slope - log_t

    def _pieces(self, params: Params) -> list[_Cubic]:
        """The spline from each knot to the next, and last the straight line beyond them."""
        first, *inner, last = knots = self._log_knots()
        weights = [params[f"weight{number}"] / (last - first) ** 2 for number in range(1, self.df)]
        # Each knot but the last adds a multiple of (x - knot)**3.
        cubes = [-sum(w * (last - knot) / (last - first) for w, knot in zip(weights, inner, strict=True)), *weights]
        pieces = [_Cubic(first, 0.0, params["shape"], 0.0, 0.0)]
        for cube, (start, end) in zip(cubes, itertools.pairwise(knots), strict=True):
            before = pieces[-1]
            square = before.square + 3 * before.cube * before.width
            pieces.append(_Cubic(start, end - start, before.slope_at(before.width), square, before.cube + cube))
        return [*pieces[1:], _Cubic(last, 0.0, pieces[-1].slope_at(pieces[-1].width), 0.0, 0.0)]

    @property
    def _sheared(self) -> tuple[str, ...]:
        return ("weight1", "weight2")[: self.df - 1]

    def _shear(self, name: str, params: Params) -> Array:
        """With it, the shape leaves the slope beyond the third knot as it is.

        The shape is the slope before the first event. The data say little of that, since the weights can make
        up for it where the events are. That ridge is straight, but would bend in the log of the shape.
        """
        knots = self._log_knots()
        own, other = (knots[1], knots[2]) if name == "weight1" else (knots[2], knots[1])
        return (params["shape"] - 1) * (knots[-1] - knots[0]) ** 2 / (3 * (own - knots[0]) * (own - other))

    @property
    def _knot_count(self) -> int:
        return self.df + 1

    def _at(self, knots: tuple[float, ...]) -> Self:
        return type(self)(knots=knots)

    def _log_quantiles(self, event_times: Array) -> Array:
        knots = jnp.nanquantile(jnp.log(event_times), jnp.linspace(0, 1, self._knot_count))
        return jnp.where((jnp.diff(knots) > 0).all(), knots, jnp.nan)

    def _log_knots(self) -> list[float | Array]:
        if self.knots is None and self._argument is None:
            raise InputError(
                "This spline has no knots yet. Give them, as in 'spline(knots=[0.1, 1, 5])', "
                "or use the `model` of a fit."
            )
        return super()._log_knots()

    def _log_baseline(self, log_t: Array, params: Params) -> Array:
        first, *inner, last = self._log_knots()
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
