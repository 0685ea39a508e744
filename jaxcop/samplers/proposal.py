"""The independence proposal of `auto`, and how it is fitted to a posterior.

It starts as Laplace's approximation, and is improved by adaptive importance sampling (Oh and
Berger, 1992). A few of its draws come from wider laws, a defensive mixture (Hesterberg, 1995), so
that no region of the posterior has a huge weight.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcop.core import random
from jaxcop.core.density import EVALUATE_AT_ONCE, Density
from jaxcop.core.drivers import Scalar, Tensor, driver_of, flat_barrier, namespace
from jaxcop.optimise.modes import Modes
from jaxcop.samplers.chains import Stray

# The shares of the mixture. Most draws are standard normal. Some have one coordinate from a
# Student-t with 2 degrees of freedom, for a ridge; some are wider normal; and some are t in every
# direction, whose tails are heavier than any posterior's here.
_CORE, _RIDGE, _WIDE, _HEAVY = 0.77, 0.15, 0.06, 0.02
_WIDE_SCALE = 1.5
# For a standard normal x: the mean of sqrt(1 + x**2), and the skewness of the bent x per unit of bend.
_MEAN_ARM, _SKEW_PER_BEND = 1.3545, 1.7
_MAX_BEND = 0.6
_MAX_ROUNDS, _FEWEST_EFFECTIVE = 8, 10
# Each so many parameters add a call of the density to a round of pilot draws.
_PARAMETERS_A_CALL = 32


class Candidates(NamedTuple):
    """Draws along the last axis: before the proposal's linear map, and as the density's points."""

    y: Tensor
    points: Tensor
    log_weights: Tensor
    log_densities: Tensor | None = None


class Proposal(NamedTuple):
    """`mean + root @ y`, where `y = x + bend * sqrt(1 + x**2)` (centred) skews a spherical `x`."""

    mean: Tensor
    root: Tensor
    bend: Tensor

    @classmethod
    def laplace(cls, found: Modes) -> "Proposal":
        """The normal approximation at a mode. A flat direction has a finite width, which pilot draws then correct."""
        return cls(found.position, found.root, namespace(found).zeros_like(found.position))

    def heaviest(self, drawn: Candidates, before: Stray) -> Stray:
        """The heavier of a stray and the heaviest of some candidates."""
        driver, top, count = driver_of(drawn), drawn.log_weights.max(), len(drawn.log_weights)
        # XLA's own argmax takes ten times as long.
        k, log_mass = driver.xp.where(drawn.log_weights == top, np.arange(count), 0).max(), top - math.log(count)
        new = Stray(self.mean + (self.root * drawn.y[:, k]).sum(1), drawn.points[:, k], log_mass)
        return driver.choose(log_mass > before.log_mass, new, before)

    @property
    def log_volume(self) -> Tensor:
        xp = namespace(self.root)
        return xp.log((self.root * np.eye(len(self.root))).sum(1)).sum()

    def candidates(self, key: Tensor, density: Density) -> Candidates:
        """`EVALUATE_AT_ONCE` independent draws, with the ratio of the posterior's density to the proposal's."""
        x = flat_barrier(_draw_mixture(key, self.mean.size, EVALUATE_AT_ONCE))
        return self.weighed(density, x, 1.0, _log_mixture(x))

    def weighed(self, density: Density, x: Tensor, slopes: Scalar, log_q: Scalar) -> Candidates:
        """The candidates for spherical draws `x`, whose density is `exp(log_q)` over the product of their `slopes`."""
        driver, bend = driver_of(x), self.bend[:, None]
        arm = flat_barrier(driver.xp.sqrt(1 + x * x))
        y, log_slope = x + bend * (arm - _MEAN_ARM), _add_rows(driver.xp.log(slopes * (1 + bend * x / arm)))
        log_density, points = density.evaluate(self.mean[:, None] + driver.matmul(self.root, y))
        return Candidates(y, points, flat_barrier(log_density) + log_slope + self.log_volume - log_q, log_density)

    def refitted(self, pilot: Candidates) -> tuple["Proposal", Tensor]:
        """Match the weighted draws' first three moments. Also gives the weights' efficiency, their ESS a draw.

        With many parameters most of the differences that the draws show are noise, which would make
        the proposal worse. So each is shrunk by how far it stands out from its standard error.
        """
        driver, (size, count) = driver_of(pilot), pilot.y.shape
        xp, identity = driver.xp, np.eye(size)
        weights = xp.exp(pilot.log_weights - pilot.log_weights.max())
        weights = weights / weights.sum()
        efficiency = 1 / (count * (weights @ weights))
        # Truncation (Ionides, 2008) and a pull toward the last fit keep a few draws from ruling.
        weights = xp.minimum(weights, count**-0.5)
        weights = weights / weights.sum()
        noise = weights @ weights
        trust = 1 / (1 + 10 * noise)

        def garrotte(difference: Tensor, variance: Tensor) -> Tensor:
            """Breiman's (1995) shrinkage, which leaves few of `size` pure noises."""
            return difference * xp.fmax(1 - math.log(size) * variance / difference**2, 0.0)

        mean = driver.matmul(pilot.y, weights)
        centred = pilot.y - mean[:, None]
        covariance = trust * driver.matmul(centred * weights, centred.T) + (1 - trust) * identity
        variances = xp.diag(covariance)
        correlations = (1 - identity) * covariance / xp.sqrt(variances * variances[:, None])
        # James and Stein's (1961) factor, which keeps the matrix positive definite.
        correlations *= xp.fmax(1 - size * (size - 1) * noise / (correlations**2).sum(), 0.0)
        sds = xp.exp(garrotte(xp.log(variances), 2 * noise) / 2)
        turn = sds[:, None] * driver.cholesky(identity + correlations)

        standard = driver.matmul(driver.solve_triangular(turn, identity, lower=True), centred)
        skewness = driver.matmul(standard * standard * standard, weights) / (1 + 100 * noise)
        bend = self.bend + garrotte(skewness / _SKEW_PER_BEND - self.bend, 6 * noise / _SKEW_PER_BEND**2)
        shift = driver.matmul(self.root, trust * garrotte(mean, noise))
        new = Proposal(self.mean + shift, driver.matmul(self.root, turn), xp.clip(bend, -_MAX_BEND, _MAX_BEND))
        return driver.choose(xp.isfinite(skewness.sum() + turn.sum()), new, self), efficiency


class Fitting(NamedTuple):
    """A proposal, the rounds of pilot draws that it has had, and the last round's efficiency."""

    proposal: Proposal
    rounds: Tensor
    efficiency: Tensor
    is_done: Tensor

    @classmethod
    def begun(cls, found: Modes) -> "Fitting":
        xp = namespace(found)
        return cls(Proposal.laplace(found), xp.zeros((), int), xp.zeros(()), xp.asarray(False))

    def after(self, pilot: Candidates) -> "Fitting":
        """Refit from a round of pilot draws. That ends once their weights are even enough, or stop becoming more so."""
        proposal, efficiency = self.proposal.refitted(pilot)
        is_even = (efficiency > 0.5 - 0.05 * self.rounds) | ((efficiency > 0.15) & (efficiency < 1.2 * self.efficiency))
        # While a handful of draws hold all the weight, they teach the proposal little.
        is_hopeless = (efficiency + self.efficiency) * pilot.y.shape[1] < _FEWEST_EFFECTIVE * (self.rounds > 0)
        return Fitting(proposal, self.rounds + 1, efficiency, is_even | is_hopeless | (self.rounds + 1 >= _MAX_ROUNDS))


def pilot_calls(size: int) -> int:
    """The calls of the density in a round of pilot draws."""
    return math.ceil(size / _PARAMETERS_A_CALL)


def _add_rows(x: Tensor) -> Tensor:
    # XLA would fuse a reduction with the work before it, and vectorise neither.
    return flat_barrier(driver_of(x).matmul(np.ones(len(x)), x))


def _draw_mixture(key: Tensor, size: int, count: int) -> Tensor:
    xp = namespace(key)
    part, radial = random.uniform(key, (2, count), stream=1)
    heavy = _WIDE_SCALE / xp.sqrt(-xp.log(radial))
    scale = xp.where(part < _CORE + _RIDGE, 1.0, xp.where(part < 1 - _HEAVY, _WIDE_SCALE, heavy))
    is_ridge = xp.floor((part - _CORE) * (size / _RIDGE)) == np.arange(size)[:, None]
    return random.normal(key, (size, count)) * xp.where(is_ridge, heavy, scale)


def _log_mixture(x: Tensor) -> Tensor:
    """The mixture's log-density, less a constant."""
    xp, size, squares = namespace(x), len(x), x * x
    total = _add_rows(flat_barrier(squares))
    log_volume = size * math.log(_WIDE_SCALE)
    # The heavy part cannot underflow, so the others are taken relative to it.
    log_heavy = -(1 + size / 2) * xp.log(1 + total / (2 * _WIDE_SCALE**2))
    log_heavy += math.log(_HEAVY) + math.lgamma(1 + size / 2) - log_volume
    core = _CORE * xp.exp(-total / 2 - log_heavy)
    wide = _WIDE * xp.exp(-log_volume - total / (2 * _WIDE_SCALE**2) - log_heavy)
    spread = 1 + squares / (2 * _WIDE_SCALE**2)
    t_heights = math.gamma(1.5) / _WIDE_SCALE / (spread * xp.sqrt(spread))
    ridges = t_heights * xp.exp(xp.minimum(squares - total, 0) / 2 - log_heavy)
    return log_heavy + xp.log(1 + core + wide + _RIDGE / size * _add_rows(ridges))
