"""The joint distribution of two lifetimes, at one parameter vector and given covariates."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.copulas import Copula
from jaxcop.copulas.base import ClusterCopula
from jaxcop.core.drivers import Tensor
from jaxcop.core.numerics import LOG_HALF, tiny
from jaxcop.core.parameters import Params
from jaxcop.data.clusters import Clusters, Members
from jaxcop.lifetimes.form import Form, Values
from jaxcop.lifetimes.likelihood.joint import cluster_members
from jaxcop.lifetimes.likelihood.records import DesignMatrices, Predictors, Records
from jaxcop.margins import Margin

#: The log of a time that stands for "never", and with a minus sign for "at once".
LOG_NEVER = 300.0
# A copula's formula leaves a rounding error of about 1e-16 in a log survival, so one this near 0 is taken as 0.
_ROUNDING = 1e-11
EARLY_NODES = 16
Member = Literal[1, 2, "first", "last"]
#: The key under which designs hold the `Change`s of covariates that follow a path.
PATH = "path()"


class Change(NamedTuple):
    """From a time on, covariates have new designs. The log of that time is a column, with a row for each of theirs."""

    log_time: Tensor
    designs: DesignMatrices


def changes_in(designs: DesignMatrices) -> tuple[Change, ...]:
    return cast(tuple[Change, ...], designs.get(PATH, ()))


class Lifetime(NamedTuple):
    """The lifetime whose curve is wanted.

    Attributes:
        member: 1 or 2, or the first or the last of the pair's two events.
        given_event: 1 if the other member failed at a given time, 0 if it survived to then, and None if neither.
        is_terminal: Whether this member's event ends the other's follow-up, so that it was alive at that time.
        is_of_survivors: Whether each member is known to have outlived a given time of its own.
    """

    member: Member
    given_event: int | None = None
    is_terminal: bool = False
    is_of_survivors: bool = False

    @classmethod
    def of(cls, member: int, given_event: int | None = None) -> "Lifetime":
        """That of a member, counted from 0."""
        return cls(2 if member else 1, given_event)

    @property
    def is_marginal(self) -> bool:
        return self.member in (1, 2) and self.given_event is None and not self.is_of_survivors


@dataclass(frozen=True)
class Pair:
    """The distribution of a pair, or of one lifetime. Members count from 0, except in a `Lifetime`."""

    form: Form
    values: Values
    predictors: Predictors
    #: Where covariates change: the log of each time, and the predictors from then on.
    later: tuple[tuple[Tensor, Predictors], ...] = ()

    @classmethod
    def at(cls, form: Form, point: Array, designs: DesignMatrices) -> Self:
        values = form.unpack(point)
        later = tuple((x.log_time[..., 0], form.predictors(values, x.designs)) for x in changes_in(designs))
        return cls(form, values, form.predictors(values, designs), later)

    @property
    def copula(self) -> Copula:
        assert self.form.copula is not None
        return self.form.copula

    def params(self, member: int | None) -> Params:
        """The parameters of a member's margin, or with None those of the copula."""
        return self.form.params(member, self.values, self.predictors)

    def margin(self, member: int) -> Margin:
        return self.form.margins[member]

    def log_margin(self, member: int, log_t: ArrayLike) -> Array:
        """A member's log survival. It is strictly negative and finite, as copulas need it."""

        def within(predictors: Predictors, log_t: ArrayLike) -> Array:
            log_hazard = self.form.log_cumulative_hazard(member, log_t, self.values, predictors)
            return -jnp.exp(jnp.clip(log_hazard, math.log(tiny()), -math.log(tiny())))

        total, before = jnp.zeros(()), self.predictors
        found = within(before, log_t)
        for start, predictors in self.later:
            total += within(before, start) - within(predictors, start)
            found, before = jnp.where(log_t > start, total + within(predictors, log_t), found), predictors
        return jnp.minimum(found, -tiny()) if self.later else found

    def log_partial(self, log_t1: ArrayLike, log_t2: ArrayLike, d1: int, d2: int) -> Array:
        """The log of the joint survival, differentiated in the survival of each member whose flag is 1."""
        log_u, log_v = jnp.broadcast_arrays(self.log_margin(0, log_t1), self.log_margin(1, log_t2))
        least = self.copula.least_log_survival
        return self.copula.log_partial(jnp.maximum(log_u, least), jnp.maximum(log_v, least), d1, d2, self.params(None))

    def log_survival(self, lifetime: Lifetime, log_t: Array, log_given: Array) -> Array:
        """The log of the chance that a lifetime exceeds `t`. `log_given` is the log time of its condition."""
        if lifetime.is_of_survivors:
            return self._log_survival_of_survivors(lifetime.member, log_t, log_given)
        if lifetime.member == "first":
            return self.log_partial(log_t, log_t, 0, 0)
        if lifetime.member == "last":
            either = jnp.logaddexp(self.log_margin(0, log_t), self.log_margin(1, log_t))
            share_of_both = jnp.minimum(self._log_both(log_t) - either, LOG_HALF)
            return _without_rounding(either + jnp.log1p(-jnp.exp(share_of_both)))
        own, event = lifetime.member - 1, lifetime.given_event
        if event is None:
            return self.log_margin(own, log_t)

        def joint(log_t: Array) -> Array:
            if own == 0:
                return self.log_partial(log_t, log_given, 0, event)
            return self.log_partial(log_given, log_t, event, 0)

        if lifetime.is_terminal:
            return _without_rounding(joint(jnp.where(log_t < log_given, log_given, log_t)) - joint(log_given))
        return _without_rounding(joint(log_t) - (1 - event) * self.log_margin(1 - own, log_given))

    def partner_has_failed(self, member: int, log_t: Array) -> Array:
        """The chance of that, for a member who fails at `t`. It keeps its digits when it is small.

        It is then the copula's density, integrated over the partner's survival by Gauss-Laguerre in its log hazard.
        """
        nodes, weights = np.polynomial.laguerre.laggauss(EARLY_NODES)
        own, partner = self.log_margin(member, log_t), self.log_margin(1 - member, log_t)

        def density(share: Array) -> Array:
            logs = own, jnp.minimum(share * partner, -tiny())
            return jnp.exp(self.copula.log_partial(logs[member], logs[1 - member], 1, 1, self.params(None)) + logs[1])

        plain = -jnp.expm1(self.log_partial(log_t, log_t, 1 - member, member))
        return jnp.where(plain > 1e-7, plain, -partner * (weights @ jax.vmap(density)(jnp.exp(-nodes))))

    def is_beyond_reach(self, lifetime: Lifetime, log_t: Array) -> Array:
        """Where a lifetime's curve rests on a survival too small for the copula's formulas."""
        if lifetime.is_marginal or lifetime.member == "last":
            return jnp.zeros(log_t.shape, bool)
        members = (0, 1) if lifetime.member == "first" else (lifetime.member - 1,)
        return jnp.stack([self.log_margin(j, log_t) for j in members]).min(0) < self.copula.least_log_survival

    def log_survival_in_cluster(self, rest: Records, log_t: Array) -> Array:
        """Of a new member of a cluster, given the records of the `rest`: `psi^(d)(s + phi(S(t))) / psi^(d)(s)`."""
        members, params = cluster_members(self.form, self.values, self.form.rows(self.values, rest))
        copula = self.copula
        assert isinstance(copula, ClusterCopula)

        def with_survivor(log_t: Array) -> Array:
            log_hazard = jnp.log(jnp.minimum(-self.log_margin(0, log_t), -copula.least_log_survival))
            return copula.log_cluster(joined(members, jnp.zeros(1, int), log_hazard[None], True, False), params)[0]

        return _without_rounding(jax.vmap(with_survivor)(log_t) - copula.log_cluster(members, params)[0])

    def _log_survival_of_survivors(self, member: Member, log_t: Array, log_alive: Array) -> Array:
        """The log of the chance that a lifetime exceeds `t`, and that each member outlives its own time."""
        first, second = (jnp.where(log_t < x, x, log_t) for x in log_alive)
        both = self.log_partial(first, second, 0, 0)
        each = self.log_partial(first, log_alive[1], 0, 0), self.log_partial(log_alive[0], second, 0, 0)
        if member != "last":
            return both if member == "first" else each[member - 1]
        either = jnp.logaddexp(*each)
        return either + jnp.log1p(-jnp.exp(jnp.minimum(both - either, LOG_HALF)))

    def _log_both(self, log_t: Array) -> Array:
        """The joint survival at one time, which cannot exceed either member's even where those are cut off."""
        least = jnp.minimum(self.log_margin(0, log_t), self.log_margin(1, log_t))
        return jnp.where(least < self.copula.least_log_survival, -jnp.inf, self.log_partial(log_t, log_t, 0, 0))


def joined(members: Members, ids: Array, log_hazards: Array, is_seen: bool, is_event: bool) -> Members:
    """The members of some clusters, with one more in each of the clusters numbered `ids`."""
    old = members.clusters
    added = log_hazards, jnp.full(ids.shape, is_seen), jnp.full(ids.shape, is_event)
    clusters = Clusters(jnp.append(old.ids, ids), old.count, old.largest + 1)
    return Members(clusters, *map(jnp.append, members[1:], added))


def _without_rounding(log_survival: Array) -> Array:
    """Zero where it is within rounding of zero. Its derivative, which gives the hazard, is kept."""
    return log_survival - jax.lax.stop_gradient(jnp.where(log_survival > -_ROUNDING, log_survival, 0.0))
