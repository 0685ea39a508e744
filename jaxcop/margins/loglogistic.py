"""The log-logistic distribution."""

import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid

from jaxcop.core.numerics import log_exprel, log_minus_log, ratio_of
from jaxcop.core.parameters import Parameter, Params
from jaxcop.margins.base import SHAPE, Margin


class LogLogistic(Margin):
    """The log-logistic margin, `S(t) = 1 / (1 + (t / scale)**shape)`, whose median is `scale`."""

    name = "loglogistic"
    parameters = {"shape": SHAPE, "scale": Parameter(0, prior="lognormal(0, 5)", time_power=-1)}

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        log_odds = params["shape"] * (log_t - jnp.log(params["scale"]))
        return log_minus_log(log_sigmoid(log_odds), log_sigmoid(-log_odds))

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        log_odds = params["shape"] * (log_t - jnp.log(params["scale"]))
        return jnp.log(params["shape"]) - log_t + log_sigmoid(log_odds)

    def log_time(self, log_h: Array, params: Params) -> Array:
        return jnp.log(params["scale"]) + (log_h + log_exprel(jnp.exp(log_h))) / params["shape"]

    def ratios(self, name: str, coefficient: Array, params: Params) -> dict[str, Array]:
        return {"time_ratio": ratio_of(coefficient)} if name == "scale" else {}
