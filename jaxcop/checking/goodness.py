"""A fit against its data: residuals, fitted curves, and their distance from the Kaplan-Meier curves.

Under delayed entry a pair is seen only if both members outlive their entry times. A member's law
in the data is then its law given that its partner outlived its entry, and that is what is compared.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxcop.checking.nonparametric import curves
from jaxcop.data import Data
from jaxcop.engine.program import compiled, is_brief
from jaxcop.model.form import Form
from jaxcop.model.sample import Designs
from jaxcop.model.structure import Structure
from jaxcop.prediction.distribution import Asked, Pair, evaluate
from jaxcop.prediction.questions import Question, complete_rows, designs_at

# Under delayed entry, the curve that a fit expects is summed over at most this many steps of time.
_MAX_STEPS = 1000


def cox_snell(structure: Structure, data: Data, point: np.ndarray) -> pd.DataFrame:
    """Cox and Snell's (1968) residuals. A row a record: pair, member, residual and event, and any upper and entry."""
    present = [name for name in ("time", "upper", "entry") if getattr(data, name) is not None]
    times = [np.stack([data.column(name, j) for name in present]) for j in range(data.time.ndim)]
    program = compiled(_cumulative_hazards, structure.form, is_brief=is_brief(10 * data.n))
    parts = []
    for member, hazards in enumerate(program(point, structure.observe(data).designs, data.entry, times)):
        table = pd.DataFrame({"pair": np.arange(data.n), "member": member + 1, "residual": hazards[0]})
        table = table.assign(event=data.column("event", member), **dict(zip(present[1:], hazards[1:], strict=True)))
        parts.append(table[np.isfinite(data.column("time", member))])
    return pd.concat(parts, ignore_index=True)


def residual_hazards(residuals: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each member, the residuals and their nonparametric cumulative hazard, from the earliest entry."""
    found = []
    for _, rows in residuals.groupby("member"):
        arrays = {name: rows[name].to_numpy() for name in ("event", "upper", "entry") if name in rows}
        curve = curves(Data.unchecked({}, time=rows["residual"].to_numpy(), **arrays))
        curve, origin = curve[curve["survival"] > 1e-3], rows["entry"].min() if "entry" in rows else 0.0
        found.append((np.append(origin, curve["time"]), origin - np.log(np.append(1, curve["survival"]))))
    return found


def joint_survival(structure: Structure, data: Data, point: np.ndarray, rows: Any, times: np.ndarray) -> np.ndarray:
    """At one point and pairs of times, averaged over the covariate rows."""
    Question.checked(data, "joint_survival", None, None, None, True)
    designs, count = designs_at(structure, rows)
    asked = Asked(structure.form, "joint_survival", None, None, True)
    return compiled(evaluate, asked, is_brief=is_brief(count * len(times)))(point, (designs, times, 1.0))[0]


def kaplan_meier_rmse(structure: Structure, data: Data, point: np.ndarray) -> float:
    observed, total = curves(data), 0.0
    for member in range(data.time.ndim):
        time, curve = data.column("time", member), observed[observed["member"] == member + 1]
        time = time[time > 0]
        stepped = np.append(1.0, curve["survival"])[np.searchsorted(curve["time"], time, "right")]
        total += ((expected_curve(structure, data, point, member, time) - stepped) ** 2).sum()
    return float(np.sqrt(total / data.n))


def expected_curve(structure: Structure, data: Data, point: np.ndarray, member: int, times: np.ndarray) -> np.ndarray:
    """What a member's Kaplan-Meier curve estimates, if the fit is true.

    That is the survival averaged over the covariates. Under delayed entry it is `exp(-A)`, where
    `A` adds up the mean hazard of those who are at risk at each time.
    """
    if data.entry is None:
        designs, count = designs_at(structure, complete_rows(structure, data))
        program = compiled(_mean_survival, structure.form, member, is_brief=is_brief(count * len(times)))
        return program(point, designs, times)
    entry, time, upper = (data.column(name, member) for name in ("entry", "time", "upper"))
    # One whose event lies in an interval counts as at risk to the middle of it.
    leaving = time if upper is None else np.where(upper < np.inf, (time + upper) / 2, time)
    is_seen = np.isfinite(time)
    edges = np.unique([entry[is_seen], leaving[is_seen]])
    edges = edges[np.unique(np.linspace(0, edges.size - 1, _MAX_STEPS + 1).round().astype(int))]
    program = compiled(_hazard_of_those_at_risk, structure.form, member, is_brief=is_brief(data.n * edges.size))
    steps = program(point, structure.observe(data).designs, data.entry, (entry, leaving), edges)
    return np.exp(-np.interp(times, edges, np.append(0.0, np.cumsum(steps))))


def _seen_hazard(pair: Pair, member: int, entry: Array | None, time: Array) -> Array:
    """A member's cumulative hazard, given that its partner outlived its entry."""
    log_survival = pair.log_margin(member, jnp.log(time))
    if entry is not None and pair.form.is_coupled:
        other = entry[:, 1 - member]
        given = pair.log_survival(member + 1, jnp.log(time), 0, jnp.log(other))
        log_survival = jnp.where(other > 0, jnp.minimum(given, 0.0), log_survival)
    return jnp.where((time > 0) & (time < jnp.inf), -log_survival, time)


def _cumulative_hazards(form: Form, point: Array, designs: Designs, entry: Any, times: list[Array]) -> list[Array]:
    pair = Pair.at(form, point, designs)
    return [_seen_hazard(pair, member, entry, time) for member, time in enumerate(times)]


def _mean_survival(form: Form, member: int, point: Array, designs: Designs, times: Array) -> Array:
    pair = Pair.at(form, point, designs)
    return lax.map(lambda t: jnp.exp(pair.log_margin(member, jnp.log(t))).mean(), times)


def _hazard_of_those_at_risk(
    form: Form, member: int, point: Array, designs: Designs, entry: Array, spans: tuple[Array, Array], edges: Array
) -> Array:
    """For each step between the edges, the mean rise in the cumulative hazard of those at risk in its middle."""
    pair, (first, last) = Pair.at(form, point, designs), spans

    def advance(before: tuple[Array, Array], edge: Array) -> tuple[tuple[Array, Array], Array]:
        hazards, middle = _seen_hazard(pair, member, entry, jnp.full(first.shape, edge)), (before[0] + edge) / 2
        is_at_risk = (first < middle) & (middle <= last)
        return (edge, hazards), jnp.where(is_at_risk, hazards - before[1], 0.0).sum() / jnp.maximum(is_at_risk.sum(), 1)

    return lax.scan(advance, (edges[0], jnp.zeros(first.shape)), edges)[1][1:]
