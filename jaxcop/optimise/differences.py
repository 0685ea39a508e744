"""Newton's method from values of the density alone, from many starts in step.

For a few parameters, the `1 + 2d + d(d - 1) / 2` values of a stencil cost less than its gradients, since they
fill the vector lanes, and they need no gradient to be compiled. They lie a fraction of a standard deviation
apart, where float32 has digits to spare. So the result suits a proposal, but not a maximum's standard errors.
"""

from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxcop.core.density import Density
from jaxcop.core.drivers import Tensor, barrier, driver_of
from jaxcop.optimise.newton import LEAST_CURVATURE, SHORTENING, reach

#: Beyond so many parameters, gradients are the cheaper.
MOST_PARAMETERS = 8
_SPACING, _MAX_TURNS, _LANES = 0.3, 60, 16
# A start that lies this many times further below the best than most do is on a cliff.
_CLIFF = 4.0
# With this gain, a search is within a standard deviation of its top.
_NEARLY = 1.0


class Searches(NamedTuple):
    """A row for each search. Its `value` is -inf if it could not begin.

    Attributes:
        root: Its columns are the axes of the normal approximation, each a standard deviation long.
        step, gain: Newton's next step, and twice the rise that it promises.
        is_merged: Whether it stopped on its way to the highest.
    """

    position: Tensor
    value: Tensor
    root: Tensor
    log_volume: Tensor
    step: Tensor
    gain: Tensor
    is_merged: Tensor


def maximise(density: Density, origin: Tensor, offsets: Tensor, tolerance: float) -> tuple[Searches, Tensor]:
    """Search from `origin` plus each row of `offsets`, or from nearer if that is a cliff. Also gives the work."""
    driver, (count, size) = driver_of(origin), offsets.shape
    # JAX remembers an array's precision from one program to the next, so each takes copies.
    xp, (stencil, fit) = driver.xp, map(np.copy, _stencil(size))
    least = LEAST_CURVATURE / density.magnitude(origin).max() ** 2

    def turn(state: tuple[Searches, Tensor]) -> tuple[Searches, Tensor]:
        old, turns = state
        z, has_begun = old.position + old.step, old.value > -np.inf
        # The stencil outgrows the rounding of a large value, and stays within a unit where the density is flat.
        spacing = xp.maximum(_SPACING, 30 * xp.sqrt(density.rounding * xp.where(has_begun, abs(old.value), 0.0)))
        frame = old.root * (spacing[:, None] / xp.maximum(xp.sqrt((old.root**2).sum(1)), 1.0))[:, None]
        positions = (z[:, :, None] + (frame[..., None] * stencil).sum(2)).swapaxes(0, 1).reshape(size, -1)
        padded = barrier(xp.pad(positions, ((0, 0), (0, -positions.shape[1] % _LANES))))
        values = density.evaluate(padded)[0][: positions.shape[1]].reshape(count, -1)
        value, shape = values[:, 0], ((values - values[:, :1])[..., None] * fit).sum(1)

        heights = xp.where(has_begun, old.value, value)
        falls = heights.max() - heights
        is_on_cliff = ~has_begun & (turns < 2) & ((_CLIFF * falls < falls[:, None]).sum(1) > count // 2)
        rises = xp.isfinite(shape.sum(1)) & (value > old.value) & (old.gain > tolerance) & ~is_on_cliff
        eigenvalues, turning = xp.linalg.eigh(xp.where(rises[:, None], shape[:, size:], 0.0).reshape(count, size, size))
        axes = (frame[..., None] * turning[:, None]).sum(2)
        widths = xp.maximum(abs(eigenvalues), least * (axes**2).sum(1)) ** -0.5
        root, along = axes * widths[:, None], (shape[:, :size, None] * turning).sum(1) * widths
        step = (root * along[:, None]).sum(2)
        growth = xp.log(widths * spacing[:, None] / xp.maximum(xp.sqrt((old.root**2).sum(1)), 1.0)).sum(1)
        risen = z, value, root, old.log_volume + growth, step / xp.maximum(abs(step).max(1) / reach(z), 1.0)[:, None]
        # A search whose step fails near the top has met the error of its differences.
        stayed = *old[:4], SHORTENING * old.step, xp.where(has_begun, SHORTENING, 1.0) * old.gain
        pairs = zip((*risen, (along**2).sum(1)), stayed, strict=True)
        new = Searches._make([*(xp.where(rises, a.T, b.T).T for a, b in pairs), old.is_merged])
        return _merged(new), turns + 1

    zeros, width = xp.zeros(count), 0.1 / _SPACING
    shape = width * np.eye(size) + zeros[:, None, None], zeros + size * np.log(width)
    first = Searches(origin + zeros[:, None], zeros - np.inf, *shape, offsets + zeros[:, None], zeros + 1e3, zeros > 0)
    ends, turns = driver.while_loop(
        lambda x: (x[0].gain.max() > tolerance) & (x[1] < _MAX_TURNS), turn, (first, xp.zeros((), int))
    )
    return ends, turns * count * stencil.shape[1]


def _merged(searches: Searches) -> Searches:
    """Stop the searches whose next step at least halves their distance to the highest, once that is near its top."""
    xp, best = driver_of(searches).xp, searches.value.argmax()
    offsets = searches.position - searches.position[best]
    halves = 4 * ((offsets + searches.step) ** 2).sum(1) < (offsets**2).sum(1)
    is_merged = searches.is_merged | (halves & (searches.value > -np.inf) & (searches.gain[best] < _NEARLY))
    return searches._replace(gain=xp.where(is_merged, 0.0, searches.gain), is_merged=is_merged)


@lru_cache
def _stencil(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets, a column each, and the matrix that takes their values to the gradient and to minus the Hessian."""
    axes = np.eye(size)
    offsets = np.array([0 * axes[0], *axes, *-axes, *(axes[j] + axes[k] for j, k in combinations(range(size), 2))])
    squares = -(offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1) / 2
    return offsets.T, np.linalg.pinv(np.hstack([np.ones((len(offsets), 1)), offsets, squares]))[1:].T.round(12)
