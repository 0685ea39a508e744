"""The convention that all kernels follow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxcop.core import random
from jaxcop.core.numerics import as_float
from jaxcop.core.random import Shape
from jaxcop.errors import InputError

LogDensity = Callable[[Array], Array]


class State(NamedTuple):
    """A chain's state between two steps of a kernel: its `position`, and the `logdensity` there."""

    position: Array
    logdensity: Array


class Info(NamedTuple):
    """What a kernel's step reports: `is_accepted`, whether the chain moved, and its `evaluations` of the density."""

    is_accepted: Array
    evaluations: Array


@dataclass(frozen=True)
class Kernel:
    """BlackJAX's `init` and `step`, with the step in two halves.

    `noise` makes the random numbers of many steps at once, which is far cheaper than making them
    inside a loop, and `move` spends those of one step. A subclass defines those two, or else `step` alone.
    """

    logdensity_fn: LogDensity

    def init(self, position: ArrayLike) -> State:
        """The state of a chain that starts at `position`, with the log-density there."""
        position = as_float(position)
        return State(position, self.logdensity_fn(position))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """One step. It leaves the density's distribution unchanged."""
        if type(self).move is Kernel.move:
            raise InputError(f"{type(self).__name__} needs a step(key, state), or else noise and move.")
        return self.move(self.noise(random.as_key(key), (), state.position.shape), state)

    def noise(self, key: Array, steps: Shape, shape: Shape = ()) -> Any:
        """Random numbers for a position of that `shape`, as a pytree whose leading axes are `steps`."""
        return jax.random.split(key, steps) if steps else key

    def move(self, noise: Any, state: State) -> tuple[State, Info]:
        """One step, as a function of its random numbers."""
        return self.step(noise, state)
