"""The search for a density's modes.

Newton's method finds a mode from the usual start. BFGS then restarts from scattered positions, all in
one batch. Most restarts are soon seen to approach the known mode, and stop. Where one ends
elsewhere, and high enough to matter, Newton's method refines it.

No finite search can rule out a mode that none of its starts leads to.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxcop.core import random
from jaxcop.core.density import GRADIENTS_AT_ONCE, Density
from jaxcop.core.drivers import Flag, Tensor, driver_of, namespace
from jaxcop.core.stages import stage
from jaxcop.optimise import bfgs, newton
from jaxcop.optimise.bfgs import Searches
from jaxcop.optimise.newton import Mode

# A mode with less than this share of the best one's mass changes no summary.
_REAL_MASS = 0.002
_MAX_RESTART_STEPS, _MAX_FURTHER_NEWTON_RUNS = 60, 3
# Within this many standard deviations of a mode, a position belongs to it.
_NEAR = 2.0
# A position this many times further below a mode than the mode's curvature predicts is on a cliff.
_CLIFF = 5.0


class Modes(NamedTuple):
    """The best mode that was found, and the next best. A mode that was not found has a `value` of -inf."""

    best: Mode
    rival: Mode

    def are_missed_by(self, draws: Tensor) -> Tensor:
        """Whether there are two modes, and one that holds real mass lies outside the range of the draws.

        `draws` are points, of shape (parameters, chains, draws).
        """
        least, greatest = draws.min((1, 2)), draws.max((1, 2))
        best, rival = (((mode.point < least) | (mode.point > greatest)).any() for mode in self)
        has_mass = _log_mass(self.rival) > _log_mass(self.best) + math.log(_REAL_MASS)
        return (best & (self.rival.value > -np.inf)) | (rival & has_mass)


def of_posterior(density: Density) -> Modes:
    """The modes that hold the most mass, by Laplace's approximation, to within a tenth of a standard deviation."""
    with stage("finding the mode"):
        return _search(density, _log_mass, tolerance=0.02, depth=25.0)


def highest(density: Density) -> Mode:
    """The highest maximum, to the digits that the arithmetic allows."""
    with stage("finding the maximum"):
        return _search(density, lambda mode: mode.value, tolerance=1e-10, depth=2.0).best


def _log_mass(mode: Mode) -> Tensor:
    return mode.value + mode.log_volume


class _Search(NamedTuple):
    """The modes so far, and the positions that wait for Newton's method, with their log-densities; -inf for none."""

    modes: Modes
    waiting: Tensor
    heights: Tensor
    newton_runs: Tensor


def _search(density: Density, merit: Callable[[Mode], Tensor], tolerance: float, depth: float) -> Modes:
    """The two best modes by `merit`. A restart that ends over `depth` below the best log-density is dropped."""
    starts = density.starts
    driver, count = driver_of(starts), len(starts)
    xp = driver.xp

    def refine_next(search: _Search) -> _Search:
        chosen = xp.argmax(search.heights)
        modes = _with(search.modes, newton.maximise(density, search.waiting[chosen], tolerance), merit)
        waiting, heights = search.waiting, xp.where(np.arange(len(search.heights)) == chosen, -np.inf, search.heights)

        def run_restarts() -> tuple[Tensor, Tensor]:
            ends, values = _restart(density, starts[0], modes.best)
            return xp.concatenate([starts, ends]), xp.concatenate([heights[:count], values])

        waiting, heights = driver.cond(search.newton_runs == count - 1, run_restarts, lambda: (waiting, heights))
        is_known = _belongs(waiting, heights, modes.best) | _belongs(waiting, heights, modes.rival)
        heights = xp.where(is_known | (heights < modes.best.value - depth), -np.inf, heights)
        return _Search(modes, waiting, heights, search.newton_runs + 1)

    def goes_on(search: _Search) -> Flag:
        return (search.heights.max() > -np.inf) & (search.newton_runs < count + _MAX_FURTHER_NEWTON_RUNS)

    waiting = xp.concatenate([starts, xp.zeros((GRADIENTS_AT_ONCE, density.size))])
    heights = xp.asarray(np.repeat([np.inf, -np.inf], [count, GRADIENTS_AT_ONCE]))
    nowhere = Mode.nowhere(density, starts[0])
    return driver.while_loop(
        goes_on, refine_next, _Search(Modes(nowhere, nowhere), waiting, heights, xp.zeros((), int))
    ).modes


def _belongs(positions: Tensor, heights: Tensor, mode: Mode) -> Tensor:
    return (mode.squared_distance(positions - mode.position) < _NEAR**2) & (heights < mode.value + 0.05)


def _with(modes: Modes, new: Mode, merit: Callable[[Mode], Tensor]) -> Modes:
    """The best two among the known modes and a new mode, which may be one of them again."""
    driver = driver_of(new)
    is_known = _belongs(new.position, new.value, modes.best) & (new.value < modes.best.value + 1e-6)
    leads = ~is_known & (merit(new) > merit(modes.best) + 1e-6)
    follows = ~is_known & ~leads & (merit(new) > merit(modes.rival))
    rival = driver.choose(leads, modes.best, driver.choose(follows, new, modes.rival))
    return Modes(driver.choose(leads, new, modes.best), rival)


def _restart(density: Density, usual: Tensor, known: Mode) -> tuple[Tensor, Tensor]:
    """Where the restarts end, and their log-densities there; -inf for those that approach the known mode."""
    xp, covariance = namespace(usual), known.covariance(100 * known.least_curvature)

    def nears_known_mode(restarts: Searches) -> Tensor:
        """Whether a Newton step, with the known mode's curvature, would at least halve the distance to it."""
        offsets = restarts.position - known.position
        before, after = (known.squared_distance(x) for x in (offsets, offsets + restarts.gradient @ covariance))
        is_lower = xp.isfinite(restarts.value) & (restarts.value < known.value + 0.05)
        return is_lower & ((before < _NEAR**2) | (after < before / 4))

    def is_on_cliff(z: Tensor, values: Tensor) -> Tensor:
        """Which starts lie far lower than the known mode's curvature predicts, and in the lower half of the starts.

        BFGS would use up its steps there, so these begin nearer to the usual start.
        """
        is_steep = known.value - values > _CLIFF * (1 + known.squared_distance(z - known.position) / 2)
        return is_steep & ((values[:, None] < values).sum(1) >= len(values) // 2)

    def may_stop(restarts: Searches) -> Tensor:
        return nears_known_mode(restarts) | (restarts.gain < 1e-3)

    restarts = Searches.start(usual, scatter(density.size) * density.geometry.spread, covariance)
    restarts = bfgs.maximise(density, density.gradients, restarts, may_stop, _MAX_RESTART_STEPS, is_on_cliff)
    return restarts.position, xp.where(nears_known_mode(restarts), -np.inf, restarts.value)


@lru_cache
def scatter(size: int) -> np.ndarray:
    """A fixed Latin hypercube (McKay, Beckman and Conover, 1979): each coordinate takes each of some levels once."""
    order = random.bits(np.zeros(2, np.uint32), (size, GRADIENTS_AT_ONCE)).argsort(1)
    return np.linspace(-1, 1, GRADIENTS_AT_ONCE)[order].T
