"""The lognormal distribution."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jaxcop.core.numerics import LOG_ROOT_TWO_PI, log_minus_log, normal_quantile, ratio_of
from jaxcop.core.parameters import Parameter, Params
from jaxcop.margins.base import Margin


class LogNormal(Margin):
    """The lognormal margin: the log of the lifetime is normal, with mean `meanlog` and standard deviation `sdlog`."""

    name = "lognormal"
    parameters = {
        "meanlog": Parameter(prior="normal(0, 10)", offset=lambda _, log_m: -log_m),
        "sdlog": Parameter(0, prior="gamma(1, 0.2)"),
    }

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        z = (log_t - params["meanlog"]) / params["sdlog"]
        return log_minus_log(log_ndtr(z), log_ndtr(-z))

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        z = (log_t - params["meanlog"]) / params["sdlog"]
        return -z * z / 2 - LOG_ROOT_TWO_PI - jnp.log(params["sdlog"]) - log_t - log_ndtr(-z)

    def log_time(self, log_h: Array, params: Params) -> Array:
        return params["meanlog"] - params["sdlog"] * normal_quantile(-jnp.exp(log_h))

    def ratios(self, name: str, coefficient: Array, params: Params) -> dict[str, Array]:
        return {"time_ratio": ratio_of(coefficient)} if name == "meanlog" else {}
