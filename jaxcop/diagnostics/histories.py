"""Diagnostics along the length of a chain, for plots. Draws have shape (chains, draws)."""

import numpy as np

from jaxcop.diagnostics import geyer
from jaxcop.diagnostics.coda import scale_reduction
from jaxcop.errors import InputError

_POINTS = 50


def running_mean(chain: np.ndarray) -> np.ndarray:
    return np.cumsum(chain, axis=-1) / np.arange(1, chain.shape[-1] + 1)


def autocorrelation(draws: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(geyer.autocorrelation(draws))


def gelman_rubin(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Numbers of first draws, and for each the scale reduction factor and its upper limit."""
    if len(draws) < 2:
        raise InputError("The Gelman-Rubin diagnostic needs at least 2 chains.")
    lengths = np.linspace(min(50, draws.shape[1]), draws.shape[1], _POINTS).astype(int)
    firsts = (draws[:, :length] for length in lengths)
    with np.errstate(all="ignore"):
        ends = [scale_reduction(x.mean(1), x.var(1, ddof=1), float(x.shape[1])) for x in firsts]
    factors, limits = np.array(ends).T
    return lengths, factors, limits
