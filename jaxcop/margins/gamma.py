"""The gamma distribution."""

import jax.numpy as jnp
from jax import Array

from jaxcop.core.numerics import as_float, ratio_of
from jaxcop.core.parameters import Parameter, Params, log_of
from jaxcop.margins.base import SHAPE
from jaxcop.margins.generalised_gamma import GeneralisedGamma


class Gamma(GeneralisedGamma):
    """The density is proportional to `t**(shape - 1) * exp(-rate * t)`, as in R's `dgamma`."""

    name = "gamma"
    parameters = {
        "shape": SHAPE,
        # The unit-free value is the geometric mean time over the mean.
        "rate": Parameter(0, prior="lognormal(0, 5)", offset=lambda params, log_m: log_m - jnp.log(params["shape"])),
    }

    def _standard(self, params: Params) -> tuple[Array, Array, Array]:
        q = as_float(params["shape"]) ** -0.5
        return jnp.log(params["shape"]) - log_of(params, "rate"), q, q

    def ratios(self, name: str, coefficient: Array, params: Params) -> dict[str, Array]:
        return {"time_ratio": ratio_of(-coefficient)} if name == "rate" else {}
