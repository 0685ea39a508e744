"""The default sampler: independence Metropolis (Hastings, 1970; Tierney, 1994) from a fitted proposal.

A candidate of weight `w' = posterior / proposal` replaces a draw of weight `w` with probability
`min(1, w' / w)`. Candidates do not depend on the chain, so all are evaluated at once.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxcop.core import random
from jaxcop.core.density import Density
from jaxcop.core.drivers import TRACED, Tensor, driver_of
from jaxcop.core.method import Method
from jaxcop.core.stages import stage
from jaxcop.diagnostics.pareto import log_sum_exp, pareto_k
from jaxcop.errors import check_count
from jaxcop.optimise import modes
from jaxcop.samplers import acceptance, nuts, proposal
from jaxcop.samplers.base import MANY_CHAINS, Chains, Nesting, Sampler, until_mixed
from jaxcop.samplers.proposal import Candidates, Proposal

# Each stretch of a chain begins with steps that are not kept. The first are the burn-in.
_UNKEPT = 32
# With more thinning than this, or pilot draws less efficient than this, NUTS is cheaper.
_MAX_THIN, _LEAST_EFFICIENCY = 64, 0.015
_MAX_PARETO_K = 0.7


class _Walk(NamedTuple):
    """Where the chains are, and what their candidates have been so far.

    Attributes:
        points, log_weights: A column, and a weight, for each chain.
        log_total: The log of the sum of all the candidates' weights.
        heaviest: The log weights of the stretch that held the largest.
    """

    points: Tensor
    log_weights: Tensor
    log_total: Tensor
    heaviest: Tensor


@dataclass(frozen=True)
class Auto(Sampler):
    """Exact MCMC with nothing to tune, run until every free parameter has `ess` effective draws.

    It is independence Metropolis from a skewed, heavy-tailed proposal fitted to the posterior.
    A fit that falls short of `ess`, or whose importance weights have a heavy tail, runs longer.
    NUTS takes over if that is not enough, and at once if no good proposal was found.
    """

    name: ClassVar[str] = "auto"
    knows_modes: ClassVar[bool] = True
    ess: int = 1000

    def __post_init__(self) -> None:
        object.__setattr__(self, "ess", check_count("ess", self.ess, 10))

    @property
    def effort(self) -> float:
        return self.ess

    @property
    def min_ess(self) -> float:
        return self.ess

    @property
    def fallback(self) -> Method | None:
        return _AutoByNUTS(self.ess)

    def kept(self, chains: int) -> int:
        per_ess = 4 if chains == 1 else 2 if chains < MANY_CHAINS else 16 / chains
        return 256 * math.ceil(self.ess * per_ess / 256)

    def nesting(self, chains: int) -> Nesting:
        # However many they are, its chains run until each has mixed.
        return Nesting(chains, 1)

    def sample(self, key: Tensor, density: Density, chains: int) -> Chains:
        driver, found = driver_of(key), modes.of_posterior(density)
        xp, size, kept = driver.xp, density.point_size, self.kept(chains)
        pilot_key, main_key = random.split(key)
        fitted = proposal.fit(pilot_key, density, found.best)
        zero, count = xp.zeros(()), chains * (_UNKEPT + kept)
        blank = Chains(
            found.best.point[:, None, None] + xp.zeros((chains, kept)), xp.zeros(size), zero, zero + fitted.draws
        )

        def run(key: Tensor, walk: _Walk, thin: Tensor) -> tuple[_Walk, Chains]:
            # The step of the whole run that each kept draw is taken from.
            stretch_of, step_of = xp.divmod((np.arange(kept) + 1) * thin - 1, kept)

            def add_stretch(state: tuple[Any, ...]) -> tuple[Any, ...]:
                number, walk, draws, moves = state
                stretch_key = random.fold(key, number)
                candidates = fitted.proposal.candidates(stretch_key, density, count)
                log_uniforms = xp.log(random.uniform(stretch_key, (count,)))
                walk, picked, moved = _walk(walk, candidates, log_uniforms, _UNKEPT + step_of, density.wide)
                return number + 1, walk, xp.where(stretch_of == number, picked, draws), moves + moved

            with stage("sampling"):
                first = xp.zeros((), int), walk, blank.draws, zero
                _, walk, draws, moves = driver.while_loop(lambda state: state[0] < thin, add_stretch, first)
            steps = zero + thin * count
            return walk, Chains(draws, xp.full(size, moves / steps), steps, steps, self._has_light_tail(walk))

        nowhere = _Walk(
            xp.full((size, chains), np.nan), xp.full(chains, -np.inf), zero - np.inf, xp.full(count, -np.inf)
        )
        max_thin = xp.where(fitted.efficiency >= _LEAST_EFFICIENCY, _MAX_THIN, 0)
        result = until_mixed(run, main_key, density, nowhere, blank, self.ess, max_thin)
        return result._replace(misses_a_mode=(max_thin > 0) & found.are_missed_by(result.draws))

    def _has_light_tail(self, walk: _Walk) -> Tensor:
        """Whether the weights give no sign of a region that the proposal rarely reaches.

        Nearly even weights can have a large Pareto k by chance. It counts only when one draw
        carries as much of the posterior as two of the asked effective draws.
        """
        driver = driver_of(walk)
        is_even = driver.xp.exp(walk.heaviest.max() - walk.log_total) * self.ess < 2
        return driver.cond(is_even, lambda: is_even, lambda: pareto_k(walk.heaviest) < _MAX_PARETO_K)


def _walk(
    walk: _Walk, candidates: Candidates, log_uniforms: Tensor, wanted: Tensor, wide: bool
) -> tuple[_Walk, Tensor, Tensor]:
    """Metropolis steps through the candidates: where they end, the `wanted` steps' points, and the moves made."""
    driver, (size, chains) = driver_of(walk), walk.points.shape
    xp, log_weights = driver.xp, candidates.log_weights.reshape(chains, -1)
    numbers, bars = np.arange(1, log_weights.shape[1] + 1), log_weights - log_uniforms.reshape(chains, -1)
    paths: Tensor
    if wide and driver is TRACED:
        paths = jax.vmap(acceptance.at_once)(walk.log_weights, log_weights, bars)
    else:
        paths = driver.map(acceptance.in_turn, walk.log_weights, log_weights, bars)
    last = xp.take_along_axis(xp.column_stack([walk.log_weights, log_weights]), paths[:, -1:], 1)[:, 0]
    # Number 0 is where the chain stood, and number k the k-th candidate.
    places = xp.concatenate([walk.points[..., None], candidates.points.reshape(size, chains, -1)], axis=2)
    visited = xp.concatenate([paths[:, wanted], paths[:, -1:]], axis=1)
    points = places[:, np.arange(chains)[:, None], visited]

    log_total = xp.logaddexp(walk.log_total, log_sum_exp(candidates.log_weights))
    heaviest = xp.where(log_weights.max() > walk.heaviest.max(), candidates.log_weights, walk.heaviest)
    return _Walk(points[..., -1], last, log_total, heaviest), points[..., :-1], (paths == numbers).sum()


@dataclass(frozen=True)
class _AutoByNUTS(Auto):
    """The fallback: NUTS, started at the mode and scaled by the curvature there."""

    name: ClassVar[str] = "nuts"

    @property
    def effort(self) -> float:
        return 25 * (self.kept(1) + 1000)

    @property
    def fallback(self) -> None:
        return None

    def kept(self, chains: int) -> int:
        # A draw of NUTS is worth far more than one of the independence sampler, and costs far more.
        return 256 * math.ceil(2 * self.ess / chains / 256)

    def sample(self, key: Tensor, density: Density, chains: int) -> Chains:
        found = modes.of_posterior(density)
        laplace = Proposal.laplace(found.best)
        with stage("sampling by NUTS"):
            result = density.run(nuts.from_mode, (chains, self.kept(chains), self.ess), key, laplace.mean, laplace.root)
        return result._replace(misses_a_mode=found.are_missed_by(result.draws))
