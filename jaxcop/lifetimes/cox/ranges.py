"""Sums over ranges `(first, last]` of a vector's entries, with no subtraction.

A difference of two running sums loses its digits where the entries before a range are far larger than those in it, as
the risks of another stratum or of an earlier time can be. So a range is cut in two, at the roundest binary number that
it spans. Each part is then an end of a block whose length is a power of two, and a table holds the sums of all such
ends. Entry 0 of a vector must be 0, and serves the empty parts.
"""

import jax
import numpy as np
from jax import lax

from jaxcop.core.drivers import Count, Tensor, driver_of, namespace


class RangeSums:
    """The table of a vector. It takes `size * log(size)` steps, and each sum from it two."""

    def __init__(self, values: Tensor) -> None:
        self._size, driver = len(values), driver_of(values)

        def doubled(ends: Tensor, level: Count) -> tuple[Tensor, Tensor]:
            return ends + ends[_other_halves(level, self._size)], ends

        self._table = driver.iterate(doubled, driver.xp.tile(values, 2), _levels(self._size))[1].ravel()

    def between(self, first: Tensor, last: Tensor) -> Tensor:
        tail, head = _parts(first, last, self._size)
        return self._table[tail] + self._table[head]


def spread(x: Tensor, first: Tensor, last: Tensor, size: int) -> Tensor:
    """For each number from 1, the sum of `x` over the ranges that hold it. It is the transpose of `RangeSums`."""
    xp, levels = namespace(x, first), _levels(size)
    table = add_at(xp.concatenate(_parts(first, last, size)), xp.tile(x, 2), 2 * size * levels).reshape(levels, -1)

    def halved(ends: Tensor, row: tuple[Count, Tensor]) -> tuple[Tensor, None]:
        return ends + add_at(_other_halves(row[0], size), ends, 2 * size) + row[1], None

    ends = xp.zeros(2 * size)
    if xp is np:
        for level in reversed(range(levels)):
            ends = halved(ends, (level, table[level]))[0]
    else:
        ends = lax.scan(halved, ends, (np.arange(levels), table), reverse=True)[0]
    return xp.where(np.arange(size) > 0, ends[:size] + ends[size:], 0.0)


def add_at(index: Tensor, x: Tensor, size: int) -> Tensor:
    """For each number below `size`, the sum of the entries of `x` that have it as their index."""
    return np.bincount(index, x, size) if namespace(index, x) is np else jax.ops.segment_sum(x, index, size)


def _levels(size: int) -> int:
    return max((size - 1).bit_length(), 1)


def _other_halves(level: Count, size: int) -> Tensor:
    """Which entry each end gains as the blocks double, or 0.

    A row of the table has, for blocks of `2**level`, the sum up to each entry and then the sum from each entry on.
    """
    xp = namespace(level)
    level = xp.asarray(level, np.int32)
    blocks = xp.arange(size, dtype=np.int32) >> level
    before, after, is_second = (blocks << level) - 1, (blocks + 1) << level, blocks & 1 == 1
    return xp.concatenate([xp.where(is_second, before, 0), xp.where(is_second | (after >= size), 0, size + after)])


def _parts(first: Tensor, last: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Where the table has a range's two parts."""
    xp, begin = namespace(first, last), first + 1
    row = 2 * size * xp.maximum(xp.frexp(1.0 * (begin ^ last))[1] - 1, 0)
    return xp.where(begin < last, row + size + begin, 0), xp.where(begin <= last, row + last, 0)
