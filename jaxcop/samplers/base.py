"""What every sampler takes and returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core import random, tracing
from jaxcop.core.density import Density
from jaxcop.core.drivers import Count, Flag, Scalar, Tensor, driver_of, namespace
from jaxcop.core.method import Method, Status
from jaxcop.core.stages import stage
from jaxcop.diagnostics.geyer import ess_and_iat
from jaxcop.diagnostics.rank import nested_rhat, split_rhat
from jaxcop.diagnostics.shifts import Estimates, Weighted
from jaxcop.optimise import modes
from jaxcop.samplers.whitening import Whitening

MIN_ESS = 100
MAX_RHAT = 1.05
MISSED_MODE = "the posterior has several modes, and one that holds real mass was never visited"
#: From this number on, chains run side by side and are grouped into superchains.
MANY_CHAINS = 64
#: A larger share of divergent transitions means that a region is being missed.
MAX_DIVERGENT = 0.002
# Below this, momentum moves the energy too little to explore it (Betancourt, 2016), as in a funnel.
_LEAST_BFMI = 0.3
# A draw that stands for less than this share of the posterior or lies less than this share of their range
# beyond the chains, may do so by chance.
_REAL_SHARE, _FAR_BEYOND = 0.02, 0.25
_MAX_START_TRIES, _SUPERCHAINS = 30, 16
_START_STREAMS = 1000
# A short run that one heavy draw holds up may gain many times what its length suggests.
_SLACK = 16
_STATS = {
    "acceptance_rate": "acceptance_rate",
    "accepted": "is_accepted",
    "diverging": "is_divergent",
    "energy": "energy",
    "energy_error": "energy_change",
    "n_steps": "num_integration_steps",
    "tree_depth": "num_trajectory_expansions",
}


class Nesting(NamedTuple):
    """How chains are grouped: the first `superchains * size` make superchains, each of which shares one start."""

    superchains: int
    size: int

    @classmethod
    def of(cls, chains: int) -> "Nesting":
        return cls(chains, 1) if chains < MANY_CHAINS else cls(_SUPERCHAINS, chains // _SUPERCHAINS)

    @property
    def max_rhat(self) -> float:
        """Converged chains of one draw each have a nested R-hat of about `sqrt(1 + 1 / size)`."""
        return min(MAX_RHAT, max(1.01, math.sqrt(1 + 3 / self.size)))

    def rhat(self, draws: Tensor, otherwise: Callable[[Tensor], Tensor] = split_rhat) -> Tensor:
        """Of the draws and of their spread, since superchains may agree in their means alone."""
        if self.size == 1:
            return otherwise(draws)
        nested = draws[: self.superchains * self.size]
        return namespace(draws).fmax(*(nested_rhat(x, self.superchains) for x in (nested, abs(nested - nested.mean()))))


class Report(NamedTuple):
    """The quantities of a summary, which begin with the free parameters.

    Attributes:
        quantities: Gives their values from points, a column each.
    """

    quantities: Callable[[Tensor], Tensor]
    is_logged: np.ndarray

    @classmethod
    def of(cls, density: Density) -> "Report":
        """Of the free parameters alone."""
        return cls(lambda points: points, density.geometry.is_logged)

    def values(self, draws: Tensor) -> Tensor:
        """From points of shape (parameters, chains, draws)."""
        return self.quantities(draws.reshape(len(draws), -1)).reshape(-1, *draws.shape[1:])


class Mixing(NamedTuple):
    """For each quantity: its effective sample size, autocorrelation time and split or nested R-hat."""

    ess: Tensor
    iat: Tensor
    rhat: Tensor

    @classmethod
    def of(cls, draws: Tensor, is_logged: np.ndarray, rhat: Callable[[Tensor], Tensor] = split_rhat) -> "Mixing":
        """From points of shape (quantities, chains, draws)."""
        return cls(*driver_of(draws).vectorised(lambda x: (*ess_and_iat(x), rhat(x)), _in_proportion(draws, is_logged)))


def _in_proportion(draws: Tensor, is_logged: np.ndarray) -> Tensor:
    """Points of shape (quantities, chains, draws) as reported, but for a factor that keeps each from overflowing."""
    if not is_logged.any():
        return draws
    xp, top = namespace(draws), draws.max((1, 2), keepdims=True)
    return xp.where(is_logged[:, None, None], xp.exp(draws - xp.where(abs(top) > 10, top, 0.0)), draws)


def explores_energy(squared_jump: Scalar, energies: Tensor) -> Tensor:
    """Whether the E-BFMI is high enough, from the energies along the last axis and their mean squared change."""
    return squared_jump >= _LEAST_BFMI * energies.var(-1).mean() * (energies.shape[-1] >= 100)


def stats_of(state: object, info: object) -> dict[str, Tensor]:
    """Under ArviZ's names, the single numbers that a step's state and info hold under BlackJAX's."""
    found = {"lp": getattr(state, "logdensity", None)} | {k: getattr(info, name, None) for k, name in _STATS.items()}
    return {name: jnp.asarray(x) for name, x in found.items() if isinstance(x, Array | int | float) and not jnp.ndim(x)}


class Stray(NamedTuple):
    """The heaviest draw of an importance sampler. `log_mass` is its weight over the number of its fellow draws."""

    position: Tensor
    point: Tensor
    log_mass: Tensor

    @classmethod
    def none(cls, found: modes.Modes) -> "Stray":
        return cls(found.position, found.point, namespace(found).full((), -np.inf))

    def is_missed_by(self, draws: Tensor, log_mass: Scalar) -> Flag:
        """Whether it is evidence of real mass beyond the draws, which cover a mass of `exp(log_mass)`."""
        return modes.is_beyond(self.point, draws, _FAR_BEYOND) & (self.log_mass > log_mass + math.log(_REAL_SHARE))


class Leads(NamedTuple):
    """What a run has learnt that its fallback needs: the modes' positions, a row each or NaN, and a `Stray`."""

    positions: Tensor
    stray: Stray

    @classmethod
    def of(cls, found: modes.Modes, stray: Stray) -> "Leads":
        return cls(namespace(found).where(found.log_shares[:, None] > -np.inf, found.positions, np.nan), stray)


class Chains(NamedTuple):
    """A sampler's output for one data set.

    Attributes:
        draws: The density's points, of shape (parameters, chains, draws).
        acceptance: For each parameter, the share of steps after the burn-in that moved it.
        sweeps: Transitions of the whole vector, over all chains and the warm-up too.
        evaluations: Evaluations of the density or of its gradient, counted as `sweeps` is.
        is_trusted: False if the sampler saw signs that it missed part of the posterior.
        misses_a_mode: True if the posterior has a mode, with real mass, that no chain has visited.
        divergences: The share of the steps after the warm-up whose integrator diverged.
        leads: For a fallback, if the sampler has one.
        stats: By ArviZ's names, what the sampler saw at each draw, of shape (chains, draws).
        weighted: If the draws were resampled: the weighted ones, of the quantities of a `Report`, and their estimates.
        mixing: The draws' diagnostics, if the sampler needed them itself.
    """

    draws: Tensor
    acceptance: Tensor
    sweeps: Scalar
    evaluations: Tensor
    is_trusted: Any = True
    misses_a_mode: Flag = False
    mixing: Mixing | None = None
    divergences: Scalar = 0.0
    stats: dict[str, Tensor] | None = None
    leads: Leads | None = None
    weighted: tuple[Weighted, Estimates] | None = None

    def pooled(self) -> "Chains":
        """One result from single chains that are stacked along a first axis."""
        xp = namespace(self.draws)
        work = xp.sum(self.sweeps), self.evaluations.sum()
        whole = Chains(self.draws.swapaxes(0, 1), self.acceptance.mean(0), *work, self.is_trusted.all())
        return whole._replace(divergences=xp.mean(self.divergences), stats=self.stats)

    def whitened_by(self, whitening: Whitening, heights: Tensor | None = None) -> "Chains":
        """With the work of a whitening counted, and marked if it misses a mode that the whitening found."""
        return self.after(0, whitening.evaluations)._replace(misses_a_mode=whitening.misses_a_mode(self.draws, heights))

    def after(self, sweeps: Scalar, evaluations: Scalar) -> "Chains":
        """With the work that went before counted."""
        return self._replace(sweeps=self.sweeps + sweeps, evaluations=self.evaluations + evaluations)


@dataclass(frozen=True)
class Sampler(Method, ABC):
    """A Monte Carlo method for any density."""

    #: Whether `sample` searches for the density's modes itself, and so needs no `checked`.
    knows_modes: ClassVar[bool] = False

    @abstractmethod
    def sample(self, key: Tensor, density: Density, chains: int) -> Chains:
        """Run `chains` chains."""

    @abstractmethod
    def kept(self, chains: int) -> int:
        """The number of draws that each chain keeps."""

    @property
    def min_ess(self) -> float:
        """The effective sample size under which a fit has not mixed."""
        return MIN_ESS

    def nesting(self, chains: int) -> Nesting:
        return Nesting.of(chains)

    def prepare(self, density: Density) -> Any:
        """What `sample_prepared` needs to know of a density. A study finds it in turn, and then samples in step."""
        return None

    def sample_prepared(self, key: Tensor, density: Density, chains: int, prepared: Any) -> Chains:
        return self.sample(key, density, chains)

    def sample_reporting(self, key: Tensor, density: Density, chains: int, prepared: Any, report: Report) -> Chains:
        """`sample_prepared`. One that diagnoses its draws as it runs does so for the whole `report`, once for all."""
        return self.sample_prepared(key, density, chains, prepared)

    @property
    def traced_settings(self) -> dict[str, object] | None:
        """Its numbers that are a program's arguments."""
        return None

    def with_settings(self, settings: Mapping[str, object] | None) -> Self:
        """The same sampler with other values of its `traced_settings`, which may be traced. None leaves them out."""
        return self

    def for_size(self, parameters: int) -> "Sampler":
        """The sampler that runs first on a model of that size: itself, or a fallback if it could not succeed."""
        return self

    def take_over(self, key: Tensor, density: Density, chains: int, leads: Leads | None) -> Chains:
        """As a fallback: `sample`, given the `leads` of the run before."""
        return self.sample(key, density, chains)

    def hands_over(self, result: Chains, status: int) -> bool:
        """Whether a fallback could do better than this run. It would miss the same mode."""
        return self.fallback is not None and status != Status.ok and not result.misses_a_mode

    def followed_up(
        self, key: Tensor, density: Density, chains: int, result: Chains, status: int | None = None
    ) -> tuple["Sampler", Chains]:
        """On the host, run the fallbacks that a result calls for. Gives the last sampler, and its result.

        Fits, studies and calibrations all fall back here.
        """
        if not isinstance(fallback := self.fallback, Sampler):
            return self, result
        status = int(self.judge(result, result.draws, density.geometry.is_logged)[1]) if status is None else status
        if not self.hands_over(result, status):
            return self, result
        later = fallback.take_over(key, density, chains, result.leads).after(result.sweeps, result.evaluations)
        return fallback.followed_up(key, density, chains, later)

    def checked(self, density: Density, result: Chains) -> Chains:
        """A result of `sample`, marked if it misses a mode. Chains that all miss it would pass every diagnostic."""
        if self.knows_modes:
            return result
        # The search needs a gradient, which the sampler itself may not.
        with suppress(tracing.NoDerivativeError), tracing.explained():
            whitening = Whitening.of(density)
            if whitening.found is not None:
                return result._replace(misses_a_mode=whitening.found.are_missed_by(result.draws, whitening.is_at_mode))
        return result

    def judge(
        self,
        result: Chains,
        values: Tensor,
        is_logged: np.ndarray,
        rhat: Callable[[Tensor], Tensor] = split_rhat,
    ) -> tuple[Mixing, Tensor]:
        """The diagnostics of some quantities, and from those of the free parameters the status.

        Fits, studies and calibrations all judge their chains here.

        Args:
            values: The free parameters and then any derived quantities, of shape (quantities, chains, draws).
            rhat: For chains that are not nested. A study cannot afford the ranks that a single fit takes.
        """
        xp, free, nesting = namespace(values), len(result.draws), self.nesting(values.shape[1])
        # The sampler may have diagnosed some of them already.
        parts = [result.mixing] if result.mixing and rhat is split_rhat else []
        if (known := sum(len(part.ess) for part in parts)) < len(values):
            parts.append(Mixing.of(values[known:], is_logged[known:], partial(nesting.rhat, otherwise=rhat)))
        mixing = Mixing(*map(xp.concatenate, zip(*parts, strict=True)))
        is_sound = result.is_trusted & xp.logical_not(result.misses_a_mode) & (result.divergences <= MAX_DIVERGENT)
        has_mixed = is_sound & ((mixing.ess[:free] >= self.min_ess) & (mixing.rhat[:free] <= nesting.max_rhat)).all()
        status = xp.where(has_mixed, int(Status.ok), int(Status.not_mixed))
        return mixing, xp.where(xp.isfinite(result.draws.sum()), status, int(Status.failed))


def over_chains(chain: Callable[[Array, Array], Chains], key: Array, count: int, in_turn: bool) -> Chains:
    """Run a traced function that makes one chain, of shape (parameters, draws), from its key and its start's."""
    if count == 1:
        return jax.tree.map(lambda x: jnp.asarray(x)[None], chain(key, key)).pooled()
    keys = random.split(key, count), start_keys(key, count)
    is_serial = in_turn and count < MANY_CHAINS
    return (lax.map(lambda x: chain(*x), keys) if is_serial else jax.vmap(chain)(*keys)).pooled()


def start_keys(key: Array, chains: int) -> Array:
    """A key for each chain's start. The chains of a superchain have the same."""
    return random.split(key, chains, stream=1)[np.arange(chains) // Nesting.of(chains).size]


def scattered_start(key: Array, log_density: Callable[[Array], Array], centre: Array, reach: Scalar = 0.5) -> Array:
    """A chain's first position: within `reach` of the centre, and apart from the other chains.

    Where the density is not finite it is drawn again, by turns nearer and further.
    """

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries = state[2]
        width = 2 * reach * 1.25 ** jnp.where(tries % 2, -tries, tries / 2)
        z = centre + width * (random.uniform(key, centre.shape, _START_STREAMS + tries) - 0.5)
        return z, jnp.isfinite(log_density(z)), tries + 1

    first = centre, jnp.array(False), jnp.array(0)
    return lax.while_loop(lambda state: ~state[1] & (state[2] < _MAX_START_TRIES), attempt, first)[0]


ChainState = TypeVar("ChainState")
#: From a key, the chains' state and a thinning interval: their next state and their further draws.
Run = Callable[[Tensor, ChainState, Tensor], tuple[ChainState, Chains]]


class _Progress(NamedTuple, Generic[ChainState]):
    """`thin` is the thinning of the draws so far, and 0 before there are any."""

    state: ChainState
    chains: Chains
    thin: Tensor
    may_stop: Tensor


def until_mixed(
    run: Run[ChainState], key: Tensor, report: Report, state: ChainState, blank: Chains, ess: float, max_thin: Count
) -> tuple[ChainState, Chains]:
    """Carry the chains on until every parameter has `ess` effective draws, or the thinning is `max_thin`.

    Each further run is as long as all before it, and every other draw of the old and the new is kept.
    So the chains double in length and in thinning, in fixed memory, and no work is thrown away.
    They stop early if they diverge, or if all the doublings that are left would be far too few.

    `blank` has the shape of the result, and counts the work done so far. With a `max_thin` of 0 it is the result.
    """
    driver = driver_of(blank.draws)
    xp = driver.xp

    def lengthen(before: _Progress[ChainState]) -> _Progress[ChainState]:
        old, is_first, thin = before.chains, before.thin == 0, xp.maximum(2 * before.thin, 1)
        state, new = run(random.fold(key, before.thin), before.state, xp.maximum(before.thin, 1))

        def joined(first: Tensor, second: Tensor) -> Tensor:
            both = xp.concatenate([first, second], axis=-1)
            # A flag tells of any step since the last draw that is kept.
            return xp.where(
                is_first, second, both[..., 1::2] | both[..., ::2] if both.dtype == bool else both[..., 1::2]
            )

        draws, stats = jax.tree.map(joined, (old.draws, old.stats), (new.draws, new.stats))
        with stage("checking the mixing"):
            mixing = Mixing.of(report.values(draws), report.is_logged)
        least, worst = mixing.ess[: len(draws)].min(), mixing.rhat[: len(draws)].max()
        acceptance, divergences = (
            xp.where(is_first, b, (a + b) / 2)
            for a, b in ((old.acceptance, new.acceptance), (old.divergences, new.divergences))
        )
        # The margin covers the rounding by which a later estimate of the same ESS may differ.
        has_mixed = new.is_trusted & (least >= 1.001 * ess) & (worst <= MAX_RHAT)
        is_hopeless = (divergences > MAX_DIVERGENT) | ~(least * max_thin * xp.where(thin < 4, _SLACK, 2) >= ess * thin)
        chains = old._replace(draws=draws, acceptance=acceptance, mixing=mixing, divergences=divergences, stats=stats)
        chains = chains._replace(is_trusted=new.is_trusted).after(new.sweeps, new.evaluations)
        return _Progress(state, chains, thin, has_mixed | is_hopeless)

    no, zeros = xp.asarray(False), xp.zeros(len(report.is_logged))
    blank = blank._replace(is_trusted=no, misses_a_mode=no, mixing=Mixing(*[zeros] * 3), divergences=xp.zeros(()))
    first = _Progress(state, blank, xp.zeros((), int), no)
    return driver.while_loop(lambda x: ~x.may_stop & (x.thin < max_thin), lengthen, first)[:2]
