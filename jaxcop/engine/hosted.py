"""A target for methods that run on the host. Only its density, and that density's gradient, are compiled.

The target is padded to a standard size and is an argument of those programs, so they serve every
target of its form: other data, other priors, other covariates.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxcop.core import stages
from jaxcop.core.density import EVALUATE_AT_ONCE, Density, Geometry, Gradients, Likelihood
from jaxcop.engine.program import compiled, is_little_work, place

# Terms at once, where each can be computed alone and where they all must be.
_OBSERVATIONS_AT_ONCE, _INSEPARABLE_AT_ONCE = 64, 2048
# Terms times points: those that are held, and those whose reduction makes several copies of them.
_HELD_AT_ONCE, _REDUCED_AT_ONCE = 2**24 + 2**20, 2**20
# Points for a quantity are this many at once if they are few, and otherwise `EVALUATE_AT_ONCE`.
_FEW_POINTS = 32
_GRADIENTS_OF_A_SEARCH = 1000


class Hosted(Density):
    """The same target, with NumPy arrays in and out.

    Args:
        target: A tree of NumPy arrays.
        work: The size of its data.
        gradients: About how many will be asked of it. If that is little work, it is compiled quickly, not well.
    """

    def __init__(
        self, target: Any, work: int, precision: str = "float64", device: Any = None, gradients: int = 0
    ) -> None:
        self._target, self.wide, self._work = target, target.wide, work
        self._is_small = is_little_work(max(gradients, _GRADIENTS_OF_A_SEARCH) * work)
        self._placement = {"precision": precision, "device": device}
        padded, self._places = target.padded(tightly=False)
        self._padded, self._padded_size = place(padded, precision, device), padded.size
        self._calls: dict[Any, Callable[..., Any]] = {}

    @cached_property
    def starts(self) -> np.ndarray:
        return self._target.starts

    @cached_property
    def geometry(self) -> Geometry:
        return self._target.geometry

    @property
    def rounding(self) -> float:
        return float(np.finfo(self._placement["precision"]).eps)

    def magnitude(self, z: np.ndarray) -> np.ndarray:
        return self._target.magnitude(z)

    def log_density(self, z: Array) -> Array:
        return self._target.log_density(z)

    def point(self, z: Array) -> Array:
        return self._target.point(z)

    def evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_density, points = self._call(_evaluate, False, self._widened(z))
        return log_density, points[self._places]

    def gradients(self, z: np.ndarray) -> Gradients:
        value, gradient, point = self._call(_gradients, self._is_small, self._widened(z.T).T)
        return Gradients(value, gradient[:, self._places], point[:, self._places])

    def run(self, function: Callable[..., Any], settings: tuple[Any, ...], *arguments: Any) -> Any:
        return compiled(function, *settings)(self._target.padded(tightly=True)[0], *arguments, **self._placement)

    def first_step(self) -> Self | None:
        margins = self._target.first_step()
        return None if margins is None else type(self)(margins, self._work, **self._placement)

    def given(self, leading: np.ndarray) -> Self:
        return type(self)(self._target.given(leading), self._work, **self._placement)

    def _widened(self, columns: np.ndarray) -> np.ndarray:
        padded = np.zeros((self._padded_size, *columns.shape[1:]))
        padded[self._places] = columns
        return padded

    def _call(self, function: Callable[..., Any], quickly: bool, *arguments: Any, static: tuple[int, ...] = ()) -> Any:
        key = function, static, quickly, np.shape(arguments[0])
        if key not in self._calls:
            self._calls[key] = compiled(function, *static, quickly=quickly).bound(self._padded, **self._placement)
        return jax.tree.map(lambda x: np.asarray(x, float), self._calls[key](*arguments))


class HostedLikelihood(Hosted, Likelihood):
    """The same likelihood, with NumPy arrays in and out."""

    @property
    def observations(self) -> int:
        return self._target.observations

    @property
    def weights(self) -> Any:
        return self._target.weights

    def reweighted(self, weights: np.ndarray) -> Self:
        return type(self)(self._target.reweighted(weights), self._work, **self._placement)

    @property
    def quantity_count(self) -> int:
        return self._target.quantity_count

    def log_likelihoods(self, points: np.ndarray, first: int, count: int) -> np.ndarray:
        return self._over_points(_log_likelihoods, points, first, static=(self._at_once(points),))[:count]

    def quantities(self, points: np.ndarray) -> np.ndarray:
        return self._over_points(_quantities, points)[: self.quantity_count]

    def by_observation(self, reduce: Callable[[np.ndarray], Any], points: np.ndarray) -> Any:
        at_once = self._at_once(points)
        parts: list[Any] = []
        for first in stages.counted(range(0, self.observations, at_once)):
            terms = self.log_likelihoods(points, first, min(at_once, self.observations - first))
            parts += map(reduce, np.array_split(terms, min(math.ceil(terms.size / _REDUCED_AT_ONCE), len(terms))))
        return jax.tree.map(lambda *x: np.concatenate(x), *parts)

    def quantity_gradients(self, z: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self._call(_quantity_gradients, self._is_small, self._widened(z.T).T, numbers)
        return value, gradient[:, self._places]

    def _at_once(self, points: np.ndarray) -> int:
        """How many observations' terms to hold at once, for all the points."""
        usual = _OBSERVATIONS_AT_ONCE if self._padded.is_separable else _INSEPARABLE_AT_ONCE
        fitting = 1 << max((_HELD_AT_ONCE // points.shape[1]).bit_length() - 1, 0)
        return min(usual, fitting, self._padded.observations)

    def _over_points(
        self, function: Callable[..., Any], points: np.ndarray, *more: Any, static: tuple[int, ...] = ()
    ) -> np.ndarray:
        """Call a program on any number of points. One that repeats the last, as in a Metropolis chain, is skipped."""
        is_new = np.append(True, (points[:, 1:] != points[:, :-1]).any(0))
        is_few = points.shape[1] <= 8 * _FEW_POINTS
        count, at_once = int(is_new.sum()), _FEW_POINTS if is_few else EVALUATE_AT_ONCE
        calls = math.ceil(count / at_once)
        distinct = self._widened(np.pad(points[:, is_new], ((0, 0), (0, calls * at_once - count)), mode="edge"))
        parts = [
            self._call(function, is_few and self._is_small, x, *more, static=static) for x in np.hsplit(distinct, calls)
        ]
        return np.hstack(parts)[:, is_new.cumsum() - 1]


def _evaluate(target: Density, z: Array) -> Any:
    return target.evaluate(z)


def _gradients(target: Density, z: Array) -> Any:
    return target.gradients(z)


def _log_likelihoods(count: int, target: Likelihood, points: Array, first: Array) -> Any:
    return target.log_likelihoods(points, first, count)


def _quantities(target: Likelihood, points: Array) -> Any:
    return target.quantities(points)


def _quantity_gradients(target: Likelihood, z: Array, numbers: Array) -> Any:
    return target.quantity_gradients(z, numbers)
