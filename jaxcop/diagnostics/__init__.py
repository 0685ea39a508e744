"""Convergence diagnostics. Each takes one quantity's draws, of shape (chains, draws) or (draws,).

They can be traced, and return JAX arrays of the precision that JAX is set to. Draws that are not
JAX's are worked on in NumPy, so that nothing is compiled.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcop.diagnostics import coda, geyer, intervals, rank

__all__ = [
    "autocorrelation",
    "coda_ess",
    "ess",
    "ess_bulk",
    "ess_split",
    "ess_tail",
    "gelman_rubin",
    "hpd",
    "iat",
    "mcse_mean",
    "nested_rhat",
    "rhat",
    "split_rhat",
]


def _returning_jax(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def public(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(all="ignore"):
            return jax.tree.map(jnp.asarray, function(*arguments, **keywords))

    return public


autocorrelation, ess, iat = map(_returning_jax, (geyer.autocorrelation, geyer.ess, geyer.iat))
coda_ess, gelman_rubin, hpd = map(_returning_jax, (coda.coda_ess, coda.gelman_rubin, intervals.hpd))
ess_bulk, ess_split, ess_tail = map(_returning_jax, (rank.ess_bulk, rank.ess_split, rank.ess_tail))
mcse_mean, rhat, split_rhat = map(_returning_jax, (rank.mcse_mean, rank.rhat, rank.split_rhat))
nested_rhat = _returning_jax(rank.nested_rhat)
