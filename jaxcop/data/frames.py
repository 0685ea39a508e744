"""The tables of a `Data`. They are apart from it so that pandas is imported only when one is asked for."""

from typing import Any

import numpy as np
import pandas as pd


def wide_frame(data: Any) -> pd.DataFrame:
    """A row a pair. Intervals appear as `lower` and `upper`, as `jc.read` takes them."""
    arrays = {"time": data.time, "event": data.event}
    if data.upper is not None:
        arrays = {"lower": data.time, "upper": np.where(data.event == 1, data.time, data.upper)}
    if data.entry is not None:
        arrays["entry"] = data.entry
    if data.missing is not None:
        arrays = {name: np.where(data.missing, np.nan, values) for name, values in arrays.items()}

    columns: list[tuple[str, Any]] = [] if data.ids is None else [("pair", data.ids)]
    for member, suffix in enumerate(("_1", "_2") if data.is_paired else ("",)):
        columns += [(name + suffix, x.reshape(data.n, -1)[:, member]) for name, x in arrays.items()]
    for name, values in data.covariates.items():
        names = [name] if values.ndim == 1 else [f"{name}_1", f"{name}_2"]
        columns += zip(names, values.reshape(data.n, -1).T, strict=True)
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def describe(data: Any) -> pd.DataFrame:
    """A row a member: counts by kind of observation, and the range of the times."""
    rows = []
    for member in range(data.time.ndim):
        time, upper = data.column("time", member), data.column("upper", member)
        seen, events = int(np.isfinite(time).sum()), int(data.column("event", member).sum())
        intervals = 0 if upper is None else int((upper < np.inf).sum())
        row: dict[str, Any] = {"observed": seen, "events": events}
        if upper is not None:
            row["left_censored"] = int((time == 0).sum())
            row["interval_censored"] = intervals - row["left_censored"]
        row["right_censored"] = seen - events - intervals
        if data.missing is not None:
            row["missing"] = data.n - seen
        times = pd.Series(time)
        rows.append(row | {"least": times.min(), "median": times.median(), "greatest": times.max()})
    return pd.DataFrame(rows, index=pd.Index(data.member_names, name="member"))
