"""A data set as the likelihood reads it: log times, masks and design columns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.core.numerics import as_float
from jaxcop.data import Data
from jaxcop.model.structure import Designs, Structure

# An interval narrower than this share of its upper end counts as its midpoint's density times
# its width. Either way of computing it errs by a few parts in a million there, and less elsewhere.
_NARROW = 6e-4


class Times(NamedTuple):
    """Log times, with a mask of 1 where there is one; None if all are there.

    A time of zero, or an absent one, has mask 0 and a harmless stand-in.
    """

    log_t: Array
    mask: Any = None

    def masked(self, x: Array) -> Array:
        return x if self.mask is None else self.mask * x


class Member(NamedTuple):
    """One member's records. `upper` and `entry` are None if the data set has none."""

    last: Times
    event: Array
    upper: Times | None
    entry: Times | None
    log_width: Any

    @property
    def seen(self) -> Array:
        """1 where the member has a record."""
        seen = self.last.masked(jnp.ones_like(self.event))
        return seen if self.upper is None else jnp.maximum(seen, self.upper.mask)

    @property
    def log_mean_time(self) -> Array:
        """The log of the geometric mean time. A left-censored record counts by its upper end."""
        log_t = self.last.log_t
        if self.upper is not None:
            log_t = jnp.where(self.last.mask > 0, log_t, self.upper.log_t)
        return (self.seen * log_t).sum() / jnp.maximum(self.seen.sum(), 1)


class Sample(NamedTuple):
    members: tuple[Member, ...]
    designs: Designs

    @property
    def is_right_censored(self) -> bool:
        return self.members[0].upper is None and self.members[0].entry is None

    def seen(self, member: int | None) -> Array:
        """1 where a member has a record, or with None where all have."""
        masks = [m.seen for m in self.members] if member is None else [self.members[member].seen]
        return masks[0] * masks[-1]

    def padded(self, extra: int) -> "Sample":
        """With `extra` more pairs, which add nothing to the likelihood."""

        def zeros(x: Array) -> Array:
            return jnp.pad(x, (0, extra))

        def pad(times: Times | None) -> Any:
            if times is None:
                return None
            mask = zeros(times.masked(jnp.ones_like(times.log_t)))
            return Times(jnp.pad(times.log_t, (0, extra), mode="edge"), mask)

        members = tuple(
            Member(pad(last), zeros(event), pad(upper), pad(entry), jax.tree.map(zeros, width))
            for last, event, upper, entry, width in self.members
        )
        designs = jax.tree.map(lambda x: jnp.pad(x, (0, extra), mode="edge"), self.designs)
        return Sample(members, designs)


def observe(structure: Structure, data: Data) -> Sample:
    """Prepare data for a model. Traced data are fine."""
    members = tuple(_member(data, j) for j in range(len(structure.margins)))
    designs = structure.designs_of(data)
    if data.missing is None:
        return Sample(members, designs)

    def filled(column: Array, member: int | None) -> Array:
        """A missing member's covariates may be missing too; borrow a seen row's."""
        seen = Sample(members, {}).seen(member)
        return jnp.where(seen > 0, column, column[seen.argmax()])

    designs = {
        block.name: tuple(
            tuple(filled(column, member) for column in columns)
            for columns, member in zip(designs[block.name], block.members or (None,), strict=True)
        )
        for block in structure.blocks
        if block.design
    }
    return Sample(members, designs)


def _member(data: Data, member: int) -> Member:
    time, event = as_float(data.column("time", member)), as_float(data.column("event", member))
    if data.upper is None and data.entry is None and data.missing is None:
        return Member(Times(jnp.log(time)), event, None, None, None)

    upper, log_width = None, None
    if data.upper is not None:
        upper = as_float(data.column("upper", member))
        is_narrow = (upper - time < _NARROW * upper) & (upper < jnp.inf)
        log_width = jnp.where(is_narrow, jnp.log(upper - time), 0.0)
        time, event = jnp.where(is_narrow, (time + upper) / 2, time), event + is_narrow
        upper = jnp.where(is_narrow, jnp.inf, upper)

    def exists(t: Array) -> Array:
        return (t > 0) & (t < jnp.inf)

    known = time if upper is None else jnp.where(exists(time), time, upper)
    count = exists(known).sum()
    stand_in = jnp.where(exists(known), jnp.log(known), 0.0).sum() / jnp.maximum(count, 1)

    def times(t: Any) -> Any:
        if t is None:
            return None
        return Times(jnp.where(exists(t), jnp.log(as_float(t)), stand_in), as_float(exists(t)))

    return Member(times(time), event, times(upper), times(data.column("entry", member)), log_width)
