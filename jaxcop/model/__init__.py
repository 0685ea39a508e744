"""Models: their parameters, likelihood, priors and posterior. Everything here is pure."""

from jaxcop.model.model import Model

__all__ = ["Model"]
