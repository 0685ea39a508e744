"""The tables of a `Data`. They are apart from it so that pandas is imported only when one is asked for."""

import numpy as np
import pandas as pd

from jaxcop.core import weighted
from jaxcop.core.drivers import Tensor
from jaxcop.data.container import Data


def wide_frame(data: Data) -> pd.DataFrame:
    """A row a pair, or with clusters a row a lifetime, or a row a spell. Intervals appear as `lower` and `upper`."""
    arrays = {"time": data.time, "event": data.event}
    if data.upper is not None:
        arrays = {"lower": data.time, "upper": np.where(data.event == 1, data.time, data.upper)}
    if data.subject is not None:
        arrays = {"start": data.arrays()["entry"]} | arrays
    elif data.entry is not None:
        arrays["entry"] = data.entry
    if data.missing is not None:
        arrays = {name: np.where(data.missing, np.nan, values) for name, values in arrays.items()}

    columns: list[tuple[str, Tensor | None]] = [] if data.ids is None else [("pair", data.ids)]
    if data._grouping is not None:
        labels = {"cluster": data.cluster, "pair" if data.is_paired else "subject": data.subject}
        columns = [(name, x) for name, x in labels.items() if x is not None]
    for member, suffix in enumerate(("_1", "_2") if data.is_paired else ("",)):
        columns += [(name + suffix, x.reshape(data._rows, -1)[:, member]) for name, x in arrays.items()]
    columns += [] if data.weights is None else [("weight", data._row_weights)]
    for name, values in data.covariates.items():
        names = [name] if values.ndim == 1 else [f"{name}_1", f"{name}_2"]
        columns += zip(names, values.reshape(data._rows, -1).T, strict=True)
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def describe(data: Data) -> pd.DataFrame:
    """A row a member: counts by kind of observation, and the range of the times. `events` includes intervals."""
    rows, weights = [], data._row_counts
    weights = weights.astype(int) if (weights % 1 == 0).all() else weights
    for member in range(data.time.ndim):
        time, upper = data.column("time", member), data.column("upper", member)
        is_last = data._last_rows.reshape(data._rows, -1)[:, member]
        is_seen = np.isfinite(time) & is_last
        seen, events = weights @ is_seen, weights @ data.column("event", member)
        intervals = 0 if upper is None else weights @ (upper < np.inf)
        row: dict[str, float] = {"observed": seen, "events": events + intervals}
        if upper is not None:
            row["exact"] = events
            row["left_censored"] = weights @ (time == 0)
            row["interval_censored"] = intervals - row["left_censored"]
        row["right_censored"] = seen - events - intervals
        if data._of_lifetimes()["missing"] is not None:
            is_absent = np.bincount(data._units, is_seen) == 0
            row["missing"] = weights[np.unique(data._units, return_index=True)[1]] @ is_absent
        ends = weighted.quantile(time[is_seen], weights[is_seen], [0, 0.5, 1]) if is_seen.any() else [np.nan] * 3
        rows.append(row | dict(zip(("least", "median", "greatest"), ends, strict=True)))
    return pd.DataFrame(rows, index=pd.Index(data.member_names, name="member"))
