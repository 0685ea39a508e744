"""Convergence diagnostics. Each takes one quantity's draws, of shape (chains, draws) or (draws,).

Draws of shape (chains, draws, k) give a result for each of the k components. Draws that hold NaN,
or are too few, give NaN. So do infinite ones, except where only their order matters: in `rhat`,
`ess_bulk` and `hpd`.

They can be traced, and return JAX arrays of the precision that JAX is set to. Draws that are not
JAX's are worked on in NumPy, so that nothing is compiled.
"""

from jaxcop.diagnostics import coda, geyer, intervals, rank
from jaxcop.diagnostics.guards import guarded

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

autocorrelation = guarded(geyer.autocorrelation)
coda_ess = guarded(coda.coda_ess)
ess = guarded(geyer.ess)
ess_bulk = guarded(rank.ess_bulk, is_ordinal=True)
ess_split = guarded(rank.ess_split)
ess_tail = guarded(rank.ess_tail)
gelman_rubin = guarded(coda.gelman_rubin)
hpd = guarded(intervals.hpd, is_ordinal=True)
iat = guarded(geyer.iat)
mcse_mean = guarded(rank.mcse_mean, has_unit=True)
nested_rhat = guarded(rank.nested_rhat)
rhat = guarded(rank.rhat, is_ordinal=True)
split_rhat = guarded(rank.split_rhat)
