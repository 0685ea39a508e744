"""The default sampler. It goes from independence Metropolis to Hamiltonian Monte Carlo, and to NUTS last."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax

from jaxcop.core import random
from jaxcop.core.density import Density
from jaxcop.core.drivers import Flag, Tensor, driver_of
from jaxcop.core.method import Method, Status
from jaxcop.errors import check_count
from jaxcop.optimise import modes
from jaxcop.samplers import hmc, independence, nuts
from jaxcop.samplers.base import Sampler
from jaxcop.samplers.chains import MANY_CHAINS, MAX_DIVERGENT, Chains, Leads, Nesting, Report
from jaxcop.samplers.lengthening import until_mixed
from jaxcop.samplers.lockstep import Lockstep, Move, Tuned, by_hmc
from jaxcop.samplers.whitening import MOST_FOR_CURVATURE, Whitening

# So many chains are tuned together, at the least. More would add to the warm-up's cost, and little to its worth.
_LEAST_CHAINS = 8
_WARMUP = 200
# Trajectories may take this many leapfrog steps on average for each draw that is kept, which bounds the time.
_MOST_STEPS_A_DRAW = 256


@dataclass(frozen=True)
class RunsToESS(Sampler):
    """A sampler that diagnoses its draws as it runs, until every free parameter has `ess` effective ones."""

    knows_modes: ClassVar[bool] = True
    sums_in_lanes: ClassVar[bool] = True
    ess: int = 1000

    def __post_init__(self) -> None:
        object.__setattr__(self, "ess", check_count("ess", self.ess, 10))

    @property
    def effort(self) -> float:
        return self.ess

    @property
    def min_ess(self) -> float:
        return self.ess

    def nesting(self, chains: int) -> Nesting:
        # However many they are, its chains run until each has mixed.
        return Nesting(chains, 1)

    def sample(self, key: Tensor, density: Density, chains: int) -> Chains:
        return self.sample_reporting(key, density, chains, None, Report.of(density))

    @abstractmethod
    def sample_reporting(
        self, key: Tensor, density: Density, chains: int, prepared: object, report: Report
    ) -> Chains: ...


@dataclass(frozen=True)
class Auto(RunsToESS):
    """Exact MCMC with nothing to tune, run until every free parameter has `ess` effective draws.

    It is independence Metropolis from a skewed, heavy-tailed proposal fitted to the posterior.
    A fit that falls short of `ess`, or whose importance weights have a heavy tail, runs longer.
    Hamiltonian Monte Carlo takes over if that is not enough, and at once if no good proposal was found or there
    are over 200 parameters. NUTS comes last.
    """

    name: ClassVar[str] = "auto"

    @property
    def fallback(self) -> Method | None:
        return _AutoByHMC(self.ess)

    def for_size(self, parameters: int) -> Sampler:
        return _AutoByHMC(self.ess) if parameters > MOST_FOR_CURVATURE else self

    def kept(self, chains: int) -> int:
        per_ess = 4 if chains == 1 else 2 if chains < MANY_CHAINS else 16 / chains
        return 256 * math.ceil(self.ess * per_ess / 256)

    def sample_reporting(self, key: Tensor, density: Density, chains: int, prepared: object, report: Report) -> Chains:
        return independence.sample(key, density, report, chains, self.kept(chains), self.ess)

    def take_over(self, key: Tensor, density: Density, chains: int, leads: Leads | None) -> Chains:
        stray = leads.stray if leads else None
        return independence.sample(key, density, Report.of(density), chains, self.kept(chains), self.ess, stray)


@dataclass(frozen=True)
class _AutoByHMC(Auto):
    """Where few chains are asked for, each is several shorter ones end to end. Those are what it judges."""

    name: ClassVar[str] = "hmc"
    sums_in_lanes: ClassVar[bool] = False
    _move: ClassVar[Move] = staticmethod(by_hmc)
    _acceptance: ClassVar[float] = hmc.ACCEPTANCE
    _max_thin: ClassVar[int] = 16
    #: How often the step is halved against divergences.
    _halvings: ClassVar[int] = 2

    @property
    def effort(self) -> float:
        return 30 * self.ess

    @property
    def fallback(self) -> Method | None:
        return _AutoByNUTS(self.ess)

    def for_size(self, parameters: int) -> Sampler:
        return self

    def hands_over(self, result: Chains, status: int) -> bool:
        # NUTS chooses a trajectory's length. It would diverge in the same places, and explore the energy no better.
        is_only_slow = status != Status.failed and result.is_trusted and result.divergences <= MAX_DIVERGENT
        return super().hands_over(result, status) and bool(is_only_slow)

    def kept(self, chains: int) -> int:
        parts = math.ceil(_LEAST_CHAINS / chains)
        return parts * 100 * math.ceil(4 * self.ess / (chains * parts) / 100)

    def sample_reporting(self, key: Tensor, density: Density, chains: int, prepared: object, report: Report) -> Chains:
        return self.take_over(key, density, chains, None)

    def take_over(self, key: Tensor, density: Density, chains: int, leads: Leads | None) -> Chains:
        driver = driver_of(key)
        whitening = (
            Whitening.at_best(density, modes.again(density, leads.positions, leads.stray.position))
            if leads
            else Whitening.of(density)
        )
        xp, parts, (warm_key, main_key) = driver.xp, math.ceil(_LEAST_CHAINS / chains), random.split(key, stream=1)
        lockstep, kept = Lockstep(density, chains * parts, type(self)._move), self.kept(chains) // parts
        tuned = lockstep.warm_up(warm_key, whitening, _WARMUP, self._acceptance)

        def run(key: Tensor, tuned: Tuned, thin: Tensor) -> tuple[Tuned, Chains]:
            return lockstep.draw(key, tuned, kept, thin)

        def attempt(before: tuple[Tensor, Tuned, Chains]) -> tuple[Tensor, Tuned, Chains]:
            tries, tuned, blank = before
            tuned = tuned.refined(1 + (tries > 0))
            max_thin = xp.clip(_MOST_STEPS_A_DRAW // tuned.pace.steps, 1, self._max_thin)
            return tries + 1, *until_mixed(
                run, random.fold(main_key, tries), Report.of(density), tuned, blank, self.ess, max_thin
            )

        def goes_on(before: tuple[Tensor, Tuned, Chains]) -> Flag:
            tries, tuned, result = before
            may_refine = (tries <= self._halvings) & (2 * tuned.pace.steps <= _MOST_STEPS_A_DRAW)
            return (tries == 0) | (may_refine & (result.divergences > MAX_DIVERGENT))

        blank = lockstep.blank(kept).after(lockstep.chains * _WARMUP, tuned.evaluations)
        _, tuned, result = driver.while_loop(goes_on, attempt, (xp.zeros((), int), tuned, blank))
        if leads is not None and result.stats:
            # The mass that the draws cover, by the entropy of a normal of their spread.
            log_mass = result.stats["lp"].mean() + density.size / 2 + tuned.metric.log_volume
            result = result._replace(is_trusted=result.is_trusted & ~leads.stray.is_missed_by(result.draws, log_mass))
        draws, stats = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], chains, -1), (result.draws, result.stats))
        return result._replace(draws=draws, stats=stats, leads=leads).whitened_by(whitening, stats["lp"])


@dataclass(frozen=True)
class _AutoByNUTS(_AutoByHMC):
    name: ClassVar[str] = "nuts"
    _move: ClassVar[Move] = staticmethod(nuts.by_nuts)
    _acceptance: ClassVar[float] = 0.9
    _max_thin: ClassVar[int] = 4
    _halvings: ClassVar[int] = 0

    @property
    def fallback(self) -> None:
        return None
