"""Effective sample size and autocorrelation time, by Geyer's (1992) initial sequences."""

import math
from typing import Any

import numpy as np

from jaxcop.core.drivers import AnyArray, driver_of, namespace

_FEW_LAGS = 32


def as_chains(draws: Any) -> AnyArray:
    xp = namespace(draws)
    return xp.atleast_2d(xp.asarray(draws, float))


def autocovariance(chains: AnyArray) -> AnyArray:
    """Each chain's autocovariances at every lag, divided by the chain's length."""
    xp, length = namespace(chains), chains.shape[1]
    size = 1 << math.ceil(math.log2(2 * length))
    spectrum = xp.fft.rfft(_centred(chains), size)
    return xp.fft.irfft(spectrum * spectrum.conj(), size)[:, :length] / length


def autocorrelation(draws: Any) -> AnyArray:
    """The autocorrelation at lags 0, 1, ..., averaged over chains."""
    covariance = autocovariance(as_chains(draws)).mean(0)
    return covariance / covariance[0]


def ess(draws: Any) -> AnyArray:
    """The effective sample size: how many independent draws would give as precise a mean.

    It is `draws / (1 + 2 * sum of autocorrelations)` over all chains, with the sum cut by Geyer's
    (1992) rule, as in `blackjax.ess`. Under 100, even the mean is not to be trusted.
    """
    return ess_and_iat(as_chains(draws))[0]


def iat(draws: Any) -> AnyArray:
    """The integrated autocorrelation time: how many draws are worth one independent draw.

    It is that of R's LaplacesDemon, averaged over chains.
    With `G[0] = variance + c[1]` and `G[m] = c[2m] + c[2m + 1]`, it is `2 * sum(G) / variance - 1`
    over the terms that are positive and decreasing.
    """
    return ess_and_iat(as_chains(draws))[1]


def ess_and_iat(chains: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Both at once. A chain that mixes well needs only its first lags, and no FFT."""
    driver = driver_of(chains)
    # Neither depends on the scale, and squares of tiny draws would underflow.
    chains = chains - chains[0, 0]
    chains = chains / driver.xp.maximum(abs(chains).max(), np.finfo(chains.dtype).tiny)

    def from_all_lags() -> tuple[AnyArray, AnyArray]:
        covariance = autocovariance(chains)
        return _ess(chains, covariance)[0], _iat(chains, covariance)[0]

    if chains.shape[1] < 8 * _FEW_LAGS:
        return from_all_lags()
    covariance = _first_autocovariances(chains)
    (size, size_ended), (time, time_ended) = _ess(chains, covariance), _iat(chains, covariance)
    return driver.cond(size_ended & time_ended, lambda: (size, time), from_all_lags)


def _centred(chains: AnyArray) -> AnyArray:
    # Subtracting a draw first makes a constant chain exactly zero.
    shifted = chains - chains[:, :1]
    return shifted - shifted.mean(1, keepdims=True)


def _first_autocovariances(chains: AnyArray) -> AnyArray:
    """The first lags, as sums along the diagonals of one small matrix product."""
    xp, (count, length) = namespace(chains), chains.shape
    padded = xp.pad(_centred(chains), ((0, 0), (0, -length % _FEW_LAGS + _FEW_LAGS)))
    rows = padded.reshape(count, -1, _FEW_LAGS)
    ahead = xp.concatenate([rows[:, :-1], rows[:, 1:]], axis=2)
    products = driver_of(chains).matmul(rows[:, :-1].swapaxes(1, 2), ahead)
    index = np.arange(_FEW_LAGS)[:, None]
    return products[:, index, index + index.T].sum(1) / length


def _leading(condition: AnyArray) -> AnyArray:
    """How many leading elements along the last axis are true."""
    size = condition.shape[-1]
    return namespace(condition).where(condition, size, np.arange(size)).min(-1)


def _paired_correlations(chains: AnyArray, covariance: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The autocorrelations at even and at odd lags, lowered by any spread between the chains."""
    xp, (count, length) = namespace(chains), chains.shape
    mean_covariance = covariance.mean(0)
    within = mean_covariance[0] * length / (length - 1)
    total = mean_covariance[0] + (chains.mean(1).var(ddof=1) if count > 1 else 0.0)
    rho = xp.where(np.arange(mean_covariance.size) == 0, 1.0, 1 - (within - mean_covariance) / total)
    even, odd = rho[: rho.size // 2 * 2].reshape(-1, 2).T
    return even, odd


def _size(chains: AnyArray, covariance: AnyArray, time: AnyArray) -> AnyArray:
    xp = namespace(chains)
    size = chains.size / xp.maximum(time, 1 / math.log10(chains.size))
    return xp.where(covariance[:, 0].sum() == 0, 0.0, size)


def ess_as_in_stan(chains: AnyArray) -> AnyArray:
    """As R's posterior package has it. It differs from `ess` only in how the sum ends."""
    xp, covariance = namespace(chains), autocovariance(chains)
    even, odd = _paired_correlations(chains, covariance)
    kept = xp.minimum(_leading(even + odd > 0), max((chains.shape[1] - 4) // 2, 0))
    pairs = xp.where(xp.arange(even.size) < kept, driver_of(chains).running_minimum(even + odd), 0.0)
    once = xp.where((even + odd)[kept] >= 0, even[kept], xp.maximum(even[kept], 0))
    return _size(chains, covariance, 2 * pairs.sum() - 1 + once)


def _ess(chains: AnyArray, covariance: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The ESS, and whether the sum ended within the given lags."""
    xp, (even, odd) = namespace(chains), _paired_correlations(chains, covariance)
    kept = xp.maximum(_leading(even + odd > 0), 1)
    index = xp.arange(even.size)
    # The first even term past the cut counts once, if positive, which lowers the bias.
    pairs = xp.where(index < kept, even + odd, xp.where(index == kept, xp.maximum(even, 0), 0))
    pairs = driver_of(chains).running_minimum(pairs)
    last = xp.minimum(kept, even.size - 1)
    was_lowered = pairs[last] < xp.where(kept > last, (even + odd)[last], even[last])
    once = xp.where(was_lowered, pairs[last] / 2, xp.where(kept > last, even[last], pairs[last]))
    return _size(chains, covariance, 2 * pairs.sum() - 1 - once), kept < even.size


def _iat(chains: AnyArray, covariance: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The IAT, and whether the sum ended within the given lags."""
    xp, length = namespace(chains), chains.shape[1]
    terms = min((max(3, length // 2) - 3) // 2 + 1, covariance.shape[1] // 2)
    variance = covariance[:, 0] * length / (length - 1)
    sums = (
        xp.where(np.arange(2 * terms) == 0, variance[:, None], covariance[:, : 2 * terms]).reshape(-1, terms, 2).sum(2)
    )
    falls = (sums[:, 1:] > 0) & (sums[:, 1:] < sums[:, :-1])
    kept = 1 + _leading(falls) if terms > 1 else xp.ones(len(chains), int)
    total = xp.where(xp.arange(terms) < kept[:, None], sums, 0.0).sum(1)
    times = xp.where(variance == 0, np.inf, 2 * total / variance - 1)
    return times.mean(), (kept < terms).all()
