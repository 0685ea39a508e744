"""The Gompertz distribution."""

import jax.numpy as jnp
from jax import Array

from jaxcop.core.numerics import log1prel, log_exprel
from jaxcop.core.parameters import Parameter, Params, log_of
from jaxcop.margins.base import Margin, hazard_multiplier


def _log_baseline(log_t: Array, params: Params) -> Array:
    return log_t + log_exprel(params["shape"] * jnp.exp(log_t))


class Gompertz(Margin):
    """The Gompertz margin, with the hazard `rate * exp(shape * t)`. If `shape` is negative, some never fail."""

    name = "gompertz"
    proportional = "rate"
    parameters = {"shape": Parameter(prior="normal(0, 10)", time_power=1), "rate": hazard_multiplier(_log_baseline)}

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return log_of(params, "rate") + _log_baseline(log_t, params)

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        return log_of(params, "rate") + params["shape"] * jnp.exp(log_t)

    def log_time(self, log_h: Array, params: Params) -> Array:
        log_exponential = log_h - log_of(params, "rate")
        x = params["shape"] * jnp.exp(log_exponential)
        return jnp.where(x > -1, log_exponential + jnp.log(log1prel(x)), jnp.inf)
