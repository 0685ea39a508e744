"""A user's own log-posterior."""

from jaxcop.custom.target import Target

__all__ = ["Target"]
