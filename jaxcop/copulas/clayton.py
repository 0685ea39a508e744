"""The Clayton copula."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas import frailties
from jaxcop.copulas.base import ClosedFormCopula, ClusterCopula, by_events
from jaxcop.core import random
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import as_float, exprel, log1prel, log_exprel, ordered
from jaxcop.core.parameters import Parameter, Params
from jaxcop.data.clusters import Clusters, Members


class Clayton(ClosedFormCopula, ClusterCopula):
    """`C = (u**-theta + v**-theta - 1)**(-1 / theta)`, for theta = dependence >= 0.

    It is the gamma frailty model: late times are the most dependent. Kendall's tau is
    `theta / (theta + 2)`, and 0 gives independence.
    """

    name = "clayton"
    float32_safe = True
    parameters = {"dependence": Parameter(0, math.inf, closed="lower", prior="gamma(1, 0.2)")}

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        theta = as_float(params["dependence"])
        low, high = ordered(-log_u, -log_v)
        # -log C = high + excess. The larger power is factored out: it overflows in the tail.
        rest = jnp.exp(theta * (low - high)) * low * exprel(-theta * low)
        excess = rest * log1prel(theta * rest)
        first = (1 + theta) * (-log_u - high - excess)
        second = (1 + theta) * (-log_v - high - excess)
        density = jnp.log1p(theta) + first + second + high + excess
        return by_events(d1, d2, -high - excess, first, second, density)

    def invert_conditional(self, log_u: Array, log_p: Array, params: Params) -> Array:
        """`v**-theta = 1 + u**-theta * (p**(-theta / (1 + theta)) - 1)`."""
        theta = as_float(params["dependence"])
        hazard = -log_p / (1 + theta)
        return -_log1p_ratio(theta, jnp.log(hazard) + log_exprel(theta * hazard) - theta * log_u)

    def log_cluster(self, members: Members, params: Params) -> Array:
        """`|psi^(d)(s)| = (1 + theta) ... (1 + (d - 1) * theta) * (1 + theta * s)**(-1 / theta - d)`."""
        theta, clusters, hazards = as_float(params["dependence"]), members.clusters, members.hazards
        each, high, series = clusters.spread(theta), clusters.top(hazards, members.is_seen), members.series()
        parts = jnp.exp(each * (hazards - clusters.spread(high))) * hazards * exprel(-each * hazards)
        rest = clusters.sum(parts) - high * exprel(-theta * high)
        rising = series.clusters.sum(jnp.log1p(series.k * series.clusters.spread(theta)))
        joint = high + rest * log1prel(theta * rest)
        return rising - (1 + series.orders * theta) * joint + (1 + theta) * members.of_events(hazards)

    def draw_hazards(self, key: Array, exponentials: Array, clusters: Clusters, params: Params) -> Array:
        """The frailty is Gamma, with mean 1 and variance theta."""
        theta = jnp.maximum(as_float(params["dependence"]), 1e-12)
        log_frailty = random.log_gamma(key, 1 / theta, (clusters.count,)) + jnp.log(theta)
        return _log1p_ratio(clusters.spread(theta), jnp.log(exponentials) - clusters.spread(log_frailty))

    def log_exposure(self, members: Members, params: Params) -> Array:
        rises = members.clusters.spread(as_float(params["dependence"])) * members.hazards
        return members.clusters.log_sum_exp(members.log_hazards + log_exprel(rises), members.is_seen)

    def frailty_quantiles(
        self, dependence: np.ndarray, log_s: np.ndarray, events: np.ndarray, weights: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        return frailties.gamma(dependence, log_s, events, weights, shares)

    def kendall_tau(self, params: Params) -> Array:
        theta = as_float(params["dependence"])
        return theta / (theta + 2)


def _log1p_ratio(theta: Array, log_x: Array) -> Array:
    """`log(1 + theta * x) / theta`, for a theta that may be 0 and an `x` that may overflow."""
    is_far = (log_x > 20) & (theta > 0)
    x, steep = jnp.exp(jnp.where(is_far, 0.0, log_x)), jnp.where(is_far, theta, 1.0)
    return jnp.where(is_far, jnp.logaddexp(0.0, jnp.log(steep) + log_x) / steep, x * log1prel(theta * x))
