"""The Ali-Mikhail-Haq copula."""

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.base import ClosedFormCopula, by_events
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import as_float, log_complement, polynomial, tiny
from jaxcop.core.parameters import Parameter, Params

_TAU_SERIES = [4 / (3 * k * (k + 1) * (k + 2)) for k in range(1, 25)]


class AMH(ClosedFormCopula):
    """The Ali-Mikhail-Haq copula, `C = u * v / (1 - dependence * (1 - u) * (1 - v))`, for `dependence` in [-1, 1].

    It expresses only weak dependence, since Kendall's tau runs from -0.18 to 1/3.
    """

    name = "amh"
    float32_safe = True
    parameters = {"dependence": Parameter(-1, 1, closed="both")}

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        phi = as_float(params["dependence"])
        u, v, f1, f2 = jnp.exp(log_u), jnp.exp(log_v), -jnp.expm1(log_u), -jnp.expm1(log_v)
        log_q = log_complement(phi * f1 * f2, 1 - phi + phi * (u + v * f1))
        log_1 = log_complement(phi * f1, 1 - phi + phi * u)
        log_2 = log_complement(phi * f2, 1 - phi + phi * v)
        # The density's numerator in two forms, each a sum of positive terms for one sign of phi.
        is_positive = phi > 0
        cross = jnp.where(is_positive, phi, 0.0) * jnp.exp(log_u - log_1 + log_v - log_2)
        negative = (1 + phi) * (1 + phi * f1 * f2) - 2 * phi * (f1 + f2)
        log_above = jnp.log(jnp.where(is_positive, 1 + cross, negative))
        log_above += jnp.where(is_positive, log_1 + log_2, 0.0)
        above = by_events(d1, d2, log_u + log_v, log_v + log_2, log_u + log_1, log_above)
        return above - (1 + d1 + d2) * log_q

    def factor(self, u: Array, v: Array, d1: Array, d2: Array, params: Params) -> Array:
        phi = params["dependence"]
        gap, phi_u, phi_v = 1 - phi, phi * u, phi * v
        q = gap + phi_u + phi_v * (1 - u)
        # Arithmetic masks are faster than `where`, and exact for flags of 0 and 1.
        c1, c2 = 1 - d1, 1 - d2
        above = (c1 + d1 * (gap + phi_v)) * (c2 + d2 * (gap + phi_u)) + d1 * d2 * phi_u * v
        return above / (q * (c1 + d1 * q) * (c2 + d2 * q))

    def kendall_tau(self, params: Params) -> Array:
        phi = as_float(params["dependence"])
        is_small = jnp.abs(phi) < 0.3
        far = jnp.where(is_small, 0.5, phi)
        tail = (1 - far) ** 2 * jnp.log(jnp.maximum(1 - far, tiny()))
        closed = 1 - 2 * (far + tail) / (3 * far**2)
        return jnp.where(is_small, phi * polynomial(phi, _TAU_SERIES), closed)
