"""The summed log-likelihood, tuned for samplers. The package's tuning for a CPU is here.

* Chains or proposals lie along the last axis and fill the vector lanes, while `lax.scan` walks
  the pairs a group at a time. Each pair of a group has its own array, or XLA stops vectorising.
* If the copula has a `factor`, a group's factors are multiplied and share one logarithm.
* A power-law margin's log hazards come from two sums over the data, made once.
* A sweep passes in what it knows of the members that a step leaves alone.

`benchmarks/layout.py` shows whether a change, or a new JAX, has broken the vectorisation.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.copulas import Copula
from jaxcop.model.likelihood import Point, event_term, log_correction, pointwise
from jaxcop.model.sample import Sample
from jaxcop.model.structure import Structure, Values

# Five factors between 1e-7 and 1e7 cannot leave float32's range.
_GROUP = 5


class Baseline(NamedTuple):
    """A member whose proportional parameter alone changes: its terms with that parameter at 1."""

    hazards: list[Array]
    hazard_sum: Array
    log_hazard_sum: Array


class Settled(NamedTuple):
    """A member that does not change: what the copula takes, and its own log-likelihood."""

    arguments: list[Array]
    log_likelihood: Array


Known = Baseline | Settled | None


class TotalLikelihood:
    """The sum of `likelihood.pointwise` over a sample.

    Args:
        wide: Evaluate all pairs at once, as suits a GPU, autodiff, or a single point.
    """

    def __init__(self, structure: Structure, sample: Sample, wide: bool) -> None:
        self.structure, self.wide = structure, wide
        self.has_shortcuts = sample.is_right_censored
        copula = structure.copula
        self._has_factor = copula is not None and type(copula).factor is not Copula.factor
        # Heavier terms gain nothing from a group, and each of its pairs is compiled anew.
        is_light = self.has_shortcuts and (self._has_factor or not structure.is_coupled)
        size = _GROUP if is_light and not wide and not sample.designs else 1
        extra = -sample.members[0].event.size % size
        padded = sample.padded(extra) if extra else sample
        self._groups = [jax.tree.map(lambda x, i=i: x[i::size], padded) for i in range(size)]
        self.events = [member.event.sum() for member in sample.members]
        self._mean_log_event_times = [
            (member.event * member.last.log_t).sum() / jnp.maximum(events, 1)
            for member, events in zip(sample.members, self.events, strict=True)
        ]

    def __call__(self, values: Values, known: Sequence[Known] = (None, None)) -> Array:
        structure, members = self.structure, range(len(self.structure.margins))
        if not self.has_shortcuts:
            return self._sum(lambda row: (pointwise(structure, values, row), None), self._groups)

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
        stored = [[None] * len(self._groups) if k is None else k[0] for k in known[: len(members)]]
        return total + self._sum(term, self._groups, *stored)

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
            hazards = [self._multiplier(member, values) * h for h in known.hazards]
            own = self._outside_loop(member, values, known)
        rows = zip(hazards, self._groups, strict=True)
        return Settled([self._argument(hazard, row, member) for hazard, row in rows], own)

    def _terms(self, member: int, values: Values) -> Baseline:
        hazards = [self._hazard(member, values, row) for row in self._groups]
        masked = [g.members[member].last.masked(h) for g, h in zip(self._groups, hazards, strict=True)]
        log_hazards = self._outside_loop(member, values, None)
        if not self._is_power_law(member):
            log_hazards += self._sum(lambda row: (self._event_term(member, values, row), None), self._groups)
        return Baseline(hazards, self._sum(lambda h: (h, None), masked), log_hazards)

    def _sum(self, term: Callable[..., tuple[Any, Any]], *columns: Sequence[Any]) -> Array:
        """The sum over pairs of `addend + log(factor)`, where `term` gives the two."""

        def of_group(*group: Sequence[Any]) -> Array:
            addend, factor = term(*(column[0] for column in group))
            for pair in range(1, len(self._groups)):
                more, further = term(*(column[pair] for column in group))
                addend, factor = addend + more, None if factor is None else factor * further
            return addend if factor is None else addend + jnp.log(factor)

        if self.wide:
            return of_group(*columns).sum()
        return lax.scan(lambda total, g: (total + of_group(*g), None), jnp.zeros(()), columns)[0]

    def _with_copula(self, own: Any, arguments: list[Array], values: Values, row: Sample) -> Any:
        copula = self.structure.copula
        if copula is None or not self.structure.is_coupled:
            return own, None
        params = self.structure.params(None, values, row.designs)
        first, second = row.members
        if self._has_factor:
            return own, copula.factor(arguments[0], arguments[1], first.event, second.event, params)
        points = Point(arguments[0], first.last.mask), Point(arguments[1], second.last.mask)
        return own + log_correction(copula, *points, first.event, second.event, params), None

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
        params, log_t = (self.structure.params(member, values, {}), self._mean_log_event_times[member])
        return self.events[member] * self.structure.margins[member].log_hazard(log_t, params)

    def _is_power_law(self, member: int) -> bool:
        has_formula = any(block.design for block in self.structure.blocks_of(member))
        return self.structure.margins[member].is_power_law and not has_formula

    def _proportional_name(self, member: int) -> str:
        base = self.structure.margins[member].proportional
        return next(block.name for block in self.structure.blocks_of(member) if block.base == base)

    def _multiplier(self, member: int, values: Values) -> Array:
        return values[self._proportional_name(member)]
