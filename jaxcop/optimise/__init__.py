"""Maximising a density: Newton's method, the search for modes, and maximum likelihood. Each runs on either driver."""

from jaxcop.optimise.mle import MLE

__all__ = ["MLE"]
