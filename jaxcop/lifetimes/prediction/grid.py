"""Evaluating a function of a model over parameter vectors, covariate rows and times, in blocks of bounded size.

Only the function is compiled. Averages, roots and integrals are taken from its values in NumPy.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.engine.program import compiled, is_little_work
from jaxcop.lifetimes.form import Form
from jaxcop.lifetimes.likelihood.records import DesignMatrices
from jaxcop.lifetimes.prediction.distribution import Pair

#: `function(pair, times, *constants)` gives a few values at each time, of shape (values, times).
Function = Callable[..., Array]
#: `pool(values, shares)` takes values of shape (values, points, rows, times) to one row. The shares sum to 1.
Pool = Callable[[np.ndarray, np.ndarray], np.ndarray]

# The numbers in a block, and the least of them that it pays to compile a program for.
_BLOCK, _SMALL_BLOCK = 2**17, 2**12
_USUAL_POINTS, _USUAL_TIMES = 32, 16


def mean(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The `Pool` of a quantity that is averaged as it is."""
    return np.einsum("vprt,r->vpt", values, shares)[:, :, None]


@dataclass(frozen=True)
class Grid:
    """A model at some parameter vectors and covariates.

    Attributes:
        points: The parameter vectors, of shape (points, parameters).
        designs: The design matrices, each of shape (rows, columns).
        shares: What each row counts for in an average, or None to keep the rows apart.
        cost: How many numbers one evaluation holds at once.
        block: The points and rows of a block, where several grids with much work between them share a program.
    """

    form: Form
    points: np.ndarray
    designs: DesignMatrices
    rows: int
    shares: np.ndarray | None = None
    cost: int = 1
    block: tuple[int, int] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The points and the rows of an answer."""
        return len(self.points), self.rows if self.shares is None else 1

    @property
    def columns(self) -> np.ndarray:
        """The design matrices side by side, after a column of zeros."""
        return np.column_stack([np.zeros(self.rows), *jax.tree.leaves(self.designs)])

    def over(self, chosen: np.ndarray, shares: np.ndarray) -> Self:
        """The average over some of the rows."""
        return replace(self, designs=jax.tree.map(lambda x: x[chosen], self.designs), rows=len(chosen), shares=shares)

    def distinct(self) -> Self:
        """The same average, over each distinct row once."""
        if self.shares is None:
            return self
        _, firsts, places = np.unique(self.columns, axis=0, return_index=True, return_inverse=True)
        return self.over(firsts, np.bincount(places.ravel(), self.shares))

    def thinned(self, most: int) -> Self:
        """The average over at most `most` rows that stand for all of them, which is close enough for a plot."""
        if self.shares is None or self.rows <= most:
            return self
        chosen = np.searchsorted(self.shares.cumsum(), (np.arange(most) + 0.5) / most)
        return self.over(chosen, np.full(most, 1 / most))

    def parts(self, most: int) -> Iterator[Self]:
        """The grid in runs of rows, each with at most about `most` curves. An average is one part."""
        if self.shares is not None:
            yield self
            return
        step = _power_of_two(max(most // len(self.points), 1))
        for first in range(0, self.rows, step):
            designs = jax.tree.map(lambda x, first=first: x[first : first + step], self.designs)
            yield replace(self, designs=designs, rows=min(step, self.rows - first))

    def evaluator(
        self, function: Function, settings: tuple[Hashable, ...], pool: Pool, times: int, *constants: object
    ) -> Callable[[np.ndarray], np.ndarray]:
        """`function(*settings, pair, at, *constants)`, as a function of `at` for the whole grid.

        `at` has shape (1 or points, 1 or rows, times, ...), and the result (values, *shape, times). `times`
        says how many to expect in a call, so that every call uses one program.
        """
        sizes = self._block(times)
        work = len(self.points) * self.rows * times * self.cost
        program = compiled(_on_block, function, settings, quickly=not self.block and is_little_work(20 * work))

        def on_block(at: np.ndarray, points: slice, rows: slice, columns: slice) -> np.ndarray:
            at = _cut(_cut(_cut(at, points, 0), rows, 1), columns, 2, can_broadcast=False)
            designs = jax.tree.map(lambda x: _cut(x, rows, 0, can_broadcast=False), self.designs)
            found = program(self.form, _cut(self.points, points, 0, can_broadcast=False), designs, at, *constants)
            return np.broadcast_to(found, (len(found), *sizes))

        def over_rows(at: np.ndarray, points: slice, columns: slice) -> np.ndarray:
            runs = _runs(self.rows, sizes[1])
            blocks = (on_block(at, points, run, columns)[:, :, : self.rows - run.start] for run in runs)
            if self.shares is None:
                return np.concatenate(list(blocks), axis=2)
            shares = [self.shares[run] for run in runs]
            pooled = [pool(block, own / own.sum()) for block, own in zip(blocks, shares, strict=True)]
            return pool(np.concatenate(pooled, axis=2), np.array([own.sum() for own in shares]))

        def evaluate(at: np.ndarray) -> np.ndarray:
            point_runs, time_runs = _runs(len(self.points), sizes[0]), _runs(at.shape[2], sizes[2])
            blocks = (over_rows(at, *runs) for runs in itertools.product(point_runs, time_runs))
            strips = [np.concatenate([next(blocks) for _ in time_runs], axis=3) for _ in point_runs]
            return np.concatenate(strips, axis=1)[:, : len(self.points), :, : at.shape[2]]

        return evaluate

    def _block(self, times: int) -> tuple[int, int, int]:
        """The points, rows and times of a block. Small ones are padded, so that like questions share a program."""
        capacity = max(_BLOCK // _power_of_two(self.cost), 1)
        points, rows = self.block or (_power_of_two(len(self.points)), _power_of_two(self.rows))
        if max(points, _USUAL_POINTS) * rows * self.cost * _USUAL_TIMES <= _SMALL_BLOCK:
            points, times = max(points, _USUAL_POINTS), max(times, _USUAL_TIMES)
        times = min(_power_of_two(times), _USUAL_TIMES, capacity)
        rows = min(rows, capacity // times)
        return min(points, capacity // times // rows), rows, times


def _on_block(
    function: Function,
    settings: tuple[Hashable, ...],
    form: Form,
    points: Array,
    designs: DesignMatrices,
    at: Array,
    *constants: object,
) -> Array:
    def at_point(point: Array, at: Array) -> Array:
        def at_row(row: DesignMatrices, at: Array) -> Array:
            return function(*settings, Pair.at(form, point, row), at, *constants)

        rows = max([len(at), *map(len, jax.tree.leaves(designs))])
        return jax.vmap(at_row, out_axes=1)(designs, jnp.broadcast_to(at, (rows, *at.shape[1:])))

    if len(at) == 1:
        return jax.vmap(partial(at_point, at=at[0]), out_axes=1)(points)
    return jax.vmap(at_point, out_axes=1)(points, at)


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _runs(count: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


def _cut(x: np.ndarray, run: slice, axis: int, can_broadcast: bool = True) -> np.ndarray:
    """A run of entries along an axis. One that passes the end repeats the last entry."""
    if can_broadcast and x.shape[axis] == 1:
        return x
    return np.take(x, np.arange(run.start, run.stop), axis, mode="clip")
