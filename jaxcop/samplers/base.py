"""What every sampler takes and returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.core import random
from jaxcop.core.method import Method, Status
from jaxcop.model.posterior import Posterior

MIN_ESS = 100
MAX_RHAT = 1.05


class Chains(NamedTuple):
    """A sampler's output for one data set.

    Attributes:
        draws: Of shape (parameters, chains, draws), on the reported scale.
        acceptance: For each parameter, the share of steps after the burn-in that moved it.
        sweeps: Transitions of the whole vector, over all chains and the warm-up too.
        evaluations: Evaluations of the density or of its gradient, likewise.
        is_trusted: False if the sampler saw signs that it missed part of the posterior.
    """

    draws: Array
    acceptance: Array
    sweeps: Any
    evaluations: Any
    is_trusted: Any = True

    def pooled(self) -> "Chains":
        """One result from single chains that are stacked along a first axis."""
        work = self.sweeps.sum(), self.evaluations.sum()
        return Chains(self.draws.swapaxes(0, 1), self.acceptance.mean(0), *work, self.is_trusted.all())


@dataclass(frozen=True)
class Sampler(Method, ABC):
    """A Markov chain Monte Carlo method for any model."""

    @abstractmethod
    def sample(self, key: Array, posterior: Posterior, chains: int) -> Chains:
        """Run `chains` chains."""

    @abstractmethod
    def kept(self, chains: int) -> int:
        """The number of draws that each chain keeps."""

    @property
    def min_ess(self) -> float:
        """The effective sample size under which a fit has not mixed."""
        return MIN_ESS

    def status(self, mean: Any, ess: Any, rhat: Any, is_trusted: Any) -> Any:
        """The status of a fit, from NumPy or JAX summaries of its free parameters."""
        arrays = mean.__array_namespace__()
        has_mixed = is_trusted & ((ess >= self.min_ess) & (rhat <= MAX_RHAT)).all()
        mixing = arrays.where(has_mixed, int(Status.ok), int(Status.not_mixed))
        return arrays.where(arrays.isfinite(mean).all(), mixing, int(Status.failed))


def over_chains(chain: Callable[[Array], Chains], key: Array, count: int, in_turn: bool) -> Chains:
    """Run a function that makes one chain, of shape (parameters, draws), for each of `count` keys."""
    if count == 1:
        return jax.tree.map(lambda x: jnp.asarray(x)[None], chain(key)).pooled()
    keys = random.split(key, count)
    return (jax.lax.map(chain, keys) if in_turn else jax.vmap(chain)(keys)).pooled()
