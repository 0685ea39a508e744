"""The two-parameter BB1 (Clayton-Gumbel) copula."""

import math

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.base import ClosedFormCopula, by_events
from jaxcop.copulas.gumbel import log_norm
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import as_float, expm1, exprel, log1p, log1prel
from jaxcop.core.parameters import Parameter, Params


class BB1(ClosedFormCopula):
    """`C = (1 + ((u**-theta - 1)**power + (v**-theta - 1)**power)**(1 / power))**(-1 / theta)`.

    theta = dependence >= 0 ties the late times and power >= 1 the early ones: power 1 is Clayton
    and dependence 0 is Gumbel. Kendall's tau is `1 - 2 / (power * (theta + 2))`.
    """

    name = "bb1"
    float32_safe = True
    parameters = {
        "dependence": Parameter(0, math.inf, closed="lower", prior="gamma(1, 0.2)", start=0.5),
        "power": Parameter(1, math.inf, closed="lower", prior="gamma(1, 0.2)", start=1.3),
    }

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        theta, power = as_float(params["dependence"]), as_float(params["power"])
        x, y = -log_u, -log_v
        # With p = expm1(theta * x) / theta, q the same in y, and r their norm, C**-theta = 1 + theta * r.
        # Each is kept as exp(theta * x) times a part that cannot overflow.
        part_p, part_q = x * exprel(-theta * x), y * exprel(-theta * y)
        log_p, log_q = theta * x + jnp.log(part_p), theta * y + jnp.log(part_q)
        log_high, log_rise = log_norm(log_p, log_q, power)
        high = jnp.where(log_p > log_q, x, y)
        rest = jnp.where(log_p > log_q, part_p, part_q) * expm1(log_rise)
        excess = rest * log1prel(theta * rest)
        first = (1 + theta) * (x - high - excess) + (power - 1) * (log_p - log_high - log_rise)
        second = (1 + theta) * (y - high - excess) + (power - 1) * (log_q - log_high - log_rise)
        bend = log1p(theta + (power - 1) * (theta + jnp.exp(-log_high - log_rise)))
        density = first + second + high + excess + bend
        return by_events(d1, d2, -high - excess, first, second, density)

    def kendall_tau(self, params: Params) -> Array:
        return 1 - 2 / (as_float(params["power"]) * (params["dependence"] + 2))
