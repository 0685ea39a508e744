"""Lifetimes with their censoring and covariates, and the reading of them from files."""

from jaxcop.data.container import Data
from jaxcop.data.covariates import Covariate

__all__ = ["Covariate", "Data"]
