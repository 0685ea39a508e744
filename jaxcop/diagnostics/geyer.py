"""Effective sample size and autocorrelation time, by Geyer's (1992) initial sequences."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxcop.core.drivers import HOST, Count, Tensor, driver_of, namespace

_LAGS_AT_ONCE = 32
# Up to this many draws, even all the lags take little longer by matrix products than by an FFT.
_MOST_FOR_PRODUCTS = 20_000


def as_chains(draws: ArrayLike) -> Tensor:
    xp = namespace(draws)
    return xp.atleast_2d(xp.asarray(draws, float))


def undefined(chains: Tensor) -> Tensor:
    """The NaN that a diagnostic gives if there are too few draws, in their precision."""
    return namespace(chains).full((), np.nan, chains.dtype)


def autocovariance(chains: Tensor) -> Tensor:
    """Each chain's autocovariances at every lag, divided by the chain's length."""
    xp, length = namespace(chains), chains.shape[1]
    size = 1 << math.ceil(math.log2(2 * length))
    spectrum = xp.fft.rfft(_centred(chains), size)
    return xp.fft.irfft(spectrum * spectrum.conj(), size)[:, :length] / length


def autocorrelation(draws: ArrayLike) -> Tensor:
    """The autocorrelation at lags 0, 1, ..., averaged over chains."""
    covariance = autocovariance(as_chains(draws)).mean(0)
    return covariance / covariance[0]


def ess(draws: ArrayLike) -> Tensor:
    """The effective sample size: how many independent draws would give as precise a mean.

    It is `draws / (1 + 2 * sum of autocorrelations)` over all chains, with the sum cut by Geyer's
    (1992) rule, as in `blackjax.ess`. Under 100, even the mean is not to be trusted.
    """
    return ess_and_iat(as_chains(draws))[0]


def iat(draws: ArrayLike) -> Tensor:
    """The integrated autocorrelation time: how many draws are worth one independent draw.

    It is that of R's LaplacesDemon, averaged over chains.
    With `G[0] = variance + c[1]` and `G[m] = c[2m] + c[2m + 1]`, it is `2 * sum(G) / variance - 1`
    over the terms that are positive and decreasing.
    """
    return ess_and_iat(as_chains(draws))[1]


class _Sums(NamedTuple):
    """Geyer's sums over the lags so far, which are taken in pairs.

    Attributes:
        total, least, is_open: For the ESS, and then for each chain's IAT: the sum, its least term,
            and whether it goes on.
        last: What the ESS gains from the pair at which its sum ended.
    """

    lags: Count
    total: Tensor
    least: Tensor
    is_open: Tensor
    last: Tensor


def ess_and_iat(chains: Tensor) -> tuple[Tensor, Tensor]:
    """Both at once. The lags are taken a few at a time, as a chain that mixes well needs only its first."""
    driver, (count, length) = driver_of(chains), chains.shape
    xp, pair = driver.xp, np.arange(_LAGS_AT_ONCE // 2)
    if length < 2:
        return xp.where(xp.ptp(chains) > 0, xp.asarray(count, chains.dtype), 0.0), undefined(chains)
    # Neither depends on the scale, and squares of tiny draws would underflow.
    chains = chains - chains[0, 0]
    chains = chains / xp.maximum(abs(chains).max(), np.finfo(chains.dtype).tiny)
    covariances_from, variance = _covariances(chains), (_centred(chains) ** 2).sum(1) / (length - 1)
    spread = variance.mean() * (length - 1) / length + (chains.mean(1).var(ddof=1) if count > 1 else 0.0)
    is_ess = np.arange(1 + count) == 0
    most_pairs = np.where(is_ess, length // 2, (max(3, length // 2) - 3) // 2 + 1)[:, None]

    def add_lags(sums: _Sums) -> _Sums:
        number = sums.lags // 2 + pair
        covariance = xp.where(sums.lags + np.arange(_LAGS_AT_ONCE) == 0, variance[:, None], covariances_from(sums.lags))
        correlation = 1 - (variance.mean() - covariance.mean(0)) / spread
        even, odd = xp.moveaxis(xp.vstack([correlation, covariance]).reshape(1 + count, -1, 2), 2, 0)
        terms = even + odd
        earlier = xp.minimum(sums.least[:, None], xp.where(pair < pair[:, None], terms[:, None], np.inf).min(2))
        passes = (number == 0) | ((terms > 0) & (is_ess[:, None] | (terms < earlier)) & (number < most_pairs))
        end = xp.where(sums.is_open, _leading(passes), -1)[:, None]
        kept = xp.where(pair < end, xp.minimum(terms, earlier), 0.0)
        # The first even term past the cut counts once, if positive, which lowers the bias.
        past = xp.where(earlier[0] < even[0], 1.5 * earlier[0], xp.maximum(even[0], 0.0))
        at_chain_end = -xp.where(earlier[0] < terms[0], earlier[0] / 2, even[0]) * (pair < end[0])
        last = xp.where((pair == end[0]) & (number < length // 2), past, 0.0)
        last += xp.where(number == length // 2 - 1, at_chain_end, 0.0)
        least = xp.minimum(earlier[:, -1], terms[:, -1])
        return _Sums(
            sums.lags + _LAGS_AT_ONCE, sums.total + kept.sum(1), least, end[:, 0] == pair.size, sums.last + last.sum()
        )

    zeros = xp.zeros(1 + count, chains.dtype)
    first = _Sums(xp.zeros((), int), zeros, zeros + np.inf, zeros == 0, zeros[0])
    sums = driver.while_loop(lambda sums: sums.is_open.any(), add_lags, first)
    times = xp.where(variance == 0, np.inf, 2 * sums.total[1:] / variance - 1)
    return _size(chains, variance, 2 * sums.total[0] - 1 + sums.last), times.mean()


def _centred(chains: Tensor) -> Tensor:
    # Subtracting a draw first makes a constant chain exactly zero.
    shifted = chains - chains[:, :1]
    return shifted - shifted.mean(1, keepdims=True)


def _covariances(chains: Tensor) -> Callable[[Count], Tensor]:
    """A function from a lag to each chain's next autocovariances: sums along the diagonals of a small product."""
    driver, (count, length) = driver_of(chains), chains.shape
    xp, index = driver.xp, np.arange(_LAGS_AT_ONCE)[:, None]
    if driver is HOST or length > _MOST_FOR_PRODUCTS:
        every = xp.pad(autocovariance(chains), ((0, 0), (0, _LAGS_AT_ONCE)))
        return lambda lag: every[:, lag + index[:, 0]]
    size = math.ceil(length / _LAGS_AT_ONCE)
    rows = xp.pad(_centred(chains), ((0, 0), (0, (2 * size + 2) * _LAGS_AT_ONCE - length))).reshape(
        count, -1, index.size
    )

    def from_lag(lag: Count) -> Tensor:
        later = lax.dynamic_slice_in_dim(rows, lag // _LAGS_AT_ONCE, size + 1, axis=1)
        products = driver.matmul(rows[:, :size].swapaxes(1, 2), xp.concatenate([later[:, :-1], later[:, 1:]], axis=2))
        return products[:, index, index + index.T].sum(1) / length

    return from_lag


def _leading(condition: Tensor) -> Tensor:
    """How many leading elements along the last axis are true."""
    size = condition.shape[-1]
    return namespace(condition).where(condition, size, np.arange(size)).min(-1)


def _paired_correlations(chains: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The autocorrelations at even and at odd lags, lowered by any spread between the chains."""
    xp, (count, length) = namespace(chains), chains.shape
    mean_covariance = covariance.mean(0)
    within = mean_covariance[0] * length / (length - 1)
    total = mean_covariance[0] + (chains.mean(1).var(ddof=1) if count > 1 else 0.0)
    rho = xp.where(np.arange(mean_covariance.size) == 0, 1.0, 1 - (within - mean_covariance) / total)
    even, odd = rho[: rho.size // 2 * 2].reshape(-1, 2).T
    return even, odd


def _size(chains: Tensor, variance: Tensor, time: Tensor) -> Tensor:
    xp = namespace(chains)
    # One pair of lags cannot show that draws are better than independent ones.
    least_time = 1 / math.log10(chains.size) if chains.shape[1] >= 4 else 1.0
    size = chains.size / xp.maximum(time, least_time)
    return xp.where(variance.sum() == 0, 0.0, size)


def ess_as_in_stan(chains: Tensor) -> Tensor:
    """As R's posterior package has it. It differs from `ess` only in how the sum ends."""
    if chains.shape[1] < 3:
        return undefined(chains)
    xp, covariance = namespace(chains), autocovariance(chains)
    even, odd = _paired_correlations(chains, covariance)
    kept = xp.minimum(_leading(even + odd > 0), max((chains.shape[1] - 4) // 2, 0))
    pairs = xp.where(xp.arange(even.size) < kept, driver_of(chains).running_minimum(even + odd), 0.0)
    once = xp.where((even + odd)[kept] >= 0, even[kept], xp.maximum(even[kept], 0))
    # A sum that ends at its first pair, as it must with under six draws, counts every second draw.
    return _size(chains, covariance[:, 0], xp.where(kept == 0, 2.0, 2 * pairs.sum() - 1 + once))
