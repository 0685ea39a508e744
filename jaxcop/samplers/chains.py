"""What a sampler returns: its draws, how they have mixed, and what it saw on the way."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.density import Density
from jaxcop.core.drivers import Flag, Scalar, Tensor, driver_of, namespace
from jaxcop.diagnostics.geyer import ess_and_iat
from jaxcop.diagnostics.rank import nested_rhat, split_rhat
from jaxcop.diagnostics.shifts import Estimates, Weighted
from jaxcop.optimise import modes
from jaxcop.samplers.whitening import Whitening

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
_SUPERCHAINS = 16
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
        has_stats: Whether anyone will read the sampler's `stats`.
    """

    quantities: Callable[[Tensor], Tensor]
    is_logged: np.ndarray
    has_stats: bool = True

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
