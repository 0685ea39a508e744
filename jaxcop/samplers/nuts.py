"""The No-U-Turn sampler (Hoffman and Gelman, 2014), through BlackJAX, which is imported only when it is used."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core import random
from jaxcop.core.density import Density
from jaxcop.core.drivers import Tensor
from jaxcop.core.method import LATER
from jaxcop.core.stages import stage
from jaxcop.errors import InputError, check_count, check_number
from jaxcop.kernels.hamiltonian import HMCState
from jaxcop.samplers.base import Sampler
from jaxcop.samplers.chains import Chains, explores_energy, stats_of
from jaxcop.samplers.lockstep import Stats
from jaxcop.samplers.starts import over_chains, scattered_start
from jaxcop.samplers.whitening import Whitening


@dataclass(frozen=True)
class NUTS(Sampler):
    """BlackJAX's NUTS with window adaptation: `warmup` steps, then `draws` kept, in each chain.

    With `whiten`, it moves in coordinates that are centred at the mode and scaled by the curvature there, as
    `FromKernel` does, so that a race between them is fair.
    """

    name: ClassVar[str] = "nuts"
    draws: int = 1000
    warmup: int = 500
    target_acceptance: float = 0.8
    whiten: bool = field(default=True, metadata=LATER)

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

    def checked(self, density: Density, result: Chains) -> Chains:
        return result if self.whiten else super().checked(density, result)

    def sample(self, key: Tensor, density: Density, chains: int) -> Chains:
        whitening = Whitening.of(density) if self.whiten else Whitening.plain(density)
        with stage("sampling"):
            return density.run(NUTS._sample, (self, chains), key, whitening).whitened_by(whitening)

    def _sample(self, chains: int, density: Density, key: Array, whitening: Whitening) -> Chains:
        import blackjax

        def log_density(y: Array) -> Array:
            return density.log_density(jnp.asarray(whitening.to_z(y)))

        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            log_density,
            target_acceptance_rate=self.target_acceptance,
            adaptation_info_fn=lambda _state, info, _adaptation: info.num_integration_steps,
        )

        def run_chain(key: Array, start_key: Array) -> Chains:
            warm_key, main_key = random.split(key)
            start = scattered_start(start_key, log_density, jnp.zeros(density.size), whitening.reach)
            with jax.named_scope("warm_up"):
                (state, tuned), counts = adaptation.run(warm_key, start, self.warmup)
            kernel = blackjax.nuts(log_density, tuned["step_size"], tuned["inverse_mass_matrix"])

            def step(state: Any, key: Array) -> tuple[Any, tuple[Array, Stats]]:
                state, info = kernel.step(key, state)
                return state, (state.position, stats_of(state, info) | {"step_size": tuned["step_size"]})

            with jax.named_scope("nuts"):
                state, rows = lax.scan(step, state, random.split(main_key, self.draws))
            positions, stats = rows
            points = jax.vmap(lambda y: density.point(jnp.asarray(whitening.to_z(y))), 0, 1)(positions)
            return Chains(
                jnp.where(jnp.isfinite(state.logdensity), points, jnp.nan),
                jnp.full(len(points), stats["acceptance_rate"].mean()),
                float(self.warmup + self.draws),
                counts.sum(dtype=start.dtype) + stats["n_steps"].sum(dtype=start.dtype),
                explores_energy((jnp.diff(stats["energy"]) ** 2).mean(), stats["energy"]),
                divergences=stats["diverging"].mean(dtype=start.dtype),
                stats=stats,
            )

        return over_chains(run_chain, random.as_key(key), chains, in_turn=not density.wide)


def by_nuts(
    density: Density, key: Array, state: HMCState, root: Tensor, step: Tensor, steps: Tensor
) -> tuple[HMCState, Stats]:
    """A `lockstep.Move` in which each chain chooses its own number of steps."""
    import blackjax

    times = jnp.matmul if root.ndim == 2 else jnp.multiply

    def move(key: Array, old: HMCState) -> tuple[HMCState, dict[str, Tensor]]:
        kernel = blackjax.nuts(
            lambda y: density.log_density(times(root, y) + old.position), step, jnp.ones(density.size)
        )
        origin = blackjax.mcmc.hmc.HMCState(0 * old.position, old.logdensity, times(old.gradient, root))
        new, info = kernel.step(key, origin)
        position = old.position + times(root, new.position)
        stats = {name: x for name, x in stats_of(new, info).items() if name not in ("lp", "tree_depth")}
        stats["n_steps"] += 1
        return HMCState(position, *jax.value_and_grad(density.log_density)(position)), stats

    keys = random.split(key, len(state.position))
    return jax.vmap(move)(keys, state) if density.wide else lax.map(lambda x: move(*x), (keys, state))
