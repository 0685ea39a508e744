"""The generalised gamma distribution, in the form of Prentice (1974).

Its tails are incomplete gamma functions of shape `1 / q**2`, whose usual series fail as `q` nears 0,
underflow far out, and have slow derivatives. So the tail is integrated: the density of
`w = (log t - mu) / sigma` is log-concave, with its mode at 0, and smooth in `q`.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxcop.core.numerics import (
    LOG_ROOT_TWO_PI,
    as_float,
    expm1,
    gauss_legendre,
    log1mexp,
    log_minus_log,
    polynomial,
    ratio_of,
)
from jaxcop.core.parameters import Parameter, Params
from jaxcop.margins.base import Margin

_BEND_SERIES = [1 / math.factorial(k) for k in range(2, 12)]
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188]
# A tail is followed until its density has fallen by this much on the log scale.
_DEPTH = 34.0
_NODES = 40


class GeneralisedGamma(Margin):
    """`log T = mu + sigma * log(q**2 * G) / q`, for `G` Gamma with shape `1 / q**2`, as in flexsurv.

    `q = 0` is the lognormal, `q = 1` the Weibull and `q = sigma` the gamma.
    """

    name = "generalised_gamma"
    parameters = {
        "mu": Parameter(prior="normal(0, 10)", offset=lambda _, log_m: -log_m),
        "sigma": Parameter(0, prior="gamma(1, 0.2)"),
        "q": Parameter(prior="normal(0, 2.5)"),
    }

    def _standard(self, params: Params) -> tuple[Array, Array, Array]:
        """mu, sigma and q."""
        return params["mu"], params["sigma"], as_float(params["q"])

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        mu, sigma, q = self._standard(params)
        w = _within_range((log_t - mu) / sigma, q)
        log_tail = _log_density(w, q) + _log_tail_ratio(w, q)
        log_rest = log1mexp(log_tail)
        return log_minus_log(jnp.where(w > 0, log_rest, log_tail), jnp.where(w > 0, log_tail, log_rest))

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        mu, sigma, q = self._standard(params)
        w = _within_range((log_t - mu) / sigma, q)
        log_density, log_ratio = _log_density(w, q), _log_tail_ratio(w, q)
        return jnp.where(w > 0, -log_ratio, log_density - log1mexp(log_density + log_ratio)) - jnp.log(sigma) - log_t

    def ratios(self, name: str, coefficient: Array, params: Params) -> dict[str, Array]:
        return {"time_ratio": ratio_of(coefficient)} if name == "mu" else {}


def _within_range(w: Array, q: Array) -> Array:
    """Beyond this the log of a tail would overflow."""
    limit = math.log(jnp.finfo(jnp.result_type(float)).max) / 4
    return jnp.where(q * w > limit, limit / jnp.where(q * w > limit, q, 1.0), w)


def _bend(x: Array) -> Array:
    """`(exp(x) - 1 - x) / x**2`, which is 1/2 at 0."""
    is_small = jnp.abs(x) < 0.15
    far = jnp.where(is_small, 1.0, x)
    return jnp.where(is_small, polynomial(jnp.where(is_small, x, 0.0), _BEND_SERIES), (jnp.exp(far) - 1 - far) / far**2)


def _log_density(w: Array, q: Array) -> Array:
    is_small = q * q < 1 / 15
    a = 1 / jnp.where(is_small, 1.0, q * q)
    exact = gammaln(a) - (a - 0.5) * jnp.log(a) + a - LOG_ROOT_TWO_PI
    stirling_error = jnp.where(is_small, q * q * polynomial(q**4, _STIRLING_SERIES), exact)
    return -LOG_ROOT_TWO_PI - stirling_error - w * w * _bend(q * w)


def _log_tail_ratio(w: Array, q: Array) -> Array:
    """The log of the tail beyond `w`, away from the mode, over the density at `w`.

    A distance `s` further out, the log-density is lower by `slope * s + height * s**2 * bend(k * s)`.
    """
    side = jnp.where(w > 0, 1.0, -1.0)
    slope, height, k = side * w * (1 + q * w * _bend(q * w)), jnp.exp(q * w), side * q
    slope = jnp.where(q * w < -1, -expm1(q * w) / jnp.where(q * w < -1, -k, 1.0), slope)
    reach = _reach(*lax.stop_gradient((slope, height, k)))
    # On the side where the tail turns exponential, the nodes crowd into the bend at its start.
    crowding = jnp.log1p(lax.stop_gradient(jnp.maximum(-k, 0.0)) * reach / 2 + 0.5)[..., None]
    nodes, weights = gauss_legendre(_NODES)
    grown, unit = jnp.exp(crowding * nodes), reach[..., None] / jnp.expm1(crowding)
    s = unit * (grown - 1)
    fall = slope[..., None] * s + height[..., None] * s * s * _bend(k[..., None] * s)
    return jnp.log((jnp.exp(-fall) * unit * crowding * grown) @ weights)


def _reach(slope: Array, height: Array, k: Array) -> Array:
    """Where the fall is about `_DEPTH`, by Newton's method from a bound."""
    s = jnp.minimum(_DEPTH / jnp.abs(slope), jnp.sqrt(2 * _DEPTH / height))
    s = jnp.where(k > 0, jnp.minimum(s, (2 + jnp.log1p(_DEPTH * k * k / height)) / k), s)
    for _ in range(4):
        bend = _bend(k * s)
        s -= (slope * s + height * s * s * bend - _DEPTH) / (slope + height * s * (1 + k * s * bend))
    return s
