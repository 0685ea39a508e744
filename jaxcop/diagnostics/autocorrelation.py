"""Effective sample size and autocorrelation time, by Geyer's (1992) initial sequences."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core.numerics import as_float

_FEW_LAGS = 32


def as_chains(draws: Any) -> Array:
    return jnp.atleast_2d(as_float(draws))


def autocovariance(chains: Array) -> Array:
    """Each chain's autocovariances at every lag, divided by the chain's length."""
    length = chains.shape[1]
    size = 1 << math.ceil(math.log2(2 * length))
    spectrum = jnp.fft.rfft(_centred(chains), size)
    return jnp.fft.irfft(spectrum * spectrum.conj(), size)[:, :length] / length


def autocorrelation(draws: Any) -> Array:
    """The autocorrelation at lags 0, 1, ..., averaged over chains."""
    covariance = autocovariance(as_chains(draws)).mean(0)
    return covariance / covariance[0]


def ess(draws: Any) -> Array:
    """The effective sample size over all chains, as `blackjax.ess` estimates it."""
    return ess_and_iat(as_chains(draws))[0]


def iat(draws: Any) -> Array:
    """The integrated autocorrelation time of R's LaplacesDemon, averaged over chains.

    With `G[0] = variance + c[1]` and `G[m] = c[2m] + c[2m + 1]`, it is `2 * sum(G) / variance - 1`
    over the terms that are positive and decreasing.
    """
    return ess_and_iat(as_chains(draws))[1]


def ess_and_iat(chains: Array) -> tuple[Array, Array]:
    """Both at once. A chain that mixes well needs only its first lags, and no FFT."""
    # Neither depends on the scale, and squares of tiny draws would underflow.
    chains = chains - chains[0, 0]
    chains = chains / jnp.maximum(jnp.abs(chains).max(), jnp.finfo(chains.dtype).tiny)

    def from_all_lags() -> tuple[Array, Array]:
        covariance = autocovariance(chains)
        return _ess(chains, covariance)[0], _iat(chains, covariance)[0]

    if chains.shape[1] < 8 * _FEW_LAGS:
        return from_all_lags()
    covariance = _first_autocovariances(chains)
    (size, size_ended), (time, time_ended) = _ess(chains, covariance), _iat(chains, covariance)
    return lax.cond(size_ended & time_ended, lambda: (size, time), from_all_lags)


def _centred(chains: Array) -> Array:
    # Subtracting a draw first makes a constant chain exactly zero.
    shifted = chains - chains[:, :1]
    return shifted - shifted.mean(1, keepdims=True)


def _first_autocovariances(chains: Array) -> Array:
    """The first lags, as sums along the diagonals of one small matrix product."""
    count, length = chains.shape
    padded = jnp.pad(_centred(chains), ((0, 0), (0, -length % _FEW_LAGS + _FEW_LAGS)))
    rows = padded.reshape(count, -1, _FEW_LAGS)
    ahead = jnp.concatenate([rows[:, :-1], rows[:, 1:]], axis=2)
    products = jnp.einsum("cri,crj->cij", rows[:, :-1], ahead, precision="highest")
    index = np.arange(_FEW_LAGS)[:, None]
    return products[:, index, index + index.T].sum(1) / length


def _leading(condition: Array) -> Array:
    """How many leading elements along the last axis are true."""
    return jnp.where(condition.all(-1), condition.shape[-1], jnp.argmin(condition, -1))


def _paired_correlations(chains: Array, covariance: Array) -> tuple[Array, Array]:
    """The autocorrelations at even and at odd lags, lowered by any spread between the chains."""
    count, length = chains.shape
    mean_covariance = covariance.mean(0)
    within = mean_covariance[0] * length / (length - 1)
    total = mean_covariance[0] + (chains.mean(1).var(ddof=1) if count > 1 else 0.0)
    rho = (1 - (within - mean_covariance) / total).at[0].set(1.0)
    even, odd = rho[: rho.size // 2 * 2].reshape(-1, 2).T
    return even, odd


def _size(chains: Array, covariance: Array, time: Array) -> Array:
    size = chains.size / jnp.maximum(time, 1 / math.log10(chains.size))
    return jnp.where(covariance[:, 0].sum() == 0, 0.0, size)


def ess_as_in_stan(chains: Array) -> Array:
    """As R's posterior package has it. It differs from `ess` only in how the sum ends."""
    covariance = autocovariance(chains)
    even, odd = _paired_correlations(chains, covariance)
    kept = jnp.minimum(_leading(even + odd > 0), max((chains.shape[1] - 4) // 2, 0))
    pairs = jnp.where(jnp.arange(even.size) < kept, lax.cummin(even + odd), 0.0)
    once = jnp.where((even + odd)[kept] >= 0, even[kept], jnp.maximum(even[kept], 0))
    return _size(chains, covariance, 2 * pairs.sum() - 1 + once)


def _ess(chains: Array, covariance: Array) -> tuple[Array, Array]:
    """The ESS, and whether the sum ended within the given lags."""
    even, odd = _paired_correlations(chains, covariance)
    kept = jnp.maximum(_leading(even + odd > 0), 1)
    index = jnp.arange(even.size)
    # The first even term past the cut counts once, if positive, which lowers the bias.
    pairs = jnp.where(index < kept, even + odd, jnp.where(index == kept, jnp.maximum(even, 0), 0))
    pairs = lax.cummin(pairs)
    last = jnp.minimum(kept, even.size - 1)
    was_lowered = pairs[last] < jnp.where(kept > last, (even + odd)[last], even[last])
    once = jnp.where(was_lowered, pairs[last] / 2, jnp.where(kept > last, even[last], pairs[last]))
    return _size(chains, covariance, 2 * pairs.sum() - 1 - once), kept < even.size


def _iat(chains: Array, covariance: Array) -> tuple[Array, Array]:
    """The IAT, and whether the sum ended within the given lags."""
    length = chains.shape[1]
    terms = min((max(3, length // 2) - 3) // 2 + 1, covariance.shape[1] // 2)
    variance = covariance[:, 0] * length / (length - 1)
    sums = covariance.at[:, 0].set(variance)[:, : 2 * terms].reshape(-1, terms, 2).sum(2)
    is_kept = jnp.pad((sums[:, 1:] > 0) & (sums[:, 1:] < sums[:, :-1]), ((0, 0), (1, 0)))
    kept = _leading(is_kept.at[:, 0].set(True))
    total = jnp.where(jnp.arange(terms) < kept[:, None], sums, 0.0).sum(1)
    times = jnp.where(variance == 0, jnp.inf, 2 * total / variance - 1)
    return times.mean(), (kept < terms).all()
