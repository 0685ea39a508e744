"""The distribution of a pair at one parameter vector. Every quantity comes from one survival function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core.clusters import Clusters, Members
from jaxcop.core.numerics import LOG_HALF, gauss_legendre, solve_increasing, tiny
from jaxcop.model.form import Form, Values
from jaxcop.model.likelihood import cluster_members
from jaxcop.model.sample import Designs, Sample

# The log of a time that stands for "never", and for "at once" with a minus sign.
_LOG_NEVER = 300.0
_INCIDENCE_STEPS = 128


class Asked(NamedTuple):
    """What a prediction's program is compiled for; see `questions.Question`."""

    form: Form
    quantity: str
    member: Any
    given_event: int | None
    terminal: int | None = None


class Inputs(NamedTuple):
    """A prediction's arguments.

    Attributes:
        at: A row of times, or a probability, for each column of the answer.
        shares: What each row of the designs counts for in an average, or None for no average.
        rest: The other members of a cluster, on whose records the prediction is conditioned.
    """

    designs: Designs
    at: Any
    given_time: Any = 1.0
    shares: Any = None
    rest: Sample | None = None

    @property
    def work(self) -> int:
        rows = max((len(x) for x in jax.tree.leaves(self.designs)), default=1)
        return rows * len(self.at) * (1 if self.rest is None else self.rest.size)


def evaluate(asked: Asked, point: Array, inputs: Inputs) -> Array:
    """The quantity at one point, with a row for each row of the designs and a column for each time or probability."""
    (form, quantity, member, given_event, terminal), (designs, at, given_time, shares, rest) = asked, inputs
    if quantity == "frailty":
        return _frailties(form, form.unpack(point), rest)[None]

    def of_row(row: Designs) -> Array:
        pair = Pair.at(form, point, row)
        if quantity == "kendall_tau":
            return pair.copula.kendall_tau(pair.params(None))[None]
        if quantity == "joint_survival":
            return jnp.exp(pair.log_partial(_log(at[:, 0]), _log(at[:, 1]), 0, 0))
        if quantity == "cumulative_incidence" and terminal and member == 3 - terminal:
            return pair.first_event(member - 1, _log(at[:, 0]))[0]
        if rest is not None:
            return _from_survival(quantity, partial(pair.log_survival_beside, rest), at)
        return _from_survival(quantity, lambda x: pair.log_survival(member, x, given_event, _log(given_time)), at)

    table = jax.vmap(of_row)(designs) if designs else of_row(designs)[None]
    # A product, because XLA would fuse a mean with the work before it, and vectorise neither.
    return table if shares is None or not designs else shares[None] @ table


def _frailties(form: Form, values: Values, sample: Any) -> Array:
    """Each cluster's mean frailty given its records: `-psi^(d + 1)(s) / psi^(d)(s)`."""
    (members, params), count, copula = (
        cluster_members(form, values, form.rows(values, sample)),
        sample.observations,
        form.copula,
    )
    raised = _joined(members, jnp.arange(count), jnp.zeros(count), is_seen=False, is_event=True)
    return jnp.exp(copula.log_cluster(raised, params) - copula.log_cluster(members, params))  # type: ignore[union-attr]


def _joined(members: Members, ids: Array, log_hazards: Array, is_seen: bool, is_event: bool) -> Members:
    """With one more member in each of some clusters."""
    old = members.clusters
    added = log_hazards, jnp.full(ids.shape, is_seen), jnp.full(ids.shape, is_event)
    clusters = Clusters(jnp.append(old.ids, ids), old.count, old.largest + 1)
    return Members(clusters, *map(jnp.append, members[1:], added))


def _log(time: Array) -> Array:
    return jnp.maximum(jnp.log(time), -_LOG_NEVER)


@dataclass(frozen=True)
class Pair:
    """The distribution of a pair, at given values and covariates. Members count from 0 here.

    Two members of a cluster are a pair too.
    """

    form: Form
    values: Values
    predictors: Designs

    @classmethod
    def at(cls, form: Form, point: Array, designs: Designs) -> "Pair":
        values = form.unpack(point)
        return cls(form, values, form.predictors(values, designs))

    @property
    def copula(self) -> Any:
        return self.form.copula

    def params(self, member: int | None) -> Any:
        return self.form.params(member and member % len(self.form.margins), self.values, self.predictors)

    def margin(self, member: int) -> Any:
        return self.form.margins[member % len(self.form.margins)]

    def log_margin(self, member: int, log_t: Array) -> Array:
        """A member's log survival, strictly negative and finite, as copulas need it."""
        log_hazard = self.margin(member).log_cumulative_hazard(log_t, self.params(member))
        return -jnp.exp(jnp.clip(log_hazard, math.log(tiny()), 30.0))

    def log_partial(self, log_t1: Array, log_t2: Array, d1: Any, d2: Any) -> Array:
        log_u, log_v = jnp.broadcast_arrays(self.log_margin(0, log_t1), self.log_margin(1, log_t2))
        # Past this the survival underflows, which the copulas' formulas do not allow for.
        log_u, log_v = jnp.maximum(log_u, -700.0), jnp.maximum(log_v, -700.0)
        return self.copula.log_partial(log_u, log_v, d1, d2, self.params(None))

    def log_survival(self, which: Any, log_t: Array, given_event: int | None, log_given: Array) -> Array:
        """Of member 1 or 2, perhaps given the other's fate, or of the first or the last event."""
        if which in ("first", "last"):
            both = self.log_partial(log_t, log_t, 0, 0)
            either = jnp.logaddexp(self.log_margin(0, log_t), self.log_margin(1, log_t))
            return both if which == "first" else either + jnp.log1p(-jnp.exp(jnp.minimum(both - either, LOG_HALF)))
        if given_event is None:
            return self.log_margin(which - 1, log_t)
        if which == 1:
            joint = self.log_partial(log_t, log_given, 0, given_event)
        else:
            joint = self.log_partial(log_given, log_t, given_event, 0)
        return joint - (1 - given_event) * self.log_margin(2 - which, log_given)

    def log_survival_beside(self, rest: Sample, log_t: Array) -> Array:
        """Of a new member of a cluster, given the records of the `rest`: `psi^(d)(s + phi(S(t))) / psi^(d)(s)`."""
        members, params = cluster_members(self.form, self.values, self.form.rows(self.values, rest))

        def with_survivor(log_t: Array) -> Array:
            joined = _joined(members, jnp.zeros(1, int), jnp.log(-self.log_margin(0, log_t))[None], True, False)
            return self.copula.log_cluster(joined, params)[0]

        joint = jax.vmap(with_survivor)(log_t.ravel()).reshape(log_t.shape)
        return jnp.minimum(joint - self.copula.log_cluster(members, params)[0], 0.0)

    def first_event(self, member: int, log_t: Array) -> tuple[Array, Array]:
        """The chance that a member fails by `t` and before the other, and its cause-specific cumulative hazard.

        Each is a sum over short steps of the member's own time, with the other's held at the step's
        middle. Sums with two lengths of step are extrapolated (Richardson, 1911).
        """
        shares = np.linspace(0, 1, 4 * _INCIDENCE_STEPS + 1)[1:-1].reshape(-1, *[1] * log_t.ndim)
        log_h = jnp.minimum(jnp.log(-self.log_margin(member, log_t)), math.log(50)) + 4 * np.log(shares)
        inner = jnp.minimum(self.margin(member).log_time(*lax.stop_gradient((log_h, self.params(member)))), log_t)
        nodes = jnp.concatenate([jnp.full_like(inner[:1], -_LOG_NEVER), inner, log_t + 0 * inner[:1]])

        def sums(nodes: Array) -> Array:
            ends, middles = jnp.stack([nodes[:-1:2], nodes[2::2]]), nodes[1::2]
            before, after = self.log_partial(*((ends, middles) if member == 0 else (middles, ends)), 0, 0)
            return jnp.stack([(jnp.exp(before) - jnp.exp(after)).sum(0), (before - after).sum(0)])

        incidence, hazard = jnp.maximum((4 * sums(nodes) - sums(nodes[::2])) / 3, 0.0)
        return incidence, hazard


def _from_survival(quantity: str, log_survival: Callable[[Array], Array], points: Array) -> Array:
    if quantity == "cure_fraction":
        left = log_survival(jnp.array([_LOG_NEVER]))
        return jnp.where(left > -690, jnp.exp(left), 0.0)
    x = points[:, 0]
    if quantity == "quantile":
        return _quantile(log_survival, x)
    if quantity == "restricted_mean":
        # Gauss-Legendre on panels that halve toward zero, to follow a curve at any scale.
        nodes, weights = gauss_legendre(12)
        starts = 2.0 ** -np.arange(1.0, 37.0)[:, None]
        heights = jnp.exp(log_survival(_log(x)[:, None, None] + jnp.log(starts * (1 + nodes))))
        return x * (heights * starts * weights).sum((1, 2))
    value, slope = jax.jvp(log_survival, (_log(x),), (jnp.ones_like(x),))
    answers = {"survival": jnp.exp(value), "cumulative_hazard": -value, "hazard": -slope * jnp.exp(-_log(x))}
    return -jnp.expm1(value) if quantity == "cumulative_incidence" else answers[quantity]


def _quantile(log_survival: Callable[[Array], Array], p: Array) -> Array:
    def log_hazard(log_t: Array) -> Array:
        return jnp.log(jnp.maximum(-log_survival(log_t), tiny()))

    target = jnp.log(-jnp.log1p(-p))
    log_t = jax.lax.stop_gradient(solve_increasing(log_hazard, target, jnp.zeros_like(p), -_LOG_NEVER, _LOG_NEVER))
    # One more Newton step gives the root its derivative in the parameters.
    value, slope = jax.jvp(log_hazard, (log_t,), (jnp.ones_like(p),))
    return jnp.where(log_t < _LOG_NEVER - 1, jnp.exp(log_t - (value - target) / slope), jnp.inf)
