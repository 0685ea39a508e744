"""The Frank copula."""

import math
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas import frailties
from jaxcop.copulas.base import ClosedFormCopula, ClusterCopula, by_events
from jaxcop.core import random
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import (
    as_float,
    expm1,
    exprel,
    gauss_legendre,
    log1mexp,
    log1prel,
    log_probability,
    polynomial,
    tiny,
)
from jaxcop.core.parameters import Parameter, Params
from jaxcop.data.clusters import Clusters, Members


class Frank(ClosedFormCopula, ClusterCopula):
    """Frank's copula, `C = -log(1 + expm1(-theta * u) * expm1(-theta * v) / expm1(-theta)) / theta`.

    It ties early and late events alike. `theta` is the `dependence`, which may be negative, and is 0 for independence.
    """

    name = "frank"
    float32_safe = True
    is_radially_symmetric = True
    parameters = {"dependence": Parameter(prior="normal(0, 10)")}
    most_members = 2500

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        theta = as_float(params["dependence"])
        u, v, f2 = jnp.exp(log_u), jnp.exp(log_v), -expm1(log_v)
        whole, part_u, part_v = exprel(-theta), exprel(-theta * u), exprel(-theta * v)
        # exp(-theta * C) = 1 + x, here as a sum of positive terms.
        x = -theta * u * v * part_u * (part_v / whole)
        inner = jnp.exp(-theta * u) * v * (part_v / whole)
        log_inner = jnp.log(inner + jnp.exp(-theta * v) * f2 * (exprel(-theta * f2) / whole))
        is_small = jnp.abs(x) < 0.5
        near, far = jnp.where(is_small, x, 0.0), jnp.where(is_small, 1.0, x)
        ratio = jnp.where(is_small, log1prel(near), log_inner / far)
        above = by_events(d1, d2, part_u * ratio * part_v, part_v, part_u, jnp.ones_like(x))
        tilt = theta * (d1 * u + d2 * v) + (d1 + d2) * log_inner
        return (1 - d1) * log_u + (1 - d2) * log_v + jnp.log(above / whole) - tilt

    def invert_conditional(self, log_u: Array, log_p: Array, params: Params) -> Array:
        theta = as_float(params["dependence"])
        p, q = jnp.exp(log_p), -jnp.expm1(log_p)
        v = _conditional_quantile(theta, jnp.exp(log_u), p, q)
        # By radial symmetry, 1 - v solves the mirrored problem, to its own relative precision.
        mirrored = _conditional_quantile(theta, -jnp.expm1(log_u), q, p)
        return jnp.where(v < 0.5, jnp.log(v), jnp.log1p(-mirrored))

    def in_clusters(self) -> ClusterCopula:
        return _PositiveFrank()

    def log_cluster(self, members: Members, params: Params) -> Array:
        """`theta * |psi^(d)(s)|` is the polylogarithm of order `1 - d` at `z = (1 - exp(-theta)) * exp(-s)`.

        For `d >= 1` that is `z * A(z) / (1 - z)**d`, with the Eulerian polynomial `A` of order `d - 1`
        (Hofert, Mächler and McNeil, 2012).
        """
        theta, clusters, series = as_float(params["dependence"]) + tiny() ** 0.4, members.clusters, members.series()
        hazards, each = members.hazards, clusters.spread(theta)
        u, log_whole = jnp.exp(-hazards), jnp.log(exprel(-theta))
        log_part = jnp.log(exprel(-each * u))
        log_ratio = log_whole + clusters.sum(log_part - hazards - clusters.spread(log_whole))
        # That is log(z / theta). Under strong dependence z is so near 1 that its own log needs another form.
        log_p = log1mexp(-theta)
        parts = jnp.where(members.is_seen, log_probability(jnp.log(each) - hazards) - clusters.spread(log_p), 0.0)
        log_z = jnp.where(theta > 1, log_p + clusters.sum(parts), log_ratio + jnp.log(theta))
        log_gap, is_small = log1mexp(log_z), log_z < -1
        near = jnp.log(log1prel(-jnp.exp(jnp.where(is_small, log_z, -1.0))))
        no_event = jnp.where(is_small, near, jnp.log(-jnp.where(is_small, -1.0, log_gap)) - log_z)

        order = jnp.maximum(series.clusters.spread(series.orders) - 1, 0)
        terms = as_float(_log_eulerian(clusters.largest))[order, series.k] + series.k * series.clusters.spread(log_z)
        some = series.clusters.log_sum_exp(terms, series.is_used & (series.k < jnp.maximum(order, 1)))
        log_derivatives = members.of_events(hazards - each * u - log_part)
        return log_ratio + jnp.where(series.orders > 0, some - series.orders * log_gap, no_event) + log_derivatives

    def draw_hazards(self, key: Array, exponentials: Array, clusters: Clusters, params: Params) -> Array:
        """The frailty has the logarithmic distribution, drawn as by Kemp (1981)."""
        theta, (first, second) = jnp.maximum(params["dependence"], 1e-12), random.uniform(key, (2, clusters.count))
        frailty = jnp.floor(1 + jnp.log(first) / log1mexp(-theta * second))
        log_z = clusters.spread(log1mexp(-theta)) - exponentials / clusters.spread(frailty)
        return jnp.maximum(-jnp.log(-log1mexp(log_z) / clusters.spread(theta)), tiny())

    def log_exposure(self, members: Members, params: Params) -> Array:
        """It includes the frailty's own `-log(1 - exp(-theta))`, and so is `-log z`."""
        theta, clusters = as_float(params["dependence"]) + tiny() ** 0.4, members.clusters
        log_p = log1mexp(-theta)
        parts = log_probability(jnp.log(clusters.spread(theta)) - members.hazards) - clusters.spread(log_p)
        return jnp.log(-log_p - clusters.sum(jnp.where(members.is_seen, parts, 0.0)))

    def frailty_quantiles(
        self, dependence: np.ndarray, log_s: np.ndarray, events: np.ndarray, weights: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        return frailties.logarithmic(log_s, events, weights, shares)

    def kendall_tau(self, params: Params) -> Array:
        theta = as_float(params["dependence"])
        size = jnp.maximum(jnp.abs(theta), 0.3)
        closed = jnp.sign(theta) * (1 - 4 * (1 - _debye(1, size)) / size)
        series = theta * polynomial(theta**2, [1 / 9, -1 / 900, 1 / 52920, -1 / 2721600])
        return jnp.where(jnp.abs(theta) < 0.3, series, closed)

    def spearman_rho(self, params: Params) -> Array:
        theta = as_float(params["dependence"])
        size = jnp.maximum(jnp.abs(theta), 0.3)
        closed = jnp.sign(theta) * (1 - 12 * (_debye(1, size) - _debye(2, size)) / size)
        series = theta * polynomial(theta**2, [1 / 6, -1 / 450, 1 / 23520, -1 / 1134000])
        return jnp.where(jnp.abs(theta) < 0.3, series, closed)


class _PositiveFrank(Frank):
    """With more than two members, Frank's dependence cannot be negative."""

    name = "frank"
    parameters = {"dependence": Parameter(0, math.inf, closed="lower", prior="gamma(1, 0.1)")}


@lru_cache(maxsize=4)
def _eulerian_table(size: int) -> np.ndarray:
    table, k = np.full((size, size), -np.inf), np.arange(1, size)
    table[:, 0] = 0.0
    for n in range(2, size):
        own, before = table[n - 1, 1:n], table[n - 1, : n - 1]
        table[n, 1:n] = np.logaddexp(own + np.log(k[: n - 1] + 1), before + np.log(n - k[: n - 1]))
    return np.where(table > -np.inf, table, 0.0)


def _log_eulerian(size: int) -> np.ndarray:
    """The logs of the Eulerian numbers `E[n, k] = (k + 1) * E[n - 1, k] + (n - k) * E[n - 1, k - 1]`, for `k < n`."""
    return _eulerian_table(size).copy()


def _conditional_quantile(theta: Array, u: Array, p: Array, q: Array) -> Array:
    below = p + q * jnp.exp(-theta * u)
    w = p * exprel(-theta) / below
    far = -jnp.log((p * jnp.exp(-theta) + q * jnp.exp(-theta * u)) / below) / theta
    return jnp.where(theta * w < 0.5, w * log1prel(-theta * w), far)


def _debye(order: int, x: Array) -> Array:
    """`order / x**order` times the integral of `t**order / expm1(t)` from 0 to `x`."""
    nodes, weights = gauss_legendre(24)
    # The integrand is below 1e-11 from ten times pi on.
    end = jnp.minimum(x, 10 * math.pi)
    t = end[..., None] * nodes
    return order * end * ((t**order / jnp.expm1(t)) @ weights) / x**order
