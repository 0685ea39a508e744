"""The Joe copula."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma

from jaxcop.copulas.base import ClosedFormCopula, by_events
from jaxcop.core.numerics import LOG_HALF, as_float, log1mexp, log_minus_log, log_probability, polynomial
from jaxcop.core.parameters import Parameter, Params

# (digamma(2 + h) - digamma(2)) / h has the coefficients +-(zeta(k) - 1), k = 2, 3, ...
_DIGAMMA_SERIES = [0.6449340668482264, -0.2020569031595943, 0.0823232337111382, -0.03692775514337]


class Joe(ClosedFormCopula):
    """`C = 1 - (f**theta + g**theta - (f * g)**theta)**(1 / theta)`, `f = 1 - u`, `g = 1 - v`.

    theta = dependence >= 1. Early times are the most dependent, more so than under Gumbel.
    """

    name = "joe"
    parameters = {"dependence": Parameter(1, math.inf, closed="lower", prior="gamma(1, 0.2)")}

    def log_partial(self, log_u: Array, log_v: Array, d1: Any, d2: Any, params: Params) -> Array:
        theta = as_float(params["dependence"])
        log_f, log_g = log1mexp(log_u), log1mexp(log_v)
        # a = 1 - f**theta, b = 1 - g**theta, and w = 1 - a * b.
        log_a = log_probability(jnp.log(theta) + log_minus_log(log_u, log_f))
        log_b = log_probability(jnp.log(theta) + log_minus_log(log_v, log_g))
        over_f = jnp.logaddexp(0.0, theta * (log_g - log_f) + log_a)
        over_g = jnp.logaddexp(0.0, theta * (log_f - log_g) + log_b)
        is_small = log_a + log_b < LOG_HALF
        from_product = log1mexp(jnp.where(is_small, log_a + log_b, -1.0))
        from_sum = jnp.where(log_f > log_g, theta * log_f + over_f, theta * log_g + over_g)
        log_w = jnp.where(is_small, from_product, from_sum)
        log_c = log_probability(log_minus_log(log_a + log_b, log_w) - jnp.log(theta))
        first, second = log_b - (1 - 1 / theta) * over_f, log_a - (1 - 1 / theta) * over_g
        density = (theta - 1) * (log_f + log_g) + (1 / theta - 2) * log_w
        density += jnp.log(theta - 1 + jnp.exp(log_w))
        return by_events(d1, d2, log_c, first, second, density)

    def kendall_tau(self, params: Params) -> Array:
        theta = as_float(params["dependence"])
        h = 2 / theta - 1
        is_small = jnp.abs(h) < 0.01
        far = jnp.where(is_small, 1.0, h)
        slope = (digamma(2 + far) - digamma(2.0)) / far
        return 1 - 2 / theta * jnp.where(is_small, polynomial(h, _DIGAMMA_SERIES), slope)
