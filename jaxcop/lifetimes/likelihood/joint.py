"""How the margins' cumulative hazards are joined into a likelihood: for single lifetimes, pairs or clusters.

A pair's likelihood is its members' likelihoods, as if they were independent, times the copula's
correction to that: C(S1, S2), differentiated once for each event, over S1 * S2 (Shih and Louis, 1995).
Another kind of data is one more subclass of `Joint`.

With spells, a lifetime's cumulative hazard is the sum of `H(stop | x) - H(start | x)` over them, plus its hazard
before any delayed entry. The members' own terms add up over the rows, and the copula takes those sums.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.ops import segment_sum

from jaxcop.copulas import Copula
from jaxcop.copulas.base import ClusterCopula
from jaxcop.core.drivers import Scalar, Tensor
from jaxcop.core.numerics import log1mexp, tiny
from jaxcop.core.parameters import Params
from jaxcop.data.clusters import Members
from jaxcop.lifetimes.likelihood.records import Predictors, Records, Rows, Times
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

    #: Whether all members have the form's one margin, so that the law of two needs `Structure.as_pairs`.
    is_exchangeable: ClassVar[bool] = False

    @abstractmethod
    def pointwise(self, form: "Form", values: "Values", rows: Rows) -> Array:
        """The log-likelihood of each observation, as if it had a weight of 1. Its shape is (observations,)."""

    def has_tuned_sum(self, records: Records) -> bool:
        """Whether the shortcuts of `TotalLikelihood` apply."""
        return records.is_separable and records.is_right_censored


class SingleJoint(Joint):
    """Independent lifetimes, with any mix of censoring and delayed entry."""

    def pointwise(self, form: "Form", values: "Values", rows: Rows) -> Array:
        return _by_observation(rows, _MarginTerms.of(form, values, rows).independent())


class PairJoint(Joint):
    """Two lifetimes a row, with any mix of censoring and delayed entry."""

    def pointwise(self, form: "Form", values: "Values", rows: Rows) -> Array:
        margins = _MarginTerms.of(form, values, rows)
        if form.copula is None or not form.is_coupled:
            return _by_observation(rows, margins.independent())

        total, last, upper, entry = margins if rows.spells is None else margins.over_spells(rows)
        copula, params = form.copula, form.params(None, values, of_copula(form, rows))
        events = [_by_observation(rows, member.event) for member in rows.members]
        if entry:
            total -= log_correction(copula, entry[0], entry[1], 0, 0, params)
        if upper:
            return total + log_rectangle(copula, last, upper, events, params)
        return total + log_correction(copula, last[0], last[1], events[0], events[1], params)


class ClusterJoint(Joint):
    """Right-censored lifetimes in clusters of any size. A cluster is seen only if all of them outlive their entry."""

    is_exchangeable = True

    def pointwise(self, form: "Form", values: "Values", rows: Rows) -> Array:
        (members, params), (member,), copula = cluster_members(form, values, rows), rows.members, form.copula
        assert isinstance(copula, ClusterCopula)
        log_hazard = form.margins[0].log_hazard(member.last.log_t, form.params(0, values, rows.predictors))
        total = members.of_events(log_hazard - members.hazards) + copula.log_cluster(members, params)
        if member.entry is None or (rows.spells is not None and not rows.spells.is_truncated):
            return total
        is_late = member.entry.exists & (True if rows.spells is None else rows.spells.is_first)
        log_hazards = form.log_cumulative_hazard(0, member.entry.log_t, values, rows.predictors)
        entered = Members(members.clusters, log_hazards, is_late, jnp.zeros_like(is_late))
        return total - copula.log_cluster(entered, params)


def cluster_members(form: "Form", values: "Values", rows: Rows) -> tuple[Members, Params]:
    """Clustered lifetimes as their copula takes them, and its parameters. With spells, each is in its last row."""
    (member,), clusters, spells = rows.members, rows.clusters, rows.spells
    assert clusters is not None
    log_hazards, is_seen = form.log_cumulative_hazard(0, member.last.log_t, values, rows.predictors), member.seen > 0
    if spells is not None and member.entry is not None:
        log_starts = form.log_cumulative_hazard(0, member.entry.log_t, values, rows.predictors)
        stop, start = Exposure(jnp.exp(log_hazards), member.last.mask), Exposure(jnp.exp(log_starts), member.entry.mask)
        sums = segment_sum(_accrued(stop, start, spells.is_first), spells.lifetimes, len(log_hazards))
        is_seen = jnp.asarray(spells.is_last)
        log_hazards = jnp.log(jnp.where(is_seen, jnp.maximum(sums[spells.lifetimes], tiny()), 1.0))
    members = Members(clusters, log_hazards, is_seen, member.event > 0)
    return members, form.params(None, values, of_copula(form, rows))


def of_copula(form: "Form", rows: Rows) -> Predictors:
    """The copula's predictors, an entry an observation. They are the same in all its rows that have every member."""
    if (clusters := rows.clusters) is None:
        return rows.predictors
    seen = rows.members[0].seen * rows.members[-1].seen
    sizes, names = jnp.maximum(clusters.sum(seen), 1), [group.name for group in form.groups_of(None) if group.width]
    return {name: (clusters.sum(seen * rows.predictors[name][0]) / sizes,) for name in names}


def _by_observation(rows: Rows, x: Array) -> Array:
    return x if rows.clusters is None else rows.clusters.sum(x)


def _accrued(stop: Exposure, start: Exposure, is_first: Tensor) -> Array:
    """What each spell adds to its lifetime's cumulative hazard. A subject's first adds all since the time 0."""
    return jnp.where(is_first, 0.0, start.log_survival) - stop.log_survival


def _summed(rows: Rows, hazards: Array, is_in: Tensor) -> Exposure:
    """Each observation's sum over some of its rows."""
    exists = _by_observation(rows, jnp.where(is_in, 1.0, 0.0)) > 0
    return Exposure(jnp.where(exists, _by_observation(rows, jnp.where(is_in, hazards, 0.0)), 1.0), 1.0 * exists)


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

    def over_spells(self, rows: Rows) -> "_MarginTerms":
        """With an entry a pair, and not a row."""
        assert rows.spells is not None
        last, entry = [], []
        for j, (stop, start) in enumerate(zip(self.last, self.entry, strict=True)):
            is_first = rows.spells.of_member(j).is_first
            last.append(_summed(rows, _accrued(stop, start, is_first), stop.exists))
            entry.append(_summed(rows, start.hazard, start.exists & is_first))
        return _MarginTerms(_by_observation(rows, self.total), last, [], entry if rows.spells.is_truncated else [])

    def independent(self) -> Array:
        """The log-likelihood of each row if its members are independent."""
        total = self.total
        for a, b in zip(self.last, self.upper, strict=False):
            assert b.mask is not None
            drop = jnp.where(b.exists, -b.hazard - a.log_survival, -1.0)
            total += b.mask * log1mexp(jnp.minimum(drop, -tiny()))
        return total
