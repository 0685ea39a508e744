"""Hamiltonian Monte Carlo (Duane, Kennedy, Pendleton and Roweth, 1987; Neal, 2011)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop.core import random
from jaxcop.core.drivers import Count, Scalar, Tensor
from jaxcop.core.numerics import as_float
from jaxcop.core.random import Shape
from jaxcop.errors import InputError, check_count, check_number, check_positive
from jaxcop.kernels.base import Kernel

#: A trajectory whose energy rises by more than this has diverged, as in Stan and BlackJAX.
DIVERGENT = 1000.0


class HMCState(NamedTuple):
    """Where a chain is, and the log-density and its gradient there."""

    position: Tensor
    logdensity: Tensor
    gradient: Tensor


class HMCInfo(NamedTuple):
    """`acceptance_rate` is the chance that the step had of moving, and `energy` the Hamiltonian where it ended."""

    is_accepted: Array
    evaluations: Array
    is_divergent: Array
    acceptance_rate: Array
    energy: Array


@dataclass(frozen=True)
class HMC(Kernel):
    """Hamiltonian Monte Carlo with a fixed number of leapfrog steps, so that chains under `vmap` never wait.

    A leapfrog step of size `e` is `p += e / 2 * scale' gradient; x += e * scale p; p += e / 2 * scale' gradient`,
    from a standard normal `p`. The end is accepted with the chance `min(1, exp(-rise in energy))`.

    Args:
        scale: The posterior's spread: a number, a standard deviation for each coordinate, or a matrix `L` for
            the covariance `L @ L.T`, which is the inverse mass matrix.
        jitter: Each trajectory's step is uniform from `(1 - jitter) * step_size` to `step_size`. Without that,
            a trajectory may keep coming back to where it began.

    Example:
        >>> kernel = HMC(lambda x: -x @ x / 2, step_size=0.5, steps=4)
        >>> state, info = kernel.step(jax.random.key(0), kernel.init(jnp.zeros(3)))
        >>> int(info.evaluations)
        4
    """

    step_size: Scalar = 0.1
    steps: Count = 10
    scale: Scalar = 1.0
    jitter: float = 0.5

    def __post_init__(self) -> None:
        if not isinstance(self.step_size, Array):
            check_positive("step_size", self.step_size)
        if not isinstance(self.steps, Array):
            check_count("steps", self.steps)
        if not (isinstance(self.jitter, Array) or 0 <= check_number("jitter", self.jitter) < 1):
            raise InputError(f"jitter must lie in [0, 1), not {self.jitter}.")

    def init(self, position: ArrayLike) -> HMCState:  # type: ignore[override]
        position = as_float(position)
        return HMCState(position, *jax.value_and_grad(self.logdensity_fn)(position))

    def noise(self, key: Array, steps: Shape, shape: Shape = ()) -> tuple[Tensor, Tensor]:
        words = random.bits(key, (*steps, math.prod(shape) + 2))
        return random.to_normal(words[..., 2:]).reshape(steps + shape), random.to_uniform(words[..., :2])

    def move(self, noise: tuple[Tensor, Tensor], state: HMCState) -> tuple[HMCState, HMCInfo]:  # type: ignore[override]
        momentum, (test, shortening) = noise
        step, scale = self.step_size * (1 - self.jitter * shortening), as_float(self.scale)
        times = partial(jnp.matmul, precision="highest") if scale.ndim == 2 else jnp.multiply

        def leap(_: Array, before: tuple[HMCState, Array]) -> tuple[HMCState, Array]:
            """Two half kicks that meet are one, so the momentum is kept half a step ahead."""
            new = self.init(before[0].position + step * times(scale, before[1]))
            return new, before[1] + step * times(new.gradient, scale)

        trial, ahead = lax.fori_loop(0, self.steps, leap, (state, momentum + step / 2 * times(state.gradient, scale)))
        last = ahead - step / 2 * times(trial.gradient, scale)
        before, after = jnp.sum(momentum**2) / 2 - state.logdensity, jnp.sum(last**2) / 2 - trial.logdensity
        rise = jnp.where(jnp.isfinite(after), after - before, jnp.inf)
        is_accepted = jnp.log(test) < -rise
        chance, energy = jnp.exp(-jnp.maximum(rise, 0.0)), jnp.where(is_accepted, after, before)
        info = HMCInfo(is_accepted, jnp.asarray(self.steps), rise > DIVERGENT, chance, energy)
        return jax.tree.map(partial(jnp.where, is_accepted), trial, state), info
