"""The samplers of Saraiva, Suzuki and Milan (2018), for any model.

A sweep updates one parameter at a time. A rate takes a Gamma candidate and a bounded dependence
the neighbouring-cell proposal. The samplers differ in the kernel for every other parameter.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop import kernels
from jaxcop.core import random
from jaxcop.errors import InputError, check_choice, check_count, check_positive, unknown
from jaxcop.kernels import Kernel, State
from jaxcop.kernels.base import LogDensity
from jaxcop.model.posterior import Posterior
from jaxcop.model.prior import Site
from jaxcop.model.structure import Values
from jaxcop.model.total import Known
from jaxcop.samplers import steps
from jaxcop.samplers.base import Chains, Sampler, over_chains

# Random numbers are made for about this many sweeps at a time.
_CHUNK = 200
# A slice's width is tuned to this many mean jumps, which is about as many standard deviations.
# A wider one needs as few evaluations on average, but a block waits for its longest search.
_JUMPS_PER_WIDTH = 2.5


class _Chain(NamedTuple):
    values: Values
    log_density: Array
    known: list[Known]
    widths: list[Array]
    accepted: list[Array]
    evaluations: Array


@dataclass(frozen=True)
class Sweep(Sampler):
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
    def _kernel(self, site: Site, log_density: LogDensity, values: Values, width: Array) -> Kernel:
        """The kernel for a site that has no special step."""

    def sample(self, key: Array, posterior: Posterior, chains: int) -> Chains:
        def run_chain(key: Array) -> Chains:
            start = posterior.coordinates.values(posterior.scattered_start(key))
            return self._run_from(key, posterior, start)

        return over_chains(run_chain, key, chains, in_turn=self.fills_lanes and not posterior.wide)

    def _run_from(self, key: Array, posterior: Posterior, values: Values) -> Chains:
        plan = steps.plan(posterior, self._kernel)
        start = _start(posterior, plan, values)
        noise_makers = [
            step.kernel(start.values, step.prepare(start.values, start.known), width).noise
            for step, width in zip(plan, start.widths, strict=True)
        ]
        length = self.thin * math.ceil(min(_CHUNK, self.iterations) / self.thin)
        first_kept = self.burn_in + self.thin - 1

        def run_chunk(chain: _Chain, chunk: Array) -> tuple[_Chain, Array]:
            chunk_keys = random.split(key, len(plan), stream=chunk)
            with jax.named_scope("random_numbers"):
                noise = [make(chunk_keys[i], (length,)) for i, make in enumerate(noise_makers)]
            chain, positions = lax.scan(
                lambda chain, x: self._sweep(posterior, plan, chain, *x),
                chain,
                (chunk * length + jnp.arange(length), noise),
            )
            return chain, positions[first_kept % self.thin :: self.thin]

        end, draws = lax.scan(run_chunk, start, jnp.arange(math.ceil(self.iterations / length)))
        draws = draws.reshape(-1, len(plan))[first_kept // self.thin :][: self.kept(1)]
        draws = jnp.where(jnp.isfinite(end.log_density), draws, jnp.nan)
        counted = self.iterations - self.burn_in
        accepted = jnp.stack(end.accepted)
        # XLA divides by multiplying, which would leave a step that never rejects short of 1.
        acceptance = jnp.where(accepted == counted, 1.0, accepted / counted)
        return Chains(draws.T, acceptance, float(self.iterations), end.evaluations)

    def _sweep(
        self, posterior: Posterior, plan: list[steps.Step], chain: _Chain, index: Array, noise: Any
    ) -> tuple[_Chain, Array]:
        values, log_density, known, widths, accepted, evaluations = chain
        widths, accepted = list(widths), list(accepted)
        is_burn_in, is_counted = index < self.burn_in, index < self.iterations
        for i, step in enumerate(plan):
            with jax.named_scope(f"update_{step.site.block.name}"):
                known = step.prepare(values, known)
                old = step.site.get(values)
                kernel = step.kernel(values, known, widths[i])
                eased = step.eased(noise[i], index < self.burn_in // 2)
                (new, log_density), info = kernel.move(eased, State(old, log_density))
                values = step.site.put(values, new)
            accepted[i] += info.is_accepted & is_counted & ~is_burn_in
            evaluations += info.evaluations * is_counted
            if self._tunes_width:
                gap = _JUMPS_PER_WIDTH * jnp.abs(new - old) - widths[i]
                widths[i] += jnp.where(is_burn_in, 0.05 * gap, 0.0)
        with jax.named_scope("refresh_cache"):
            known = [posterior.likelihood.settle(j, values, k) for j, k in enumerate(known)]
        chain = _Chain(values, log_density, known, widths, accepted, evaluations)
        return chain, posterior.pack(values)


def _start(posterior: Posterior, plan: list[steps.Step], values: Values) -> _Chain:
    coordinates, likelihood = posterior.coordinates, posterior.likelihood
    known: list[Known] = [likelihood.settle(j, values, None) for j in range(len(likelihood.events))]
    # A first width is how far a unit step in the unit-free coordinates moves the site.
    here, there = (coordinates.values(coordinates.start() + shift) for shift in (0, 1))
    widths = [jnp.abs(step.site.get(there) - step.site.get(here)) for step in plan]
    widths = [jnp.where(width > 0, width, 1.0) for width in widths]
    zero = jnp.zeros(())
    return _Chain(values, posterior.log_density_of(values), known, widths, [zero] * len(plan), zero)


@dataclass(frozen=True)
class _WithBackend(Sweep):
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
    """Independence Metropolis with the prior as the proposal. A vague prior makes it mix badly.

    `backend="blackjax"` runs BlackJAX's kernel in the same sweep, here and in `RWM` and `Slice`.
    """

    name: ClassVar[str] = "imh"

    def _kernel(self, site: Site, log_density: LogDensity, values: Values, width: Array) -> Kernel:
        # A draw that underflows to zero has no density, and so is rejected.
        return self._kernels.Independence(
            log_density,
            draw=site.prior.draw,
            proposal_logdensity_fn=lambda x: site.log_density(x, values),
            place=lambda draw: site.place(draw, values),
        )


@dataclass(frozen=True)
class RWM(_WithBackend):
    """Random-walk Metropolis on the natural scale.

    `sd` is the steps' standard deviation: one number, or a mapping such as `{"shape": 0.2}` in
    which the parameters that are left out have 1.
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

    def _kernel(self, site: Site, log_density: LogDensity, values: Values, width: Array) -> Kernel:
        if not isinstance(self.sd, tuple):
            return self._kernels.RandomWalk(log_density, self.sd)
        by_name, blocks = dict(self.sd), site.coordinates.structure.blocks
        allowed = dict.fromkeys(name for block in blocks for name in (block.base, block.name))
        for name in [name for name in by_name if name not in allowed]:
            raise unknown("parameter in sd:", name, allowed)
        return self._kernels.RandomWalk(log_density, by_name.get(site.block.setting(by_name), 1.0))


@dataclass(frozen=True)
class Slice(_WithBackend):
    """Slice sampling by stepping out and shrinkage. The width is tuned during the burn-in."""

    name: ClassVar[str] = "slice"
    _tunes_width: ClassVar[bool] = True
    _cost: ClassVar[float] = 4

    def _kernel(self, site: Site, log_density: LogDensity, values: Values, width: Array) -> Kernel:
        return self._kernels.Slice(log_density, width)


@dataclass(frozen=True)
class GridSlice(Sweep):
    """The papers' slice step on a fixed grid, as printed. It understates the posterior's spread."""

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

    def _kernel(self, site: Site, log_density: LogDensity, values: Values, width: Array) -> Kernel:
        return kernels.GridSlice(log_density, self.spacing)
