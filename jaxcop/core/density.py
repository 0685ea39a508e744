"""What a method sees of a model and its data: a density to maximise or to sample.

It has two scales. Methods move in its *coordinates* `z`, which are unconstrained but for a
maximum likelihood search's `box`. Results are *points*: vectors of the parameters as they are
reported, except that those marked `is_logged` are held as their logs, since they can overflow.

A method takes its driver from `density.starts`. A density that is built inside a traced function
computes directly; `engine.hosted.Hosted` is the same density for a method that runs in NumPy.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.conditionals import Conditionals
from jaxcop.core.drivers import Count, SameTensor, Tensor, barrier, namespace
from jaxcop.core.parameters import Range

# Every call of `evaluate`, and of `gradients`, has the same size. A fit then needs one program for
# each, and within a study's program XLA compiles the repeated kernels once.
#: The positions in a call of `evaluate`. Four calls hold `auto`'s usual chain with its burn-in.
EVALUATE_AT_ONCE = 1040
#: The positions in a call of `gradients`.
GRADIENTS_AT_ONCE = 8
_CACHED_NUMBERS, _WIDE_NUMBERS = 40_000, 120_000
# How near a maximum likelihood search may come to a finite end that is not part of the range.
_MARGIN = 1e-6


Result = TypeVar("Result")


class Box(NamedTuple):
    """The limits of the coordinates, and of shape (2, size) whether each belongs to the parameter's range."""

    lower: np.ndarray
    upper: np.ndarray
    is_closed: np.ndarray

    @classmethod
    def unlimited(cls, size: int) -> "Box":
        return cls(np.full(size, -np.inf), np.full(size, np.inf), np.zeros((2, size), bool))

    @classmethod
    def of(cls, ranges: Sequence[Range | None], sizes: Sequence[int]) -> "Box":
        """For runs of coordinates that are each within a range, or with None unlimited."""
        rows = [
            (
                x.lower + _MARGIN * (not x.includes_lower),
                x.upper - _MARGIN * (not x.includes_upper),
                x.includes_lower,
                x.includes_upper,
            )
            for x in (allowed or Range() for allowed in ranges)
        ]
        table = np.repeat(rows, sizes, axis=0).T
        return cls(table[0], table[1], table[2:] > 0)

    @property
    def limited(self) -> np.ndarray:
        """The numbers of the coordinates that have a limit."""
        return np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))

    def clip(self, z: Tensor) -> Tensor:
        return namespace(z).clip(z, self.lower, self.upper) if self.limited.size else z

    def pins(self, z: Tensor, slope: Tensor) -> Tensor:
        """Which coordinates the gradient holds against a limit."""
        if not self.limited.size:
            return namespace(z).zeros(z.shape, bool)
        return ((z <= self.lower) & (slope <= 0)) | ((z >= self.upper) & (slope >= 0))


class Geometry(NamedTuple):
    """What is known of a density's coordinates before any data are seen.

    Attributes:
        spread: How far from the usual start, in each coordinate, to look for other modes.
        box: Their limits.
        is_logged: For each entry of a point, whether it is a log.
        vectors: The coordinates in order, as named runs of some length.
        is_unit_free: Whether `spread` suits the coordinates' scale. If they have a user's own units, it is a guess.
        log_gaps: From positions, a row each, to the logs of their distances from edges at which a maximum may lie.
        is_concave: Whether the density is known to be, so that one start finds its maximum.
    """

    spread: np.ndarray
    box: Box
    is_logged: np.ndarray
    vectors: tuple[tuple[str, int], ...]
    is_unit_free: bool = True
    log_gaps: Callable[[Tensor], Tensor] | None = None
    is_concave: bool = False

    @classmethod
    def plain(cls, size: int) -> "Geometry":
        """Unlimited coordinates of an unknown scale."""
        return cls(np.ones(size), Box.unlimited(size), np.zeros(size, bool), (("coordinates", size),), False)


class Gradients(NamedTuple):
    """A row for each position: its log-density, that density's gradient, and its point."""

    value: Tensor
    gradient: Tensor
    point: Tensor


class Density(ABC):
    """A log-density, with a start. Only `starts`, `log_density` and `point` have no default."""

    #: Whether it runs on an accelerator, where a method should do all at once what a CPU does in turn.
    wide: bool = False
    #: Whether to do without its gradient where values serve, since each use of it would be compiled anew.
    prefers_values: ClassVar[bool] = True

    @property
    @abstractmethod
    def starts(self) -> Tensor:
        """Where searches begin, of shape (starts, size): the usual start, and then any that the user gave."""

    @abstractmethod
    def log_density(self, z: Array) -> Array:
        """The log-density at one traced position of shape (size,), up to a constant; -inf where it is impossible."""

    @abstractmethod
    def point(self, z: Array) -> Array:
        """The parameters, of shape (point_size,), at one traced position."""

    @property
    def size(self) -> int:
        return self.starts.shape[1]

    @property
    def point_size(self) -> int:
        """The length of a point. It exceeds `size` where parameters are tied, as the shares of a simplex are."""
        return len(self.geometry.is_logged)

    @property
    def geometry(self) -> Geometry:
        return Geometry.plain(self.size)

    def magnitude(self, z: Tensor) -> Tensor:
        """In each coordinate, the distance against which a density counts as flat. It is 1 for a unit-free one."""
        return np.ones(self.size)

    def position(self, point: Array) -> Array:
        """The traced inverse of `point`. Where the point is NaN, a parameter is as at the usual start."""
        raise NotImplementedError

    def starting_at(self, position: np.ndarray) -> Self:
        """The same density, with one more start."""
        return replace(self, given_starts=position[None])  # type: ignore[type-var]

    def log_prior(self, point: Array) -> Array:
        """Of a posterior: the log prior density at one traced point, on the scale of the tables."""
        raise NotImplementedError

    @property
    def suits_float32(self) -> bool:
        """Whether, as a traced tree of arrays, it keeps its shape in float32."""
        return False

    @property
    def rounding(self) -> float:
        """The relative rounding error of its arithmetic."""
        return float(np.finfo(self.starts.dtype).eps)

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """For positions that are a column each, usually `EVALUATE_AT_ONCE`: their log-densities, and their points."""
        return jax.vmap(lambda x: (self.log_density(x), self.point(x)), 1, (0, 1))(z)

    def gradients(self, z: Tensor) -> Gradients:
        """The log-densities and gradients at positions of shape (`GRADIENTS_AT_ONCE`, size)."""
        return barrier(self._traced_gradients(barrier(z)))

    @cached_property
    def _traced_gradients(self) -> Callable[[Tensor], Gradients]:
        """A function is traced once for all its uses, and is quicker to differentiate when it has been."""
        value_and_gradient = jax.value_and_grad(jax.jit(self.log_density))
        return jax.jit(jax.vmap(lambda z: Gradients(*value_and_gradient(z), self.point(z))))

    def run(self, function: Callable[..., Result], settings: tuple[Hashable, ...], *arguments: object) -> Result:
        """`function(*settings, density, *arguments)`, traced, for a method that takes one small step after another.

        A program is compiled for the function and its settings. A key may arrive as its two raw words.
        """
        return function(*settings, self, *arguments)

    def conditionals(self) -> Conditionals[Any, Any] | None:
        """What lets a sweep update one parameter at a time on its own scale. Without it, a sweep moves along `z`."""
        return None

    def first_step(self) -> "Density | None":
        """For two-step estimation: the density of the leading parameters alone, if it has such."""
        return None

    def given(self, leading: Tensor) -> "Density":
        """The density of the other parameters, with the leading ones held at a point of `first_step`."""
        raise NotImplementedError

    def padded(self, tightly: bool) -> tuple[Self, np.ndarray]:
        """An equal density of a standard size, and where our coordinates lie in it. The others are held at zero.

        Densities of one size share their programs. `tightly` adds no coordinates, and little work.
        """
        return self, np.arange(self.size)


class Likelihood(Density):
    """A density that is a sum over observations, and that reports more than its parameters."""

    @property
    @abstractmethod
    def observations(self) -> int:
        """The number of terms in the sum."""

    @property
    @abstractmethod
    def weights(self) -> Tensor | None:
        """How many times each term counts, or None for once."""

    @abstractmethod
    def reweighted(self, weights: Tensor) -> Self:
        """The same likelihood, in the same coordinates, with other weights."""

    @property
    def is_separable(self) -> bool:
        """Whether a few terms cost less to compute than all."""
        return False

    @property
    @abstractmethod
    def quantity_count(self) -> int:
        """The number of rows of `quantities`."""

    @abstractmethod
    def log_likelihoods(self, points: Tensor, first: Count, count: int) -> Tensor:
        """The terms of `count` observations from the `first`, of shape (count, k), at points of shape (size, k)."""

    @abstractmethod
    def quantities(self, points: Tensor) -> Tensor:
        """The parameters, then the derived quantities, of shape (quantity_count, k), at points of shape (size, k)."""

    def by_observation(self, reduce: Callable[[Tensor], Result], points: Tensor) -> Result:
        """Reduce each observation's log-likelihoods at the points, along a last axis."""
        if not self.is_separable:
            return jax.lax.map(reduce, self.log_likelihoods(points, 0, self.observations))
        return jax.lax.map(lambda k: reduce(self.log_likelihoods(points, k, 1)[0]), jnp.arange(self.observations))

    def quantity_gradients(self, z: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        """For `GRADIENTS_AT_ONCE` positions, a row each: one numbered quantity, and its gradient."""
        return jax.vmap(jax.value_and_grad(lambda x, k: self.quantities(self.point(x)[:, None])[k, 0]))(z, numbers)


def over_columns(function: Callable[[Array], Result], columns: Array, work: int, wide: bool = False) -> Result:
    """`function` of each column, stacked along a last axis. `work` is the numbers that one call computes.

    It takes as many at once as stay in a core's cache, or if `wide` as fill a GPU.
    """
    count, most = columns.shape[1], _WIDE_NUMBERS if wide else _CACHED_NUMBERS
    at_once = max(k for k in range(1, count + 1) if count % k == 0 and (k == 1 or k * work <= most))
    if at_once == count:
        return jax.vmap(function, 1, -1)(columns)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), jax.lax.map(function, columns.T, batch_size=at_once))


def as_reported(points: SameTensor, is_logged: np.ndarray) -> SameTensor:
    """Points along the first axis, on the scale of the tables."""
    xp = namespace(points)
    return xp.where(is_logged.reshape(-1, *[1] * (points.ndim - 1)), xp.exp(points), points)


def as_points(reported: np.ndarray, is_logged: np.ndarray) -> np.ndarray:
    """The inverse of `as_reported`, for a column of parameters each."""
    with np.errstate(all="ignore"):
        return np.where(is_logged[:, None], np.log(reported), reported)


def central_point(draws: SameTensor, is_logged: np.ndarray, reach: float = 0.25) -> SameTensor:
    """The point of the posterior means, from draws of shape (parameters, draws).

    Far from a unit of time near its lifetimes, a rate's posterior spans powers of ten, and its mean
    does not belong with the mean shape. Where the log of the mean lies over `reach` above the mean
    of the logs, the latter is taken, which is free of the unit.
    """
    xp = namespace(draws)
    mean, top = draws.mean(1), draws.max(1)
    log_mean = top + xp.log(xp.exp(draws - top[:, None]).mean(1))
    return xp.where(is_logged & (log_mean - mean <= reach), log_mean, mean)
