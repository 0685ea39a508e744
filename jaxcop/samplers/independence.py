"""Independence Metropolis (Hastings, 1970; Tierney, 1994) from a fitted proposal: what `auto` tries first.

A candidate of weight `w' = posterior / proposal` replaces a draw of weight `w` with probability
`min(1, w' / w)`. Candidates do not depend on the chain, so all are evaluated at once.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxcop.core import random
from jaxcop.core.density import Density
from jaxcop.core.drivers import TRACED, Tensor, driver_of
from jaxcop.core.stages import stage
from jaxcop.diagnostics.pareto import log_sum_exp, pareto_k
from jaxcop.optimise import modes
from jaxcop.samplers import acceptance, proposal
from jaxcop.samplers.base import Chains, Leads, Stray, until_mixed
from jaxcop.samplers.proposal import Candidates

# Each stretch of a chain begins with steps that are not kept. The first are the burn-in.
_UNKEPT = 32
# With more thinning than this, or pilot draws less efficient than this, Hamiltonian Monte Carlo is cheaper.
_MAX_THIN, _LEAST_EFFICIENCY = 32, 0.03
_MAX_PARETO_K = 0.7


class _Walk(NamedTuple):
    """Where the chains are, and what their candidates have been so far.

    Attributes:
        points, log_weights, log_densities: A column, or a number, for each chain.
        log_total: The log of the sum of all the candidates' weights.
        heaviest: The log weights of the stretch that held the largest.
    """

    points: Tensor
    log_weights: Tensor
    log_densities: Tensor
    log_total: Tensor
    heaviest: Tensor
    stray: Stray


def sample(key: Tensor, density: Density, chains: int, kept: int, ess: float) -> Chains:
    """Chains of `kept` draws, which are thinned until every parameter has `ess` effective ones."""
    driver, found = driver_of(key), modes.of_posterior(density)
    xp, size, (pilot_key, main_key) = driver.xp, density.point_size, random.split(key)
    fitted = proposal.fit(pilot_key, density, found.best)
    zero, count, lp = xp.zeros(()), chains * (_UNKEPT + kept), xp.zeros((chains, kept))
    blank = Chains(found.best.point[:, None, None] + lp, xp.zeros(size), zero, found.evaluations + fitted.draws)

    def run(key: Tensor, walk: _Walk, thin: Tensor) -> tuple[_Walk, Chains]:
        # The step of the whole run that each kept draw is taken from.
        stretch_of, step_of = xp.divmod((np.arange(kept) + 1) * thin - 1, kept)

        def add_stretch(state: _Stretches) -> _Stretches:
            number, walk, draws, moves = state
            stretch_key = random.fold(key, number)
            candidates = fitted.proposal.candidates(stretch_key, density, count)
            log_uniforms = xp.log(random.uniform(stretch_key, (count,)))
            walk = walk._replace(stray=fitted.proposal.heaviest(candidates, walk.stray))
            walk, picked, moved = _walk(walk, candidates, log_uniforms, _UNKEPT + step_of, density.wide)
            draws = jax.tree.map(lambda new, old: xp.where(stretch_of == number, new, old), picked, draws)
            return number + 1, walk, draws, moves + moved

        with stage("sampling"):
            first = xp.zeros((), int), walk, (blank.draws, lp), zero
            _, walk, (draws, heights), moves = driver.while_loop(lambda state: state[0] < thin, add_stretch, first)
        steps = zero + thin * count
        result = Chains(draws, xp.full(size, moves / steps), steps, steps, _has_light_tail(walk, ess))
        return walk, result._replace(stats={"lp": heights})

    never = xp.full(chains, -np.inf)
    nowhere = _Walk(xp.full((size, chains), np.nan), never, never, zero - np.inf, xp.full(count, -np.inf), fitted.stray)
    max_thin = xp.where(fitted.efficiency >= _LEAST_EFFICIENCY, _MAX_THIN, 0)
    walk, result = until_mixed(run, main_key, density, nowhere, blank._replace(stats={"lp": lp}), ess, max_thin)
    log_mass = walk.log_total + fitted.proposal.log_volume - xp.log(result.sweeps)
    return result._replace(
        is_trusted=result.is_trusted & ~walk.stray.is_missed_by(result.draws, log_mass),
        misses_a_mode=(max_thin > 0) & found.are_missed_by(result.draws),
        leads=Leads(found.positions, walk.stray),
    )


#: The stretches done, the walk, the kept points with their log-densities, and the moves made.
_Stretches = tuple[Tensor, _Walk, tuple[Tensor, Tensor], Tensor]


def _has_light_tail(walk: _Walk, ess: float) -> Tensor:
    """Whether the weights give no sign of a region that the proposal rarely reaches.

    Nearly even weights can have a large Pareto k by chance. It counts only when one draw
    carries as much of the posterior as two of the asked effective draws.
    """
    driver = driver_of(walk)
    is_even = driver.xp.exp(walk.heaviest.max() - walk.log_total) * ess < 2
    return driver.cond(is_even, lambda: is_even, lambda: pareto_k(walk.heaviest) < _MAX_PARETO_K)


def _walk(
    walk: _Walk, candidates: Candidates, log_uniforms: Tensor, wanted: Tensor, wide: bool
) -> tuple[_Walk, tuple[Tensor, Tensor], Tensor]:
    """Metropolis steps through the candidates: where they end, the `wanted` steps' draws, and the moves made."""
    driver, chains = driver_of(walk), len(walk.log_weights)
    xp, log_weights = driver.xp, candidates.log_weights.reshape(chains, -1)
    numbers, bars = np.arange(1, log_weights.shape[1] + 1), log_weights - log_uniforms.reshape(chains, -1)
    paths: Tensor
    if wide and driver is TRACED:
        paths = jax.vmap(acceptance.at_once)(walk.log_weights, log_weights, bars)
    else:
        paths = driver.map(acceptance.in_turn, walk.log_weights, log_weights, bars)

    def visited(before: Tensor, offered: Tensor, steps: Tensor) -> Tensor:
        """Number 0 is where the chain stood, and number k the k-th candidate."""
        places = xp.concatenate([before[..., None], offered.reshape(*before.shape, -1)], axis=-1)
        return places[..., np.arange(chains)[:, None], steps]

    steps = xp.concatenate([paths[:, wanted], paths[:, -1:]], axis=1)
    points, heights = (
        visited(walk.points, candidates.points, steps),
        visited(walk.log_densities, candidates.log_densities, steps),
    )
    last = visited(walk.log_weights, log_weights, paths[:, -1:])[:, 0]
    log_total = xp.logaddexp(walk.log_total, log_sum_exp(candidates.log_weights))
    heaviest = xp.where(log_weights.max() > walk.heaviest.max(), candidates.log_weights, walk.heaviest)
    walk = _Walk(points[..., -1], last, heights[:, -1], log_total, heaviest, walk.stray)
    return walk, (points[..., :-1], heights[:, :-1]), (paths == numbers).sum()
