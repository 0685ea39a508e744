"""A fit against its data: residuals, fitted curves, and their distance from the Kaplan-Meier curves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxcop.data import Data
from jaxcop.engine.program import compiled
from jaxcop.inference.distribution import Pair, evaluate
from jaxcop.inference.nonparametric import kaplan_meier
from jaxcop.inference.prediction import Question, complete_rows
from jaxcop.model.structure import Structure


def cox_snell(structure: Structure, data: Data, point: np.ndarray) -> pd.DataFrame:
    """A row a record: pair, member, residual and event, with upper and entry if the data have them."""
    hazards = compiled(_cumulative_hazards, structure)(point, data)
    parts = []
    for member, columns in enumerate(hazards):
        table = pd.DataFrame({"pair": np.arange(data.n), "member": member + 1, "residual": columns["time"]})
        table = table.assign(event=data.column("event", member), **{k: x for k, x in columns.items() if k != "time"})
        parts.append(table[np.isfinite(data.column("time", member))])
    return pd.concat(parts, ignore_index=True)


def _cumulative_hazards(structure: Structure, point: Array, data: Data) -> list[dict[str, Array]]:
    pair = Pair(structure, structure.unpack(point), structure.designs_of(data))

    def hazard(member: int, time: Array) -> Array:
        is_inside = (time > 0) & (time < jnp.inf)
        return jnp.where(is_inside, -pair.log_margin(member, jnp.log(time)), time)

    present = [name for name in ("time", "upper", "entry") if getattr(data, name) is not None]
    return [{name: hazard(j, data.column(name, j)) for name in present} for j in range(data.time.ndim)]


def residual_hazards(residuals: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each member, the residuals and their nonparametric cumulative hazard."""
    curves = []
    for _, rows in residuals.groupby("member"):
        arrays = {name: rows[name].to_numpy() for name in ("event", "upper", "entry") if name in rows}
        curve = kaplan_meier(Data.unchecked({}, time=rows["residual"].to_numpy(), **arrays))
        curve = curve[curve["survival"] > 1e-3]
        curves.append((np.append(0, curve["time"]), -np.log(np.append(1, curve["survival"]))))
    return curves


def joint_survival(structure: Structure, data: Data, point: np.ndarray, rows: Any, times: np.ndarray) -> np.ndarray:
    """At one parameter vector and pairs of times, averaged over the covariate rows."""
    Question.checked(data, "joint_survival", None, None, None, True)
    return compiled(evaluate, structure, "joint_survival", None, None, True)(point, (rows, times, 1.0))[0]


def kaplan_meier_rmse(structure: Structure, data: Data, point: np.ndarray) -> float:
    curves, total = kaplan_meier(data), 0.0
    for member in range(data.time.ndim):
        time, curve = data.column("time", member), curves[curves["member"] == member + 1]
        time = time[time > 0]
        stepped = np.append(1.0, curve["survival"])[np.searchsorted(curve["time"], time, "right")]
        fitted = compiled(_mean_survival, structure, member)(point, complete_rows(structure, data), time)
        total += ((fitted - stepped) ** 2).sum()
    return float(np.sqrt(total / data.n))


def _mean_survival(structure: Structure, member: int, point: Array, rows: Any, times: Array) -> Array:
    count = next((c.values.shape[0] for c in rows.values()), 1)
    pair = Pair(structure, structure.unpack(point), structure.designs(rows, count))
    return lax.map(lambda t: jnp.exp(pair.log_margin(member, jnp.log(t))).mean(), times)
