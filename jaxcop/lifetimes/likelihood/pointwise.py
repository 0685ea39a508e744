"""The terms of a pair's log-likelihood, on the log scale throughout.

A pair's likelihood is its members' likelihoods, as if they were independent, times the copula's
correction to that: C(S1, S2), differentiated once for each event, over S1 * S2 (Shih and Louis, 1995).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas import Copula
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import tiny
from jaxcop.core.parameters import Params
from jaxcop.lifetimes.likelihood.records import Times
from jaxcop.margins import Margin


class Exposure(NamedTuple):
    """A member's cumulative hazard at some time. Where `mask` is 0 that time is zero."""

    hazard: Array
    mask: Array | None

    @property
    def log_survival(self) -> Array:
        return -self.hazard if self.mask is None else -self.hazard * self.mask

    @property
    def exists(self) -> Array:
        """Where the time is above zero, for times that have a mask."""
        assert self.mask is not None
        return self.mask > 0


def event_term(margin: Margin, log_t: Array, event: Array, params: Params) -> Array:
    """The log hazard where there is an event, and 0 elsewhere."""
    return jnp.where(event > 0, margin.log_hazard(log_t, params), 0.0)


def log_correction(copula: Copula, first: Exposure, second: Exposure, d1: Scalar, d2: Scalar, params: Params) -> Array:
    """The log of the copula's part in the likelihood, less its value under independence."""
    log_u, log_v = (-jnp.maximum(x.hazard, tiny()) for x in (first, second))
    value = copula.log_partial(log_u, log_v, d1, d2, params) - (1 - d1) * log_u - (1 - d2) * log_v
    # Every copula has C(u, 1) = u.
    if first.mask is None or second.mask is None:
        return value
    return jnp.where(first.mask * second.mask > 0, value, 0.0)


def exposure(margin: Margin, times: Times, params: Params) -> Exposure:
    return Exposure(jnp.exp(margin.log_cumulative_hazard(times.log_t, params)), times.mask)


def log_rectangle(
    copula: Copula, last: list[Exposure], upper: list[Exposure], events: list[Array], params: Params
) -> Array:
    """The correction when events may lie in intervals: a difference over up to four corners.

    Relative to the first corner, the probability is `1 - exp(x) - exp(y) + exp(x + y + twist)`.
    """
    firsts, seconds = [last[0], upper[0]] * 2, [last[1], last[1], upper[1], upper[1]]
    if jnp.ndim(events[0]) == 0:
        # In a loop over pairs, a stacked axis would stop XLA from vectorising.
        pairs = zip(firsts, seconds, strict=True)
        corners: list[Array] | Array = [log_correction(copula, a, b, events[0], events[1], params) for a, b in pairs]
    else:
        first, second = (Exposure(*map(jnp.stack, zip(*p, strict=True))) for p in (firsts, seconds))
        corners = log_correction(copula, first, second, events[0], events[1], params)

    has_x, has_y = upper[0].exists, upper[1].exists
    x = jnp.where(has_x, -upper[0].hazard - last[0].log_survival + corners[1] - corners[0], -1.0)
    y = jnp.where(has_y, -upper[1].hazard - last[1].log_survival + corners[2] - corners[0], -1.0)
    twist = jnp.where(has_x & has_y, corners[3] - corners[2] - corners[1] + corners[0], 0.0)
    rise = jnp.where(twist > 0, twist, 0.0)
    cross = jnp.exp(x + y + rise) * (jnp.expm1(twist - rise) - jnp.expm1(-rise))
    product = jnp.where(has_x, -jnp.expm1(x), 1.0) * jnp.where(has_y, -jnp.expm1(y), 1.0)
    return corners[0] + jnp.log(jnp.maximum(product + cross, tiny()))
