"""Margins in which a share of the subjects never fails."""

from abc import abstractmethod
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.numerics import (
    as_float,
    exp,
    expm1,
    log1mexp,
    log_complement_ratio,
    log_minus_log,
    log_probability,
    ratio_of,
    tiny,
)
from jaxcop.core.parameters import Parameter, Params, log_of
from jaxcop.margins.base import Margin

_MOST_LOG_HAZARD = 50.0


class CureMargin(Margin):
    """A base margin with one more parameter."""

    def __init__(self, base: Margin) -> None:
        self.base = base

    @property
    def float32_safe(self) -> bool:  # type: ignore[override]
        return self.base.float32_safe

    @property
    def breaks(self) -> tuple[float, ...]:  # type: ignore[override]
        return self.base.breaks

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CureMargin) and (type(self), self.base) == (type(other), other.base)

    __hash__ = Margin.__hash__

    def _base_hazard(self, log_t: Array, params: Params) -> Array:
        # The cured outlive any cumulative hazard, and one that overflowed would spoil their gradient.
        return exp(jnp.minimum(self.base.log_cumulative_hazard(log_t, params), _MOST_LOG_HAZARD))

    def _log_base_probability(self, log_t: Array, params: Params) -> Array:
        return log_probability(self.base.log_cumulative_hazard(log_t, params))

    def _log_base_density(self, log_t: Array, params: Params) -> Array:
        return self.base.log_hazard(log_t, params) - self._base_hazard(log_t, params)

    @abstractmethod
    def _log_base_share(self, log_h: Array, params: Params) -> Array:
        """The log of the base distribution function where the log cumulative hazard is `log_h`."""

    def log_time(self, log_h: Array, params: Params) -> Array:
        log_f = self._log_base_share(log_h, params)
        reached = jnp.where(log_f < 0, log_f, -1.0)
        log_t = self.base.log_time(log_minus_log(reached, log1mexp(reached)), params)
        return jnp.where(log_f < 0, log_t, jnp.inf)

    def adapted_to(self, event_times: np.ndarray) -> Margin:
        return type(self)(self.base.adapted_to(event_times))


class PromotionCure(CureMargin):
    """`S(t) = exp(-causes * F0(t))`: the first of a Poisson number of causes to take effect.

    `F0` is the base distribution function, and the cure fraction is `exp(-causes)`.
    """

    proportional = "causes"

    @property
    def parameters(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        # The data fix causes * F0 far better than either, so samplers move along that product.
        causes = Parameter(
            0,
            prior="gamma(1, 0.2)",
            offset=lambda params, log_m: self._log_base_probability(log_m, params),
            offset_in_prior=False,
        )
        return {**self.base.parameters, "causes": causes}

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return log_of(params, "causes") + self._log_base_probability(log_t, params)

    def cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return -params["causes"] * expm1(-self._base_hazard(log_t, params))

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        return log_of(params, "causes") + self._log_base_density(log_t, params)

    def _log_base_share(self, log_h: Array, params: Params) -> Array:
        return log_h - log_of(params, "causes")

    def derived(self, params: Params) -> dict[str, Array]:
        return {"cure_fraction": jnp.exp(-as_float(params["causes"]))}


class MixtureCure(CureMargin):
    """`S(t) = cured + (1 - cured) * S0(t)`, with `S0` the base survival function."""

    @property
    def parameters(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        return {**self.base.parameters, "cured": Parameter(0, 1, closed="lower", start=0.2)}

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        log_f = jnp.log1p(-params["cured"]) + self._log_base_probability(log_t, params)
        return log_minus_log(log_f, jnp.log(self._survival(log_t, params)))

    def cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        failed = (params["cured"] - 1) * expm1(-self._base_hazard(log_t, params))
        return failed * log_complement_ratio(failed, self._survival(log_t, params))

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        log_density = jnp.log1p(-params["cured"]) + self._log_base_density(log_t, params)
        return log_density + self.cumulative_hazard(log_t, params)

    def _survival(self, log_t: Array, params: Params) -> Array:
        cured = params["cured"]
        return jnp.maximum(cured + (1 - cured) * exp(-self._base_hazard(log_t, params)), tiny())

    def _log_base_share(self, log_h: Array, params: Params) -> Array:
        return log_probability(log_h) - jnp.log1p(-params["cured"])

    def derived(self, params: Params) -> dict[str, Array]:
        return {"cure_fraction": as_float(params["cured"])}

    def ratios(self, name: str, coefficient: Array, params: Params) -> dict[str, Array]:
        return {"cure_odds_ratio": ratio_of(coefficient)} if name == "cured" else {}
