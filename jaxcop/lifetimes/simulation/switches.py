"""Simulated covariates that switch from 0 to 1, and the spells that they cut a lifetime into.

Such a covariate is drawn as the time of its switch. A program's shapes are fixed, so every subject has a row for each
spell that it might have, and those that it does not reach are marked as missing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.numerics import as_float
from jaxcop.data import Covariate, Data
from jaxcop.data.clusters import Clusters
from jaxcop.data.spells import Spells
from jaxcop.lifetimes.form import Values
from jaxcop.lifetimes.structure import Structure


@dataclass(frozen=True)
class Paths:
    """The covariates of `n` subjects over time.

    Attributes:
        drawn: Their covariates. Those that `names` lists hold the times of the switches.
        entry: Of shape (members, n). A switch before it counts from the time 0, as a fit takes it to.
        is_joint: Whether a pair's members need the same spells, as competing risks do.
    """

    drawn: Mapping[str, Covariate]
    names: tuple[str, ...]
    entry: Array
    is_joint: bool = False

    @cached_property
    def edges(self) -> Array:
        """Where the spells begin and end, of shape (members, n, spells + 1)."""
        members, entry = range(len(self.entry)), self.entry[..., None]
        own = [[self.drawn[name].of_member(j).values for name in self.names] for j in members]
        cuts = jnp.array([own[0] + own[1]] * 2 if self.is_joint else own).swapaxes(1, 2)
        cuts = jnp.sort(jnp.where(cuts > entry, cuts, jnp.inf))
        return jnp.concatenate([entry, cuts, jnp.full_like(entry, jnp.inf)], axis=-1)

    def at(self, times: Array) -> dict[str, Covariate]:
        """At times of shape (members, n, count), with a row for each of a subject's times in turn."""
        if not self.names:
            return dict(self.drawn)
        covariates = {k: x.with_values(jnp.repeat(x.values, times.shape[-1], axis=0)) for k, x in self.drawn.items()}
        for name in self.names:
            switches = jnp.atleast_2d(self.drawn[name].values.T)[..., None]
            covariates[name] = Covariate(as_float(_as_rows(switches <= times)))
        return covariates

    def lifetimes(self, structure: Structure, values: Values, hazards: list[Array]) -> Array:
        """When each member's cumulative hazard, summed over its spells, reaches the given one."""
        form, shape = structure.form, self.edges[0, :, 1:].shape
        predictors = form.predictors(values, structure.designs(self.at(self.edges[..., :-1]), shape[0] * shape[1]))

        def of_member(member: int) -> Array:
            margin, params = form.margins[member], form.params(member, values, predictors)
            start, stop = self.edges[member, :, :-1].at[:, 0].set(0.0), self.edges[member, :, 1:]

            def hazard(time: Array) -> Array:
                exists = (time > 0) & (time < jnp.inf)
                log_hazard = margin.log_cumulative_hazard(jnp.log(jnp.where(exists, time, 1.0)).ravel(), params)
                return jnp.where(exists, jnp.exp(log_hazard).reshape(shape), time)

            before = jnp.pad(jnp.cumsum(hazard(stop) - hazard(start), axis=1)[:, :-1], ((0, 0), (1, 0)))
            left = hazards[member][:, None] - before
            times = jnp.exp(margin.log_time(jnp.log(left + hazard(start)).ravel(), params)).reshape(shape)
            last = (left > 0).sum(1, keepdims=True) - 1
            return jnp.take_along_axis(times, last, axis=1)[:, 0]

        return jnp.stack([of_member(j) for j in range(len(form.margins))])

    def split(self, data: Data) -> Data:
        """Data that have a row a subject, with a row a spell."""
        time, event = (jnp.atleast_2d(x.T)[..., None] for x in (data.time, data.event))
        start, stop, count = self.edges[..., :-1], jnp.minimum(self.edges[..., 1:], time), self.edges.shape[-1] - 1
        is_seen = start < stop
        is_first, is_last = is_seen & (np.arange(count) == 0), is_seen & (stop == time)
        shares = jnp.where(is_seen, (stop - start) / (time - self.entry[..., None]), 0.0)
        subjects = np.arange(data._rows, dtype=np.int32).repeat(count)
        first, last, own = map(_as_rows, (is_first, is_last, shares))
        spells = Spells(subjects, subjects, first, last, own, is_truncated=data.entry is not None, has_repeats=False)
        arrays = {
            "time": jnp.where(is_seen, stop, jnp.nan),
            "event": event * is_last,
            "entry": jnp.where(is_seen, start, 0.0),
            "missing": ~is_seen,
        }
        grouping = {"_subjects": Clusters(subjects, data._rows, 1)}
        if data._clusters is not None:
            grouping = {"_clusters": replace(data._clusters, ids=data._clusters.ids[subjects])}
        rows = {name: _as_rows(x) for name, x in arrays.items()}
        return Data.unchecked(self.at(start), terminal=data.terminal, _spells=spells, **grouping, **rows)


def _as_rows(x: Array) -> Array:
    """From the shape (members, n, count) to that of a data set's times."""
    return x.reshape(len(x), -1).T if len(x) == 2 else x.ravel()
