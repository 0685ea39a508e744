"""Maximisation: Newton's method, and maximum likelihood built on it. Everything here is pure."""

from jaxcop.optimise.mle import MLE

__all__ = ["MLE"]
