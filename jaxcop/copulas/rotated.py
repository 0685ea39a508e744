"""Any copula, turned by 180 degrees."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.base import ClosedFormCopula, Copula, by_events
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import LOG_HALF, log1mexp, tiny
from jaxcop.core.parameters import Parameter, Params
from jaxcop.core.snapshots import Snapshot


class Rotated(ClosedFormCopula):
    """`C(u, v) = u + v - 1 + base(1 - u, 1 - v)`: the base copula on the distribution functions.

    Early and late dependence change places. Kendall's tau and Spearman's rho stay the same.
    """

    least_log_survival = Copula.least_log_survival

    def __init__(self, base: Copula) -> None:
        self.base = base

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"rotated_{self.base.name}"

    @property
    def parameters(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        return self.base.parameters

    def snapshot(self) -> Any:
        return super().snapshot() if self.is_own else Rotated(self.base.snapshot())

    @property
    def as_given(self) -> Any:
        return Rotated(self.base.as_given) if type(self) is Rotated else self

    @property
    def own_code(self) -> list[Snapshot]:
        return self.base.own_code

    def __eq__(self, other: object) -> bool:
        return self.base == other.base if type(self) is Rotated and type(other) is Rotated else super().__eq__(other)

    __hash__ = Copula.__hash__

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        if self.base.is_radially_symmetric:
            return self.base.log_partial(log_u, log_v, d1, d2, params)
        log_f, log_g = _flip(log_u), _flip(log_v)
        turned = self.base.log_partial(log_f, log_g, d1, d2, params)
        conditional = _flip(jnp.where(d1 + d2 == 1, turned, -1.0))

        # C = u * v + (base - f * g). That difference keeps its digits while C is not far below
        # the larger of u and v.
        gain = jnp.expm1(jnp.where(d1 + d2 == 0, turned - log_f - log_g, 0.0))
        direct = jnp.exp(log_u + log_v) + jnp.exp(log_f + log_g) * gain
        is_accurate = direct > jnp.maximum(1e-8 * jnp.exp(jnp.maximum(log_u, log_v)), tiny())
        log_direct = jnp.log(jnp.where(is_accurate, direct, 1.0))
        log_c = jnp.where(is_accurate, log_direct, self._log_thin_strip(log_u, log_v, params))
        return by_events(d1, d2, log_c, conditional, conditional, turned)

    def _log_thin_strip(self, log_u: Array, log_v: Array, params: Params) -> Array:
        """`log C` by the midpoint rule along the smaller argument, for when that is tiny."""
        along_u = jnp.where(log_u < log_v, 1.0, 0.0)
        middle = _flip(log_u + along_u * LOG_HALF), _flip(log_v + (1 - along_u) * LOG_HALF)
        log_slope = _flip(self.base.log_partial(*middle, along_u, 1 - along_u, params))
        return jnp.where(log_u < log_v, log_u, log_v) + log_slope

    def invert_conditional(self, log_u: Array, log_p: Array, params: Params) -> Array:
        return _flip(self.base.invert_conditional(_flip(log_u), _flip(log_p), params))

    def kendall_tau(self, params: Params) -> Array:
        return self.base.kendall_tau(params)

    def spearman_rho(self, params: Params) -> Array:
        return self.base.spearman_rho(params)


def _flip(log_p: Array) -> Array:
    """`log(1 - p)`, kept strictly negative and finite."""
    return jnp.minimum(log1mexp(jnp.minimum(log_p, -tiny())), -tiny())
