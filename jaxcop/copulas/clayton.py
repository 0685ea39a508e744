"""The Clayton copula."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.base import ClosedFormCopula, by_events
from jaxcop.core.numerics import as_float, exprel, log1prel, log_exprel, ordered
from jaxcop.core.parameters import Parameter, Params


class Clayton(ClosedFormCopula):
    """`C = (u**-theta + v**-theta - 1)**(-1 / theta)`, for theta = dependence >= 0.

    It is the gamma frailty model: late times are the most dependent. Kendall's tau is
    `theta / (theta + 2)`, and 0 gives independence.
    """

    name = "clayton"
    float32_safe = True
    parameters = {"dependence": Parameter(0, math.inf, closed="lower", prior="gamma(1, 0.2)")}

    def log_partial(self, log_u: Array, log_v: Array, d1: Any, d2: Any, params: Params) -> Array:
        theta = as_float(params["dependence"])
        low, high = ordered(-log_u, -log_v)
        # -log C = high + excess. The larger power is factored out: it overflows in the tail.
        rest = jnp.exp(theta * (low - high)) * low * exprel(-theta * low)
        excess = rest * log1prel(theta * rest)
        first = (1 + theta) * (-log_u - high - excess)
        second = (1 + theta) * (-log_v - high - excess)
        density = jnp.log1p(theta) + first + second + high + excess
        return by_events(d1, d2, -high - excess, first, second, density)

    def invert_conditional(self, log_u: Array, log_p: Array, params: Params) -> Array:
        """`v**-theta = 1 + u**-theta * (p**(-theta / (1 + theta)) - 1)`."""
        theta = as_float(params["dependence"])
        hazard = -log_p / (1 + theta)
        log_rise = jnp.log(hazard) + log_exprel(theta * hazard) - theta * log_u
        is_far = log_rise > 20
        rise, steep = jnp.exp(jnp.where(is_far, 0.0, log_rise)), jnp.where(is_far, theta, 1.0)
        return -jnp.where(is_far, jnp.logaddexp(0.0, jnp.log(steep) + log_rise) / steep, rise * log1prel(theta * rise))

    def kendall_tau(self, params: Params) -> Array:
        theta = as_float(params["dependence"])
        return theta / (theta + 2)
