"""A density for methods that run on the host. Only its value and its gradient are compiled.

The density is padded to a standard size and is an argument of those programs, so they serve every
density of its form: other data, other priors, other covariates.
"""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcop.core import stages
from jaxcop.core.density import EVALUATE_AT_ONCE, Density, Geometry, Gradients, Likelihood
from jaxcop.core.drivers import Count, Tensor
from jaxcop.engine.program import compiled, is_little_work, place

# Terms at once, where each can be computed alone.
_OBSERVATIONS_AT_ONCE = 64
# Terms times points: those that are held, and those whose reduction makes several copies of them.
_HELD_AT_ONCE, _REDUCED_AT_ONCE = 2**24 + 2**20, 2**20
# Points for a quantity are this many at once if they are few, and otherwise `EVALUATE_AT_ONCE`.
_FEW_POINTS = 32
_GRADIENTS_OF_A_SEARCH = 1000
Result = TypeVar("Result")


class Hosted(Density):
    """The same density, with NumPy arrays in and out.

    Args:
        density: A tree of NumPy arrays.
        work: The size of its data.
        gradients: About how many will be asked of it, if not as many as a search from several starts takes. If that
            is little work, it is compiled quickly, not well.
    """

    prefers_values = False

    def __init__(
        self, density: Density, work: int, precision: str = "float64", device: Any = None, gradients: int = 0
    ) -> None:
        self._density, self.wide, self._work = density, density.wide, work
        self._gradients, self._is_small = gradients, is_little_work((gradients or _GRADIENTS_OF_A_SEARCH) * work)
        self._placement = {"precision": precision, "device": device}
        padded, self._places = density.padded(tightly=False)
        self._padded, self._padded_size = place(padded, precision, device), padded.size
        # Where a point's entries lie in the padded one. A density whose points are longer is not padded.
        self._entries = self._places if density.point_size == density.size else slice(None)
        self._calls: dict[Hashable, Callable[..., Any]] = {}

    @cached_property
    def starts(self) -> Tensor:
        return self._density.starts

    @cached_property
    def geometry(self) -> Geometry:
        return self._density.geometry

    @property
    def rounding(self) -> float:
        return float(np.finfo(self._placement["precision"]).eps)

    def magnitude(self, z: Tensor) -> Tensor:
        return self._density.magnitude(z)

    def log_density(self, z: Array) -> Array:
        return self._density.log_density(z)

    def point(self, z: Array) -> Array:
        return self._density.point(z)

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        log_density, points = self._call(_evaluate, False, self._widened(z))
        return log_density, points[self._entries]

    def gradients(self, z: Tensor) -> Gradients:
        value, gradient, point = self._call(_gradients, self._is_small, self._widened(z.T).T)
        return Gradients(value, gradient[:, self._places], point[:, self._entries])

    def run(self, function: Callable[..., Result], settings: tuple[Hashable, ...], *arguments: object) -> Result:
        key = function, settings, *map(np.shape, jax.tree.leaves(arguments))
        if key not in self._calls:
            tight = self._density.padded(tightly=True)[0]
            self._calls[key] = compiled(function, *settings).bound(tight, **self._placement)
        return self._calls[key](*arguments)

    def first_step(self) -> Self | None:
        margins = self._density.first_step()
        return (
            None if margins is None else type(self)(margins, self._work, gradients=self._gradients, **self._placement)
        )

    def given(self, leading: Tensor) -> Self:
        return type(self)(self._density.given(leading), self._work, **self._placement)

    def _widened(self, columns: Tensor) -> np.ndarray:
        padded = np.zeros((self._padded_size, *columns.shape[1:]))
        padded[self._places] = columns
        return padded

    def _call(
        self, function: Callable[..., Result], quickly: bool, first: Tensor, *more: object, static: tuple[int, ...] = ()
    ) -> Result:
        key = function, static, quickly, np.shape(first)
        if key not in self._calls:
            self._calls[key] = compiled(function, *static, quickly=quickly).bound(self._padded, **self._placement)
        return jax.tree.map(lambda x: np.asarray(x, float), self._calls[key](first, *more))


class HostedLikelihood(Hosted, Likelihood):
    """The same likelihood, with NumPy arrays in and out."""

    _density: Likelihood
    _padded: Likelihood

    @property
    def observations(self) -> int:
        return self._density.observations

    @property
    def weights(self) -> Tensor | None:
        return self._density.weights

    def reweighted(self, weights: Tensor) -> Self:
        return type(self)(self._density.reweighted(weights), self._work, **self._placement)

    @property
    def quantity_count(self) -> int:
        return self._density.quantity_count

    def log_likelihoods(self, points: Tensor, first: Count, count: int) -> np.ndarray:
        return self._over_points(_log_likelihoods, points, first, static=(self._at_once(points),))[:count]

    def quantities(self, points: Tensor) -> np.ndarray:
        return self._over_points(_quantities, points)[: self.quantity_count]

    def by_observation(self, reduce: Callable[[Tensor], Result], points: Tensor) -> Result:
        at_once = self._at_once(points)
        parts: list[Any] = []
        for first in stages.counted(range(0, self.observations, at_once)):
            terms = self.log_likelihoods(points, first, min(at_once, self.observations - first))
            parts += map(reduce, np.array_split(terms, min(math.ceil(terms.size / _REDUCED_AT_ONCE), len(terms))))
        return jax.tree.map(lambda *x: np.concatenate(x), *parts)

    def quantity_gradients(self, z: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._call(_quantity_gradients, self._is_small, self._widened(z.T).T, numbers)
        return value, gradient[:, self._places]

    def _at_once(self, points: Tensor) -> int:
        """How many observations' terms to hold at once, for all the points."""
        called = _FEW_POINTS if points.shape[1] <= 8 * _FEW_POINTS else EVALUATE_AT_ONCE
        fitting = 1 << max((_HELD_AT_ONCE // max(points.shape[1], called)).bit_length() - 1, 0)
        # Where every call computes all the terms, it keeps as many as it can.
        return min(_OBSERVATIONS_AT_ONCE if self._padded.is_separable else fitting, fitting, self._padded.observations)

    def _over_points(
        self, function: Callable[..., Tensor], points: Tensor, *more: object, static: tuple[int, ...] = ()
    ) -> np.ndarray:
        """Call a program on any number of points. One that repeats the last, as in a Metropolis chain, is skipped."""
        is_new = np.append(True, (points[:, 1:] != points[:, :-1]).any(0))
        is_few = points.shape[1] <= 8 * _FEW_POINTS
        count, at_once = int(is_new.sum()), _FEW_POINTS if is_few else EVALUATE_AT_ONCE
        calls = math.ceil(count / at_once)
        distinct = np.pad(points[:, is_new], ((0, 0), (0, calls * at_once - count)), mode="edge")
        distinct = self._widened(distinct) if self.point_size == self.size else distinct
        parts = [
            self._call(function, is_few and self._is_small, x, *more, static=static) for x in np.hsplit(distinct, calls)
        ]
        return np.hstack(parts)[:, is_new.cumsum() - 1]


def _evaluate(density: Density, z: Array) -> tuple[Tensor, Tensor]:
    return density.evaluate(z)


def _gradients(density: Density, z: Array) -> Gradients:
    return density.gradients(z)


def _log_likelihoods(count: int, density: Likelihood, points: Array, first: Array) -> Tensor:
    return density.log_likelihoods(points, first, count)


def _quantities(density: Likelihood, points: Array) -> Tensor:
    return density.quantities(points)


def _quantity_gradients(density: Likelihood, z: Array, numbers: Array) -> tuple[Tensor, Tensor]:
    return density.quantity_gradients(z, numbers)
