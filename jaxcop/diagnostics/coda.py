"""The diagnostics of R's coda package, which the papers report."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core.numerics import solve_increasing
from jaxcop.diagnostics.autocorrelation import as_chains, autocovariance


def coda_ess(draws: Any) -> Array:
    """coda's `effectiveSize`, summed over chains: `n * variance / spectral density at zero`.

    The spectral density comes from a Yule-Walker autoregression whose order is chosen by AIC.
    """
    chains = as_chains(draws)
    length = chains.shape[1]
    max_order = min(length - 2, int(10 * math.log10(length)))
    covariances = autocovariance(chains)[:, : max_order + 1]
    return jax.vmap(lambda covariance: _autoregressive_ess(covariance, length))(covariances).sum()


def _autoregressive_ess(covariance: Array, length: int) -> Array:
    lags = jnp.arange(covariance.size)

    def raise_order(fit: tuple[Array, Array], order: Array) -> tuple[Any, Any]:
        """One step of the Levinson-Durbin recursion. `weights[k]` belongs to lag `k`."""
        weights, variance = fit
        mirror = jnp.clip(order - lags, 0)
        reflection = (covariance[order] - weights @ covariance[mirror]) / variance
        weights = (weights - reflection * weights[mirror]).at[order].set(reflection)
        variance = variance * (1 - reflection**2)
        return (weights, variance), (weights.sum(), variance)

    _, (sums, variances) = lax.scan(raise_order, (0 * covariance, covariance[0]), lags[1:])
    sums, variances = jnp.append(0.0, sums), jnp.append(covariance[0], variances)
    order = jnp.argmin(length * jnp.log(variances) + 2 * lags)
    spectrum = variances[order] * length / (length - order - 1) / (1 - sums[order]) ** 2
    size = length * covariance[0] * length / (length - 1) / spectrum
    return jnp.where(covariance[0] == 0, 0.0, size)


def gelman_rubin(draws: Any) -> tuple[Array, Array]:
    """coda's `gelman.diag` with no burn-in: the scale reduction factor and its upper 97.5% limit."""
    chains = as_chains(draws)
    return scale_reduction(chains.mean(1), chains.var(1, ddof=1), chains.shape[1])


def scale_reduction(means: Array, variances: Array, length: Any) -> tuple[Array, Array]:
    """`gelman_rubin` from each chain's mean and variance."""
    count = means.size
    within, between = variances.mean(), length * means.var(ddof=1)
    within_error, between_error = variances.var(ddof=1) / count, 2 * between**2 / (count - 1)
    spread = (means - means.mean()) ** 2
    covariance = length / count * ((variances - within) @ spread) / (count - 1)

    inflation = 1 + 1 / count
    pooled = ((length - 1) * within + inflation * between) / length
    pooled_error = (
        (length - 1) ** 2 * within_error + inflation**2 * between_error + 2 * (length - 1) * inflation * covariance
    ) / length**2
    freedom = 2 * pooled**2 / pooled_error
    adjustment = (freedom + 3) / (freedom + 1)
    fixed, random = (length - 1) / length, inflation * between / (length * within)
    quantile = _f_quantile(0.975, count - 1.0, 2 * within**2 / within_error)
    return jnp.sqrt(adjustment * (fixed + random)), jnp.sqrt(adjustment * (fixed + quantile * random))


def _f_quantile(p: float, first: float, second: Array) -> Array:
    def distribution(log_x: Array) -> Array:
        share = jax.nn.sigmoid(log_x + jnp.log(first / second))
        return jax.scipy.special.betainc(first / 2, second / 2, share)

    return jnp.exp(solve_increasing(distribution, jnp.asarray(p), jnp.ones(()), -10.0, 30.0))
