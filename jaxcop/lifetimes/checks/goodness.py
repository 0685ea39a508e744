"""A fit against its data: residuals, fitted curves, and their distance from the Kaplan-Meier curves.

Under delayed entry a pair or a cluster is seen only if all its members outlive their entry times. A member's law
in the data is then its law given that the others outlived their entry, and that is what is compared.
A member whose follow-up a terminal event ends is compared by its cause-specific hazard.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxcop.data import Data
from jaxcop.data.spells import Spells
from jaxcop.engine.program import compiled, is_little_work
from jaxcop.errors import InputError
from jaxcop.lifetimes.checks.groups import groups_of, rows_of
from jaxcop.lifetimes.checks.nonparametric import curves, first_well_observed, is_competed
from jaxcop.lifetimes.checks.past import Past, log_joint
from jaxcop.lifetimes.form import Form
from jaxcop.lifetimes.likelihood.records import DesignMatrices
from jaxcop.lifetimes.prediction import covariates, questions
from jaxcop.lifetimes.prediction.curves import Curve, joint_cumulative_hazard
from jaxcop.lifetimes.prediction.distribution import Lifetime, Pair
from jaxcop.lifetimes.prediction.grid import Grid
from jaxcop.lifetimes.structure import Structure

# Under delayed entry, the curve that a fit expects is summed over every step of time, unless those times the rows
# exceed this work. It then takes fewer steps, but at least this many.
_MOST_WORK, _LEAST_STEPS = 10**7, 1000
# Times are sparse at both ends of the follow-up, so that many there are all kept.
_SPARSE_EDGES = 50
# Cause-specific hazards are integrated for so many pairs at once.
_PAIRS_AT_ONCE = 512


def cox_snell(structure: Structure, data: Data, point: np.ndarray) -> pd.DataFrame:
    """Cox and Snell's (1968) residuals. A row a lifetime: its residual and event, and any upper, entry or weight."""
    present = [name for name in ("time", "upper", "entry") if getattr(data, name) is not None]
    designs, parts = structure.observe(data).designs, []
    past = Past.of(structure.form, data, point, designs)
    label = {"pair": data._units} if data.cluster is None else {"cluster": data.cluster}
    ids = data.ids if data._grouping is None else data.subject
    for member in range(data.time.ndim):
        own = np.stack([data.column(name, member) for name in present])
        if is_competed(data, member) and structure.form.is_coupled:
            _check_without_spells(data)
            grid = Grid(structure.form, point[None], designs, data.n)
            hazards = _cause_specific_hazards(grid, member, questions.typical_time(data), own)
        else:
            hazards = past.hazards(structure.form, member, point, designs, own)
        table = pd.DataFrame(label | {"member": member + 1, "residual": hazards[0]})
        table = table.assign(event=data.column("event", member), **dict(zip(present[1:], hazards[1:], strict=True)))
        table = table if data.weights is None else table.assign(weight=data._row_weights)
        table = table if ids is None else table.assign(id=ids)
        is_seen = np.isfinite(data.column("time", member))
        parts.append(table[is_seen] if data._spells is None else _by_lifetime(table, data._spells.of_member(member)))
    return pd.concat(parts, ignore_index=True)


def _by_lifetime(table: pd.DataFrame, spells: Spells) -> pd.DataFrame:
    """A lifetime's residual is that of its last spell, and its entry that of its first."""
    entry = np.bincount(spells.lifetimes, np.where(spells.is_first, table["entry"], 0.0))[spells.lifetimes]
    table = table.assign(entry=entry) if spells.is_truncated else table.drop(columns="entry")
    rows = np.flatnonzero(spells.is_last)
    return table.iloc[rows[spells.lifetimes[rows].argsort()]]


def _check_without_spells(data: Data) -> None:
    if data._spells is not None:
        raise InputError(
            "With spells, this check cannot take a member whose follow-up the other's event ends. "
            "Check a fit to that member alone."
        )


def residual_hazards(residuals: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each member, the residuals and their nonparametric cumulative hazard, from where enough have entered."""
    found = []
    for _, rows in residuals.groupby("member"):
        arrays = {name: rows[name].to_numpy() for name in ("event", "upper", "entry") if name in rows}
        weights = rows["weight"].to_numpy() if "weight" in rows else None
        data = Data.unchecked({}, time=rows["residual"].to_numpy(), weights=weights, **arrays)
        origin = first_well_observed(data, groups_of(data, None))
        curve = curves(data, start=origin).query("survival > 1e-3")
        found.append((np.append(origin, curve["time"]), origin - np.log(np.append(1, curve["survival"]))))
    return found


def joint_survival(
    structure: Structure, data: Data, point: np.ndarray, times: np.ndarray, most_rows: int
) -> np.ndarray:
    """At one point and times of shape (times, 2), averaged over at most `most_rows` of the data's covariates."""
    rows = covariates.rows_for(structure, data, (0, 1, None), None, average=True)
    with np.errstate(all="ignore"):
        grid = questions.grid_of(structure, point[None], rows, most_rows=most_rows)
        return np.exp(-joint_cumulative_hazard(grid, times)[0, 0])


def kaplan_meier_rmse(structure: Structure, data: Data, point: np.ndarray) -> float:
    observed, total = curves(data), 0.0
    for member in range(data.time.ndim):
        time, curve = data.column("time", member), observed[observed["member"] == member + 1]
        is_counted = (time > 0) & data._last_rows.reshape(data._rows, -1)[:, member]
        time, weights = time[is_counted], data._row_counts[is_counted]
        stepped = np.append(1.0, curve["survival"])[np.searchsorted(curve["time"], time, "right")]
        total += (weights * (expected_curve(structure, data, point, member, time) - stepped) ** 2).sum()
    count = data._total_weight if data.is_paired else data._row_counts @ data._last_rows
    return float(np.sqrt(total / count))


def expected_curve(
    structure: Structure,
    data: Data,
    point: np.ndarray,
    member: int,
    times: np.ndarray,
    start: float = 0.0,
    rows: np.ndarray | None = None,
) -> np.ndarray:
    """What a member's Kaplan-Meier curve of some `rows`, from `start` on, estimates if the fit is true.

    That is the survival averaged over the covariates. With delayed entry or spells it is `exp(-A)`, where
    `A` adds up the mean hazard of those who are at risk at each time.
    """
    rows = np.flatnonzero(np.isfinite(data.column("time", member))) if rows is None else rows
    if is_competed(data, member):
        return 1 - _expected_incidence(structure, data, point, member, times, start, rows)
    if data.entry is None:
        averaged = covariates.rows_for(structure, rows_of(data, rows), (member,), None, average=True)
        grid = questions.grid_of(structure, point[None], averaged)
        with np.errstate(all="ignore"):
            curve = Curve(grid, Lifetime.of(member), questions.typical_time(data))
            survival = curve.survival_at_many(np.append(start, times) if start else times)[0, 0]
            return survival[1:] / survival[0] if start else survival
    entry, time, upper = (data.column(name, member) for name in ("entry", "time", "upper"))
    # One whose event lies in an interval counts as at risk to the middle of it.
    leaving = time if upper is None else np.where(upper < np.inf, (time + upper) / 2, time)
    edges = _edges(entry[rows], leaving[rows], start)
    (steps,) = _steps_of_those_at_risk(structure, data, point, (member,), (entry, leaving), edges, rows)
    return np.exp(-_sums_so_far(structure.form, times, edges, steps))


def _sums_so_far(form: Form, times: np.ndarray, edges: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Of what accrues between the edges. That is spread evenly, unless a Cox margin has it all at the later edge."""
    sums = np.append(0.0, np.cumsum(steps))
    if form.jump_times.size:
        return sums[np.searchsorted(edges[1:], times, "right")]
    return np.interp(times, edges, sums)


def _expected_incidence(
    structure: Structure, data: Data, point: np.ndarray, member: int, times: np.ndarray, start: float, rows: np.ndarray
) -> np.ndarray:
    """From the two cause-specific hazards of those who are still free of both events."""
    if data.terminal != "both":
        _check_without_spells(data)
    spans = np.zeros(data._rows) if data.entry is None else data.entry[:, 0], data.time.min(1)
    edges = _edges(spans[0][rows], spans[1][rows], start)
    own, other = _steps_of_those_at_risk(structure, data, point, (member, 1 - member), spans, edges, rows)
    free = np.exp(-np.append(0.0, np.cumsum(own + other)))
    return _sums_so_far(structure.form, times, edges, -np.diff(free) * own / np.maximum(own + other, 1e-300))


def _edges(entry: np.ndarray, leaving: np.ndarray, start: float) -> np.ndarray:
    edges, steps = np.unique(np.maximum([entry, leaving], start)), max(_MOST_WORK // entry.size, _LEAST_STEPS)
    if edges.size <= steps + 1:
        return edges
    inner = np.linspace(_SPARSE_EDGES, edges.size - 1 - _SPARSE_EDGES, steps + 1 - 2 * _SPARSE_EDGES)
    return np.r_[edges[:_SPARSE_EDGES], edges[inner.round().astype(int)], edges[-_SPARSE_EDGES:]]


def _steps_of_those_at_risk(
    structure: Structure,
    data: Data,
    point: np.ndarray,
    members: tuple[int, ...],
    spans: tuple[np.ndarray, np.ndarray],
    edges: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """With two `members`, their hazards are the cause-specific ones."""
    form, designs = structure.form, structure.observe(data).designs
    program = compiled(_hazards_of_those_at_risk, form, members, quickly=is_little_work(rows.size * edges.size))
    whole = designs, Past.of(form, data, point, designs), (*spans, 1.0 * data._row_counts)
    return np.asarray(program(point, *jax.tree.map(lambda x: x[rows], whole), edges)).T


def _cause_specific_hazards(grid: Grid, member: int, typical_time: float, times: np.ndarray) -> np.ndarray:
    """Of each row of the grid at its own times, which have shape (times, rows)."""
    runs = np.split(times, range(_PAIRS_AT_ONCE, grid.rows, _PAIRS_AT_ONCE), axis=1)
    parts = (Curve(part, Lifetime.of(member), typical_time) for part in grid.parts(_PAIRS_AT_ONCE))
    with np.errstate(all="ignore"):
        return np.hstack([curve.cause_specific_hazard(run) for curve, run in zip(parts, runs, strict=True)])


def _hazards_of_those_at_risk(
    form: Form, members: tuple[int, ...], point: Array, designs: DesignMatrices, past: Past, spans: Any, edges: Array
) -> Array:
    """For each step between the edges, the mean rise in the cumulative hazards of those at risk in its middle."""
    pair, (first, last, weights) = Pair.at(form, point, designs), spans

    def rise(member: int, ends: Array, middle: Array) -> Array:
        if len(members) == 1:
            hazards = past.seen_hazard(pair, member, ends)
        else:
            hazards = -log_joint(
                pair, member, past.log_margin(pair, member, ends), past.log_margin(pair, 1 - member, middle)
            )
        return hazards[1] - hazards[0]

    def step(ends: Array) -> Array:
        middle = ends.mean()
        shares = weights * ((first < middle) & (middle <= last))
        rises = jnp.stack([rise(member, ends[:, None] + jnp.zeros_like(first), middle) for member in members])
        return jnp.where(shares > 0, rises, 0.0) @ shares / jnp.where(shares.any(), shares.sum(), 1.0)

    return lax.map(step, jnp.stack([edges[:-1], edges[1:]], axis=1))
