"""What a sweep may ask of a target, to update one parameter at a time.

A *site* is a scalar that a sweep updates in one step. The sweep holds the target's `values`, in
whatever form the target likes, and a `cache` of what a step need not compute again.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from jaxcop.core.parameters import Range
from jaxcop.core.random import Shape


class GammaLaw(NamedTuple):
    """A Gamma distribution near a site's full conditional, or equal to it if `is_exact`."""

    shape: Array
    rate: Array
    is_exact: bool


class Sites(ABC):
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
    def get(self, values: Any, k: Any) -> Array: ...

    @abstractmethod
    def put(self, values: Any, k: Any, x: Array) -> Any: ...

    @abstractmethod
    def draw(self, key: Array, shape: Shape) -> Any:
        """Random numbers from which `place` makes draws from the prior."""

    @abstractmethod
    def place(self, values: Any, k: Any, draw: Any) -> Array:
        """A draw from a site's prior, given the other values."""

    @abstractmethod
    def log_prior(self, values: Any, k: Any, x: Array) -> Array:
        """The log-density of `place`'s draws, up to a constant."""

    def prepare(self, values: Any, cache: Any) -> Any:
        """The cache that holds while these sites alone change."""
        return cache

    def gamma_law(self, values: Any, cache: Any) -> GammaLaw | None:
        """The papers' Gamma candidate, if this site has one."""
        return None


class Conditionals(ABC):
    """A target's sites, in the order of a sweep, and its density on their scale."""

    sites: Sequence[Sites]
    #: As a target's.
    wide: bool = False

    @abstractmethod
    def values(self, z: Array) -> Any:
        """The values at a position in the target's coordinates."""

    @abstractmethod
    def point(self, values: Any) -> Array: ...

    @abstractmethod
    def log_density(self, values: Any, cache: Any = None) -> Array:
        """The whole log-density, so that one step's last value is the next step's first."""

    def settle(self, values: Any, cache: Any = None) -> Any:
        """The cache between two sweeps."""
        return None
