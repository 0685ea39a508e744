"""The Farlie-Gumbel-Morgenstern copula."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcop.copulas.base import ClosedFormCopula
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import as_float, log_complement
from jaxcop.core.parameters import Parameter, Params


class FGM(ClosedFormCopula):
    """The Farlie-Gumbel-Morgenstern copula, `C = u * v * (1 + dependence * (1 - u) * (1 - v))`.

    It expresses only weak dependence, since `dependence` lies in [-1, 1] and Kendall's tau is 2/9 of it.
    """

    name = "fgm"
    float32_safe = True
    is_radially_symmetric = True
    parameters = {"dependence": Parameter(-1, 1, closed="both")}

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        phi = params["dependence"]
        (p1, n1, g1), (p2, n2, g2) = _halves(log_u, d1), _halves(log_v, d2)
        # `1 + phi * g1 * g2` as a sum of positive terms, which cannot cancel when |phi| is 1.
        factor = (1 + phi) * (p1 * p2 + n1 * n2) + (1 - phi) * (p1 * n2 + n1 * p2)
        return (1 - d1) * log_u + (1 - d2) * log_v + log_complement(-phi * g1 * g2, factor)

    def factor(self, u: Array, v: Array, d1: Array, d2: Array, params: Params) -> Array:
        return 1 + params["dependence"] * (1 - (1 + d1) * u) * (1 - (1 + d2) * v)

    def invert_conditional(self, log_u: Array, log_p: Array, params: Params) -> Array:
        tilt = params["dependence"] * (1 - 2 * jnp.exp(log_u))
        p, q = jnp.exp(log_p), -jnp.expm1(log_p)
        root = jnp.sqrt((1 + tilt) ** 2 * q + (1 - tilt) ** 2 * p)
        return log_complement(2 * q / (1 - tilt + root), 2 * p / (1 + tilt + root))

    def kendall_tau(self, params: Params) -> Array:
        return 2 * as_float(params["dependence"]) / 9

    def spearman_rho(self, params: Params) -> Array:
        return as_float(params["dependence"]) / 3

    def pearson_rho(self, params: Params, shape_1: Scalar, shape_2: Scalar) -> Array:
        """Pearson's correlation of two Weibull lifetimes with these shapes.

        It is `dependence` times, for each member, `(1 - 2**(-1 / shape)) / cv`, with `cv` the
        member's coefficient of variation.
        """
        rho = as_float(params["dependence"])
        for shape in (shape_1, shape_2):
            cv_squared = jnp.expm1(gammaln(1 + 2 / shape) - 2 * gammaln(1 + 1 / shape))
            rho = rho * (1 - 2 ** (-1 / shape)) / jnp.sqrt(cv_squared)
        return rho


def _halves(log_s: Array, event: Scalar) -> tuple[Array, Array, Array]:
    """`(1 + g) / 2`, `(1 - g) / 2` and `g = 1 - (1 + event) * s`, each to full precision."""
    s, f = jnp.exp(log_s), -jnp.expm1(log_s)
    return f + (1 - event) * s / 2, (1 + event) * s / 2, f - event * s
