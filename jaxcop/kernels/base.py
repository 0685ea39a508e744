"""The convention that all kernels follow."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from jaxcop.core.numerics import as_float
from jaxcop.core.random import Shape

LogDensity = Callable[[Array], Array]


class State(NamedTuple):
    position: Array
    logdensity: Array


class Info(NamedTuple):
    is_accepted: Array
    evaluations: Array


@dataclass(frozen=True)
class Kernel(ABC):
    """BlackJAX's `init` and `step`, with the step in two halves.

    `noise` makes the random numbers of many steps at once, which is far cheaper than making them
    inside a loop, and `move` spends those of one step.
    """

    logdensity_fn: LogDensity

    def init(self, position: Any) -> State:
        position = as_float(position)
        return State(position, self.logdensity_fn(position))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        return self.move(self.noise(key, ()), state)

    @abstractmethod
    def noise(self, key: Array, shape: Shape) -> Any:
        """Random numbers for `shape` steps, as a pytree with those leading axes."""

    @abstractmethod
    def move(self, noise: Any, state: State) -> tuple[State, Info]:
        """One step, as a function of its random numbers."""
