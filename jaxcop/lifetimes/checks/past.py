"""What a row's hazard rests on beside its own covariates: its earlier spells, and the other members' entry."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxcop.core.drivers import Tensor
from jaxcop.core.numerics import tiny
from jaxcop.core.parameters import Params
from jaxcop.data import Data
from jaxcop.engine.program import compiled, is_little_work
from jaxcop.lifetimes.form import Form
from jaxcop.lifetimes.likelihood.records import DesignMatrices
from jaxcop.lifetimes.prediction.distribution import Pair


class Past(NamedTuple):
    """Arrays of shape (rows, members), at one point.

    Attributes:
        offsets: What turns `H(t | x)` within a spell into the cumulative hazard of its lifetime. None without spells.
        others: The log of the chance that the other members outlive their entry. None if that tells nothing.
    """

    offsets: Tensor | None = None
    others: Tensor | None = None

    @classmethod
    def of(cls, form: Form, data: Data, point: np.ndarray, designs: DesignMatrices) -> "Past":
        is_selected, spells = data._is_truncated and form.is_coupled, data._spells
        if spells is None and not is_selected:
            return cls()
        times = [np.stack([data.column("entry", j), data.column("time", j)]) for j in range(data.time.ndim)]
        start, stop = np.nan_to_num(np.dstack([cls().hazards(form, j, point, designs, x) for j, x in enumerate(times)]))
        is_first, offsets = data._first_rows.reshape(start.shape), None
        lifetimes = np.arange(data._rows) if spells is None else spells.lifetimes
        if spells is not None:
            accrued, offsets = stop - start * ~is_first, -stop
            for j, (_, time) in enumerate(times):
                order = time.argsort()
                offsets[order, j] += pd.Series(accrued[order, j]).groupby(lifetimes[order]).cumsum().to_numpy()
        if not is_selected:
            return cls(offsets)
        at_entry = -start * is_first
        if data.is_paired:
            return cls(offsets, np.column_stack([np.bincount(lifetimes, x)[lifetimes] for x in at_entry.T[::-1]]))
        program = compiled(_without_each, form, quickly=is_little_work(10 * data._rows))
        others = np.asarray(program(point, designs, at_entry[:, 0], data._units, data._units.argsort()))
        # A lifetime's own entry is left out only in its first row.
        firsts = np.full(data._rows, -1)
        firsts[lifetimes[is_first[:, 0]]] = np.flatnonzero(is_first)
        return cls(offsets, np.where(firsts[lifetimes] < 0, others, others[firsts[lifetimes]])[:, None])

    def hazards(
        self, form: Form, member: int, point: np.ndarray, designs: DesignMatrices, times: np.ndarray
    ) -> np.ndarray:
        """`seen_hazard` at times of shape (times, rows)."""
        program = compiled(_seen_hazards, form, member, quickly=is_little_work(10 * times.shape[1]))
        return np.asarray(program(point, designs, self, times))

    def log_margin(self, pair: Pair, member: int, time: Array) -> Array:
        """A member's log survival, if each row's covariates hold until that time."""
        log_survival = pair.log_margin(member, jnp.log(jnp.maximum(time, tiny())))
        return log_survival if self.offsets is None else jnp.minimum(log_survival - self.offsets[:, member], -tiny())

    def seen_hazard(self, pair: Pair, member: int, time: Array) -> Array:
        """A member's cumulative hazard, given that the others outlived their entry."""
        log_survival = self.log_margin(pair, member, time)
        if self.others is not None:
            others = self.others[:, member]
            given = log_joint(pair, member, log_survival, jnp.minimum(others, -tiny())) - others
            log_survival = jnp.where(others < 0, jnp.minimum(given, 0.0), log_survival)
        return jnp.where((time > 0) & (time < jnp.inf), -log_survival, time)


def log_joint(pair: Pair, member: int, own: Array, other: Array, params: Params | None = None) -> Array:
    """The log of the copula, at the log survivals of a member and of the other."""
    logs = [jnp.maximum(x, pair.copula.least_log_survival) for x in jnp.broadcast_arrays(own, other)]
    return pair.copula.log_partial(logs[member], logs[1 - member], 0, 0, params or pair.params(None))


def _seen_hazards(form: Form, member: int, point: Array, designs: DesignMatrices, past: Past, times: Array) -> Array:
    return past.seen_hazard(Pair.at(form, point, designs), member, times)


def _without_each(form: Form, point: Array, designs: DesignMatrices, logs: Array, ids: Array, order: Array) -> Array:
    """For each row, the log of the copula at the log survivals of its cluster's other rows. `order` sorts the `ids`.

    An Archimedean copula joins its members two at a time, so one pass from each side gives them all.
    """
    pair = Pair.at(form, point, designs)
    params = jax.tree.map(lambda x: jnp.broadcast_to(x, logs.shape)[order], pair.params(None))

    def joined(a: Array, b: Array, params: Params) -> Array:
        return jnp.where((a < 0) & (b < 0), log_joint(pair, 0, a, b, params), a + b)

    def step(carried: tuple[Array, Array], row: tuple[Array, Array, Params]) -> tuple[tuple[Array, Array], Array]:
        so_far = jnp.where(row[1] == carried[1], carried[0], 0.0)
        return (joined(so_far, row[0], row[2]), row[1]), so_far

    rows = logs[order], ids[order], params
    before, after = (lax.scan(step, (jnp.zeros(()), ids[0]), rows, reverse=x)[1] for x in (False, True))
    return jnp.zeros_like(logs).at[order].set(joined(before, after, params))
