"""The Frank copula."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.base import ClosedFormCopula, by_events
from jaxcop.core.numerics import as_float, expm1, exprel, gauss_legendre, log1prel, polynomial
from jaxcop.core.parameters import Parameter, Params


class Frank(ClosedFormCopula):
    """`C = -log(1 + expm1(-theta * u) * expm1(-theta * v) / expm1(-theta)) / theta`.

    theta = dependence is any real number, and 0 gives independence.
    """

    name = "frank"
    float32_safe = True
    is_radially_symmetric = True
    parameters = {"dependence": Parameter(prior="normal(0, 10)")}

    def log_partial(self, log_u: Array, log_v: Array, d1: Any, d2: Any, params: Params) -> Array:
        theta = as_float(params["dependence"])
        u, v, f2 = jnp.exp(log_u), jnp.exp(log_v), -expm1(log_v)
        whole, part_u, part_v = exprel(-theta), exprel(-theta * u), exprel(-theta * v)
        # exp(-theta * C) = 1 + x, here as a sum of positive terms.
        x = -theta * u * v * part_u * (part_v / whole)
        inner = jnp.exp(-theta * u) * v * (part_v / whole)
        log_inner = jnp.log(inner + jnp.exp(-theta * v) * f2 * (exprel(-theta * f2) / whole))
        is_small = jnp.abs(x) < 0.5
        near, far = jnp.where(is_small, x, 0.0), jnp.where(is_small, 1.0, x)
        ratio = jnp.where(is_small, log1prel(near), log_inner / far)
        above = by_events(d1, d2, part_u * ratio * part_v, part_v, part_u, jnp.ones_like(x))
        tilt = theta * (d1 * u + d2 * v) + (d1 + d2) * log_inner
        return (1 - d1) * log_u + (1 - d2) * log_v + jnp.log(above / whole) - tilt

    def invert_conditional(self, log_u: Array, log_p: Array, params: Params) -> Array:
        theta = as_float(params["dependence"])
        p, q = jnp.exp(log_p), -jnp.expm1(log_p)
        v = _conditional_quantile(theta, jnp.exp(log_u), p, q)
        # By radial symmetry, 1 - v solves the mirrored problem, to its own relative precision.
        mirrored = _conditional_quantile(theta, -jnp.expm1(log_u), q, p)
        return jnp.where(v < 0.5, jnp.log(v), jnp.log1p(-mirrored))

    def kendall_tau(self, params: Params) -> Array:
        theta = as_float(params["dependence"])
        size = jnp.maximum(jnp.abs(theta), 0.3)
        closed = jnp.sign(theta) * (1 - 4 * (1 - _debye(1, size)) / size)
        series = theta * polynomial(theta**2, [1 / 9, -1 / 900, 1 / 52920, -1 / 2721600])
        return jnp.where(jnp.abs(theta) < 0.3, series, closed)

    def spearman_rho(self, params: Params) -> Array:
        theta = as_float(params["dependence"])
        size = jnp.maximum(jnp.abs(theta), 0.3)
        closed = jnp.sign(theta) * (1 - 12 * (_debye(1, size) - _debye(2, size)) / size)
        series = theta * polynomial(theta**2, [1 / 6, -1 / 450, 1 / 23520, -1 / 1134000])
        return jnp.where(jnp.abs(theta) < 0.3, series, closed)


def _conditional_quantile(theta: Array, u: Array, p: Array, q: Array) -> Array:
    below = p + q * jnp.exp(-theta * u)
    w = p * exprel(-theta) / below
    far = -jnp.log((p * jnp.exp(-theta) + q * jnp.exp(-theta * u)) / below) / theta
    return jnp.where(theta * w < 0.5, w * log1prel(-theta * w), far)


def _debye(order: int, x: Array) -> Array:
    """`order / x**order` times the integral of `t**order / expm1(t)` from 0 to `x`."""
    nodes, weights = gauss_legendre(24)
    # The integrand is below 1e-11 from ten times pi on.
    end = jnp.minimum(x, 10 * math.pi)
    t = end[..., None] * nodes
    return order * end * ((t**order / jnp.expm1(t)) @ weights) / x**order
