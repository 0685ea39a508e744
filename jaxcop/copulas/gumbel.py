"""The Gumbel-Hougaard copula, under its two usual parameters."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas import frailties, stable
from jaxcop.copulas.base import ClosedFormCopula, ClusterCopula, by_events
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import as_float, expm1, log1p, ordered
from jaxcop.core.parameters import Parameter, Params
from jaxcop.data.clusters import Clusters, Members


class Gumbel(ClosedFormCopula, ClusterCopula):
    """`C = exp(-((-log u)**delta + (-log v)**delta)**(1 / delta))`, for delta = dependence >= 1.

    Early times are the most dependent. Kendall's tau is `1 - 1 / delta`.
    """

    name = "gumbel"
    float32_safe = True
    parameters = {"dependence": Parameter(1, math.inf, closed="lower", prior="gamma(1, 0.2)")}
    most_members = stable.HIGHEST_ORDER

    def _power(self, params: Params) -> Array:
        return as_float(params["dependence"])

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        delta = self._power(params)
        log_x, log_y = jnp.log(-log_u), jnp.log(-log_v)
        log_high, log_rise = log_norm(log_x, log_y, delta)
        high = jnp.where(log_x > log_y, -log_u, -log_v)
        excess = high * expm1(log_rise)
        first = -log_u - high - excess + (delta - 1) * (log_x - log_high - log_rise)
        second = -log_v - high - excess + (delta - 1) * (log_y - log_high - log_rise)
        norm = high + excess
        density = first + second + norm + jnp.log(norm + (delta - 1)) - log_high - log_rise
        return by_events(d1, d2, -norm, first, second, density)

    def log_cluster(self, members: Members, params: Params) -> Array:
        """`psi(s) = exp(-s**(1 / delta))`."""
        delta, clusters = self._power(params), members.clusters
        each, log_h = clusters.spread(delta), members.log_hazards
        log_s = self.log_exposure(members, params)
        log_derivatives = members.of_events(jnp.log(each) + (each - 1) * log_h + members.hazards)
        is_empty = clusters.sum(members.is_seen.astype(int)) == 0
        return jnp.where(is_empty, 0.0, stable.log_derivative(1 / delta, log_s, members.series()) + log_derivatives)

    def draw_hazards(self, key: Array, exponentials: Array, clusters: Clusters, params: Params) -> Array:
        alpha = 1 / self._power(params)
        log_power = stable.draw_log_power(key, alpha, clusters.count)
        return jnp.exp(clusters.spread(alpha) * jnp.log(exponentials) - clusters.spread(log_power))

    def log_exposure(self, members: Members, params: Params) -> Array:
        clusters = members.clusters
        return clusters.log_sum_exp(clusters.spread(self._power(params)) * members.log_hazards, members.is_seen)

    def frailty_quantiles(
        self, dependence: np.ndarray, log_s: np.ndarray, events: np.ndarray, weights: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        with jax.enable_x64(True):
            power = np.asarray(self._power({"dependence": np.maximum(dependence, 1e-3)}))
        return frailties.stable(1 / power, log_s, events, weights, shares)

    def kendall_tau(self, params: Params) -> Array:
        return 1 - 1 / self._power(params)


class PositiveStable(Gumbel):
    """The positive stable frailty model: Gumbel with `delta = 1 / dependence`.

    dependence lies in (0, 1], 1 gives independence, and Kendall's tau is `1 - dependence`.
    """

    name = "positive_stable"
    parameters = {"dependence": Parameter(0, 1, closed="upper")}

    def _power(self, params: Params) -> Array:
        return 1 / as_float(params["dependence"])


def log_norm(log_x: Array, log_y: Array, power: Array) -> tuple[Array, Array]:
    """`log((x**power + y**power)**(1 / power))` in two parts: the larger log, and the rest."""
    log_low, log_high = ordered(log_x, log_y)
    return log_high, log1p(jnp.exp(power * (log_low - log_high))) / power
