"""Convergence diagnostics. Each takes one quantity's draws, of shape (chains, draws) or (draws,).

They are pure JAX functions, and work in the precision that JAX is set to.
"""

from jaxcop.diagnostics.autocorrelation import autocorrelation, ess, iat
from jaxcop.diagnostics.coda import coda_ess, gelman_rubin
from jaxcop.diagnostics.intervals import hpd
from jaxcop.diagnostics.rank import ess_bulk, ess_split, ess_tail, mcse_mean, rhat, split_rhat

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
    "rhat",
    "split_rhat",
]
