"""The summed log-likelihood, with the shortcuts that samplers need.

* A copula that has a `factor` needs no logarithm for each pair.
* A power-law margin's log hazards come from a few sums over the data, made once.
* A sweep passes in what it knows of the members that a step leaves alone.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.copulas import Copula
from jaxcop.model.layouts import Layout
from jaxcop.model.likelihood import Point, event_term, log_correction, pointwise
from jaxcop.model.sample import Sample
from jaxcop.model.structure import Structure, Values


class Baseline(NamedTuple):
    """A member whose proportional parameter alone changes: its terms with that parameter at 1."""

    hazards: Array
    hazard_sum: Array
    log_hazard_sum: Array


class Settled(NamedTuple):
    """A member that does not change: what the copula takes, and its own log-likelihood."""

    arguments: Array
    log_likelihood: Array


Known = Baseline | Settled | None


class TotalLikelihood:
    """The sum of `likelihood.pointwise` over a sample. The layout changes its speed alone."""

    def __init__(self, structure: Structure, sample: Sample, layout: type[Layout] = Layout) -> None:
        self.structure = structure
        self.has_shortcuts = sample.is_right_censored
        copula = structure.copula
        self._has_factor = copula is not None and type(copula).factor is not Copula.factor
        is_light = self.has_shortcuts and (self._has_factor or not structure.is_coupled)
        self._layout = layout(sample, is_light)
        self.events = [member.event.sum() for member in sample.members]
        self._mean_events = [_mean_where(m.event, (m.last.log_t, sample.designs)) for m in sample.members]

    def __call__(self, values: Values, known: Sequence[Known] = (None, None)) -> Array:
        structure, members = self.structure, range(len(self.structure.margins))
        if not self.has_shortcuts:
            return self._layout.sum(lambda row: (pointwise(structure, values, row), None))

        def term(row: Sample, *stored: Any) -> tuple[Any, Any]:
            own: Any = 0.0
            arguments = []
            for j in members:
                if isinstance(known[j], Settled):
                    arguments.append(stored[j])
                elif isinstance(known[j], Baseline):
                    arguments.append(self._argument(self._multiplier(j, values) * stored[j], row, j))
                else:
                    hazard = self._hazard(j, values, row)
                    own += self._event_term(j, values, row) - row.members[j].last.masked(hazard)
                    arguments.append(self._argument(hazard, row, j))
            return self._with_copula(own, arguments, values, row)

        total = sum(self._outside_loop(j, values, known[j]) for j in members)
        if not structure.is_coupled and all(known[j] is not None for j in members):
            return jnp.asarray(total)
        stored = [None if k is None else k[0] for k in known[: len(members)]]
        return total + self._layout.sum(term, *stored)

    def baseline(self, member: int, values: Values) -> Baseline:
        """Prepare a step on the member's proportional parameter."""
        name = self._proportional_name(member)
        return self._terms(member, values | {name: jnp.ones_like(values[name])})

    def settle(self, member: int, values: Values, known: Known) -> Settled | None:
        """Prepare steps that leave the member alone."""
        if isinstance(known, Settled) or not self.has_shortcuts:
            return known if isinstance(known, Settled) else None
        if known is None:
            terms = self._terms(member, values)
            hazards, own = terms.hazards, terms.log_hazard_sum - terms.hazard_sum
        else:
            hazards = self._multiplier(member, values) * known.hazards
            own = self._outside_loop(member, values, known)
        return Settled(self._argument(hazards, self._layout.sample, member), own)

    def _terms(self, member: int, values: Values) -> Baseline:
        sample, add = self._layout.sample, self._layout.add
        hazards, log_hazards = self._hazard(member, values, sample), self._outside_loop(member, values, None)
        if not self._is_power_law(member):
            log_hazards += add(self._event_term(member, values, sample))
        return Baseline(hazards, add(sample.members[member].last.masked(hazards)), log_hazards)

    def _with_copula(self, own: Any, arguments: list[Array], values: Values, row: Sample) -> Any:
        copula = self.structure.copula
        if copula is None or not self.structure.is_coupled:
            return own, None
        params = self.structure.params(None, values, row.designs)
        first, second = row.members
        if self._has_factor:
            return own, copula.factor(arguments[0], arguments[1], first.event, second.event, params)
        points = Point(arguments[0], first.last.mask), Point(arguments[1], second.last.mask)
        correction = partial(log_correction, copula, *points, params=params)
        return own + self._layout.given_events(correction, first.event, second.event), None

    def _argument(self, hazard: Array, row: Sample, member: int) -> Array:
        """What the copula takes: the survival for its `factor`, or else the cumulative hazard."""
        return jnp.exp(-row.members[member].last.masked(hazard)) if self._has_factor else hazard

    def _hazard(self, member: int, values: Values, row: Sample) -> Array:
        params = self.structure.params(member, values, row.designs)
        log_t = row.members[member].last.log_t
        return self.structure.margins[member].cumulative_hazard(log_t, params)

    def _event_term(self, member: int, values: Values, row: Sample) -> Any:
        if self._is_power_law(member):
            return 0.0
        params, record = self.structure.params(member, values, row.designs), row.members[member]
        return event_term(self.structure.margins[member], record.last.log_t, record.event, params)

    def _outside_loop(self, member: int, values: Values, known: Known) -> Any:
        """The part of a member's own log-likelihood that needs no pass over the pairs."""
        if isinstance(known, Settled):
            return known.log_likelihood
        if isinstance(known, Baseline):
            multiplier = self._multiplier(member, values)
            gain = self.events[member] * jnp.log(multiplier) - multiplier * known.hazard_sum
            return known.log_hazard_sum + gain
        if not self._is_power_law(member):
            return 0.0
        log_t, designs = self._mean_events[member]
        params = self.structure.params(member, values, designs)
        return self.events[member] * self.structure.margins[member].log_hazard(log_t, params)

    def _is_power_law(self, member: int) -> bool:
        """Whether the log hazard is linear in log time and in the covariates, so its mean is that of the mean event."""
        margin = self.structure.margins[member]
        return margin.is_power_law and all(
            block.base == margin.proportional and (block.parameter.lower, block.parameter.upper) == (0, math.inf)
            for block in self.structure.blocks_of(member)
            if block.design
        )

    def _proportional_name(self, member: int) -> str:
        base = self.structure.margins[member].proportional
        return next(block.name for block in self.structure.blocks_of(member) if block.base == base)

    def _multiplier(self, member: int, values: Values) -> Array:
        return values[self._proportional_name(member)]


def _mean_where(flags: Array, arrays: Any) -> Any:
    return jax.tree.map(lambda x: (flags * x).sum() / jnp.maximum(flags.sum(), 1), arrays)
