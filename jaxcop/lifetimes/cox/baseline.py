"""The estimated baseline of Cox margins, as a step function, and its error.

A prediction rests on the baseline at only some times. Its value at each of those *edges* joins the parameters, in one
vector with one covariance, and the delta method does the rest. Between edges the error is interpolated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxcop.core.drivers import Tensor
from jaxcop.core.parameters import Range
from jaxcop.data import Data
from jaxcop.data.rules import ROUNDING
from jaxcop.fitting.uncertainty import DeltaMethod
from jaxcop.lifetimes.cox import likelihood
from jaxcop.lifetimes.cox.ranges import RangeSums, add_at
from jaxcop.lifetimes.cox.risk_sets import Steps
from jaxcop.lifetimes.form import Form, Values
from jaxcop.lifetimes.likelihood.records import STRATA, DesignMatrices, Predictors, offset_key
from jaxcop.lifetimes.structure import Structure
from jaxcop.optimise import sandwich

_ERRORS = "errors at the edges"
_NUMBERS_AT_ONCE = 2**22


class Table(NamedTuple):
    """The steps of every stratum's baseline. A stratum's entries begin with one for the time 0.

    Attributes:
        log_times: The distinct event times of all strata, in order.
        keys: For each entry, `stratum * (len(log_times) + 1) +` the number of those times that it has reached.
        hazards: The cumulative hazards, over `exp(log_unit)`.
        below, above, share: The edges on each side of an entry, counted from 1, and how far it lies between them.
    """

    log_times: Tensor
    keys: Tensor
    hazards: Tensor
    log_unit: float
    below: Tensor
    above: Tensor
    share: Tensor

    def log_hazard(self, stratum: Array, log_t: Array, errors: Array) -> Array:
        reached = jnp.searchsorted(self.log_times, log_t + ROUNDING, side="right")
        entry = jnp.searchsorted(self.keys, stratum * (len(self.log_times) + 1) + reached, side="right") - 1
        hazard, below, above, share = (jnp.asarray(x)[entry] for x in (self.hazards, *self[4:]))
        errors = jnp.append(0.0, errors)
        hazard += (1 - share) * errors[below] + share * errors[above]
        return jnp.where(hazard > 0, jnp.log(hazard) + self.log_unit, -jnp.inf)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class FittedForm(Form):
    """Cox margins with their baseline. A point may go on past the parameters, with the baseline's errors."""

    table: Table = field(repr=False)

    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]

    @classmethod
    def of(cls, form: Form, table: Table) -> "FittedForm":
        return cls(form.copula, form.margins, form.groups, form.joint, table)

    def tree_flatten(self) -> tuple[list[Any], Form]:
        return [self.table], Form(self.copula, self.margins, self.groups, self.joint)

    @classmethod
    def tree_unflatten(cls, form: Form, leaves: Sequence[Any]) -> "FittedForm":
        return cls.of(form, leaves[0])

    @property
    def jump_times(self) -> np.ndarray:
        return np.exp(self.table.log_times[np.isfinite(self.table.log_times)])

    def unpack(self, point: Tensor) -> Values:
        return super().unpack(point) | {_ERRORS: jnp.asarray(point[self.size :])}

    def predictors(self, values: Values, designs: DesignMatrices) -> Predictors:
        strata = tuple(jnp.asarray(x[..., 0], int) for x in designs[STRATA])
        return {**super().predictors(values, designs), STRATA: strata}

    def log_cumulative_hazard(self, member: int, log_t: ArrayLike, values: Values, predictors: Predictors) -> Array:
        errors = jnp.asarray(values[_ERRORS])
        log_baseline = self.table.log_hazard(predictors[STRATA][member], jnp.asarray(log_t), errors)
        return super().log_cumulative_hazard(member, log_baseline, values, predictors)


class Baseline:
    """Breslow's estimate at a fit's coefficients, or its like under Efron's rule. `point` has the free parameters."""

    def __init__(self, structure: Structure, data: Data, point: np.ndarray) -> None:
        self._structure, self._data, self._records = structure, data, structure.observe(data)
        self._sets = sets = likelihood.risk_sets(structure, data, self._records)
        self._weights = np.asarray(likelihood.row_weights(self._records))
        self._ties, self._log_unit = sets.ties(self._weights), -self._predictors(point).max()
        self._risks, self._steps = np.exp(self._predictors(point) + self._log_unit), self._steps_at(point)
        is_event = sets.event > 0
        #: For each number of the risk sets: its time, its stratum, and the number before its stratum's first.
        self._times, self._strata, self._origins = np.zeros(sets.size), *np.zeros((2, sets.size), int)
        self._times[sets.last[is_event]] = data.time.T.ravel()[is_event]
        self._strata[sets.last[is_event]] = np.concatenate(self._records.designs[STRATA])[is_event, 0]
        self._origins[sets.last[is_event]] = sets.origin[is_event]

    def on_its_scale(self) -> Data:
        """The data with the baseline's cumulative hazard in place of time. Their margins are then exponential."""
        data, is_seen = self._data, np.isfinite(self._data.time)
        start, stop = (
            np.where(is_seen, np.maximum(x, likelihood.LEAST_HAZARD).reshape(data.time.T.shape).T, np.nan)
            * np.exp(self._log_unit)
            for x in self._sets.baseline(self._steps)
        )
        changed = Data.unchecked({})
        vars(changed).update(vars(data), time=stop)
        changed.entry = None if data.entry is None else np.where(data.entry > 0, start, 0.0)
        return changed

    @cached_property
    def ends(self) -> np.ndarray:
        """The last time to which each baseline's records are followed."""
        times, strata = self._data.time.T.ravel(), np.concatenate(self._records.designs[STRATA])[:, 0].astype(int)
        ends = np.zeros(self._structure.baseline_count)
        np.fmax.at(ends, strata, times)
        return ends

    def form(self, form: Form, edges: np.ndarray | None = None) -> FittedForm:
        """A form with this baseline. `edges` are numbers of the risk sets, in order."""
        edges, count = np.zeros(0, int) if edges is None else edges, self._structure.baseline_count
        numbers, hazards = np.arange(1, self._sets.size), self._cumulative(self._steps.jumps)
        # An error grows from 0 to the first edge of a stratum, and stays as it is after the last.
        ends, place = np.concatenate([[0], edges, [0]]), np.searchsorted(edges, numbers)
        below, above = (
            np.where((ends[k] > 0) & (self._strata[ends[k]] == self._strata[1:]), k, 0) for k in (place, place + 1)
        )
        rise = hazards[ends[above]] - hazards[ends[below]]
        share = np.where(above > 0, (hazards[1:] - hazards[ends[below]]) / np.where(rise > 0, rise, 1.0), 0.0)

        log_times, ranks = np.unique(np.log(self._times[1:]), return_inverse=True)
        log_times = _padded(log_times, np.inf)
        keys = np.append(np.arange(count), self._strata[1:]) * (len(log_times) + 1) + np.pad(ranks + 1, (count, 0))
        order = keys.argsort()
        columns = [_padded(np.pad(x, (count, 0))[order], 0) for x in (hazards[1:], below, above, share)]
        keys = _padded(keys[order], np.iinfo(int).max)
        return FittedForm.of(form, Table(log_times, keys, columns[0], self._log_unit, *columns[1:]))

    def edges(self, times: np.ndarray, more: int) -> np.ndarray:
        """In each stratum: the last step by each of the times, and `more` that are evenly spread."""
        found = []
        for numbers in self._numbers_by_stratum:
            reached = np.searchsorted(self._times[numbers], times * (1 + ROUNDING), "right")
            reached = np.append(reached, np.ceil(np.linspace(0, len(numbers), more + 1)).astype(int))
            found.append(numbers[reached[reached > 0] - 1])
        return np.unique(np.concatenate(found))

    def with_errors(self, fitted: DeltaMethod, edges: np.ndarray) -> DeltaMethod:
        """The delta method for the free parameters, followed by the baseline's errors at the edges."""
        (point, *_), size = fitted.points, fitted.points.shape[1]
        moved = np.stack([self._cumulative(self._steps_at(x).jumps)[edges] for x in fitted.points])
        # The baseline moves with the coefficients, and has an error of its own beside that.
        mixing = np.eye(size + len(edges))
        mixing[size:, :size] = fitted.slopes(moved).T
        if fitted.influence is None:
            covariance = np.pad(fitted.covariance, (0, len(edges)))
            variances = self._cumulative(-self._slope_of_jumps(1, 0))
            is_same = self._strata[edges] == self._strata[edges, None]
            covariance[size:, size:] = is_same * variances[np.minimum(edges, edges[:, None])]
        else:
            covariance = self._sandwich(fitted.influence, edges)
        groups = [group for group in self._structure.free_groups for _ in range(group.size)]
        ranges = [Range() if group.is_logged else group.range for group in groups] + [Range()] * len(edges)
        return DeltaMethod.around(np.pad(point, (0, len(edges))), mixing @ covariance @ mixing.T, ranges)

    @cached_property
    def _numbers_by_stratum(self) -> list[np.ndarray]:
        return np.split(np.arange(1, self._sets.size), np.flatnonzero(np.diff(self._strata[1:])) + 1)

    def _sandwich(self, of_parameters: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """From each observation's influence on the parameters, and its direct influence on the baseline."""
        sets, steps, data = self._sets, self._steps, self._data
        while_at_risk = RangeSums(self._slope_of_jumps(1, 0))
        of_event = sets.event * ((steps.jumps / np.maximum(steps.events, 1e-300))[sets.last])
        of_event += sets.event * self._risks * self._slope_of_jumps(0, 1)[sets.last]
        units = np.tile(data._units, data.time.ndim)
        order, total = units.argsort(kind="stable"), np.zeros(())
        step = max(_NUMBERS_AT_ONCE * data.n // (len(units) * (len(edges) + 1)), 1)
        for first in range(0, data.n, step):
            rows = order[slice(*np.searchsorted(units, [first, first + step], sorter=order))]
            since, until = (np.clip(x[rows, None], self._origins[edges], edges) for x in (sets.first, sets.last))
            direct = self._risks[rows, None] * while_at_risk.between(since, until)
            direct += of_event[rows, None] * ((until == sets.last[rows, None]) & (until > since))
            own = of_parameters[first : first + step]
            both = np.column_stack([own, *(add_at(units[rows] - first, x, len(own)) for x in direct.T)])
            total = total + sandwich.covariance(
                both, None if data.weights is None else data.weights[first : first + step]
            )
        return total

    def _slope_of_jumps(self, at_risk: int, failing: int) -> np.ndarray:
        """Their derivatives by the total risk of those at risk, or of those who fail."""
        totals, events = self._sets.totals(self._risks * self._weights), self._steps.events
        step = 1e-6 * np.where(events > 0, totals[0] if at_risk else -totals[1], 1.0)
        moved = self._sets.steps_from(events, totals[0] + at_risk * step, totals[1] + failing * step, self._ties)
        return np.asarray(moved.jumps - self._steps.jumps) / step

    def _cumulative(self, jumps: Tensor) -> np.ndarray:
        """Within each stratum."""
        return pd.Series(jumps).groupby(self._origins).cumsum().to_numpy()

    def _steps_at(self, point: np.ndarray) -> Steps:
        return self._sets.steps(np.exp(self._predictors(point) + self._log_unit), self._weights, self._ties)

    def _predictors(self, point: np.ndarray) -> np.ndarray:
        """The log relative risks, in NumPy, so that nothing is compiled for them."""
        form, designs = self._structure.form, self._records.designs
        values, found = (
            form.split(self._structure.whole_points(point)),
            np.zeros((len(form.margins), self._records.size)),
        )
        for group in form.groups:
            for k, member in enumerate(group.members if group.width else ()):
                offset = designs[offset_key(group.name)][k][:, 0] if offset_key(group.name) in designs else 0.0
                found[member] = designs[group.name][k] @ values[group.name] + offset
        return found.ravel()


def _padded(x: np.ndarray, blank: float) -> np.ndarray:
    """To a length that like fits share, and with it their programs."""
    return np.pad(x, (0, max(256, 1 << len(x).bit_length()) - len(x)), constant_values=blank)
