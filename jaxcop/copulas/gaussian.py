"""The Gaussian copula."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jaxcop.copulas.base import ClosedFormCopula, Copula, by_events
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import as_float, gauss_legendre, normal_quantile, tiny
from jaxcop.core.parameters import Parameter, Params

_NODES = 48
# Where the integrand is this many log units below its maximum, it no longer counts.
_DEPTH = 30.0


class Gaussian(ClosedFormCopula):
    """The copula of two normals with correlation `dependence`, in (-1, 1).

    Kendall's tau is `2 / pi * asin(dependence)`.
    """

    name = "gaussian"
    float32_safe = True
    is_radially_symmetric = True
    least_log_survival = Copula.least_log_survival
    parameters = {"dependence": Parameter(-1, 1)}

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        point = jnp.broadcast_arrays(*map(as_float, (log_u, log_v, params["dependence"])))
        return by_events(d1, d2, _log_cdf(*point), *_log_derivatives(*point))

    def invert_conditional(self, log_u: Array, log_p: Array, params: Params) -> Array:
        rho = params["dependence"]
        y = rho * normal_quantile(log_u) + jnp.sqrt(1 - rho**2) * normal_quantile(log_p)
        return jnp.where(y < 0, log_ndtr(y), jnp.log1p(-jnp.exp(log_ndtr(-y))))

    def kendall_tau(self, params: Params) -> Array:
        return 2 / math.pi * jnp.arcsin(as_float(params["dependence"]))

    def spearman_rho(self, params: Params) -> Array:
        return 6 / math.pi * jnp.arcsin(as_float(params["dependence"]) / 2)


def _log_derivatives(log_u: Array, log_v: Array, rho: Array) -> tuple[Array, Array, Array]:
    """The logs of dC/du, dC/dv and the density."""
    x, y, sd = normal_quantile(log_u), normal_quantile(log_v), jnp.sqrt((1 - rho) * (1 + rho))
    given_u, given_v = (y - rho * x) / sd, (x - rho * y) / sd
    return log_ndtr(given_u), log_ndtr(given_v), (y * y - given_u**2) / 2 - jnp.log(sd)


@jax.custom_jvp
def _log_cdf(log_u: Array, log_v: Array, rho: Array) -> Array:
    """`log C` by Plackett's identity: the derivative of C in rho is the bivariate normal density.

    The integral starts from independence, or from rho = -1 where C is 0 there and the first form
    would cancel. With `rho = tanh(s)`, its integrand is `exp(-a / e**2s - b * e**2s) / cosh(s)`.
    """
    x, y, end = normal_quantile(log_u), normal_quantile(log_v), jnp.arctanh(rho)
    a, b = (x + y) ** 2 / 8 + tiny(), (x - y) ** 2 / 8 + tiny()
    from_zero = (rho >= 0) | (x + y > 0)
    origin = jnp.where(from_zero, 0.0, end - _DEPTH)
    low, high = jnp.minimum(origin, end), jnp.maximum(origin, end)

    mode = jnp.clip((jnp.log(a) - jnp.log(b)) / 4, low, high)
    least = a * jnp.exp(-2 * mode) + b * jnp.exp(2 * mode)
    reach = least + _DEPTH + jnp.sqrt((least + _DEPTH) ** 2 - 4 * a * b)
    low = jnp.maximum(low, (jnp.log(2 * a) - jnp.log(reach)) / 2)
    high = jnp.minimum(high, (jnp.log(reach) - jnp.log(2 * b)) / 2)

    nodes, weights = gauss_legendre(_NODES)
    e = jnp.exp(low[..., None] + (high - low)[..., None] * nodes)
    heights = jnp.exp(least[..., None] - a[..., None] / e**2 - b[..., None] * e**2) / (e + 1 / e)
    log_area = jnp.log((high - low) * (heights @ weights) / math.pi) - least - (x * x + y * y) / 4
    log_product = log_u + log_v
    lowered = log_product + jnp.log1p(-jnp.exp(log_area - log_product))
    raised = jnp.logaddexp(log_product, log_area)
    return jnp.where(from_zero, jnp.where(rho >= 0, raised, lowered), log_area)


@_log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    log_u, log_v, _ = primals
    log_c = _log_cdf(*primals)
    by_u, by_v, density = _log_derivatives(*primals)
    squares = normal_quantile(log_u) ** 2 + normal_quantile(log_v) ** 2
    log_partials = (by_u + log_u, by_v + log_v, density - squares / 2 - math.log(2 * math.pi))
    terms = [jnp.exp(log_partial - log_c) * step for log_partial, step in zip(log_partials, tangents, strict=True)]
    return log_c, terms[0] + terms[1] + terms[2]
