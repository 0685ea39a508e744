"""Plackett's (1965) copula."""

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.base import ClosedFormCopula, by_events
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import as_float, expm1, polynomial
from jaxcop.core.parameters import Parameter, Params


class Plackett(ClosedFormCopula):
    """Cut the pair's times anywhere, and the odds ratio of the four cells is theta = dependence > 0.

    With `s = 1 + (theta - 1) * (u + v)`, `C = 2 * theta * u * v / (s + sqrt(s**2 - 4 * theta * (theta - 1) * u * v))`.
    1 gives independence, and Kendall's tau runs from -1 to 1.
    """

    name = "plackett"
    is_radially_symmetric = True
    parameters = {"dependence": Parameter(0, prior="lognormal(0, 2.5)")}

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        theta = as_float(params["dependence"])
        u, v, f1, f2 = jnp.exp(log_u), jnp.exp(log_v), -expm1(log_u), -expm1(log_v)
        rise, apart = theta - 1, u * f2 + v * f1
        s = 1 + rise * (u + v)
        # Each form is a sum of positive terms, for one side of independence.
        root = jnp.sqrt(
            jnp.where(rise > 0, 1 + 2 * rise * apart + (rise * (u - v)) ** 2, s * s - 4 * theta * rise * u * v)
        )

        def slope(log_other: Array, complement: Array, middle: Array) -> Array:
            """`(root - middle) / (2 * root)`, where `root**2 - middle**2 = 4 * theta * other * complement`."""
            total = root + jnp.where(middle > 0, middle, -middle)
            return jnp.where(middle > 0, log_other + jnp.log(2 * theta * complement / total), jnp.log(total / 2))

        total = root + jnp.where(s > 0, s, -s)
        neither = jnp.where(s > 0, log_u + log_v, 0.0) + jnp.log(jnp.where(s > 0, 2 * theta, total * total) / total)
        neither -= jnp.log(jnp.where(s > 0, 1.0, -2 * rise))
        first = slope(log_v, f2, 1 + rise * (u - v) - 2 * v) - jnp.log(root)
        second = slope(log_u, f1, 1 + rise * (v - u) - 2 * u) - jnp.log(root)
        density = jnp.log(theta * (u * v + f1 * f2 + theta * apart)) - 3 * jnp.log(root)
        return by_events(d1, d2, neither, first, second, density)

    def spearman_rho(self, params: Params) -> Array:
        x = jnp.log(as_float(params["dependence"]))
        far = jnp.where(jnp.abs(x) < 0.1, 1.0, x)
        series = x * polynomial(x * x, [1 / 3, -1 / 90, 1 / 2520, -1 / 75600])
        return jnp.where(jnp.abs(x) < 0.1, series, 1 / jnp.tanh(far / 2) - far / (2 * jnp.sinh(far / 2) ** 2))
