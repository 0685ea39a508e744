"""What every sampler takes and returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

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
from jaxcop.optimise import modes

MIN_ESS = 100
MAX_RHAT = 1.05
MISSED_MODE = "the posterior has several modes, and one that holds real mass was never visited"
#: From this number on, chains run side by side and are grouped into superchains.
MANY_CHAINS = 64
# A larger share of divergent transitions means that a region is being missed.
_MAX_DIVERGENT = 0.002
_MAX_START_TRIES, _SUPERCHAINS = 30, 16
_START_STREAMS = 1000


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


class Mixing(NamedTuple):
    """For each quantity: its effective sample size, autocorrelation time and split or nested R-hat."""

    ess: Tensor
    iat: Tensor
    rhat: Tensor

    @classmethod
    def of(cls, draws: Tensor, is_logged: np.ndarray, rhat: Callable[[Tensor], Tensor] = split_rhat) -> "Mixing":
        """From points of shape (quantities, chains, draws)."""
        return cls(*driver_of(draws).map(lambda x: (*ess_and_iat(x), rhat(x)), _in_proportion(draws, is_logged)))


def _in_proportion(draws: Tensor, is_logged: np.ndarray) -> Tensor:
    """Points of shape (quantities, chains, draws) as reported, but for a factor that keeps each from overflowing."""
    if not is_logged.any():
        return draws
    xp, top = namespace(draws), draws.max((1, 2), keepdims=True)
    return xp.where(is_logged[:, None, None], xp.exp(draws - xp.where(abs(top) > 10, top, 0.0)), draws)


class Chains(NamedTuple):
    """A sampler's output for one data set.

    Attributes:
        draws: The density's points, of shape (parameters, chains, draws).
        acceptance: For each parameter, the share of steps after the burn-in that moved it.
        sweeps: Transitions of the whole vector, over all chains and the warm-up too.
        evaluations: Evaluations of the density or of its gradient, counted as `sweeps` is.
        is_trusted: False if the sampler saw signs that it missed part of the posterior.
        misses_a_mode: True if the posterior has a mode, with real mass, that no chain has visited.
        divergences: A chain's share of kept steps whose integrator diverged, until `pooled` has judged them.
        stats: By ArviZ's names, what the sampler saw at each draw, of shape (chains, draws).
        mixing: The draws' diagnostics, if the sampler needed them itself.
    """

    draws: Tensor
    acceptance: Tensor
    sweeps: Scalar
    evaluations: Tensor
    is_trusted: Any = True
    misses_a_mode: Flag = False
    mixing: Mixing | None = None
    divergences: Tensor | None = None
    stats: dict[str, Tensor] | None = None

    def pooled(self) -> "Chains":
        """One result from single chains that are stacked along a first axis."""
        work = cast(Tensor, self.sweeps).sum(), self.evaluations.sum()
        is_trusted = self.is_trusted.all()
        if self.divergences is not None:
            is_trusted &= self.divergences.mean() <= _MAX_DIVERGENT
        return Chains(self.draws.swapaxes(0, 1), self.acceptance.mean(0), *work, is_trusted)


@dataclass(frozen=True)
class Sampler(Method, ABC):
    """A Markov chain Monte Carlo method for any density."""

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

    def checked(self, density: Density, result: Chains) -> Chains:
        """A result of `sample`, marked if it misses a mode. Chains that all miss it would pass every diagnostic."""
        if self.knows_modes:
            return result
        # The search needs a gradient, which the sampler itself may not.
        with suppress(tracing.NoDerivativeError), tracing.explained():
            return result._replace(misses_a_mode=modes.of_posterior(density).are_missed_by(result.draws))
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
        # The sampler may have diagnosed the free parameters already.
        parts = [result.mixing] if result.mixing and rhat is split_rhat else []
        if (known := free * len(parts)) < len(values):
            parts.append(Mixing.of(values[known:], is_logged[known:], partial(nesting.rhat, otherwise=rhat)))
        mixing = Mixing(*map(xp.concatenate, zip(*parts, strict=True)))
        is_sound = result.is_trusted & xp.logical_not(result.misses_a_mode)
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


def scattered_start(key: Array, log_density: Callable[[Array], Array], centre: Array, reach: float = 0.5) -> Array:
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
    has_mixed: Tensor


def until_mixed(
    run: Run[ChainState], key: Tensor, density: Density, state: ChainState, blank: Chains, ess: float, max_thin: Count
) -> Chains:
    """Carry the chains on until every parameter has `ess` effective draws, or the thinning is `max_thin`.

    Each further run is as long as all before it, and every other draw of the old and the new is kept.
    So the chains double in length and in thinning, in fixed memory, and no work is thrown away.

    `blank` has the shape of the result, and counts the work done so far. With a `max_thin` of 0 it is the result.
    """
    driver = driver_of(blank.draws)
    xp = driver.xp

    def lengthen(before: _Progress[ChainState]) -> _Progress[ChainState]:
        old, is_first = before.chains, before.thin == 0
        state, new = run(random.fold(key, before.thin), before.state, xp.maximum(before.thin, 1))
        draws = driver.choose(is_first, new.draws, xp.concatenate([old.draws, new.draws], axis=2)[..., 1::2])
        with stage("checking the mixing"):
            mixing = Mixing.of(draws, density.geometry.is_logged)
        # The margin covers the rounding by which a later estimate of the same ESS may differ.
        has_mixed = new.is_trusted & (mixing.ess.min() >= 1.001 * ess) & (mixing.rhat.max() <= MAX_RHAT)
        acceptance = xp.where(is_first, new.acceptance, (old.acceptance + new.acceptance) / 2)
        work = old.sweeps + new.sweeps, old.evaluations + new.evaluations
        chains = Chains(draws, acceptance, *work, new.is_trusted, old.misses_a_mode, mixing)
        return _Progress(state, chains, xp.maximum(2 * before.thin, 1), has_mixed)

    no, zeros = xp.asarray(False), xp.zeros(density.point_size)
    first = _Progress(
        state, blank._replace(is_trusted=no, misses_a_mode=no, mixing=Mixing(*[zeros] * 3)), xp.zeros((), int), no
    )
    return driver.while_loop(lambda x: ~x.has_mixed & (x.thin < max_thin), lengthen, first).chains
