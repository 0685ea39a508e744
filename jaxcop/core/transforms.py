"""Maps from the whole line, on which samplers move, onto the values that a parameter can take."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import cast

import jax
from jax import Array
from jax.scipy.special import erfc

from jaxcop.core.drivers import Tensor, driver_of, static
from jaxcop.core.parameters import Range


class Transform(ABC):
    """A one-to-one map. It is a tree, so its numbers are a program's arguments."""

    @abstractmethod
    def unlink(self, z: Array) -> tuple[Array, Array]:
        """The value at `z`, and the log of its derivative, less a constant."""

    @abstractmethod
    def link(self, x: Tensor) -> Tensor:
        """The inverse of `unlink`."""

    def covers(self, allowed: Range) -> bool:
        """Whether it is the range's own link, onto the whole of an unbounded range."""
        return False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unbounded(Transform):
    """Onto the whole line by the identity, or onto a half of it by the exponential."""

    line: Range = static()

    def unlink(self, z: Array) -> tuple[Array, Array]:
        return cast(tuple[Array, Array], (self.line.unlink(z), self.line.log_slope(z)))

    def link(self, x: Tensor) -> Tensor:
        return self.line.link(x)

    def covers(self, allowed: Range) -> bool:
        return (self.line.lower, self.line.upper) == (allowed.lower, allowed.upper)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Probit(Transform):
    """Onto a bounded range, by the normal distribution function.

    A density that reaches a bound has an exponential tail under the logit, but a normal one under the
    probit, which proposals and NUTS both cover far better.
    """

    lower: float
    upper: float

    def unlink(self, z: Array) -> tuple[Array, Array]:
        return self.lower + (self.upper - self.lower) * erfc(-z * 0.5**0.5) / 2, -(z**2) / 2

    def link(self, x: Tensor) -> Tensor:
        share = (x - self.lower) / (self.upper - self.lower)
        return driver_of(share).special.ndtri(share)


def onto(*ranges: Range) -> Transform:
    """The transform onto what some ranges have in common, such as a parameter's and its prior's."""
    both = Range(float(max(x.lower for x in ranges)), float(min(x.upper for x in ranges)))
    return Probit(both.lower, both.upper) if both.is_bounded else Unbounded(both)
