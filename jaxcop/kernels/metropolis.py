"""Metropolis-Hastings kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.core import random
from jaxcop.core.drivers import Scalar, Tensor, barrier
from jaxcop.core.random import Shape
from jaxcop.kernels.base import Info, Kernel, LogDensity, State

# The last stream of a key, which no proposal reaches.
_TEST_STREAM = jnp.iinfo(jnp.int32).max


def _log_uniform(key: Array, shape: Shape) -> Array:
    return jnp.log(random.uniform(key, shape, _TEST_STREAM))


def accept_or_stay(log_uniform: Array, state: State, trial: State, log_correction: Scalar = 0.0) -> tuple[State, Info]:
    """The Metropolis-Hastings test. `log_correction` is log q(state | trial) / q(trial | state)."""
    # NaN compares false, so an invalid trial is rejected.
    trial = trial._replace(logdensity=barrier(trial.logdensity))
    is_accepted = log_uniform < trial.logdensity - state.logdensity + barrier(log_correction)
    # XLA would otherwise work out each step of a sweep again within every later one.
    new = barrier(jax.tree.map(partial(jnp.where, is_accepted), trial, state))
    return new, Info(is_accepted, jnp.ones((), int))


@dataclass(frozen=True)
class RandomWalk(Kernel):
    """Random-walk Metropolis with normal steps of standard deviation `sd`, which may be one for each coordinate."""

    sd: Scalar = 1.0

    def noise(self, key: Array, steps: Shape, shape: Shape = ()) -> tuple[Tensor, Tensor]:
        return random.normal(key, steps + shape), _log_uniform(key, steps)

    def move(self, noise: tuple[Array, Array], state: State) -> tuple[State, Info]:
        normal, log_uniform = noise
        return accept_or_stay(log_uniform, state, self.init(state.position + self.sd * normal))


@dataclass(frozen=True)
class Independence(Kernel):
    """A kernel for independence Metropolis, whose candidates do not depend on where the chain is.

    `draw(key, shape)` gives random candidates, in an array whose shape ends in a position's, and
    `proposal_logdensity_fn` gives a candidate's log-density under that law. The optional `place` transforms a draw just
    before it is used, as when a standard Gamma draw is divided by a rate that changes.
    """

    draw: Callable[[Array, Shape], Array]
    proposal_logdensity_fn: LogDensity
    place: Callable[[Array], Array] = jnp.asarray

    def noise(self, key: Array, steps: Shape, shape: Shape = ()) -> tuple[Tensor, Tensor]:
        # A user's `draw` may use the key's first words, which the test's stream is far from.
        return self.draw(key, steps + shape), _log_uniform(key, steps)

    def move(self, noise: tuple[Array, Array], state: State) -> tuple[State, Info]:
        draw, log_uniform = noise
        trial = self.init(self.place(draw))
        score = self.proposal_logdensity_fn
        return accept_or_stay(log_uniform, state, trial, jnp.sum(score(state.position) - score(trial.position)))


@dataclass(frozen=True)
class NeighbouringCells(Kernel):
    """Cut a range into equal cells, and propose uniformly from the current cell and its neighbours.

    An edge cell reaches two cells and any other three, so the proposal ratio is 2/3 on leaving
    an edge cell and 3/2 on entering one.
    """

    lower: float
    upper: float
    cells: int = 20

    def noise(self, key: Array, steps: Shape, shape: Shape = ()) -> tuple[Tensor, Tensor]:
        return random.uniform(key, steps), _log_uniform(key, steps)

    def move(self, noise: tuple[Array, Array], state: State) -> tuple[State, Info]:
        uniform, log_uniform = noise
        first, reach = self._reachable(state.position)
        trial = self.init(self.lower + self._width * (first + reach * uniform))
        reach_back = self._reachable(trial.position)[1]
        return accept_or_stay(log_uniform, state, trial, jnp.log(reach / reach_back))

    @property
    def _width(self) -> float:
        return (self.upper - self.lower) / self.cells

    def _reachable(self, position: Array) -> tuple[Array, Array]:
        """The first cell that can be proposed from `position`, and how many can."""
        cell = jnp.clip(jnp.floor((position - self.lower) / self._width), 0, self.cells - 1)
        first = jnp.maximum(cell - 1, 0)
        return first, jnp.minimum(cell + 2, self.cells) - first
