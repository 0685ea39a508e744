"""The Weibull distribution, and its exponential and Rayleigh cases."""

import jax.numpy as jnp
from jax import Array

from jaxcop.core.numerics import ratio_of
from jaxcop.core.parameters import Params, log_of, times_exp
from jaxcop.margins.base import SHAPE, Margin, hazard_multiplier


class Weibull(Margin):
    """The Weibull margin, `S(t) = exp(-rate * t**shape)`. Its hazard rises with time if `shape` is above 1.

    A formula on `rate` gives proportional hazards. Tables also show R's and SciPy's `scale`, `rate**(-1 / shape)`.
    """

    name = "weibull"
    float32_safe = True
    is_power_law = True
    proportional = "rate"
    parameters = {"shape": SHAPE, "rate": hazard_multiplier(lambda log_t, p: p["shape"] * log_t)}

    def shape(self, params: Params) -> Array | float:
        """The power of time."""
        return params["shape"]

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return log_of(params, "rate") + self.shape(params) * log_t

    def cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return times_exp(params, "rate", self.shape(params) * log_t)

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        shape = self.shape(params)
        return log_of(params, "rate") + jnp.log(shape) + (shape - 1) * log_t

    def log_time(self, log_h: Array, params: Params) -> Array:
        return (log_h - log_of(params, "rate")) / self.shape(params)

    def derived(self, params: Params) -> dict[str, Array]:
        return {"scale": jnp.exp(-log_of(params, "rate") / self.shape(params))}

    def ratios(self, name: str, coefficient: Array, params: Params) -> dict[str, Array]:
        ratios = super().ratios(name, coefficient, params)
        if name == "rate":
            ratios["time_ratio"] = ratio_of(-coefficient / self.shape(params))
        return ratios


class Exponential(Weibull):
    """The exponential margin, whose hazard is the constant `rate`: `S(t) = exp(-rate * t)`."""

    name = "exponential"
    parameters = {"rate": hazard_multiplier(lambda log_t, _: log_t)}

    def shape(self, params: Params) -> Array | float:
        return 1.0


class Rayleigh(Weibull):
    """The Rayleigh margin, a Weibull whose shape is 2: `S(t) = exp(-rate * t**2)`."""

    name = "rayleigh"
    parameters = {"rate": hazard_multiplier(lambda log_t, _: 2 * log_t)}

    def shape(self, params: Params) -> Array | float:
        return 2.0
