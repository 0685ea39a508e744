"""Two-step Bayesian estimation."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.core import random
from jaxcop.core.method import Method
from jaxcop.errors import InputError
from jaxcop.model.posterior import Posterior
from jaxcop.samplers.auto import Auto
from jaxcop.samplers.base import Chains, Sampler


@dataclass(frozen=True)
class TwoStep(Sampler):
    """Sample the margins as if independent, then the copula with them at their posterior means.

    The copula's interval leaves out the uncertainty of the margins.
    """

    sampler: Sampler = field(default_factory=Auto)

    def __post_init__(self) -> None:
        if not isinstance(self.sampler, Sampler):
            raise InputError(f"TwoStep takes a sampler such as Auto(), not {self.sampler!r}.")

    @property
    def name(self) -> Any:  # type: ignore[override]
        return f"two_step_{self.sampler.name}"

    @property
    def fills_lanes(self) -> bool:
        return self.sampler.fills_lanes

    @property
    def effort(self) -> float:
        return self.sampler.effort

    @property
    def min_ess(self) -> float:
        return self.sampler.min_ess

    @property
    def fallback(self) -> Method | None:
        inner = self.sampler.fallback
        return TwoStep(inner) if isinstance(inner, Sampler) else None

    def kept(self, chains: int) -> int:
        return self.sampler.kept(chains)

    def sample(self, key: Array, posterior: Posterior, chains: int) -> Chains:
        structure, sample, wide = posterior.structure, posterior.sample, posterior.wide
        if not structure.blocks_of(None):
            return self.sampler.sample(key, posterior, chains)
        first_key, second_key = random.split(key)
        margins = structure.margins_only()
        first = self.sampler.sample(first_key, Posterior(margins, sample, wide), chains)
        held = margins.unpack(first.draws.mean((1, 2)))
        second = self.sampler.sample(second_key, Posterior(structure, sample, wide, held), chains)
        return Chains(
            jnp.concatenate([first.draws, second.draws]),
            jnp.concatenate([first.acceptance, second.acceptance]),
            first.sweeps + second.sweeps,
            first.evaluations + second.evaluations,
            first.is_trusted & second.is_trusted,
        )
