"""How a sum over pairs fills the vector lanes. The package's tuning for a CPU is here.

A pair's term is `addend + log(factor)`. Where there are factors, several pairs multiply theirs
and share one logarithm. `benchmarks/layout.py` shows whether a change, or a new JAX, has broken
the vectorisation.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core.drivers import Count, Scalar
from jaxcop.lifetimes.likelihood.records import DesignMatrices, Predictors, Records, Rows

#: Some pairs' addends, and their factors or None.
Summand = tuple[Array, Array | None]
#: The summand of some pairs, from their rows and their entries of further arrays.
Term = Callable[..., Summand]
#: From some rows of the design matrices, their linear predictors.
Predict = Callable[[DesignMatrices], Predictors]

_LANES = 16
# Five factors between 1e-7 and 1e7 cannot leave float32's range.
_FACTORS_PER_LOG = 5
_MAX_SLICES = 8
# A longer running sum is kept in two levels, or its rounding would show in float32.
_LONGEST_RUN = 256
# The pairs whose linear predictors, at a thousand points, stay in a core's cache.
_SHORT_RUN = 64


class Layout:
    """All pairs at once, as suits a GPU, autodiff, or a single point.

    Args:
        is_light: Whether a term is so cheap that a logarithm or a turn of a loop would show.
            Only those are taken in blocks, as each pair of a block is compiled anew.
    """

    def __init__(self, records: Records, is_light: bool) -> None:
        n = records.size
        self.block_size = self._block_size(n) if is_light else 1
        extra = -n % self._multiple(n)
        #: The pairs to sum over, with any padding.
        self.records = records.padded(extra) if extra else records

    def sum(self, term: Term, predict: Predict, *arrays: Array | None) -> Array:
        """The sum over pairs of `term(rows, *arrays)`."""
        return self.add(_combine([term(_rows(self.records, predict), *arrays)]))

    def add(self, x: Array) -> Array:
        """The sum of an array with an entry for each pair."""
        return x.sum()

    def given_events(self, function: Callable[[Scalar, Scalar], Array], d1: Array, d2: Array) -> Array:
        """`function(d1, d2)`, within a term."""
        return function(d1, d2)

    def _block_size(self, n: int) -> int:
        return 1

    def _multiple(self, n: int) -> int:
        return 1


class PairsInLanes(Layout):
    """For chains that move in step: a block is one pair from each of several slices.

    `vmap` puts the chains on the first axis of every array that a loop carries. With chains in
    the lanes, each sweep would spend half its time transposing.
    """

    def sum(self, term: Term, predict: Predict, *arrays: Array | None) -> Array:
        whole = _rows(self.records, predict), *arrays
        slices = _parts(whole, self.block_size, lambda x, k: jnp.split(x, self.block_size)[k])
        return self.add(_combine([term(*part) for part in slices]))

    def add(self, x: Array) -> Array:
        # XLA would fuse a reduction with the work before it, and vectorise neither.
        return x @ jnp.ones(x.shape, x.dtype)

    def _block_size(self, n: int) -> int:
        def cost(count: int) -> float:
            """In pairs, padding included. A logarithm costs about half a pair."""
            return math.ceil(n / (count * _LANES)) * (count + math.ceil(count / _FACTORS_PER_LOG) / 2)

        return min(range(1, _MAX_SLICES + 1), key=cost)

    def _multiple(self, n: int) -> int:
        return self.block_size * _LANES


class PointsInLanes(Layout):
    """For many points and one data set: a loop walks runs of pairs, and an inner one each run's blocks.

    Args:
        real: How many of the pairs are not padding, so that the walk can stop there.
    """

    def __init__(self, records: Records, is_light: bool, real: Count | None = None) -> None:
        self._real, self._has_short_runs = real, real is not None or bool(records.designs)
        super().__init__(records, is_light)

    def sum(self, term: Term, predict: Predict, *arrays: Array | None) -> Array:
        n = self.records.size
        runs = self._runs(n)

        def cut(x: Array, k: int) -> Array:
            return x[k :: self.block_size].reshape(runs, -1, *x.shape[1:])

        # Each pair of a block has its own array, or XLA stops vectorising.
        parts = _parts((self.records, *arrays), self.block_size, cut)

        def add_block(total: Array, block: Any) -> tuple[Array, None]:
            return total + _combine([term(*pair) for pair in block]), None

        def add_run(run: int | Array, total: Array) -> Array:
            pieces = jax.tree.map(lambda x: x[run], parts)
            blocks = [(_rows(records, predict), *rest) for records, *rest in pieces]
            return total + lax.scan(add_block, jnp.zeros(()), blocks)[0]

        if runs == 1:
            return add_run(0, jnp.zeros(()))
        needed = runs if self._real is None else -(-self._real // (n // runs))
        return lax.fori_loop(0, needed, add_run, jnp.zeros(()))

    def given_events(self, function: Callable[[Scalar, Scalar], Array], d1: Array, d2: Array) -> Array:
        """With the flags as constants, each of the four cases drops the work of the others."""
        cases = [partial(function, first, second) for first in (0.0, 1.0) for second in (0.0, 1.0)]
        return lax.switch((2 * d1 + d2).astype(jnp.int32), cases)

    def _block_size(self, n: int) -> int:
        return _FACTORS_PER_LOG

    def _runs(self, n: int) -> int:
        return math.ceil(
            n / (self.block_size * (_SHORT_RUN // self.block_size if self._has_short_runs else _LONGEST_RUN))
        )

    def _multiple(self, n: int) -> int:
        return self.block_size * self._runs(n)


def _parts(arrays: Any, count: int, cut: Callable[..., Array]) -> list[Any]:
    return [jax.tree.map(partial(cut, k=k), arrays) for k in range(count)]


def _rows(records: Records, predict: Predict) -> Rows:
    return records.rows(predict(records.designs))


def _combine(terms: Sequence[Summand]) -> Array:
    addends, factors = zip(*terms, strict=True)
    total = reduce(jnp.add, addends)
    if factors[0] is None:
        return total
    for first in range(0, len(factors), _FACTORS_PER_LOG):
        total += jnp.log(reduce(jnp.multiply, factors[first : first + _FACTORS_PER_LOG]))
    return total
