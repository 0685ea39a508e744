"""A data set as the likelihood reads it: log times, masks and design matrices.

The types are as a program sees them. For a single fit they are built in NumPy, and passed in.
"""

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxcop.core.drivers import Tensor, barrier, namespace
from jaxcop.data import Data
from jaxcop.data.clusters import Clusters
from jaxcop.data.spells import Spells

#: By the name of a group that has a formula: an array for each member that uses it, with a row a pair.
DesignMatrices = Mapping[str, tuple[Tensor, ...]]
#: The same after the product with the coefficients: an entry a pair.
Predictors = Mapping[str, tuple[Array, ...]]
#: The key of the one-column designs, one a member, that hold the number of each row's free baseline.
STRATA = "strata()"

# An interval narrower than this share of its upper end counts as its midpoint's density times
# its width. Either way of computing it errs by a few parts in a million there, and less elsewhere.
_NARROW = 6e-4


def offset_key(name: str) -> str:
    """The key of the one-column design that holds what a group's fixed coefficients add to its predictor."""
    return f"offset({name})"


class Times(NamedTuple):
    """Log times, with a mask of 1 where there is one; None if all are there.

    A time of zero, or an absent one, has mask 0 and a harmless stand-in.
    """

    log_t: Array
    mask: Array | None = None

    @property
    def exists(self) -> Array:
        """Where there is a time, for times that have a mask."""
        assert self.mask is not None
        return self.mask > 0

    def masked(self, x: Array) -> Array:
        return x if self.mask is None else self.mask * x


class Member(NamedTuple):
    """One member's records. `upper` and `entry` are None if the data set has none."""

    last: Times
    event: Array
    upper: Times | None
    entry: Times | None
    log_width: Array | None

    @property
    def seen(self) -> Array:
        """1 where the member has a record."""
        xp = namespace(self.event)
        seen = self.last.masked(xp.ones_like(self.event))
        return seen if self.upper is None else xp.maximum(seen, self.upper.mask)

    def log_mean_time(self, shares: Array) -> Array:
        """The log of the geometric mean time. A left-censored record counts by its upper end."""
        xp, log_t = namespace(self.event), self.last.log_t
        if self.upper is not None:
            log_t = xp.where(self.last.exists, log_t, self.upper.log_t)
        return (shares * log_t).sum() / xp.where(shares.sum() > 0, shares.sum(), 1)


class Rows(NamedTuple):
    """Some pairs' records, and their linear predictors at one point."""

    members: tuple[Member, ...]
    predictors: Predictors
    weights: Tensor | None = None
    clusters: Clusters | None = None
    spells: Spells | None = None


class Records(NamedTuple):
    """The pairs' records, and their design matrices.

    Where an observation has several rows, as a cluster or a subject with spells does, `clusters` groups them, and
    a weight is the observation's.
    """

    members: tuple[Member, ...]
    designs: DesignMatrices
    weights: Tensor | None = None
    clusters: Clusters | None = None
    spells: Spells | None = None

    @classmethod
    def of(cls, data: Data, designs: DesignMatrices, users: Mapping[str, tuple[int, ...]]) -> "Records":
        """Prepare a data set. `users` says which members each design belongs to; none means the pair."""
        xp = namespace(data.arrays())
        with np.errstate(all="ignore"):
            members = tuple(_member(xp, data, j) for j in range(data.time.ndim))
        records = cls(*barrier((members, designs)), data.weights, data._grouping, data._spells)
        if data.missing is None:
            return records

        def filled(matrix: Tensor, member: int | None) -> Tensor:
            """A missing member's covariates may be missing too; borrow a seen row's."""
            seen = records.seen(member)
            return xp.where(seen[:, None] > 0, matrix, xp.asarray(matrix)[seen.argmax()])

        return records._replace(designs={k: tuple(map(filled, x, users[k] or (None,))) for k, x in designs.items()})

    @property
    def size(self) -> int:
        return self.members[0].event.size

    @property
    def observations(self) -> int:
        """The number of pairs, clusters or subjects."""
        return self.size if self.clusters is None else self.clusters.count

    def rows(self, predictors: Predictors) -> Rows:
        return Rows(self.members, predictors, self.weights, self.clusters, self.spells)

    def weighted(self, x: Tensor) -> Array:
        """An array with an entry for each row, times the rows' weights."""
        if self.weights is not None:
            x = x * (self.weights if self.clusters is None else self.weights[self.clusters.ids])
        return cast(Array, x)

    @property
    def is_separable(self) -> bool:
        """Whether each observation is one row, so that rows can be sliced, or laid out in vector lanes."""
        return self.clusters is None

    @property
    def is_right_censored(self) -> bool:
        return self.members[0].upper is None and self.members[0].entry is None

    def seen(self, member: int | None) -> Array:
        """1 where a member has a record, or with None where all have."""
        masks = [m.seen for m in self.members] if member is None else [self.members[member].seen]
        return masks[0] * masks[-1]

    def shares(self, member: int | None) -> Tensor:
        """`seen`, spread over a lifetime's spells by their lengths, so that splitting one moves no mean."""
        if self.spells is None:
            return self.seen(member)
        if member is None and len(self.members) == 2:
            return self.firsts(0) * self.firsts(1)
        return self.spells.of_member(member or 0).shares

    def firsts(self, member: int) -> Tensor:
        """1 at each subject's first record."""
        return self.members[member].seen if self.spells is None else 1.0 * self.spells.of_member(member).is_first

    def lasts(self, member: int) -> Tensor:
        """1 at each lifetime's last record."""
        return self.members[member].seen if self.spells is None else 1.0 * self.spells.of_member(member).is_last

    def padded(self, extra: int) -> "Records":
        """With `extra` more pairs, which add nothing to the likelihood."""
        xp = namespace(self)

        def zeros(x: Array) -> Array:
            return xp.pad(x, (0, extra))

        def repeats(x: Tensor) -> Array:
            return xp.concatenate([x, xp.broadcast_to(x[-1], (extra, *x.shape[1:]))])

        def pad(times: Times) -> Times:
            return Times(repeats(times.log_t), zeros(times.masked(xp.ones_like(times.log_t))))

        members = tuple(
            Member(pad(last), zeros(event), upper and pad(upper), entry and pad(entry), jax.tree.map(zeros, width))
            for last, event, upper, entry, width in self.members
        )
        if self.clusters is None:
            return Records(members, jax.tree.map(repeats, self.designs), jax.tree.map(zeros, self.weights))
        clusters = replace(self.clusters, ids=repeats(self.clusters.ids))
        spells = jax.tree.map(lambda x: xp.pad(x, [(0, extra)] + [(0, 0)] * (x.ndim - 1)), self.spells)
        return Records(members, jax.tree.map(repeats, self.designs), self.weights, clusters, spells)


def _member(xp: ModuleType, data: Data, member: int) -> Member:
    time, event = (xp.asarray(data.column(name, member), float) for name in ("time", "event"))
    if data.upper is None and data.entry is None and data.missing is None:
        return Member(Times(xp.log(time)), event, None, None, None)

    upper, log_width = None, None
    if data.upper is not None:
        upper = xp.asarray(data.column("upper", member), float)
        is_narrow = (upper - time < _NARROW * upper) & (upper < np.inf)
        log_width = xp.where(is_narrow, xp.log(upper - time), 0.0)
        time, event = xp.where(is_narrow, (time + upper) / 2, time), event + is_narrow
        upper = xp.where(is_narrow, np.inf, upper)

    def exists(t: Array) -> Array:
        return (t > 0) & (t < np.inf)

    known = time if upper is None else xp.where(exists(time), time, upper)
    count = exists(known).sum()
    stand_in = xp.where(exists(known), xp.log(known), 0.0).sum() / xp.maximum(count, 1)

    def times(t: Array) -> Times:
        return Times(xp.where(exists(t), xp.log(t), stand_in), xp.asarray(exists(t), float))

    def optional(t: Array | None) -> Times | None:
        return None if t is None else times(t)

    return Member(times(time), event, optional(upper), optional(data.column("entry", member)), log_width)
