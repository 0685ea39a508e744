"""What a sweep may ask of a density, to update one parameter at a time.

A *site* is a scalar that a sweep updates in one step. The sweep holds the density's `values`, in
whatever form the density likes, and a `cache` of what a step need not compute again.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from jax import Array

from jaxcop.core.parameters import Range
from jaxcop.core.random import Shape

Values = TypeVar("Values")
Cache = TypeVar("Cache")
#: Which site of a vector, or None for a site that stands alone.
Index = int | Array | None


class GammaLaw(NamedTuple):
    """A Gamma distribution near a site's full conditional, or equal to it if `is_exact`."""

    shape: Array
    rate: Array
    is_exact: bool


class Sites(ABC, Generic[Values, Cache]):
    """One site, or a vector of like sites that a sweep goes through in a loop. `k` is then which one.

    Attributes:
        names: What a sampler's settings may call them, the most specific first.
        count: The vector's length, or None for one site.
        cells: The range to cut into cells, for the papers' step on a bounded dependence.
    """

    names: tuple[str, ...]
    count: int | None = None
    cells: Range | None = None

    @abstractmethod
    def get(self, values: Values, k: Index) -> Array: ...

    @abstractmethod
    def put(self, values: Values, k: Index, x: Array) -> Values: ...

    @abstractmethod
    def draw(self, key: Array, shape: Shape) -> Any:
        """Random numbers from which `place` makes draws from the prior."""

    @abstractmethod
    def place(self, values: Values, k: Index, draw: Any) -> Array:
        """A draw from a site's prior, given the other values."""

    @abstractmethod
    def log_prior(self, values: Values, k: Index, x: Array) -> Array:
        """The log-density of `place`'s draws, up to a constant."""

    def prepare(self, values: Values, cache: Cache | None) -> Cache | None:
        """The cache that holds while these sites alone change."""
        return cache

    def gamma_law(self, values: Values, cache: Cache | None) -> GammaLaw | None:
        """The papers' Gamma candidate, if this site has one."""
        return None


class Conditionals(ABC, Generic[Values, Cache]):
    """A density's sites, in the order of a sweep, and its logarithm on their scale."""

    sites: Sequence[Sites[Values, Cache]]
    #: Whether it runs on an accelerator; see `Density.wide`.
    wide: bool = False

    @abstractmethod
    def values(self, z: Array) -> Values:
        """The values at a position in the density's coordinates."""

    @abstractmethod
    def point(self, values: Values) -> Array: ...

    @abstractmethod
    def log_density(self, values: Values, cache: Cache | None = None) -> Array:
        """The whole log-density, so that one step's last value is the next step's first."""

    def settle(self, values: Values, cache: Cache | None = None) -> Cache | None:
        """The cache between two sweeps."""
        return None
