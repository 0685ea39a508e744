"""The log-likelihood of each pair, on the log scale throughout.

A pair's likelihood is its members' likelihoods, as if they were independent, times the copula's
correction to that: C(S1, S2), differentiated once for each event, over S1 * S2 (Shih and Louis, 1995).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas import Copula
from jaxcop.core.numerics import log1mexp, tiny
from jaxcop.core.parameters import Params
from jaxcop.data.clusters import Members
from jaxcop.lifetimes.form import Form, Values
from jaxcop.lifetimes.likelihood.records import Rows, Times
from jaxcop.margins import Margin


class Exposure(NamedTuple):
    """A member's cumulative hazard at some time. Where `mask` is 0 that time is zero."""

    hazard: Array
    mask: Any

    @property
    def log_survival(self) -> Array:
        return -self.hazard if self.mask is None else -self.hazard * self.mask


def pointwise(form: Form, values: Values, rows: Rows) -> Array:
    """The log-likelihood of each pair or cluster, as if it had a weight of 1."""
    return _of_clusters(form, values, rows) if form.is_clustered else _of_pairs(form, values, rows)


def cluster_members(form: Form, values: Values, rows: Rows) -> tuple[Members, Params]:
    """Clustered lifetimes as their copula takes them, and its parameters."""
    (member,), clusters = rows.members, rows.clusters
    assert clusters is not None
    log_hazards = form.margins[0].log_cumulative_hazard(member.last.log_t, form.params(0, values, rows.predictors))
    # The copula's covariates are the same throughout a cluster.
    sizes = jnp.maximum(clusters.sum(member.seen), 1)
    names = [group.name for group in form.groups_of(None) if group.width]
    predictors = {name: (clusters.sum(member.seen * rows.predictors[name][0]) / sizes,) for name in names}
    return Members(clusters, log_hazards, member.seen > 0, member.event > 0), form.params(None, values, predictors)


def _of_clusters(form: Form, values: Values, rows: Rows) -> Array:
    members, params = cluster_members(form, values, rows)
    log_hazard = form.margins[0].log_hazard(rows.members[0].last.log_t, form.params(0, values, rows.predictors))
    return members.of_events(log_hazard - members.hazards) + form.copula.log_cluster(members, params)  # type: ignore[union-attr]


def _of_pairs(form: Form, values: Values, rows: Rows) -> Array:
    """For any mix of censoring and delayed entry."""
    total: Any = 0.0
    last, upper, entry = [], [], []
    for j, (margin, member) in enumerate(zip(form.margins, rows.members, strict=True)):
        params = form.params(j, values, rows.predictors)
        last.append(_exposure(margin, member.last, params))
        total += last[j].log_survival + event_term(margin, member.last.log_t, member.event, params)
        if member.upper is not None:
            upper.append(_exposure(margin, member.upper, params))
            total += member.log_width
        if member.entry is not None:
            entry.append(_exposure(margin, member.entry, params))
            total -= entry[j].log_survival

    if form.copula is None or not form.is_coupled:
        for a, b in zip(last, upper, strict=False):
            drop = jnp.where(b.mask > 0, -b.hazard - a.log_survival, -1.0)
            total += b.mask * log1mexp(jnp.minimum(drop, -tiny()))
        return total

    copula, params = form.copula, form.params(None, values, rows.predictors)
    events = [member.event for member in rows.members]
    if entry:
        total -= log_correction(copula, entry[0], entry[1], 0, 0, params)
    if upper:
        return total + _log_rectangle(copula, last, upper, events, params)
    return total + log_correction(copula, last[0], last[1], events[0], events[1], params)


def event_term(margin: Margin, log_t: Array, event: Array, params: Params) -> Array:
    """The log hazard where there is an event, and 0 elsewhere."""
    return jnp.where(event > 0, margin.log_hazard(log_t, params), 0.0)


def log_correction(copula: Copula, first: Exposure, second: Exposure, d1: Any, d2: Any, params: Params) -> Array:
    """The log of the copula's part in the likelihood, less its value under independence."""
    log_u, log_v = (-jnp.maximum(x.hazard, tiny()) for x in (first, second))
    value = copula.log_partial(log_u, log_v, d1, d2, params) - (1 - d1) * log_u - (1 - d2) * log_v
    # Every copula has C(u, 1) = u.
    return value if first.mask is None else jnp.where(first.mask * second.mask > 0, value, 0.0)


def _exposure(margin: Margin, times: Times, params: Params) -> Exposure:
    return Exposure(jnp.exp(margin.log_cumulative_hazard(times.log_t, params)), times.mask)


def _log_rectangle(
    copula: Copula, last: list[Exposure], upper: list[Exposure], events: list[Array], params: Params
) -> Array:
    """The correction when events may lie in intervals: a difference over up to four corners.

    Relative to the first corner, the probability is `1 - exp(x) - exp(y) + exp(x + y + twist)`.
    """
    firsts, seconds = [last[0], upper[0]] * 2, [last[1], last[1], upper[1], upper[1]]
    if jnp.ndim(events[0]) == 0:
        # In a loop over pairs, a stacked axis would stop XLA from vectorising.
        pairs = zip(firsts, seconds, strict=True)
        corners: Any = [log_correction(copula, a, b, *events, params) for a, b in pairs]  # type: ignore[call-arg,arg-type]
    else:
        first, second = (Exposure(*map(jnp.stack, zip(*p, strict=True))) for p in (firsts, seconds))
        corners = log_correction(copula, first, second, events[0], events[1], params)

    has_x, has_y = upper[0].mask > 0, upper[1].mask > 0
    x = jnp.where(has_x, -upper[0].hazard - last[0].log_survival + corners[1] - corners[0], -1.0)
    y = jnp.where(has_y, -upper[1].hazard - last[1].log_survival + corners[2] - corners[0], -1.0)
    twist = jnp.where(has_x & has_y, corners[3] - corners[2] - corners[1] + corners[0], 0.0)
    rise = jnp.where(twist > 0, twist, 0.0)
    cross = jnp.exp(x + y + rise) * (jnp.expm1(twist - rise) - jnp.expm1(-rise))
    product = jnp.where(has_x, -jnp.expm1(x), 1.0) * jnp.where(has_y, -jnp.expm1(y), 1.0)
    return corners[0] + jnp.log(jnp.maximum(product + cross, tiny()))
