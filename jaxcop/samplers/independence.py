"""Independence Metropolis (Hastings, 1970; Tierney, 1994) from a fitted proposal: what `auto` tries first.

A candidate of weight `w' = posterior / proposal` replaces a draw of weight `w` with probability
`min(1, w' / w)`. Candidates do not depend on the chain, so all are evaluated at once.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxcop.core import random
from jaxcop.core.density import EVALUATE_AT_ONCE, Density
from jaxcop.core.drivers import TRACED, Flag, Tensor, driver_of
from jaxcop.core.stages import stage
from jaxcop.diagnostics.pareto import log_sum_exp, pareto_k
from jaxcop.optimise import modes
from jaxcop.samplers import acceptance, proposal
from jaxcop.samplers.chains import Chains, Leads, Report, Stray
from jaxcop.samplers.lengthening import until_mixed
from jaxcop.samplers.proposal import Candidates, Fitting, Proposal

# Each stretch of a chain begins with steps that are not kept. The first are the burn-in.
_UNKEPT = 32
# With more thinning than this, or pilot draws less efficient than this, Hamiltonian Monte Carlo is cheaper.
_MAX_THIN, _LEAST_EFFICIENCY = 64, 0.015
_MAX_PARETO_K = 0.7


class _Walk(NamedTuple):
    """Where the chains are, and what their candidates have been so far.

    Attributes:
        points, log_weights: A column, and a number, for each chain.
        log_total: The log of the sum of all the candidates' weights.
        heaviest: The log weights of the stretch that held the largest.
    """

    points: Tensor
    log_weights: Tensor
    log_total: Tensor
    heaviest: Tensor


class _State(NamedTuple):
    """What lasts from one run of the chains to the next."""

    fitting: Fitting
    walk: _Walk
    stray: Stray

    @property
    def goes_on(self) -> Flag:
        return ~self.fitting.is_done | (self.fitting.efficiency >= _LEAST_EFFICIENCY)


class _Run(NamedTuple):
    """Within a run: the stretches done, the moves made, and the kept points."""

    state: _State
    stretches: Tensor
    moves: Tensor
    kept: Tensor


def sample(
    key: Tensor, density: Density, report: Report, chains: int, kept: int, ess: float, stray: Stray | None = None
) -> Chains:
    """Chains of `kept` draws, which are thinned until every parameter has `ess` effective ones.

    `stray` is that of an earlier run. Rounds of pilot draws come first. They are turns of the same loop,
    so that the density is compiled once for both.
    """
    driver, found = driver_of(key), modes.of_posterior(density)
    xp, size, count = driver.xp, density.point_size, chains * (_UNKEPT + kept)
    pilot_calls, calls = proposal.pilot_calls(density.size), math.ceil(count / EVALUATE_AT_ONCE)
    # Where the draws' log-densities are wanted, they are a further row. Only a user's own density can have a spike.
    rows, zero = size + (report.has_stats or not density.geometry.is_unit_free), xp.zeros(())
    unvisited = xp.pad(found.point, (0, rows - size))[:, None, None] + xp.zeros((chains, kept))

    def as_chains(draws: Tensor, moves: Tensor, steps: Tensor) -> Chains:
        stats = {"lp": draws[size]} if rows > size else {}
        return Chains(draws[:size], xp.full(size, moves / steps), steps, steps, stats=stats)

    def run(key: Tensor, state: _State, thin: Tensor) -> tuple[_State, Chains]:
        # The step of the whole run that each kept draw is taken from.
        stretch_of, step_of = xp.divmod((np.arange(kept) + 1) * thin - 1, kept)

        def advance(old: _Run) -> _Run:
            fitting, walk, stray = old.state
            turn_key = random.fold(key, old.stretches + fitting.rounds)
            needed = xp.where(fitting.is_done, calls, pilot_calls)
            drawn, stray = _candidates(
                turn_key, density, fitting.proposal, stray, needed, (rows, max(calls, pilot_calls))
            )

            def refit() -> _Run:
                with stage("fitting the proposal"):
                    pilot = jax.tree.map(lambda x: x[..., : pilot_calls * EVALUATE_AT_ONCE], drawn)
                    return old._replace(state=_State(fitting.after(pilot), walk, stray))

            def add_stretch() -> _Run:
                candidates = jax.tree.map(lambda x: x[..., :count], drawn)
                log_uniforms = xp.log(random.uniform(turn_key, (count,)))
                later, picked, moved = _walk(walk, candidates, log_uniforms, _UNKEPT + step_of, density.wide)
                draws = xp.where(stretch_of == old.stretches, picked, old.kept)
                return _Run(_State(fitting, later, stray), old.stretches + 1, old.moves + moved, draws)

            return driver.cond(fitting.is_done, add_stretch, refit)

        with stage("sampling"):
            first = _Run(state, xp.zeros((), int), zero, unvisited)
            last = driver.while_loop(lambda x: x.state.goes_on & (x.stretches < thin), advance, first)
        result = as_chains(last.kept, last.moves, zero + last.stretches * count)
        return last.state, result._replace(is_trusted=_has_light_tail(last.state.walk, ess))

    nowhere = _Walk(xp.full((rows, chains), np.nan), xp.full(chains, -np.inf), zero - np.inf, xp.full(count, -np.inf))
    blank = as_chains(unvisited, zero, zero).after(0, found.evaluations)
    first = _State(Fitting.begun(found), nowhere, stray or Stray.none(found))
    state, result = until_mixed(run, key, report, first, blank, ess, xp.where(found.is_usable, _MAX_THIN, 0))
    is_short = state.stray.is_missed_by(result.draws, state.walk.log_total - xp.log(result.sweeps))
    return result.after(0, state.fitting.rounds * pilot_calls * EVALUATE_AT_ONCE)._replace(
        is_trusted=result.is_trusted & ~is_short,
        misses_a_mode=(result.sweeps > 0) & found.are_missed_by(result.draws, heights=(result.stats or {}).get("lp")),
        leads=Leads.of(found, state.stray),
    )


def _candidates(
    key: Tensor, density: Density, source: Proposal, stray: Stray, calls: Tensor, room: tuple[int, int]
) -> tuple[Candidates, Stray]:
    """The candidates of some calls of the density, and the heaviest draw so far.

    `room` is the rows of their points, which may end in the log-density, and the most calls.
    """
    driver, rows, length = driver_of(key), room[0], room[1] * EVALUATE_AT_ONCE
    xp = driver.xp

    def add(before: tuple[Tensor, Candidates, Stray]) -> tuple[Tensor, Candidates, Stray]:
        call, drawn, stray = before
        new = source.candidates(random.fold(key, call), density)
        points = new.points if rows == len(new.points) else xp.vstack([new.points, new.log_densities])
        drawn = jax.tree.map(
            lambda *x: driver.write(*x, call * EVALUATE_AT_ONCE), drawn, Candidates(new.y, points, new.log_weights)
        )
        return call + 1, drawn, source.heaviest(new, stray)

    none = Candidates(xp.zeros((density.size, length)), xp.zeros((rows, length)), xp.zeros(length))
    return driver.while_loop(lambda x: x[0] < calls, add, (xp.zeros((), int), none, stray))[1:]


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
) -> tuple[_Walk, Tensor, Tensor]:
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
    points = visited(walk.points, candidates.points, steps)
    last = visited(walk.log_weights, log_weights, paths[:, -1:])[:, 0]
    log_total = xp.logaddexp(walk.log_total, log_sum_exp(candidates.log_weights))
    heaviest = xp.where(log_weights.max() > walk.heaviest.max(), candidates.log_weights, walk.heaviest)
    return _Walk(points[..., -1], last, log_total, heaviest), points[..., :-1], (paths == numbers).sum()
