"""The modified Weibull distribution of Lai, Xie and Murthy (2003)."""

import jax.numpy as jnp
from jax import Array

from jaxcop.core.numerics import solve_increasing
from jaxcop.core.parameters import Parameter, Params, log_of, times_exp
from jaxcop.margins.base import SHAPE, Margin, hazard_multiplier


def _log_baseline(log_t: Array, params: Params) -> Array:
    return params["shape"] * log_t + params["acceleration"] * jnp.exp(log_t)


class ModifiedWeibull(Margin):
    """`S(t) = exp(-rate * t**shape * exp(acceleration * t))`: a bathtub hazard if shape < 1."""

    name = "modified_weibull"
    float32_safe = True
    proportional = "rate"
    parameters = {
        "shape": SHAPE,
        "rate": hazard_multiplier(_log_baseline),
        "acceleration": Parameter(0, closed="lower", prior="gamma(1, 1)", time_power=1, start=1e-4),
    }

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return log_of(params, "rate") + _log_baseline(log_t, params)

    def cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return times_exp(params, "rate", _log_baseline(log_t, params))

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        slope = params["shape"] + params["acceleration"] * jnp.exp(log_t)
        return log_of(params, "rate") + jnp.log(slope) + _log_baseline(log_t, params) - log_t

    def log_time(self, log_h: Array, params: Params) -> Array:
        target = log_h - log_of(params, "rate")
        # Either term alone would reach the target later, so Newton's steps only descend.
        by_growth = jnp.log(jnp.maximum(jnp.abs(target), 1.0) / params["acceleration"])
        start = jnp.minimum(target / params["shape"], by_growth)
        return solve_increasing(lambda x: _log_baseline(x, params), target, start, -700.0, 700.0)
