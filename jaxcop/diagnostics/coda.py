"""The diagnostics of R's coda package, which the papers report (Plummer, Best, Cowles and Vines, 2006)."""

import math

import numpy as np
from jax.typing import ArrayLike

from jaxcop.core.drivers import Count, Scalar, Tensor, driver_of, namespace
from jaxcop.diagnostics.geyer import as_chains, autocovariance, undefined

#: An autoregression's order, coefficients and residual variance, and the best AIC so far with its spectral density.
_Recursion = tuple[Tensor, Tensor, Tensor, tuple[Tensor, Tensor]]


def coda_ess(draws: ArrayLike) -> Tensor:
    """coda's `effectiveSize`, summed over chains: `n * variance / spectral density at zero`.

    The spectral density comes from a Yule-Walker autoregression whose order is chosen by AIC.
    """
    chains = as_chains(draws)
    length = chains.shape[1]
    if length < 3:
        return undefined(chains)
    max_order = min(length - 2, int(10 * math.log10(length)))
    covariances = autocovariance(chains)[:, : max_order + 1]
    return driver_of(chains).map(lambda covariance: _autoregressive_ess(covariance, length), covariances).sum()


def _autoregressive_ess(covariance: Tensor, length: int) -> Tensor:
    driver, lags = driver_of(covariance), np.arange(covariance.size)
    xp = driver.xp

    def raise_order(state: _Recursion) -> _Recursion:
        """One step of the Levinson-Durbin recursion. `weights[k]` belongs to lag `k`."""
        order, weights, variance, best = state
        mirror = xp.maximum(order - lags, 0)
        reflection = (covariance[order] - weights @ covariance[mirror]) / variance
        weights = xp.where(lags == order, reflection, weights - reflection * weights[mirror])
        variance = variance * (1 - reflection**2)
        new = scored(order, weights, variance)
        return order + 1, weights, variance, driver.choose(new[0] < best[0], new, best)

    def scored(order: Count, weights: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """A fit's AIC, and its spectral density at zero."""
        return length * xp.log(variance) + 2 * order, variance * length / (length - order - 1) / (
            1 - weights.sum()
        ) ** 2

    start = xp.ones((), int), 0 * covariance, covariance[0], scored(0, 0 * covariance, covariance[0])
    _, spectrum = driver.while_loop(lambda state: state[0] < lags.size, raise_order, start)[3]
    size = length * covariance[0] * length / (length - 1) / spectrum
    return xp.where(covariance[0] == 0, 0.0, size)


def gelman_rubin(draws: ArrayLike) -> tuple[Tensor, Tensor]:
    """Gelman and Rubin's (1992) scale reduction factor and its upper 97.5% limit, as coda's with no burn-in."""
    chains = as_chains(draws)
    if min(chains.shape) < 2:
        return undefined(chains), undefined(chains)
    return scale_reduction(chains.mean(1), chains.var(1, ddof=1), chains.shape[1])


def scale_reduction(means: Tensor, variances: Tensor, length: Scalar) -> tuple[Tensor, Tensor]:
    """`gelman_rubin` from each chain's mean and variance."""
    xp, count = namespace(means), means.size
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
    return xp.sqrt(adjustment * (fixed + random)), xp.sqrt(adjustment * (fixed + quantile * random))


def _f_quantile(p: float, first: float, second: Tensor) -> Tensor:
    """By bisection on the log scale, since JAX has no inverse of the incomplete beta function."""
    driver = driver_of(second)
    xp = driver.xp

    def halve(ends: tuple[Tensor, Tensor, int]) -> tuple[Tensor, Tensor, int]:
        low, high, count = ends
        middle = (low + high) / 2
        is_short = driver.special.betainc(first / 2, second / 2, 1 / (1 + second / first * xp.exp(-middle))) < p
        return xp.where(is_short, middle, low), xp.where(is_short, high, middle), count + 1

    return xp.exp(driver.while_loop(lambda ends: ends[2] < 48, halve, (xp.full((), -10.0), xp.full((), 30.0), 0))[0])
