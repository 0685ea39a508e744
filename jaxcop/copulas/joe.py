"""The Joe copula."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma

from jaxcop.copulas.base import ClosedFormCopula, by_events
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import (
    LOG_HALF,
    as_float,
    expm1,
    exprel,
    log1mexp,
    log1p,
    log1prel,
    log_complement_ratio,
    ordered,
    polynomial,
)
from jaxcop.core.parameters import Parameter, Params

# (digamma(2 + h) - digamma(2)) / h has the coefficients +-(zeta(k) - 1), k = 2, 3, ...
_DIGAMMA_SERIES = [0.6449340668482264, -0.2020569031595943, 0.0823232337111382, -0.03692775514337]


class _Side(NamedTuple):
    """For one argument `u`: the log of `(1 - u)**theta`, and `a`, its complement, also over `u` and as a log."""

    log_power: Array
    rest: Array
    ratio: Array
    log_rest: Array


def _side(log_u: Array, theta: Array) -> _Side:
    u = jnp.exp(log_u)
    # -log(1 - u) / u, which survives an underflow of u.
    stretch = log_complement_ratio(u, -expm1(log_u))
    log_power = -theta * u * stretch
    ratio = theta * stretch * exprel(log_power)
    is_near_one = log_power < LOG_HALF
    near_one = log1p(-jnp.exp(jnp.where(is_near_one, log_power, -1.0)))
    return _Side(log_power, u * ratio, ratio, jnp.where(is_near_one, near_one, log_u + jnp.log(ratio)))


class Joe(ClosedFormCopula):
    """`C = 1 - (f**theta + g**theta - (f * g)**theta)**(1 / theta)`, `f = 1 - u`, `g = 1 - v`.

    theta = dependence >= 1. Early times are the most dependent, more so than under Gumbel.
    """

    name = "joe"
    float32_safe = True
    parameters = {"dependence": Parameter(1, math.inf, closed="lower", prior="gamma(1, 0.2)")}

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        theta = as_float(params["dependence"])
        one, two = _side(log_u, theta), _side(log_v, theta)
        # w = 1 - a * b, with the larger of the two powers factored out: both may underflow.
        low, high = ordered(one.log_power, two.log_power)
        rise = log1p(jnp.exp(low - high) * jnp.where(one.log_power > two.log_power, one.rest, two.rest))
        log_w = high + rise

        # C = -expm1(log(w) / theta). While a * b is small, C / (u * v) keeps the digits.
        both = one.rest * two.rest
        is_small = both < 0.5
        stretch = log1prel(-jnp.where(is_small, both, 0.0)) / theta
        ratio = one.ratio * two.ratio * stretch * exprel(-both * stretch)
        log_c = jnp.where(is_small, log_u + log_v + jnp.log(ratio), log1mexp(jnp.where(is_small, -1.0, log_w / theta)))

        first = two.log_rest - (1 - 1 / theta) * (high - one.log_power + rise)
        second = one.log_rest - (1 - 1 / theta) * (high - two.log_power + rise)
        density = (1 - 1 / theta) * (low - high - 2 * rise) - log_w / theta
        density += jnp.log(theta - 1 + jnp.exp(log_w))
        return by_events(d1, d2, log_c, first, second, density)

    def kendall_tau(self, params: Params) -> Array:
        theta = as_float(params["dependence"])
        h = 2 / theta - 1
        is_small = jnp.abs(h) < 0.01
        far = jnp.where(is_small, 1.0, h)
        slope = (digamma(2 + far) - digamma(2.0)) / far
        return 1 - 2 / theta * jnp.where(is_small, polynomial(h, _DIGAMMA_SERIES), slope)
