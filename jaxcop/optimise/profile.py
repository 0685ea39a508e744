"""Profile likelihood intervals: the values of a quantity whose deviance is under a chi-squared quantile (Wilks, 1938).

Maximising the likelihood less any penalty on one quantity gives a point on that quantity's profile.
So a quadratic penalty's centre is moved until the likelihood has fallen far enough. This needs no
coordinate for the quantity, and so serves derived ones too. Several ends are sought at once.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcop.core.density import GRADIENTS_AT_ONCE, Likelihood
from jaxcop.core.drivers import Scalar, Tensor, driver_of
from jaxcop.core.problem import Quantities
from jaxcop.core.stages import stage
from jaxcop.optimise import bfgs, edges
from jaxcop.optimise.bfgs import Searches
from jaxcop.optimise.intervals import critical_value

# The penalty's curvature, as a multiple of the likelihood's own along the quantity.
_STIFFNESS = 100.0
_MAX_PROBES = 40


class _Bracket(NamedTuple):
    """For each end: the penalty's distance in standard errors, two that bracket it, and what the last one gave."""

    distance: Tensor
    near: Tensor
    far: Tensor
    position: Tensor
    reached: Tensor
    root_deviance: Tensor
    is_done: Tensor
    probes: Tensor


def profile(
    density: Likelihood, rows: Quantities, position: Tensor, covariance: Tensor, loglik: Scalar, level: float
) -> Tensor:
    """The intervals of the density's quantities on the scale of the tables, of shape (2, quantities)."""
    driver, count = driver_of(position), len(rows.names)
    xp = driver.xp
    on_log = np.array([x.is_positive_line and not x.includes_lower for x in rows.ranges])
    tasks = np.arange(2 * count + -2 * count % GRADIENTS_AT_ONCE).reshape(-1, GRADIENTS_AT_ONCE) % (2 * count)
    numbers, sides = tasks // 2, 2.0 * (tasks % 2) - 1
    position = edges.inside(density, position, covariance, loglik)
    search = partial(_ends, density, position, covariance, loglik, critical_value(level))
    with stage("profiling"):
        ends = driver.map(search, *map(xp.asarray, (numbers, sides, (on_log & ~rows.is_logged)[numbers])))
    ends = ends.ravel()[: 2 * count].reshape(count, 2).T
    return xp.where(on_log, xp.exp(ends), ends)


def _ends(
    density: Likelihood,
    top: Tensor,
    covariance: Tensor,
    loglik: Scalar,
    wanted: float,
    numbers: Tensor,
    sides: Tensor,
    takes_log: Tensor,
) -> Tensor:
    driver = driver_of(top)
    xp, zeros = driver.xp, driver.xp.zeros(GRADIENTS_AT_ONCE)

    def quantity(z: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = density.quantity_gradients(z, numbers)
        return xp.where(takes_log, xp.log(value), value), gradient / xp.where(takes_log, value, 1.0)[:, None]

    tops = top + zeros[:, None]
    estimate, gradient = quantity(tops)
    se = xp.sqrt((gradient @ covariance * gradient).sum(1))
    along = gradient @ covariance / se[:, None]
    inverse = covariance - _STIFFNESS / (1 + _STIFFNESS) * along[:, :, None] * along[:, None]

    def probe(old: _Bracket) -> _Bracket:
        def miss(value: Tensor) -> Tensor:
            return (value - estimate) / se - sides * old.distance

        def penalised(z: Tensor) -> tuple[Tensor, Tensor]:
            (height, slope, _), (value, gradient) = density.gradients(z), quantity(z)
            return height - _STIFFNESS / 2 * miss(value) ** 2, slope - (_STIFFNESS * miss(value) / se)[
                :, None
            ] * gradient

        searches = Searches.start(old.position, xp.zeros_like(tops), inverse)._replace(is_done=old.is_done)
        end = bfgs.maximise(density, penalised, searches, lambda x: x.gain < 1e-12, max_steps=100 + 4 * density.size)
        reached = quantity(end.position)[0]
        height = end.value + _STIFFNESS / 2 * miss(reached) ** 2
        root = xp.where(old.is_done, old.root_deviance, xp.sqrt(xp.maximum(2 * (loglik - height), 1e-12)))
        near, far = xp.where(root < wanted, old.distance, old.near), xp.where(root < wanted, old.far, old.distance)
        # The root of the deviance is nearly proportional to the distance.
        guess = old.distance * xp.minimum(wanted / root, 3.0)
        is_sound = (guess > near) & (guess < far) & (old.probes < 8)
        distance = xp.where(is_sound, guess, xp.where(xp.isinf(far), 3 * old.distance, (near + far) / 2))
        is_done = old.is_done | ~(xp.abs(root - wanted) > 2e-6) | (distance > 1e3)
        return _Bracket(distance, near, far, end.position, reached, root, is_done, old.probes + 1)

    first = _Bracket(zeros + wanted, zeros, zeros + np.inf, tops, estimate, zeros, ~(se > 0), xp.zeros((), int))
    last = driver.while_loop(lambda x: ~x.is_done.all() & (x.probes < _MAX_PROBES), probe, first)
    # A likelihood that never falls far enough leaves the quantity at a limit, or unbounded.
    is_unbounded = xp.isinf(last.far) & (last.root_deviance < wanted - 1e-3)
    is_unbounded &= xp.abs(last.reached - estimate) > 100 * se
    return xp.where(is_unbounded, sides * np.inf, last.reached)
