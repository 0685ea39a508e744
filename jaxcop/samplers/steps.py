"""The steps of a sweep: which kernel updates each site."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core import random
from jaxcop.core.conditionals import Cache, Conditionals, Index, Sites, Values
from jaxcop.core.density import Density
from jaxcop.core.drivers import barrier
from jaxcop.core.numerics import tiny
from jaxcop.kernels import Independence, Info, Kernel, NeighbouringCells, State


@dataclass(frozen=True)
class Site(Generic[Values, Cache]):
    """One site, with all the other values held."""

    conditionals: Conditionals[Values, Cache]
    sites: Sites[Values, Cache]
    values: Values
    k: Index
    cache: Cache | None

    def log_density(self, x: Array) -> Array:
        if self.cache is None or self.conditionals.wide:
            return self.conditionals.log_density(self.sites.put(self.values, self.k, x), self.cache)
        # One barrier ties the held values to the trial. XLA would otherwise work the cache out again in each kernel
        # that reads it, and lift dozens of small kernels out of a slice's search.
        x, values, cache = lax.optimization_barrier((x, self.values, self.cache))
        return barrier(self.conditionals.log_density(self.sites.put(values, self.k, x), cache))

    def log_prior(self, x: Array) -> Array:
        return self.sites.log_prior(self.values, self.k, x)

    def place(self, draw: Any) -> Array:
        return self.sites.place(self.values, self.k, draw)


Position = TypeVar("Position")
#: Makes a sampler's own kernel from a site and a tuned width.
OwnKernel = Callable[[Site, Array], Kernel]


@dataclass(frozen=True)
class Step(Generic[Values, Cache]):
    """The update of some sites, one after another, by the sampler's own kernel."""

    conditionals: Conditionals[Values, Cache]
    sites: Sites[Values, Cache]
    own_kernel: OwnKernel

    def kernel(self, values: Values, k: Index, cache: Cache | None, width: Array) -> Kernel:
        return self._kernel(Site(self.conditionals, self.sites, values, k, cache), width)

    def noise(self, key: Array, sweeps: int, values: Values, cache: Cache | None) -> Any:
        """The random numbers of several sweeps."""
        shape = (sweeps,) if self.sites.count is None else (sweeps, self.sites.count)
        return self.kernel(values, 0, self.sites.prepare(values, cache), jnp.ones(())).noise(key, shape)

    def eased(self, noise: Any, is_early: Array) -> Any:
        """The kernel's random numbers, which a step may bend early in the burn-in."""
        return noise

    def sites_at(self, values: Values) -> Array:
        if self.sites.count is None:
            return self.sites.get(values, None)
        return jax.vmap(lambda k: self.sites.get(values, k))(jnp.arange(self.sites.count))

    def through_sites(
        self, update: Callable[..., tuple[Position, Any]], position: Position, each: object
    ) -> tuple[Position, Any]:
        """`update(position, k, its part of each)` for every site. A loop keeps the program from growing with them."""
        if self.sites.count is None:
            return update(position, None, each)
        return lax.scan(lambda position, x: update(position, *x), position, (jnp.arange(self.sites.count), each))

    def _kernel(self, site: Site, width: Array) -> Kernel:
        return self.own_kernel(site, width)


class _CellStep(Step):
    """The neighbouring-cell proposal, for a copula's parameter with a bounded range."""

    def _kernel(self, site: Site, width: Array) -> Kernel:
        assert self.sites.cells is not None
        return NeighbouringCells(site.log_density, self.sites.cells.lower, self.sites.cells.upper)


class _GammaStep(Step):
    """Propose from the site's Gamma law. Where that is the full conditional, this is a Gibbs step."""

    def eased(self, noise: Any, is_early: Array) -> Any:
        """Accept every early candidate. From a start in the proposal's tail, none might ever be."""
        draw, log_uniform = noise
        return draw, jnp.where(is_early, -jnp.inf, log_uniform)

    def _kernel(self, site: Site, width: Array) -> Kernel:
        law = self.sites.gamma_law(site.values, site.cache)
        assert law is not None
        return (_Gibbs if law.is_exact else Independence)(
            site.log_density,
            draw=lambda key, size: jnp.exp(random.log_gamma(key, law.shape, size)),
            proposal_logdensity_fn=lambda x: (law.shape - 1) * jnp.log(x) - law.rate * x,
            place=lambda draw: draw / law.rate,
        )


class _Gibbs(Independence):
    """An independence step whose proposal is the full conditional, so that only rounding could reject."""

    def move(self, noise: tuple[Array, Array], state: State) -> tuple[State, Info]:
        new = self.init(jnp.maximum(self.place(noise[0]), tiny()))
        return new, Info(jnp.array(True), jnp.ones((), int))


def plan(
    conditionals: Conditionals[Values, Cache], own_kernel: OwnKernel, values: Values, cache: Cache | None
) -> list[Step[Values, Cache]]:
    """The steps of a sweep: a special one where the paper has one, else the sampler's own."""

    def kind(sites: Sites) -> type[Step]:
        if sites.cells is not None:
            return _CellStep
        return Step if sites.gamma_law(values, sites.prepare(values, cache)) is None else _GammaStep

    return [kind(sites)(conditionals, sites, own_kernel) for sites in conditionals.sites]


def conditionals_of(density: Density) -> Conditionals:
    conditionals = density.conditionals() or _AlongCoordinates(density)
    conditionals.wide = density.wide
    return conditionals


class _AlongCoordinates(Conditionals[Array, None]):
    """For a density that offers no conditionals: each coordinate is a site."""

    def __init__(self, density: Density) -> None:
        firsts = itertools.accumulate((size for _, size in density.geometry.vectors), initial=0)
        self._density = density
        self.sites = [
            _Coordinates(density, *x, first) for x, first in zip(density.geometry.vectors, firsts, strict=False)
        ]

    def values(self, z: Array) -> Array:
        return z

    def point(self, values: Array) -> Array:
        return self._density.point(values)

    def log_density(self, values: Array, cache: None = None) -> Array:
        return self._density.log_density(values)


class _Coordinates(Sites[Array, None]):
    """A run of coordinates. What stands for their prior is a normal around the start."""

    def __init__(self, density: Density, name: str, count: int, first: int) -> None:
        self.names, self.count, self._first = (name,), count, first
        self._mean, self._sd = density.starts[0, first:], 2 * jnp.asarray(density.geometry.spread[first:])

    def get(self, values: Array, k: Any) -> Array:
        return values[self._first + k]

    def put(self, values: Array, k: Any, x: Array) -> Array:
        return values.at[self._first + k].set(x)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return random.normal(key, shape)

    def place(self, values: Array, k: Any, draw: Array) -> Array:
        return self._mean[k] + self._sd[k] * draw

    def log_prior(self, values: Array, k: Any, x: Array) -> Array:
        return -0.5 * ((x - self._mean[k]) / self._sd[k]) ** 2
