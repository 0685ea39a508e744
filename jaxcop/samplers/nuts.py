"""The No-U-Turn sampler (Hoffman and Gelman, 2014), through BlackJAX, which is imported only when it is used."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core import random
from jaxcop.core.density import Density
from jaxcop.core.drivers import Count, Tensor
from jaxcop.core.stages import stage
from jaxcop.errors import InputError, check_count, check_number
from jaxcop.samplers.base import MANY_CHAINS, Chains, Sampler, over_chains, scattered_start, until_mixed

# Below this, momentum moves the energy too little to explore it (Betancourt, 2016), as in a funnel.
_LEAST_BFMI = 0.3
# A warm-up has too few draws to estimate more parameters' covariance better than the mode's curvature does.
_MOST_FOR_DENSE = 20


class Tuned(NamedTuple):
    """A chain after its warm-up."""

    state: Any
    step_size: Array
    inverse_mass_matrix: Array
    evaluations: Array


@dataclass(frozen=True)
class Walker:
    """NUTS, in coordinates that `to_z` maps linearly to the density's own."""

    density: Density
    to_z: Callable[[Array], Array] = jnp.asarray

    def log_density(self, position: Array) -> Array:
        return self.density.log_density(self.to_z(position))

    def warm_up(self, key: Array, start: Array, steps: int, acceptance: float, is_dense: bool) -> Tuned:
        import blackjax

        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            self.log_density,
            is_mass_matrix_diagonal=not is_dense,
            target_acceptance_rate=acceptance,
            adaptation_info_fn=lambda _state, info, _adaptation: info.num_integration_steps,
        )
        with jax.named_scope("warm_up"):
            (state, tuned), counts = adaptation.run(key, start, steps)
        evaluations = counts.sum(dtype=start.dtype)
        return Tuned(state, tuned["step_size"], tuned["inverse_mass_matrix"], evaluations)

    def draw(self, key: Array, tuned: Tuned, count: int, thin: Count) -> tuple[Tuned, Chains]:
        """One chain of `count` draws, of shape (parameters, draws)."""
        import blackjax

        kernel = blackjax.nuts(self.log_density, tuned.step_size, tuned.inverse_mass_matrix)

        def step(number: Array, carry: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
            state, energy, totals, key = carry
            state, info = kernel.step(random.fold(key, number), state)
            jump = jnp.nan_to_num(info.energy - energy) ** 2
            counts = [info.acceptance_rate, info.num_integration_steps, info.is_divergent, jump]
            return state, info.energy, totals + jnp.array(counts, totals.dtype), key

        def keep(carry: tuple[Any, Array, Array], key: Array) -> tuple[tuple[Any, Array, Array], tuple[Array, Array]]:
            state, energy, totals, _ = lax.fori_loop(0, thin, step, (*carry, key))
            return (state, energy, totals), (state.position, energy)

        with jax.named_scope("nuts"):
            first = tuned.state, jnp.zeros(()) + jnp.nan, jnp.zeros(4)
            (state, _, totals), (positions, energies) = lax.scan(keep, first, random.split(key, count))
        steps = jnp.zeros(()) + count * thin
        report = jax.vmap(lambda y: self.density.point(self.to_z(y)), 0, 1)
        draws = jnp.where(jnp.isfinite(state.logdensity), report(positions), jnp.nan)
        acceptance = jnp.full(draws.shape[0], totals[0] / steps)
        explores = totals[3] / steps >= _LEAST_BFMI * energies.var() * (count >= 100)
        chain = Chains(draws, acceptance, steps, totals[1], explores, divergences=totals[2] / steps)
        return tuned._replace(state=state), chain


@dataclass(frozen=True)
class NUTS(Sampler):
    """BlackJAX's NUTS with window adaptation: `warmup` steps, then `draws` kept, in each chain."""

    name: ClassVar[str] = "nuts"
    draws: int = 1000
    warmup: int = 500
    target_acceptance: float = 0.8

    def __post_init__(self) -> None:
        object.__setattr__(self, "draws", check_count("draws", self.draws, 4))
        object.__setattr__(self, "warmup", check_count("warmup", self.warmup))
        if not 0 < check_number("target_acceptance", self.target_acceptance) < 1:
            raise InputError(f"target_acceptance must lie in (0, 1), not {self.target_acceptance}.")

    @property
    def effort(self) -> float:
        return 25 * (self.draws + self.warmup)

    def kept(self, chains: int) -> int:
        return self.draws

    def sample(self, key: Tensor, density: Density, chains: int) -> Chains:
        with stage("sampling"):
            return density.run(NUTS._sample, (self, chains), key)

    def _sample(self, chains: int, density: Density, key: Array) -> Chains:
        walker = Walker(density)

        def run_chain(key: Array, start_key: Array) -> Chains:
            warm_key, main_key = random.split(key)
            start = scattered_start(start_key, density.log_density, density.starts[-1])
            tuned = walker.warm_up(warm_key, start, self.warmup, self.target_acceptance, False)
            chain = walker.draw(main_key, tuned, self.draws, 1)[1]
            evaluations = chain.evaluations + tuned.evaluations
            return chain._replace(sweeps=chain.sweeps + self.warmup, evaluations=evaluations)

        return over_chains(run_chain, random.as_key(key), chains, in_turn=not density.wide)


def from_mode(chains: int, kept: int, ess: float, density: Density, key: Array, mode: Array, root: Array) -> Chains:
    """NUTS in the coordinates `y` of `mode + root @ y`, until every parameter has `ess` effective draws."""
    warm_key, main_key = random.split(random.as_key(key))
    walker, size = Walker(density, lambda y: mode + jnp.dot(root, y, precision="highest")), density.size
    # With few parameters it is an awkward shape that defeats an independence sampler, and that needs small steps.
    settings = (1000, 0.95, True) if size <= _MOST_FOR_DENSE else (300, 0.85, False)
    at_once = chains if density.wide or chains >= MANY_CHAINS else None
    warm_keys = random.split(warm_key, chains)
    tuned = lax.map(lambda key: walker.warm_up(key, jnp.zeros(size), *settings), warm_keys, batch_size=at_once)

    def run(key: Tensor, tuned: Tuned, thin: Tensor) -> tuple[Tuned, Chains]:
        given = random.split(key, chains), tuned
        tuned, each = lax.map(lambda x: walker.draw(x[0], x[1], kept, thin), given, batch_size=at_once)
        return tuned, each.pooled()

    blank = Chains(
        jnp.zeros((density.point_size, chains, kept)),
        jnp.zeros(density.point_size),
        jnp.zeros(()),
        tuned.evaluations.sum(),
    )
    return until_mixed(run, main_key, density, tuned, blank, ess, max_thin=32)
