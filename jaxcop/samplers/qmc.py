"""Importance sampling on randomly shifted lattices."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jaxcop.core import random
from jaxcop.core.density import Density
from jaxcop.core.drivers import Flag, Tensor, barrier, driver_of, namespace
from jaxcop.core.method import Method, Status
from jaxcop.core.stages import stage
from jaxcop.diagnostics.rank import split_rhat
from jaxcop.diagnostics.shifts import Estimates, Weighted
from jaxcop.optimise import modes
from jaxcop.samplers import lattice
from jaxcop.samplers.auto import Auto, RunsToESS
from jaxcop.samplers.base import Sampler
from jaxcop.samplers.chains import Chains, Leads, Mixing, Report, Stray
from jaxcop.samplers.lattice import CALL
from jaxcop.samplers.proposal import Fitting

#: The probabilities of the tails whose ESS is judged.
TAILS = np.array([0.025, 0.975])
# Beyond so many parameters, or below this efficiency of the pilot draws, a lattice does no better than a chain.
_MOST_PARAMETERS, _LEAST_EFFICIENCY = 16, 0.1
_MOST_BLOCKS = 8


class _State(NamedTuple):
    """`top` is the log weight that counts as 1."""

    fitting: Fitting
    stray: Stray
    calls: Tensor
    values: Tensor
    weights: Tensor
    top: Tensor


@dataclass(frozen=True)
class QMC(RunsToESS):
    """Importance sampling on 16 randomly shifted lattices, for posteriors of a few parameters.

    Its points double until the mean and both tails of every free parameter have `ess` effective draws, by the spread
    between the shifts. Summaries come from the weights, and all else from resampled draws, which have no order.
    `auto` takes over where the weights are uneven, or there are over 16 parameters.
    """

    name: ClassVar[str] = "qmc"

    @property
    def fallback(self) -> Method | None:
        return Auto(self.ess)

    def for_size(self, parameters: int) -> Sampler:
        return Auto(self.ess).for_size(parameters) if parameters > _MOST_PARAMETERS else self

    def hands_over(self, result: Chains, status: int) -> bool:
        # Chains may reach a mode that lies beyond the interval of the weighted draws.
        return status != Status.ok

    def kept(self, chains: int) -> int:
        return math.ceil(self._calls * CALL / chains)

    @property
    def _calls(self) -> int:
        """The calls of the density in the first lattices: a power of two, for about four draws an effective one."""
        return 1 << (math.ceil(4 * self.ess / CALL) - 1).bit_length()

    def sample_reporting(self, key: Tensor, density: Density, chains: int, prepared: object, report: Report) -> Chains:
        driver, found, free = driver_of(key), modes.of_posterior(density), density.point_size
        xp, calls, rows = driver.xp, self._calls, len(report.is_logged)

        def advance(old: _State) -> _State:
            """A call of the density: a round of pilot draws, or else a part of the lattices."""
            proposal, turn_key = old.fitting.proposal, random.fold(key, old.fitting.rounds)
            drawn = lattice.candidates(turn_key, density, proposal, old.calls, calls * _MOST_BLOCKS)
            old = old._replace(stray=proposal.heaviest(drawn, old.stray))

            def refit() -> Fitting:
                with stage("fitting the proposal"):
                    return old.fitting.after(drawn)

            # A pilot's draws are stored too, and the first of the lattices' then take their place.
            top = xp.where(old.calls == 0, drawn.log_weights.max(), old.top)
            weights = xp.exp(drawn.log_weights - top)
            values = barrier(xp.where(weights > 0, report.quantities(drawn.points), 0.0))
            place = old.calls // calls, old.calls % calls * CALL
            stored = (
                driver.write(old.values, values[None], place[0], 0, place[1]),
                driver.write(old.weights, weights[None], *place),
            )
            fitting = driver.cond(old.fitting.is_done, lambda: old.fitting, refit)
            return _State(fitting, old.stray, old.calls + old.fitting.is_done, *stored, top)

        def is_promising(state: _State) -> Flag:
            return ~state.fitting.is_done | (state.fitting.efficiency >= _LEAST_EFFICIENCY)

        def double(before: tuple[_State, Estimates, Flag]) -> tuple[_State, Estimates, Flag]:
            wanted = xp.maximum(2 * before[0].calls, calls)
            with stage("sampling"):
                state = driver.while_loop(lambda x: is_promising(x) & (x.calls < wanted), advance, before[0])
            with stage("summarising"):
                weighted = Weighted(state.values, state.weights, state.calls // calls)
                estimates = weighted.estimates(report.is_logged, TAILS, min(1 / self.ess, 1e-3))
            # As for `auto`, no draw may carry as much of the posterior as two of the asked effective ones.
            return (
                state,
                estimates,
                (estimates.ess[:free].min() >= 1.001 * self.ess) & (estimates.heaviest * self.ess < 2),
            )

        def goes_on(now: tuple[_State, Estimates, Flag]) -> Flag:
            return found.is_usable & is_promising(now[0]) & ~now[2] & (now[0].calls < calls * _MOST_BLOCKS)

        zero, each, ends = xp.zeros(()), xp.zeros(rows), xp.zeros((rows, 2))
        room = xp.zeros((_MOST_BLOCKS, rows, calls * CALL)), xp.zeros((_MOST_BLOCKS, calls * CALL))
        first = _State(Fitting.begun(found), Stray.none(found), xp.zeros((), int), *room, zero)
        blank = Estimates(each, each, ends, each, each, ends, zero, zero)
        state, estimates, is_enough = driver.while_loop(goes_on, double, (first, blank, zero > 0))

        # The draws reach out to points of no weight, so the region that they cover is taken to be twice the interval.
        covered = (estimates.ends[:free] @ np.array([[1.5, -0.5], [-0.5, 1.5]]))[:, None]
        steps, weighted = zero + state.calls * CALL, Weighted(state.values, state.weights, state.calls // calls)
        is_short = state.stray.is_missed_by(covered, state.top + xp.log(estimates.total / steps))
        draws = weighted.resampled(random.uniform(key, (1,), stream=1), chains * self.kept(chains))[:free]
        return Chains(
            draws.reshape(free, chains, -1),
            xp.full(free, np.nan),
            steps,
            found.evaluations + steps + state.fitting.rounds * CALL,
            is_enough & ~is_short,
            is_enough & found.are_missed_by(covered),
            leads=Leads.of(found, state.stray),
            weighted=(weighted, estimates),
        )

    def judge(
        self, result: Chains, values: Tensor, is_logged: np.ndarray, rhat: Callable[[Tensor], Tensor] = split_rhat
    ) -> tuple[Mixing, Tensor]:
        """By the weighted draws, which must be of the same quantities as the `values`."""
        assert result.weighted is not None
        xp, ess = namespace(result.is_trusted), result.weighted[1].ess
        status = xp.where(result.is_trusted & ~result.misses_a_mode, int(Status.ok), int(Status.not_mixed))
        return Mixing(ess, ess + np.nan, ess + np.nan), status
