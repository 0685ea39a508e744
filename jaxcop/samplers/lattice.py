"""Randomly shifted lattices (Cranley and Patterson, 1976), and their map onto a proposal.

Each shifted point is uniform, so weighted sums over them are unbiased. A lattice is exact for smooth, periodic
integrands. The map has heavier tails than a posterior, so the weights fall smoothly to zero at the cube's faces.
"""

import math
from functools import lru_cache

import jax
import numpy as np

from jaxcop.core import random
from jaxcop.core.density import EVALUATE_AT_ONCE, Density
from jaxcop.core.drivers import Count, Tensor, barrier, driver_of, flat_barrier
from jaxcop.diagnostics.shifts import SHIFTS
from jaxcop.samplers.proposal import Candidates, Proposal

#: The draws in a call of the density, and those of them that belong to each shift.
CALL = 1024
_EACH = CALL // SHIFTS
# A logistic quantile, plus a little of a t with 2 degrees of freedom.
_LOGISTIC, _HEAVY = 0.62, 0.06
_TRIED = 256


def candidates(key: Tensor, density: Density, proposal: Proposal, call: Count, most: int) -> Candidates:
    """A call's part of the key's shifted lattices. The first 1, 2, 4, ... and `most` calls each make whole lattices."""
    driver, size = driver_of(key), density.size
    xp, (base, offsets) = driver.xp, _lattice(size, most)
    shifts = barrier(random.bits(key, (size, SHIFTS)) + xp.asarray(offsets)[call][:, None])
    # The spare columns give this call the size of every other, and so its program.
    words = flat_barrier(shifts[:, None] + base[..., None]).reshape(size, -1)
    u, v = random.to_uniform(words), random.to_uniform(~words)
    root = flat_barrier(xp.sqrt(u * v))
    x = flat_barrier(_LOGISTIC * xp.log(u / v) + _HEAVY * (u - v) / root)
    # The proposal's densities leave out the constant of a normal one.
    slopes = (_LOGISTIC + _HEAVY / (2 * root)) / (u * v * math.sqrt(2 * math.pi))
    return jax.tree.map(lambda x: x[..., :CALL], proposal.weighed(density, x, slopes, 0.0))


@lru_cache
def _lattice(size: int, calls: int) -> tuple[np.ndarray, np.ndarray]:
    """As 32-bit words: the first call's points, a column each, and the offset of each call's, a row each.

    The generating vector is built a component at a time (Sloan and Reztsov, 2002), to be good at every number of
    calls (Cools, Kuo and Nuyens, 2006).
    """
    count = _EACH * calls
    odd = np.arange(1, count, 2)
    tried = odd if len(odd) <= _TRIED else np.random.default_rng(0).choice(odd, _TRIED, replace=False)
    x = np.outer(tried, np.arange(count)) % count / count
    kernels, product, vector = 1 + 2.5 / size * 2 * np.pi**2 * (x * x - x + 1 / 6), np.ones(count), []
    for _ in range(size):
        strides = 1 << np.arange(calls.bit_length())
        errors = np.array([kernels[:, ::k] @ product[::k] * k / count - 1 for k in strides])
        best = np.log(errors).sum(0).argmin()
        product = product * kernels[best]
        vector.append(tried[best])
    # Calls come in the order of their numbers' reversed bits, so that each doubling fills the gaps of the last.
    order = [int(f"{k:0{calls.bit_length() - 1}b}"[::-1], 2) for k in range(calls)]
    firsts = np.arange(EVALUATE_AT_ONCE // SHIFTS) * calls
    base, offsets = (np.outer(k, vector) % count * (2**32 // count) for k in (firsts, order))
    return base.T.astype(np.uint32), offsets.astype(np.uint32)
