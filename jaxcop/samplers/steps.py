"""The steps of a sweep: which kernel updates each site, and what it may reuse."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.core import random
from jaxcop.core.numerics import tiny
from jaxcop.kernels import Independence, Info, Kernel, NeighbouringCells, State
from jaxcop.kernels.base import LogDensity
from jaxcop.model.posterior import Posterior
from jaxcop.model.prior import Site
from jaxcop.model.structure import Values
from jaxcop.model.total import Baseline, Known
from jaxcop.priors import Gamma

#: Makes a sampler's own kernel from the site, its log-density, the values and a tuned width.
OwnKernel = Callable[[Site, LogDensity, Values, Array], Kernel]


@dataclass(frozen=True)
class Step:
    """The update of one site by the sampler's own kernel."""

    posterior: Posterior
    site: Site
    own_kernel: OwnKernel

    def prepare(self, values: Values, known: list[Known]) -> list[Known]:
        """What is known of each member while this site varies."""
        settle = self.posterior.likelihood.settle
        return [
            self._of_own_member(j, values) if j in self.site.block.members else settle(j, values, k)
            for j, k in enumerate(known)
        ]

    def kernel(self, values: Values, known: list[Known], width: Array) -> Kernel:
        return self.own_kernel(self.site, self._log_density(values, known), values, width)

    def eased(self, noise: Any, is_early: Array) -> Any:
        """The kernel's random numbers, which a step may bend early in the burn-in."""
        return noise

    def _of_own_member(self, member: int, values: Values) -> Known:
        return None

    def _log_density(self, values: Values, known: list[Known]) -> LogDensity:
        """The whole log posterior, so that one step's last value is the next step's first."""

        def log_density(x: Array) -> Array:
            trial = self.site.put(values, x)
            return self.posterior.prior.add_to(self.posterior.likelihood(trial, known), trial)

        return log_density


class CellStep(Step):
    """The neighbouring-cell proposal, for a copula's parameter with a bounded range."""

    def kernel(self, values: Values, known: list[Known], width: Array) -> Kernel:
        allowed = self.site.block.range
        return NeighbouringCells(self._log_density(values, known), allowed.lower, allowed.upper)


class GammaStep(Step):
    """For a hazard's multiplier under a Gamma prior: propose from its law under independence.

    That is Gamma(a + events, b + sum of baseline cumulative hazards). Without a copula it is the
    full conditional, and so a Gibbs step.
    """

    def eased(self, noise: Any, is_early: Array) -> Any:
        """Accept every early candidate. From a start in the proposal's tail, none might ever be."""
        draw, log_uniform = noise
        return draw, jnp.where(is_early, -jnp.inf, log_uniform)

    def _of_own_member(self, member: int, values: Values) -> Known:
        return self.posterior.likelihood.baseline(member, values)

    def kernel(self, values: Values, known: list[Known], width: Array) -> Kernel:
        prior, members = self.site.prior, self.site.block.members
        assert isinstance(prior, Gamma)
        shape = prior.shape + sum(self.posterior.likelihood.events[j] for j in members)
        rate = prior.rate * jnp.exp(self.site.anchor(values).shift)
        rate += sum(k.hazard_sum for k in known if isinstance(k, Baseline))
        kind = Independence if self.posterior.structure.is_coupled else _Gibbs
        return kind(
            self._log_density(values, known),
            draw=lambda key, size: jnp.exp(random.log_gamma(key, shape, size)),
            proposal_logdensity_fn=lambda x: (shape - 1) * jnp.log(x) - rate * x,
            place=lambda draw: draw / rate,
        )


class _Gibbs(Independence):
    """An independence step whose proposal is the target, so that only rounding could reject."""

    def move(self, noise: Any, state: State) -> tuple[State, Info]:
        new = self.init(jnp.maximum(self.place(noise[0]), tiny()))
        return new, Info(jnp.array(True), jnp.ones((), int))


def plan(posterior: Posterior, own_kernel: OwnKernel) -> list[Step]:
    """A step for each site: a special one where the paper has one, else the sampler's own."""
    return [_kind(posterior, site)(posterior, site, own_kernel) for site in posterior.prior.sites]


def _kind(posterior: Posterior, site: Site) -> type[Step]:
    block = site.block
    if block.design:
        return Step
    if not block.members:
        return CellStep if block.range.is_bounded else Step
    margins = [posterior.structure.margins[member] for member in block.members]
    is_multiplier = all(margin.proportional == block.base for margin in margins)
    is_conjugate = isinstance(site.prior, Gamma) and posterior.likelihood.has_shortcuts
    return GammaStep if is_multiplier and is_conjugate else Step
