"""The integral of a density, from draws of it, by bridge sampling (Meng and Wong, 1996).

The density is standardised and made symmetric about its mean (warp III of Meng and Schilling, 2002), which keeps
its integral and brings it near a standard normal. With `w` the ratio of that density to the normal's, the
integral `c` solves

    mean over normal draws of w / (s * w + (1 - s) * c) = mean over its own draws of c / (s * w + (1 - s) * c),

where `s` is its own draws' share of all the effective draws. Every term is bounded, so the estimate has a
finite variance whatever the tails. Fits and compiled studies share these functions.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcop.core import random
from jaxcop.core.density import EVALUATE_AT_ONCE, Density
from jaxcop.core.drivers import Tensor, driver_of, namespace
from jaxcop.core.numerics import LOG_ROOT_TWO_PI
from jaxcop.diagnostics import geyer
from jaxcop.diagnostics.pareto import log_sum_exp

#: Fewer draws than this cannot be split into the three parts that are needed.
FEWEST_DRAWS = 40
_TOLERANCE, _MAX_STEPS = 1e-5, 200
#: The share of draws that may have been rounded onto an end of a range, where they have no position.
MOST_AT_ENDS = 0.005


class Integral(NamedTuple):
    """The log of an integral, and its Monte Carlo standard error."""

    estimate: Tensor
    mcse: Tensor


class _Normal(NamedTuple):
    """The law of `mean + root @ y` for a standard normal `y`. `log_volume` is the log determinant of `root`."""

    mean: Tensor
    root: Tensor
    inverse: Tensor
    log_volume: Tensor

    @classmethod
    def fitted_to(cls, z: Tensor) -> "_Normal":
        """From positions of shape (size, draws).

        With many parameters, a sample covariance has eigenvalues that are far too small or too large. So its axes
        come from some of the draws, and the variances along them from the others (Lam, 2016).
        """
        driver, cut = driver_of(z), 2 * z.shape[1] // 3
        xp, mean, sd = driver.xp, z.mean(1), z.std(1)
        first, second = xp.split(xp.nan_to_num((z - mean[:, None]) / sd[:, None]), [cut], axis=1)
        axes = xp.linalg.eigh(driver.matmul(first, first.T) / cut)[1]
        widths = xp.sqrt((driver.matmul(axes.T, second) ** 2).mean(1))
        # The symmetric root does not depend on the signs that a solver gives the axes.
        root, inverse = (driver.matmul(axes * x, axes.T) for x in (widths, 1 / widths))
        return cls(mean, sd[:, None] * root, inverse / sd, xp.log(sd).sum() + xp.log(widths).sum())

    def log_ratios(self, density: Density, y: Tensor) -> Tensor:
        """The log of the warped density over the standard normal one, at each column of `y`."""
        driver, (size, count) = driver_of(y), y.shape
        xp, steps = driver.xp, driver.matmul(self.root, y)
        both = xp.pad(xp.hstack([steps, -steps]), ((0, 0), (0, -2 * count % EVALUATE_AT_ONCE)))
        calls = (self.mean[:, None] + both).reshape(size, -1, EVALUATE_AT_ONCE).swapaxes(0, 1)
        heights = driver.map(lambda z: density.evaluate(z)[0], calls).ravel()
        warped = xp.logaddexp(heights[:count], heights[count : 2 * count]) - math.log(2) + self.log_volume
        return warped + (y * y).sum(0) / 2 + size * LOG_ROOT_TWO_PI


def log_integral(key: Tensor, density: Density, positions: Tensor) -> Integral:
    """The log of the integral of `exp(density.log_density)`, from draws of shape (size, chains, draws).

    The normal law is fitted to one half of the draws and compared with the other, since draws lie too close to
    a law that was fitted to them. The result is NaN if the draws are too few, or do not vary.
    """
    driver, (size, chains, draws) = driver_of(positions), positions.shape
    xp = driver.xp
    if chains * draws < FEWEST_DRAWS:
        return Integral(xp.asarray(np.nan), xp.asarray(np.nan))
    is_inside = xp.isfinite(positions)
    low, high = (xp.where(is_inside, sign * positions, np.inf).min((1, 2), keepdims=True) for sign in (1, -1))
    positions = xp.clip(xp.where(xp.isnan(positions), low, positions), low, -high)
    # The halves of a short chain are not independent, but two sets of chains are.
    fitted, kept = xp.split(positions, [chains // 2], 1) if chains >= draws else xp.split(positions, [draws // 2], 2)

    normal = _Normal.fitted_to(fitted.reshape(size, -1))
    own = driver.matmul(normal.inverse, kept.reshape(size, -1) - normal.mean[:, None])
    count = own.shape[1]
    ratios = normal.log_ratios(density, xp.hstack([own, random.normal(key, (size, 2 * count))]))
    estimate, mcse = _solve(ratios[:count].reshape(kept.shape[1:]), ratios[count:])
    is_usable = (1 - is_inside.all(0).mean() <= MOST_AT_ENDS) & (low < -high).all() & xp.isfinite(estimate)
    return Integral(xp.where(is_usable, estimate, np.nan), xp.where(is_usable, mcse, np.nan))


def _solve(own: Tensor, normal: Tensor) -> Integral:
    """From the log ratios at the density's own draws, of shape (chains, draws), and at the normal draws.

    The squared error is the sum of those of the equation's two means, each relative to itself
    (Fruehwirth-Schnatter, 2004). The one over the chains allows for their autocorrelation.
    """
    driver = driver_of(own)
    xp, centre = driver.xp, own.mean()
    own, normal = own - centre, normal - centre
    log_odds = xp.log(_effective(own) / normal.size)

    def log_terms(estimate: Tensor) -> tuple[Tensor, Tensor]:
        """Of the equation's left side and its right, each times `s`."""
        left, right = normal - estimate + log_odds, own - estimate + log_odds
        return -xp.logaddexp(0.0, -left), log_odds - xp.logaddexp(0.0, right)

    def improve(state: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        estimate, _, steps = state
        left, right = (log_sum_exp(x.ravel()) - math.log(x.size) for x in log_terms(estimate))
        # A whole step would swing for ever where the two sets of draws hardly overlap.
        return estimate + 0.7 * (left - right), xp.abs(left - right), steps + 1

    first = xp.zeros_like(centre), xp.ones_like(centre), xp.zeros((), int)
    estimate = driver.while_loop(lambda x: (x[1] > _TOLERANCE) & (x[2] < _MAX_STEPS), improve, first)[0]
    left, right = (xp.exp(x - x.max()) for x in log_terms(estimate))
    variance = left.var() / left.mean() ** 2 / left.size + right.var() / right.mean() ** 2 / _effective(right)
    return Integral(centre + estimate, xp.sqrt(variance))


def _effective(chains: Tensor) -> Tensor:
    return namespace(chains).clip(geyer.ess(chains), 1.0, chains.size)
