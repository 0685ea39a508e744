"""The search for a density's modes.

Newton's method finds a mode from the usual start. BFGS then restarts from scattered positions, all in
one batch. Most restarts are soon seen to approach the known mode, and stop. Where one ends
elsewhere, and high enough to matter, Newton's method refines it.

A compiled program for a small model runs Newton's method from all those starts at once instead, by `differences`.

No finite search can rule out a mode that none of its starts leads to.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np

from jaxcop.core import random
from jaxcop.core.density import GRADIENTS_AT_ONCE, Density
from jaxcop.core.drivers import Flag, Tensor, driver_of, namespace
from jaxcop.core.stages import stage
from jaxcop.optimise import bfgs, differences, newton
from jaxcop.optimise.bfgs import Searches
from jaxcop.optimise.newton import Mode

# A mode with less than this share of the best one's mass changes no summary.
_REAL_MASS = 0.002
_MAX_RESTART_STEPS, _MAX_FURTHER_NEWTON_RUNS = 60, 3
# Within this many standard deviations of a mode, a position belongs to it.
_NEAR = 2.0
# A position this many times further below a mode than the mode's curvature predicts is on a cliff.
_CLIFF = 5.0
# Laplace's masses are rough, so a mode is short of draws only if it has this many times too few.
_SHORTFALL, _THINNING = 20.0, 4
# The gain of Newton's method at which a posterior's mode counts as found.
_NEAR_ENOUGH = 0.02
# How many standard deviations from the known mode the further restarts reach.
_FAR = 30.0


class Modes(NamedTuple):
    """A posterior's modes.

    Attributes:
        position, point, root: Of the one with the most mass, and the lower triangular root of its normal approximation.
        is_usable: Whether there is one, and the arithmetic can resolve it.
        positions, points, heights, log_shares: A row for each mode, that one included: where it is, its
            log-density, and the log of its mass over that one's. Spare rows have a log share of -inf.
        evaluations: The work of the search.
    """

    position: Tensor
    point: Tensor
    root: Tensor
    is_usable: Flag
    positions: Tensor
    points: Tensor
    heights: Tensor
    log_shares: Tensor
    evaluations: Tensor

    @classmethod
    def of(cls, two: "_BestTwo", rounding: float) -> "Modes":
        xp, best = namespace(two), two.best
        root, masses = _root(best.covariance(best.least_curvature)), xp.stack([*map(_log_mass, two[:2])])
        each = [xp.stack([getattr(mode, name) for mode in two[:2]]) for name in ("position", "point", "value")]
        is_usable = (best.value > -np.inf) & ~best.is_unresolved(rounding)
        # A later run that ends a little higher on the same mode leaves the earlier as its rival.
        is_repeat = np.array([False, True]) & (best.squared_distance(two.rival.position - best.position) < _NEAR**2)
        log_shares = xp.where(is_repeat & (two.rival.value < best.value + 0.05), -np.inf, masses - masses[0])
        return cls._make([best.position, best.point, root, is_usable, *each, log_shares, two.evaluations])

    def are_missed_by(self, draws: Tensor, must_reach_best: Flag = True, heights: Tensor | None = None) -> Flag:
        """Whether there are several modes, and one that holds real mass has far too few of the draws.

        It has if it lies outside their range, or if too few are nearer to it than to the best mode.

        Args:
            draws: Points, of shape (parameters, chains, draws).
            must_reach_best: Without it, the draws may miss all the modes, which then lie apart from the mass, as a
                funnel's neck does.
            heights: The draws' log-densities. They show a spike that was missed amid the draws.
        """
        driver, is_found, is_outside = driver_of(draws), self.log_shares > -np.inf, is_beyond(self.points, draws)
        xp, best, some = driver.xp, self.point, draws.reshape(len(draws), -1)[:, ::_THINNING]
        towards = (self.points - best) / (draws.max((1, 2)) - draws.min((1, 2))) ** 2
        is_nearer = driver.matmul(towards, some - best[:, None]) > (towards * (self.points - best)).sum(1)[:, None] / 2
        seen, due = is_nearer.mean(1), 1 / (1 + xp.exp(-self.log_shares))
        is_short = (some.shape[1] * due > _SHORTFALL) & (
            xp.minimum(seen / due, (1 - seen) / (1 - due)) < 1 / _SHORTFALL
        )
        if heights is not None:
            # The highest draw of a normal lies well within half its dimension of its top.
            is_short |= self.heights > heights.max() + len(draws) / 2 + 1
        is_rival = (self.points != best).any(1)
        is_missed = (is_outside | (is_rival & is_short)) & (self.log_shares > math.log(_REAL_MASS))
        return (is_found.sum() > 1) & is_missed.any() & (must_reach_best | (is_found & ~is_outside).any())


def is_beyond(points: Tensor, draws: Tensor, margin: float = 0.0) -> Tensor:
    """Whether a point, or each of some rows, lies outside the range of draws of shape (parameters, chains, draws).

    The range is first widened on each side by the share `margin`.
    """
    least, greatest = draws.min((1, 2)), draws.max((1, 2))
    return namespace(draws).any(abs(2 * points - least - greatest) > (1 + 2 * margin) * (greatest - least), axis=-1)


def of_posterior(density: Density) -> Modes:
    """The modes that hold the most mass, by Laplace's approximation, to within a tenth of a standard deviation."""
    with stage("finding the mode"):
        if density.prefers_values and density.geometry.is_unit_free and density.size <= differences.MOST_PARAMETERS:
            return _by_differences(density)
        return Modes.of(_search(density, _log_mass, _NEAR_ENOUGH, depth=25.0, avoids_necks=True), density.rounding)


def again(density: Density, positions: Tensor, start: Tensor) -> Modes:
    """On the host: the modes at known `positions`, a row each or NaN, and any that a far or high `start` leads to."""
    nowhere = Mode.nowhere(density, density.starts[0])
    found = _BestTwo(nowhere, nowhere, np.zeros(()))
    with stage("finding the mode"):
        for position in positions[np.isfinite(positions).all(1)]:
            found = _with(found, *newton.maximise(density, position, _NEAR_ENOUGH, True, max_steps=3), _log_mass)
        # A normal's draws lie at a squared distance of about its size.
        is_far = found.best.squared_distance(start - found.best.position) > 4 * density.size + 10
        if is_far or newton.gradients_at(density, start[None]).value[0] > found.best.value - 1:
            found = _with(found, *newton.maximise(density, start, _NEAR_ENOUGH, True, max_steps=30), _log_mass)
    return Modes.of(found, density.rounding)


def _by_differences(density: Density) -> Modes:
    driver, starts = driver_of(density.starts), density.starts
    xp, offsets = (
        driver.xp,
        driver.xp.concatenate([starts - starts[0], scatter(density.size) * density.geometry.spread]),
    )
    ends, evaluations = differences.maximise(density, starts[0], offsets, _NEAR_ENOUGH)
    masses = xp.where(ends.is_merged, -np.inf, ends.value + ends.log_volume)
    # Searches that end at one mode differ most in their volumes, which are rough.
    best = xp.argmax(xp.where(masses > masses.max() - 1, ends.value, -np.inf))
    position, axes = ends.position[best], ends.root[best]
    root = _root((axes[:, None] * axes).sum(2))
    distances = (driver.solve_triangular(root, (ends.position - position).T, lower=True) ** 2).sum(0)
    is_repeat = (distances < _NEAR**2) & (np.arange(len(masses)) != best)
    log_shares, points = (
        xp.where(is_repeat, -np.inf, masses - masses[best]),
        jax.vmap(density.point)(xp.asarray(ends.position)),
    )
    each = ends.position, points, ends.value, log_shares
    return Modes(position, points[best], root, masses[best] > -np.inf, *each, evaluations + 0.0)


def _root(covariance: Tensor) -> Tensor:
    driver = driver_of(covariance)
    xp, root = driver.xp, driver.cholesky(covariance)
    return xp.where(xp.isfinite(root).all(), root, xp.sqrt(abs(covariance)) * np.eye(len(root)))


class _BestTwo(NamedTuple):
    """The best mode so far and the next best, each with a `value` of -inf if there is none; and the work so far."""

    best: Mode
    rival: Mode
    evaluations: Tensor


def highest(density: Density) -> Mode:
    """The highest maximum, to the digits that the arithmetic allows."""
    with stage("finding the maximum"):
        return _search(density, lambda mode: mode.value, tolerance=1e-10, depth=2.0).best


def _log_mass(mode: Mode) -> Tensor:
    return mode.value + mode.log_volume


class _Search(NamedTuple):
    """The modes so far, and the positions that wait for Newton's method, with their log-densities; -inf for none."""

    modes: _BestTwo
    waiting: Tensor
    heights: Tensor
    newton_runs: Tensor


def _search(
    density: Density, merit: Callable[[Mode], Tensor], tolerance: float, depth: float, avoids_necks: bool = False
) -> _BestTwo:
    """The two best modes by `merit`. A restart that ends over `depth` below the best log-density is dropped."""
    starts = density.starts
    driver, count = driver_of(starts), len(starts)
    xp = driver.xp

    def refine_next(search: _Search) -> _Search:
        chosen = xp.argmax(search.heights)
        modes = _with(search.modes, *newton.maximise(density, search.waiting[chosen], tolerance, avoids_necks), merit)
        waiting, heights = search.waiting, xp.where(np.arange(len(search.heights)) == chosen, -np.inf, search.heights)

        def run_restarts() -> tuple[Tensor, Tensor, Tensor]:
            offsets = _offsets(density, starts[0], modes.best)
            ends, values, work = driver.map(partial(_restart_roughly, density, starts[0], modes.best), offsets)
            return xp.concatenate([starts, *ends]), xp.concatenate([heights[:count], *values]), work.sum()

        as_before = waiting, heights, xp.zeros((), int)
        # The restarts take their scale from the best mode, and a neck has none to give.
        is_due = (search.newton_runs == count - 1) & ~(avoids_necks & modes.best.is_unresolved(density.rounding))
        waiting, heights, work = driver.cond(is_due, run_restarts, lambda: as_before)
        modes = modes._replace(evaluations=modes.evaluations + work)
        is_known = _belongs(waiting, heights, modes.best) | _belongs(waiting, heights, modes.rival)
        heights = xp.where(is_known | (heights < modes.best.value - depth), -np.inf, heights)
        return _Search(modes, waiting, heights, search.newton_runs + 1)

    def goes_on(search: _Search) -> Flag:
        return (search.heights.max() > -np.inf) & (search.newton_runs < count + _MAX_FURTHER_NEWTON_RUNS)

    restarts = GRADIENTS_AT_ONCE * (1 if density.geometry.is_unit_free else 2)
    waiting = xp.concatenate([starts, xp.zeros((restarts, density.size))])
    heights = xp.asarray(np.repeat([np.inf, -np.inf], [count, restarts]))
    nowhere = Mode.nowhere(density, starts[0])
    return driver.while_loop(
        goes_on, refine_next, _Search(_BestTwo(nowhere, nowhere, xp.zeros(())), waiting, heights, xp.zeros((), int))
    ).modes


def _belongs(positions: Tensor, heights: Tensor, mode: Mode) -> Tensor:
    return (mode.squared_distance(positions - mode.position) < _NEAR**2) & (heights < mode.value + 0.05)


def _with(modes: _BestTwo, new: Mode, evaluations: Tensor, merit: Callable[[Mode], Tensor]) -> _BestTwo:
    """The best two among the known modes and a new mode, which may be one of them again."""
    driver = driver_of(new)
    is_known = _belongs(new.position, new.value, modes.best) & (new.value < modes.best.value + 1e-6)
    leads = ~is_known & (merit(new) > merit(modes.best) + 1e-6)
    follows = ~is_known & ~leads & (merit(new) > merit(modes.rival))
    rival = driver.choose(leads, modes.best, driver.choose(follows, new, modes.rival))
    return _BestTwo(driver.choose(leads, new, modes.best), rival, modes.evaluations + evaluations)


def _offsets(density: Density, usual: Tensor, known: Mode) -> Tensor:
    """From the usual start to the restarts, of shape (batches, `GRADIENTS_AT_ONCE`, size).

    Where the coordinates have no known scale, the known mode gives one: a second batch lies around it.
    """
    xp, geometry, near = namespace(usual), density.geometry, scatter(density.size)
    if geometry.is_unit_free:
        return xp.asarray(near * geometry.spread)[None]
    around = corners(density.size) * xp.sqrt(xp.diag(known.covariance(known.least_curvature)))
    return xp.stack([near * geometry.spread, known.position - usual + _FAR * (known.gain < 1) * around])


def _restart_roughly(density: Density, usual: Tensor, known: Mode, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """In float32 where that is safe and quicker. Restarts only say where to look, and Newton's method finishes."""
    if usual.dtype == np.float32 or not density.suits_float32:
        return _restart(density, usual, known, offsets)
    narrow = jax.tree.map(
        lambda x: x.astype(np.float32) if np.result_type(x) == np.float64 else x, (density, usual, known, offsets)
    )
    with jax.enable_x64(False):
        ends, heights, work = _restart(*narrow)
    return ends.astype(usual.dtype), heights.astype(usual.dtype), work.astype(int)


def _restart(density: Density, usual: Tensor, known: Mode, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where the restarts end, their log-densities there or -inf if they approach the known mode, and their work."""
    xp, covariance = namespace(usual), known.covariance(100 * known.least_curvature)

    def nears_known_mode(restarts: Searches) -> Tensor:
        """Whether a Newton step, with the known mode's curvature, would at least halve the distance to it.

        Where restarts may begin far beyond another mode, such a step must reach it.
        """
        offsets = restarts.position - known.position
        before, after = (known.squared_distance(x) for x in (offsets, offsets + restarts.gradient @ covariance))
        is_lower = xp.isfinite(restarts.value) & (restarts.value < known.value + 0.05)
        return is_lower & ((before < _NEAR**2) | (after < (before / 4 if density.geometry.is_unit_free else _NEAR**2)))

    def is_on_cliff(z: Tensor, values: Tensor) -> Tensor:
        """Which starts lie far lower than the known mode's curvature predicts, and in the lower half of the starts.

        BFGS would use up its steps there, so these begin nearer to the usual start.
        """
        is_steep = known.value - values > _CLIFF * (1 + known.squared_distance(z - known.position) / 2)
        return is_steep & ((values[:, None] < values).sum(1) >= len(values) // 2)

    def may_stop(restarts: Searches) -> Tensor:
        return nears_known_mode(restarts) | (restarts.gain < 1e-3)

    restarts = Searches.start(usual, offsets, covariance)
    restarts = bfgs.maximise(density, density.gradients, restarts, may_stop, _MAX_RESTART_STEPS, is_on_cliff)
    heights = xp.where(nears_known_mode(restarts), -np.inf, restarts.value)
    return restarts.position, heights, restarts.steps * GRADIENTS_AT_ONCE


def corners(size: int) -> np.ndarray:
    """`GRADIENTS_AT_ONCE` corners of a cube, a row each. The second half are the opposites of the first.

    They are rows of a Hadamard matrix, so any three coordinates in a row take every combination of signs.
    """
    half = (-1.0) ** np.bitwise_count(np.arange(GRADIENTS_AT_ONCE // 2)[:, None] & np.arange(size))
    return np.concatenate([half, -half])


@lru_cache
def scatter(size: int) -> np.ndarray:
    """A fixed Latin hypercube (McKay, Beckman and Conover, 1979): each coordinate takes each of some levels once."""
    order = random.bits(np.zeros(2, np.uint32), (size, GRADIENTS_AT_ONCE)).argsort(1)
    return np.linspace(-1, 1, GRADIENTS_AT_ONCE)[order].T
