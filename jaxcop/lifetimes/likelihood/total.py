"""The summed log-likelihood, with the shortcuts that samplers need.

* A copula that has a `factor` needs no logarithm for each pair.
* A power-law margin's log hazards come from a few sums over the data, made once.
* A sweep passes in what it knows of the members that a step leaves alone.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.core.drivers import Tensor, namespace
from jaxcop.core.numerics import exp
from jaxcop.lifetimes.form import Form, Values, plain
from jaxcop.lifetimes.likelihood.layouts import Layout, Summand
from jaxcop.lifetimes.likelihood.pointwise import Exposure, event_term, log_correction
from jaxcop.lifetimes.likelihood.records import DesignMatrices, Records, Rows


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


class Events(NamedTuple):
    """A member's number of events, and their mean log time and design rows."""

    number: Array
    log_t: Array
    designs: DesignMatrices

    @classmethod
    def of(cls, records: Records, member: int) -> "Events":
        flags = records.weighted(records.members[member].event)
        weights = flags / namespace(flags).where(flags.sum() > 0, flags.sum(), 1)
        means = jax.tree.map(lambda x: weights @ x, (records.members[member].last.log_t, records.designs))
        return cls(flags.sum(), *means)


def _weighted(weights: Tensor | None, addend: Array, factor: Array | None) -> Summand:
    """A term, counted as often as its weight says. A bootstrap's weights are often 0."""
    if weights is None:
        return addend, factor
    return jnp.where(weights > 0, weights * (addend if factor is None else addend + jnp.log(factor)), 0.0), None


class TotalLikelihood:
    """The sum of `Form.pointwise` over a data set. The layout changes its speed alone.

    Args:
        events: `Events.of` each member.
        layout: Makes a `Layout` from the records and whether its terms are light.
    """

    def __init__(
        self, form: Form, records: Records, events: Sequence[Events], layout: Callable[[Records, bool], Layout] = Layout
    ) -> None:
        self.form, self.events = form, events
        self.has_shortcuts = form.joint.has_tuned_sum(records)
        layout = layout if form.joint.is_separable else Layout
        self._has_factor = form.copula is not None and form.copula.defines("factor")
        self._layout = layout(records, self.has_shortcuts and (self._has_factor or not form.is_coupled))

    def __call__(self, values: Values, known: Sequence[Known] = (None, None)) -> Array:
        form, members = self.form, range(len(self.form.margins))
        predict = partial(form.predictors, values)
        if not self.has_shortcuts:
            return self._layout.sum(lambda row: _weighted(row.weights, form.pointwise(values, row), None), predict)

        def term(row: Rows, *stored: Array) -> Summand:
            own: Any = 0.0
            arguments = []
            for j in members:
                if isinstance(known[j], Settled):
                    arguments.append(stored[j])
                elif isinstance(known[j], Baseline):
                    arguments.append(self._argument(self._multiplier(j, values) * stored[j], row, j))
                else:
                    hazard = self._hazard(j, values, row)
                    event = 0.0 if self._is_power_law(j) else self._event_term(j, values, row)
                    own += event - row.members[j].last.masked(hazard)
                    arguments.append(self._argument(hazard, row, j))
            return _weighted(row.weights, *self._with_copula(own, arguments, values, row))

        total = sum(self._outside_loop(j, values, known[j]) for j in members)
        if not form.is_coupled and all(known[j] is not None for j in members):
            return jnp.asarray(total)
        stored = [None if k is None else k[0] for k in known[: len(members)]]
        return total + self._layout.sum(term, predict, *stored)

    def baseline(self, member: int, values: Values) -> Baseline:
        """Prepare a step on the member's proportional parameter."""
        name = self._proportional_name(member)
        return self._terms(member, values | {name: jnp.ones_like(plain(values[name]))})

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
        return Settled(self._argument(hazards, self._layout.records, member), own)

    def _terms(self, member: int, values: Values) -> Baseline:
        rows = self.form.rows(values, self._layout.records)

        def add(x: Array) -> Array:
            return self._layout.add(_weighted(rows.weights, x, None)[0])

        hazards, log_hazards = self._hazard(member, values, rows), self._outside_loop(member, values, None)
        if not self._is_power_law(member):
            log_hazards += add(self._event_term(member, values, rows))
        return Baseline(hazards, add(rows.members[member].last.masked(hazards)), log_hazards)

    def _with_copula(self, own: Array, arguments: list[Array], values: Values, row: Rows) -> Summand:
        copula = self.form.copula
        if copula is None or not self.form.is_coupled:
            return own, None
        params = self.form.params(None, values, row.predictors)
        first, second = row.members
        if self._has_factor:
            return own, copula.factor(arguments[0], arguments[1], first.event, second.event, params)
        points = Exposure(arguments[0], first.last.mask), Exposure(arguments[1], second.last.mask)
        correction = partial(log_correction, copula, *points, params=params)
        return own + self._layout.given_events(correction, first.event, second.event), None

    def _argument(self, hazard: Array, row: Rows | Records, member: int) -> Array:
        """What the copula takes: the survival for its `factor`, or else the cumulative hazard."""
        return exp(-row.members[member].last.masked(hazard)) if self._has_factor else hazard

    def _hazard(self, member: int, values: Values, row: Rows) -> Array:
        params = self.form.params(member, values, row.predictors)
        log_t = row.members[member].last.log_t
        return self.form.margins[member].cumulative_hazard(log_t, params)

    def _event_term(self, member: int, values: Values, row: Rows) -> Array:
        params, record = self.form.params(member, values, row.predictors), row.members[member]
        return event_term(self.form.margins[member], record.last.log_t, record.event, params)

    def _outside_loop(self, member: int, values: Values, known: Known) -> Any:
        """The part of a member's own log-likelihood that needs no pass over the pairs."""
        if isinstance(known, Settled):
            return known.log_likelihood
        if isinstance(known, Baseline):
            multiplier = self._multiplier(member, values)
            gain = self.events[member].number * jnp.log(multiplier) - multiplier * known.hazard_sum
            return known.log_hazard_sum + gain
        if not self._is_power_law(member):
            return 0.0
        count, log_t, designs = self.events[member]
        params = self.form.params(member, values, self.form.predictors(values, designs))
        return count * self.form.margins[member].log_hazard(log_t, params)

    def _is_power_law(self, member: int) -> bool:
        """Whether the log hazard is linear in log time and in the covariates, so its mean is that of the mean event."""
        margin = self.form.margins[member]
        return margin.is_power_law and all(
            group.base == margin.proportional and group.parameter.is_positive_line
            for group in self.form.groups_of(member)
            if group.width
        )

    def _proportional_name(self, member: int) -> str:
        base = self.form.margins[member].proportional
        return next(group.name for group in self.form.groups_of(member) if group.base == base)

    def _multiplier(self, member: int, values: Values) -> Array:
        return plain(values[self._proportional_name(member)])
