"""How the margins' cumulative hazards are joined into a likelihood: for single lifetimes, pairs or clusters.

A pair's likelihood is its members' likelihoods, as if they were independent, times the copula's
correction to that: C(S1, S2), differentiated once for each event, over S1 * S2 (Shih and Louis, 1995).
Another kind of data is one more subclass of `Joint`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas import Copula
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import log1mexp, tiny
from jaxcop.core.parameters import Params
from jaxcop.data.clusters import Members
from jaxcop.lifetimes.likelihood.records import Records, Rows, Times
from jaxcop.margins import Margin

if TYPE_CHECKING:
    from jaxcop.lifetimes.form import Form, Values


class Exposure(NamedTuple):
    """A member's cumulative hazard at some time. Where `mask` is 0 that time is zero."""

    hazard: Array
    mask: Array | None

    @property
    def log_survival(self) -> Array:
        return -self.hazard if self.mask is None else -self.hazard * self.mask

    @property
    def exists(self) -> Array:
        """Where the time is above zero, for times that have a mask."""
        assert self.mask is not None
        return self.mask > 0


def event_term(margin: Margin, log_t: Array, event: Array, params: Params) -> Array:
    """The log hazard where there is an event, and 0 elsewhere."""
    return jnp.where(event > 0, margin.log_hazard(log_t, params), 0.0)


def log_correction(copula: Copula, first: Exposure, second: Exposure, d1: Scalar, d2: Scalar, params: Params) -> Array:
    """The log of the copula's part in the likelihood, less its value under independence."""
    log_u, log_v = (-jnp.maximum(x.hazard, tiny()) for x in (first, second))
    value = copula.log_partial(log_u, log_v, d1, d2, params) - (1 - d1) * log_u - (1 - d2) * log_v
    # Every copula has C(u, 1) = u.
    if first.mask is None or second.mask is None:
        return value
    return jnp.where(first.mask * second.mask > 0, value, 0.0)


def exposure(margin: Margin, times: Times, params: Params) -> Exposure:
    return Exposure(jnp.exp(margin.log_cumulative_hazard(times.log_t, params)), times.mask)


def log_rectangle(
    copula: Copula, last: list[Exposure], upper: list[Exposure], events: list[Array], params: Params
) -> Array:
    """The correction when events may lie in intervals: a difference over up to four corners.

    Relative to the first corner, the probability is `1 - exp(x) - exp(y) + exp(x + y + twist)`.
    """
    firsts, seconds = [last[0], upper[0]] * 2, [last[1], last[1], upper[1], upper[1]]
    if jnp.ndim(events[0]) == 0:
        # In a loop over pairs, a stacked axis would stop XLA from vectorising.
        pairs = zip(firsts, seconds, strict=True)
        corners: list[Array] | Array = [log_correction(copula, a, b, events[0], events[1], params) for a, b in pairs]
    else:
        first, second = (Exposure(*map(jnp.stack, zip(*p, strict=True))) for p in (firsts, seconds))
        corners = log_correction(copula, first, second, events[0], events[1], params)

    has_x, has_y = upper[0].exists, upper[1].exists
    x = jnp.where(has_x, -upper[0].hazard - last[0].log_survival + corners[1] - corners[0], -1.0)
    y = jnp.where(has_y, -upper[1].hazard - last[1].log_survival + corners[2] - corners[0], -1.0)
    twist = jnp.where(has_x & has_y, corners[3] - corners[2] - corners[1] + corners[0], 0.0)
    rise = jnp.where(twist > 0, twist, 0.0)
    cross = jnp.exp(x + y + rise) * (jnp.expm1(twist - rise) - jnp.expm1(-rise))
    product = jnp.where(has_x, -jnp.expm1(x), 1.0) * jnp.where(has_y, -jnp.expm1(y), 1.0)
    return corners[0] + jnp.log(jnp.maximum(product + cross, tiny()))


@dataclass(frozen=True)
class Joint(ABC):
    """A kind of observation. It holds nothing, so forms that have the same kind compare equal."""

    #: Whether each observation is one row, so that rows can be sliced, or laid out in vector lanes.
    is_separable: ClassVar[bool] = True
    #: Whether all members have the form's one margin, so that the law of two needs `Structure.as_pairs`.
    is_exchangeable: ClassVar[bool] = False

    @abstractmethod
    def pointwise(self, form: "Form", values: "Values", rows: Rows) -> Array:
        """The log-likelihood of each observation, as if it had a weight of 1. Its shape is (observations,)."""

    def has_tuned_sum(self, records: Records) -> bool:
        """Whether the shortcuts of `TotalLikelihood` apply."""
        return self.is_separable and records.is_right_censored


class SingleJoint(Joint):
    """One lifetime a row, with any mix of censoring and delayed entry."""

    def pointwise(self, form: "Form", values: "Values", rows: Rows) -> Array:
        return _MarginTerms.of(form, values, rows).independent()


class PairJoint(Joint):
    """Two lifetimes a row, with any mix of censoring and delayed entry."""

    def pointwise(self, form: "Form", values: "Values", rows: Rows) -> Array:
        margins = _MarginTerms.of(form, values, rows)
        if form.copula is None or not form.is_coupled:
            return margins.independent()

        total, last, upper, entry = margins
        copula, params = form.copula, form.params(None, values, rows.predictors)
        events = [member.event for member in rows.members]
        if entry:
            total -= log_correction(copula, entry[0], entry[1], 0, 0, params)
        if upper:
            return total + log_rectangle(copula, last, upper, events, params)
        return total + log_correction(copula, last[0], last[1], events[0], events[1], params)


class ClusterJoint(Joint):
    """One right-censored lifetime a row, in clusters of any size."""

    is_separable = False
    is_exchangeable = True

    def pointwise(self, form: "Form", values: "Values", rows: Rows) -> Array:
        members, params = cluster_members(form, values, rows)
        log_hazard = form.margins[0].log_hazard(rows.members[0].last.log_t, form.params(0, values, rows.predictors))
        return members.of_events(log_hazard - members.hazards) + form.copula.log_cluster(members, params)  # type: ignore[union-attr]


def cluster_members(form: "Form", values: "Values", rows: Rows) -> tuple[Members, Params]:
    """Clustered lifetimes as their copula takes them, and its parameters."""
    (member,), clusters = rows.members, rows.clusters
    assert clusters is not None
    log_hazards = form.log_cumulative_hazard(0, member.last.log_t, values, rows.predictors)
    # The copula's covariates are the same throughout a cluster.
    sizes = jnp.maximum(clusters.sum(member.seen), 1)
    names = [group.name for group in form.groups_of(None) if group.width]
    predictors = {name: (clusters.sum(member.seen * rows.predictors[name][0]) / sizes,) for name in names}
    return Members(clusters, log_hazards, member.seen > 0, member.event > 0), form.params(None, values, predictors)


class _MarginTerms(NamedTuple):
    """The members' own log-likelihoods, less the chances of intervals, and their cumulative hazards.

    `upper` and `entry` are empty if the data set has none.
    """

    total: Array
    last: list[Exposure]
    upper: list[Exposure]
    entry: list[Exposure]

    @classmethod
    def of(cls, form: "Form", values: "Values", rows: Rows) -> "_MarginTerms":
        total: Any = 0.0
        last, upper, entry = [], [], []
        for j, (margin, member) in enumerate(zip(form.margins, rows.members, strict=True)):
            params = form.params(j, values, rows.predictors)
            last.append(exposure(margin, member.last, params))
            total += last[j].log_survival + event_term(margin, member.last.log_t, member.event, params)
            if member.upper is not None:
                upper.append(exposure(margin, member.upper, params))
                total += member.log_width
            if member.entry is not None:
                entry.append(exposure(margin, member.entry, params))
                total -= entry[j].log_survival
        return cls(total, last, upper, entry)

    def independent(self) -> Array:
        """The log-likelihood of each row if its members are independent."""
        total = self.total
        for a, b in zip(self.last, self.upper, strict=False):
            assert b.mask is not None
            drop = jnp.where(b.exists, -b.hazard - a.log_survival, -1.0)
            total += b.mask * log1mexp(jnp.minimum(drop, -tiny()))
        return total
