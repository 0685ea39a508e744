"""Split and rank-normalised diagnostics (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021)."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxcop.core.drivers import Tensor, driver_of, namespace
from jaxcop.diagnostics.geyer import as_chains, ess_as_in_stan, undefined
from jaxcop.errors import InputError, check_count


def split_rhat(draws: ArrayLike) -> Tensor:
    """R-hat of the chains cut in half: `sqrt(pooled variance / within-chain variance)`."""
    return _rhat(_split(draws))


def rhat(draws: ArrayLike) -> Tensor:
    """Whether the chains agree: near 1 if they do, and a reason to worry above 1.05.

    It is the larger of the rank-normalised split R-hats of the draws and of their spread.
    """
    chains = as_chains(draws)
    xp = namespace(chains)
    folded = abs(chains - xp.median(chains))
    return xp.fmax(_rhat(_normal_scores(_split(chains))), _rhat(_normal_scores(_split(folded))))


def nested_rhat(draws: ArrayLike, superchains: Any) -> Tensor:
    """R-hat for many short chains (Margossian and others, 2024), as R's `posterior::rhat_nested`.

    It is `sqrt(1 + B / W)`, for the variance `B` of the superchains' means and the mean variance
    `W` within a superchain, between its chains and along them. A superchain's chains should share
    their start. One draw a chain is enough.

    Args:
        superchains: How many there are, each a run of consecutive chains; or a label for each chain.
    """
    chains = as_chains(draws)
    if np.ndim(superchains):
        _, groups, sizes = np.unique(superchains, return_inverse=True, return_counts=True)
        if groups.size != len(chains) or np.ptp(sizes):
            raise InputError(f"superchains needs a label for each of the {len(chains)} chains, each used as often.")
        chains, superchains = chains[groups.argsort(kind="stable")], sizes.size
    if len(chains) % check_count("superchains", superchains, 2):
        raise InputError(f"{len(chains)} chains do not make {superchains} superchains of one size.")
    nested = (chains - chains[0, 0]).reshape(int(superchains), -1, chains.shape[1])
    between_chains = nested.mean(2).var(1, ddof=1).mean() if nested.shape[1] > 1 else 0.0
    along_chains = nested.var(2, ddof=1).mean() if nested.shape[2] > 1 else 0.0
    return namespace(chains).sqrt(1 + nested.mean((1, 2)).var(ddof=1) / (between_chains + along_chains))


def ess_split(draws: ArrayLike) -> Tensor:
    """The effective sample size of the chains cut in half."""
    return ess_as_in_stan(_split(draws))


def ess_bulk(draws: ArrayLike) -> Tensor:
    """The effective sample size of the normal scores of the ranks."""
    return ess_as_in_stan(_normal_scores(_split(draws)))


def ess_tail(draws: ArrayLike) -> Tensor:
    """The smaller effective sample size of the 5% and the 95% quantile."""
    chains = as_chains(draws)
    xp = namespace(chains)
    low, high = xp.quantile(chains, xp.array([0.05, 0.95]))
    return xp.minimum(ess_split(chains <= low), ess_split(chains <= high))


def mcse_mean(draws: ArrayLike) -> Tensor:
    """The Monte Carlo standard error of the mean, `sd / sqrt(ess_split)`."""
    chains = as_chains(draws)
    return chains.std(ddof=1) / ess_split(chains) ** 0.5 if chains.size > 1 else undefined(chains)


def _split(draws: ArrayLike) -> Tensor:
    chains = as_chains(draws)
    half = chains.shape[1] // 2
    return namespace(chains).concatenate([chains[:, :half], chains[:, -half:]]) if half else chains


def _rhat(chains: Tensor) -> Tensor:
    length = chains.shape[1]
    if length < 2:
        return undefined(chains)
    chains = chains - chains[0, 0]
    ratio = chains.mean(1).var(ddof=1) / chains.var(1, ddof=1).mean()
    return namespace(chains).sqrt(ratio + (length - 1) / length)


def _normal_scores(chains: Tensor) -> Tensor:
    driver, flat = driver_of(chains), chains.ravel()
    order = flat.argsort()
    # Tied draws, which every Metropolis chain has, share their mean rank.
    below, through = (driver.xp.searchsorted(flat[order], flat[order], side=side) for side in ("left", "right"))
    ranks = driver.put(flat, order, (below + through + 1).astype(flat.dtype) / 2).reshape(chains.shape)
    scores = driver.special.ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))
    return driver.xp.where(driver.xp.isnan(chains), np.nan, scores)
