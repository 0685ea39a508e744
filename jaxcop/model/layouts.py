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

from jaxcop.model.sample import Sample

#: From some pairs and their entries of further arrays: their addends, and their factors or None.
Term = Callable[..., tuple[Any, Any]]

_LANES = 16
# Five factors between 1e-7 and 1e7 cannot leave float32's range.
_FACTORS_PER_LOG = 5
_MAX_SLICES = 8
# A longer running sum is kept in two levels, or its rounding would show in float32.
_LONGEST_RUN = 256


class Layout:
    """All pairs at once, as suits a GPU, autodiff, or a single point.

    Args:
        is_light: Whether a term is so cheap that a logarithm or a turn of a loop would show.
            Only those are grouped, as each pair of a group is compiled anew.
    """

    def __init__(self, sample: Sample, is_light: bool) -> None:
        n = sample.members[0].event.size
        self.group = self._group(n) if is_light else 1
        extra = -n % self._multiple(n)
        #: The pairs to sum over, with any padding.
        self.sample = sample.padded(extra) if extra else sample

    def sum(self, term: Term, *arrays: Any) -> Array:
        """The sum over pairs of `term(sample, *arrays)`."""
        return self.add(_combine([term(self.sample, *arrays)]))

    def add(self, x: Array) -> Array:
        """The sum of an array with an entry for each pair."""
        return x.sum()

    def given_events(self, function: Callable[[Any, Any], Array], d1: Array, d2: Array) -> Array:
        """`function(d1, d2)`, within a term."""
        return function(d1, d2)

    def _group(self, n: int) -> int:
        return 1

    def _multiple(self, n: int) -> int:
        return 1


class PairsInLanes(Layout):
    """For chains that move in step: a group is one pair from each of several slices.

    `vmap` puts the chains on the first axis of every array that a loop carries. With chains in
    the lanes, each sweep would spend half its time transposing.
    """

    def sum(self, term: Term, *arrays: Any) -> Array:
        slices = _parts((self.sample, *arrays), self.group, lambda x, k: jnp.split(x, self.group)[k])
        return self.add(_combine([term(*part) for part in slices]))

    def add(self, x: Array) -> Array:
        # XLA would fuse a reduction with the work before it, and vectorise neither.
        return x @ jnp.ones(x.shape, x.dtype)

    def _group(self, n: int) -> int:
        def cost(count: int) -> float:
            """In pairs, padding included. A logarithm costs about half a pair."""
            return math.ceil(n / (count * _LANES)) * (count + math.ceil(count / _FACTORS_PER_LOG) / 2)

        return min(range(1, _MAX_SLICES + 1), key=cost)

    def _multiple(self, n: int) -> int:
        return self.group * _LANES


class PointsInLanes(Layout):
    """For many points and one data set: a loop walks the pairs, a group at a time."""

    def sum(self, term: Term, *arrays: Any) -> Array:
        runs = self._runs(self.sample.members[0].event.size)
        # Each pair of a group has its own array, or XLA stops vectorising.
        groups = _parts((self.sample, *arrays), self.group, lambda x, k: x[k :: self.group].reshape(runs, -1))
        return _running_sum(partial(_running_sum, lambda group: _combine([term(*pair) for pair in group])), groups)

    def given_events(self, function: Callable[[Any, Any], Array], d1: Array, d2: Array) -> Array:
        """With the flags as constants, each of the four cases drops the work of the others."""
        cases = [partial(function, first, second) for first in (0.0, 1.0) for second in (0.0, 1.0)]
        return lax.switch((2 * d1 + d2).astype(jnp.int32), cases)

    def _group(self, n: int) -> int:
        return _FACTORS_PER_LOG

    def _runs(self, n: int) -> int:
        return math.ceil(n / (self.group * _LONGEST_RUN))

    def _multiple(self, n: int) -> int:
        return self.group * self._runs(n)


def _parts(arrays: Any, count: int, cut: Callable[..., Array]) -> list[Any]:
    return [jax.tree.map(partial(cut, k=k), arrays) for k in range(count)]


def _running_sum(function: Callable[[Any], Array], rows: Any) -> Array:
    return lax.scan(lambda total, row: (total + function(row), None), jnp.zeros(()), rows)[0]


def _combine(terms: Sequence[tuple[Any, Any]]) -> Array:
    addends, factors = zip(*terms, strict=True)
    total = reduce(jnp.add, addends)
    for first in range(0, len(factors), _FACTORS_PER_LOG) if factors[0] is not None else ():
        total += jnp.log(reduce(jnp.multiply, factors[first : first + _FACTORS_PER_LOG]))
    return total
