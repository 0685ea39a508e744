"""The samplers of Saraiva, Suzuki and Milan (2018), for any model.

A sweep updates one parameter at a time. A rate takes a Gamma candidate and a bounded dependence
the neighbouring-cell proposal. The samplers differ in the kernel for every other parameter.
"""

import math
from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop import kernels
from jaxcop.core import random
from jaxcop.core.conditionals import Conditionals, Index
from jaxcop.core.density import Density
from jaxcop.core.drivers import Tensor, barrier
from jaxcop.core.stages import stage
from jaxcop.errors import InputError, check_choice, check_count, check_positive, unknown
from jaxcop.kernels import Kernel, State
from jaxcop.kernels.slice import SliceAtOnce
from jaxcop.samplers import steps
from jaxcop.samplers.base import Sampler
from jaxcop.samplers.chains import Chains
from jaxcop.samplers.starts import over_chains, scattered_start
from jaxcop.samplers.steps import Site, Step

# Random numbers are made for about this many sweeps at a time: enough for `random.bits` to have a kernel of its own.
_CHUNK = 320
# A slice's width is tuned to this many mean jumps, which is about as many standard deviations.
# A wider one needs as few evaluations on average, but a batch waits for its longest search.
_JUMPS_PER_WIDTH = 2.5


class _Position(NamedTuple):
    values: object
    log_density: Array
    evaluations: Array


class _Chain(NamedTuple):
    """`widths` and `accepted` have an entry for each step."""

    position: _Position
    cache: object
    widths: list[Array]
    accepted: list[Array]


@dataclass(frozen=True)
class Sweeping(Sampler):
    """Keeps every `thin`-th of the sweeps that follow the first `burn_in` of `iterations`."""

    iterations: int = 55_000
    burn_in: int = 5_000
    thin: int = 10
    _tunes_width: ClassVar[bool] = False
    _cost: ClassVar[float] = 1

    def __post_init__(self) -> None:
        for name, least in (("iterations", 1), ("burn_in", 0), ("thin", 1)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), least))
        if self.burn_in >= self.iterations:
            raise InputError(f"burn_in ({self.burn_in}) must be less than iterations ({self.iterations}).")
        if self.kept(1) < 4:
            raise InputError(
                f"iterations={self.iterations}, burn_in={self.burn_in} and thin={self.thin} keep "
                f"{self.kept(1)} draws, but at least 4 are needed."
            )

    @property
    def fills_lanes(self) -> bool:
        return False

    @property
    def effort(self) -> float:
        return self.iterations * self._cost

    def kept(self, chains: int) -> int:
        return (self.iterations - self.burn_in) // self.thin

    @abstractmethod
    def _kernel(self, site: Site, width: Array) -> Kernel:
        """The kernel for a site that has no special step."""

    def sample(self, key: Tensor, density: Density, chains: int) -> Chains:
        with stage("sampling"):
            return density.run(Sweeping._sample, (self, chains), key)

    def _sample(self, chains: int, density: Density, key: Array) -> Chains:
        conditionals = steps.conditionals_of(density)

        def run_chain(key: Array, start_key: Array) -> Chains:
            # XLA would otherwise draw the start again in each kernel of the density.
            start = scattered_start(start_key, lambda z: density.log_density(barrier(z)), density.starts[-1])
            return self._run_from(key, density, conditionals, conditionals.values(start))

        return over_chains(run_chain, random.as_key(key), chains, in_turn=self.fills_lanes and not density.wide)

    def _run_from(self, key: Array, density: Density, conditionals: Conditionals, values: object) -> Chains:
        cache, zero = conditionals.settle(values), jnp.zeros(())
        plan = steps.plan(conditionals, self._kernel, values, cache)
        # A first width is how far a unit step in the density's coordinates moves the site.
        here, there = (conditionals.values(density.starts[0] + shift) for shift in (0, 1))
        widths = [jnp.abs(step.sites_at(there) - step.sites_at(here)) for step in plan]
        widths = [jnp.where(width > 0, width, 1.0) for width in widths]
        position = _Position(values, conditionals.log_density(values, cache), zero)
        start = _Chain(position, cache, widths, [jnp.zeros_like(width) for width in widths])
        length = self.thin * math.ceil(self.iterations / math.ceil(self.iterations / _CHUNK) / self.thin)
        first_kept = self.burn_in + self.thin - 1

        def run_chunk(chain: _Chain, chunk: Array) -> tuple[_Chain, Array]:
            chunk_keys = random.split(key, len(plan), stream=chunk)
            with jax.named_scope("random_numbers"):
                noise = [step.noise(chunk_keys[i], length, values, cache) for i, step in enumerate(plan)]
            chain, positions = lax.scan(
                lambda chain, x: self._sweep(conditionals, plan, chain, *x),
                chain,
                (chunk * length + jnp.arange(length), noise),
            )
            return chain, positions[first_kept % self.thin :: self.thin]

        end, draws = lax.scan(run_chunk, start, jnp.arange(math.ceil(self.iterations / length)))
        draws = draws.reshape(-1, density.point_size)[first_kept // self.thin :][: self.kept(1)]
        draws = jnp.where(jnp.isfinite(end.position.log_density), draws, jnp.nan)
        counted = self.iterations - self.burn_in
        accepted = jnp.hstack(end.accepted)
        # XLA divides by multiplying, which would leave a step that never rejects short of 1.
        acceptance = jnp.where(accepted == counted, 1.0, accepted / counted)
        # Tied parameters move together.
        acceptance = (
            acceptance if len(acceptance) == density.point_size else jnp.full(density.point_size, acceptance.mean())
        )
        return Chains(draws.T, acceptance, float(self.iterations), end.position.evaluations)

    def _sweep(
        self, conditionals: Conditionals, plan: list[Step], chain: _Chain, index: Array, noise: Any
    ) -> tuple[_Chain, Array]:
        position, cache, widths, accepted = chain.position, chain.cache, list(chain.widths), list(chain.accepted)
        for i, step in enumerate(plan):
            with jax.named_scope(f"update_{step.sites.names[0]}"):
                cache = step.sites.prepare(position.values, cache)
                update = partial(self._update, step, cache, index)
                position, (widths[i], moved) = step.through_sites(update, position, (noise[i], widths[i]))
            accepted[i] += moved & (index >= self.burn_in) & (index < self.iterations)
        with jax.named_scope("refresh_cache"):
            cache = conditionals.settle(position.values, cache)
        return _Chain(position, cache, widths, accepted), conditionals.point(position.values)

    def _update(
        self, step: Step, cache: object, index: Array, position: _Position, k: Index, given: tuple[Any, Array]
    ) -> tuple[_Position, tuple[Array, Array]]:
        """One site's update: the new position, the site's next width, and whether it moved."""
        (values, log_density, evaluations), (noise, width) = position, given
        old, eased = step.sites.get(values, k), step.eased(noise, index < self.burn_in // 2)
        (new, log_density), info = step.kernel(values, k, cache, width).move(eased, State(old, log_density))
        if self._tunes_width:
            width += jnp.where(index < self.burn_in, 0.05 * (_JUMPS_PER_WIDTH * jnp.abs(new - old) - width), 0.0)
        evaluations += info.evaluations * (index < self.iterations)
        return _Position(step.sites.put(values, k, new), log_density, evaluations), (width, info.is_accepted)


@dataclass(frozen=True)
class _WithBackend(Sweeping):
    _: KW_ONLY
    backend: str = "jaxcop"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("backend", self.backend, ("jaxcop", "blackjax"))

    @property
    def _kernels(self) -> Any:
        if self.backend == "jaxcop":
            return kernels
        from jaxcop.kernels import reference

        return reference


@dataclass(frozen=True)
class IMH(_WithBackend):
    """Independence Metropolis, for one parameter at a time, proposing from the prior. A vague prior makes it mix badly.

    Args:
        iterations: The number of sweeps, each of which updates every parameter in turn.
        burn_in: How many of the first sweeps are not kept.
        thin: One in this many of the others is kept.
        backend: `"blackjax"` runs BlackJAX's kernel in place of ours.
    """

    name: ClassVar[str] = "imh"

    def _kernel(self, site: Site, width: Array) -> Kernel:
        # A draw that underflows to zero has no density, and so is rejected.
        return self._kernels.Independence(site.log_density, site.sites.draw, site.log_prior, site.place)


@dataclass(frozen=True)
class RWM(_WithBackend):
    """Random-walk Metropolis, for one parameter at a time on its own scale.

    Args:
        iterations: The number of sweeps, each of which updates every parameter in turn.
        burn_in: How many of the first sweeps are not kept.
        thin: One in this many of the others is kept.
        sd: The steps' standard deviation. It is one number, or a mapping such as `{"shape": 0.2}` in which the
            parameters that are left out have 1.
        backend: `"blackjax"` runs BlackJAX's kernel in place of ours.
    """

    name: ClassVar[str] = "rwm"
    sd: Any = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.sd, Mapping | tuple):
            items = sorted(dict(self.sd).items())
            sd: Any = tuple((name, check_positive(f"sd[{name!r}]", x)) for name, x in items)
        else:
            sd = check_positive("sd", self.sd)
        object.__setattr__(self, "sd", sd)

    def check_names(self, names: Collection[str]) -> None:
        if isinstance(self.sd, tuple) and (others := [name for name, _ in self.sd if name not in names]):
            raise unknown("parameter in sd:", others[0], names)

    def _kernel(self, site: Site, width: Array) -> Kernel:
        sd = self.sd
        if isinstance(sd, tuple):
            sd = next((dict(sd)[name] for name in site.sites.names if name in dict(sd)), 1.0)
        return self._kernels.RandomWalk(site.log_density, sd)


@dataclass(frozen=True)
class Slice(_WithBackend):
    """Slice sampling (Neal, 2003), for one parameter at a time. The slice's width is tuned during the burn-in.

    Args:
        iterations: The number of sweeps, each of which updates every parameter in turn.
        burn_in: How many of the first sweeps are not kept.
        thin: One in this many of the others is kept.
        backend: `"blackjax"` runs BlackJAX's kernel in place of ours.
    """

    name: ClassVar[str] = "slice"
    _tunes_width: ClassVar[bool] = True
    _cost: ClassVar[float] = 4

    def _kernel(self, site: Site, width: Array) -> Kernel:
        is_at_once = site.conditionals.wide and self.backend == "jaxcop"
        return (SliceAtOnce if is_at_once else self._kernels.Slice)(site.log_density, width)


@dataclass(frozen=True)
class GridSlice(Sweeping):
    """The slice step on a fixed grid of Saraiva, Suzuki and Milan (2018). It understates the posterior's spread.

    Args:
        iterations: The number of sweeps, each of which updates every parameter in turn.
        burn_in: How many of the first sweeps are not kept.
        thin: One in this many of the others is kept.
        spacing: The distance between the grid's points.
    """

    name: ClassVar[str] = "grid_slice"
    _cost: ClassVar[float] = 50
    spacing: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "spacing", check_positive("spacing", self.spacing))

    @property
    def fills_lanes(self) -> bool:
        # Walks differ widely in length, so chains that moved in step would mostly wait.
        return True

    def _kernel(self, site: Site, width: Array) -> Kernel:
        return kernels.GridSlice(site.log_density, self.spacing)
