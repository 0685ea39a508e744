"""A user's own log-posterior."""

from jaxcop.custom.declaration import Target

__all__ = ["Target"]
