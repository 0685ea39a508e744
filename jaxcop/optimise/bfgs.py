"""Many local searches at once, by the quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno (1970).

Each step takes one gradient for each search, all in one call. A search learns the inverse
curvature `H` from how its gradient changes: for a step `s` and a fall `y` in the gradient,
`H` becomes `(I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcop.core.density import Box, Density
from jaxcop.core.drivers import Flag, Tensor, driver_of, namespace
from jaxcop.optimise.newton import SHORTENING, has_risen, is_usable, reach


class Searches(NamedTuple):
    """A row for each search. `inverse` is its inverse curvature, and `gain` is as in `newton.Mode`.

    `steps` counts the calls that all have shared.
    """

    position: Tensor
    value: Tensor
    gradient: Tensor
    inverse: Tensor
    step: Tensor
    gain: Tensor
    is_done: Tensor
    steps: Tensor

    @classmethod
    def start(cls, origin: Tensor, step: Tensor, inverse: Tensor) -> "Searches":
        """Searches that begin at `origin + step`, or nearer to `origin` if that is impossible."""
        xp, count = namespace(origin, step), len(step)
        zeros, inverse = xp.zeros(step.shape), xp.broadcast_to(inverse, (count, *inverse.shape[-2:]))
        progress = xp.ones(count), xp.zeros(count, bool), xp.zeros((), int)
        return cls(origin + zeros, xp.full(count, -np.inf), zeros, inverse, step + zeros, *progress)


def maximise(
    density: Density,
    function: Callable[[Tensor], Sequence[Tensor]],
    searches: Searches,
    may_stop: Callable[[Searches], Tensor],
    max_steps: int,
    is_poor_start: Callable[[Tensor, Tensor], Flag] = lambda *_: False,
) -> Searches:
    """Maximise `function`, which gives values and gradients, within the density's box, until each search may stop.

    A first position that `is_poor_start(positions, values)` marks is moved like an impossible one, twice at most.
    """
    driver = driver_of(searches)
    xp = driver.xp

    def advance(old: Searches) -> Searches:
        z = density.geometry.box.clip(old.position + old.step)
        value, gradient, *_ = function(z)
        moved = z - old.position
        moves = has_risen(old.value, value, _dot(old.gradient, moved), old.gain, density.rounding)
        has_begun = xp.isfinite(old.value)
        starts_nearer = ~has_begun & (old.steps < 2) & is_poor_start(z, value)
        moves &= is_usable(value, gradient) & ~old.is_done & ~starts_nearer
        learns = moves & has_begun
        inverse = xp.where(learns[:, None, None], _updated(old.inverse, moved, old.gradient - gradient), old.inverse)

        direction = _direction(inverse, gradient, density.geometry.box, z)
        longest = xp.maximum(xp.abs(direction).max(1) / reach(z), 1.0)
        new = Searches(
            xp.where(moves[:, None], z, old.position),
            xp.where(moves, value, old.value),
            xp.where(moves[:, None], gradient, old.gradient),
            inverse,
            xp.where(moves[:, None], direction / longest[:, None], SHORTENING * old.step),
            xp.where(moves, _dot(gradient, direction), old.gain),
            old.is_done,
            old.steps + 1,
        )
        is_stuck = ~(xp.abs(new.step).max(1) > density.rounding**0.75)
        return new._replace(is_done=old.is_done | is_stuck | may_stop(new))

    return driver.while_loop(lambda x: ~x.is_done.all() & (x.steps < max_steps), advance, searches)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def _updated(inverse: Tensor, s: Tensor, y: Tensor) -> Tensor:
    """The BFGS update. Where the density curves upward there is nothing to learn, and steps double instead."""
    turned, bend = _dot(inverse, y[:, None]), _dot(s, y)
    lean = ((1 + _dot(y, turned) / bend)[:, None] * s / 2 - turned) / bend[:, None]
    change = lean[:, :, None] * s[:, None] + s[:, :, None] * lean[:, None]
    return inverse + namespace(s).where((bend > 0)[:, None, None], change, inverse)


def _direction(inverse: Tensor, gradient: Tensor, box: Box, z: Tensor) -> Tensor:
    """The quasi-Newton step, given that the pinned coordinates stay where they are."""
    xp, is_pinned = namespace(z), box.pins(z, gradient)
    for k in box.limited:
        row = xp.where(is_pinned[:, k, None], inverse[:, k], 0.0)
        inverse = inverse - row[:, :, None] * (row / inverse[:, k, k, None])[:, None]
    return xp.where(is_pinned, 0.0, _dot(inverse, gradient[:, None]))
