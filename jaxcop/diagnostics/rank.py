"""Split and rank-normalised diagnostics (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021)."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxcop.diagnostics.autocorrelation import as_chains, ess_as_in_stan


def split_rhat(draws: Any) -> Array:
    """R-hat of the chains cut in half: `sqrt(pooled variance / within-chain variance)`."""
    return _rhat(_split(draws))


def rhat(draws: Any) -> Array:
    """The larger of the rank-normalised split R-hats of the draws and of their spread."""
    chains = as_chains(draws)
    folded = jnp.abs(chains - jnp.median(chains))
    return jnp.fmax(_rhat(_normal_scores(_split(chains))), _rhat(_normal_scores(_split(folded))))


def ess_split(draws: Any) -> Array:
    """The effective sample size of the chains cut in half."""
    return ess_as_in_stan(_split(draws))


def ess_bulk(draws: Any) -> Array:
    """The effective sample size of the normal scores of the ranks."""
    return ess_as_in_stan(_normal_scores(_split(draws)))


def ess_tail(draws: Any) -> Array:
    """The smaller effective sample size of the 5% and the 95% quantile."""
    chains = as_chains(draws)
    low, high = jnp.quantile(chains, jnp.array([0.05, 0.95]))
    return jnp.minimum(ess_split(chains <= low), ess_split(chains <= high))


def mcse_mean(draws: Any) -> Array:
    """The Monte Carlo standard error of the mean, `sd / sqrt(ess_split)`."""
    return as_chains(draws).std(ddof=1) / jnp.sqrt(ess_split(draws))


def _split(draws: Any) -> Array:
    chains = as_chains(draws)
    half = chains.shape[1] // 2
    return jnp.concatenate([chains[:, :half], chains[:, -half:]])


def _rhat(chains: Array) -> Array:
    length = chains.shape[1]
    chains = chains - chains[0, 0]
    ratio = chains.mean(1).var(ddof=1) / chains.var(1, ddof=1).mean()
    return jnp.sqrt(ratio + (length - 1) / length)


def _normal_scores(chains: Array) -> Array:
    ordered = jnp.sort(chains, axis=None)
    # Tied draws, which every Metropolis chain has, share their mean rank.
    below, through = (jnp.searchsorted(ordered, chains, side=side) for side in ("left", "right"))
    ranks = (below + through + 1).astype(chains.dtype) / 2
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))
