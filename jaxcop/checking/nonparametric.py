"""Survival curves that assume no model."""

import warnings
from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxcop.data import Data
from jaxcop.errors import DataWarning, InputError, check_level

# Times that differ by less than this share are one time that was computed in two ways, as 0.1 + 0.2 and 0.3 are.
_ROUNDING = 1e-10


def kaplan_meier(data: Data, level: float = 0.95) -> pd.DataFrame:
    """Each member's Kaplan-Meier (1958) curve: `prod(1 - events / at_risk)` over the times so far.

    The columns are member (1 or 2), time, at_risk, events, survival, and the lower and upper ends
    of Greenwood's interval on the log-log scale. Members count as at risk from their entry.
    Interval-censored members get Turnbull's (1976) estimate, which has no such interval.

    Under delayed entry a `DataWarning` says where the curve may not be the member's survival function.
    """
    if not isinstance(data, Data):
        raise InputError(f"data must be a jc.Data, not a {type(data).__name__}.")
    table = curves(data, check_level(level))
    for doubt in _doubts(data, table):
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return table


def curves(data: Data, level: float = 0.95) -> pd.DataFrame:
    """`kaplan_meier`, without its checks and warnings."""
    width, parts = NormalDist().inv_cdf((1 + level) / 2), []
    for member in range(data.time.ndim):
        is_seen = np.isfinite(data.column("time", member))
        own = {k: data.column(k, member)[is_seen] for k, x in data.arrays().items() if x is not None}
        own |= _tied({name: own[name] for name in ("time", "upper", "entry") if name in own}, own["event"])
        if "upper" in own:
            estimate = _turnbull(own["time"], own["event"], own["upper"], own.get("entry"))
        else:
            estimate = _product_limit(own["time"], own["event"], own.get("entry"), width)
        parts.append(pd.DataFrame({"member": member + 1, **estimate}))
    return pd.concat(parts, ignore_index=True)


def _doubts(data: Data, table: pd.DataFrame) -> list[str]:
    if data.entry is None:
        return []
    doubts = []
    if data.is_paired:
        doubts.append(
            "A pair is seen only if both members outlive their entry. If they depend on each other, a member's "
            "Kaplan-Meier curve is then not its survival function. A fit's checks and plots allow for this."
        )
    for member, name in enumerate(data.member_names):
        ended = table["time"][(table["member"] == member + 1) & (table["survival"] < 1e-6)].min()
        if later := int((data.column("entry", member) >= ended).sum()):
            doubts.append(
                f"The curve of {name} reaches 0 at {ended:g}, when few were at risk, though {later} entered later. "
                "Begin it at a later time, by leaving out those who had left by then."
            )
    return doubts


def _tied(times: dict[str, np.ndarray], event: np.ndarray) -> dict[str, np.ndarray]:
    """The times, each moved down to the least that differs from it only by rounding."""
    distinct = np.unique(np.concatenate(list(times.values())))
    firsts = distinct[np.append(True, distinct[:-1] < distinct[1:] * (1 - _ROUNDING))] if distinct.size else distinct
    tied = {name: firsts[np.searchsorted(firsts, x, "right") - 1] for name, x in times.items()}
    # A tie must not close a record's own interval, nor put its event at its entry.
    if "upper" in tied:
        tied["upper"] = np.where(tied["upper"] > tied["time"], tied["upper"], times["upper"])
    if "entry" in tied:
        is_closed = (event == 1) & (tied["entry"] >= tied["time"])
        tied["entry"] = np.where(is_closed, np.nextafter(tied["time"], 0), tied["entry"])
    return tied


def _product_limit(
    time: np.ndarray, event: np.ndarray, entry: np.ndarray | None, width: float
) -> dict[str, np.ndarray]:
    times, position = np.unique(time, return_inverse=True)
    events = np.bincount(position, weights=event, minlength=times.size)
    entered = time.size if entry is None else np.searchsorted(np.sort(entry), times)
    at_risk = entered - np.searchsorted(np.sort(time), times)
    survival = np.cumprod(1 - events / np.maximum(at_risk, 1))
    with np.errstate(all="ignore"):
        greenwood = np.cumsum(np.where(events > 0, events / (at_risk * (at_risk - events)), 0.0))
        spread = np.exp(width * np.sqrt(greenwood) / -np.log(survival))
        ends = {"lower": survival**spread, "upper": survival ** (1 / spread)}
    return {"time": times, "at_risk": at_risk, "events": events.astype(int), "survival": survival, **ends}


def _turnbull(
    time: np.ndarray, event: np.ndarray, upper: np.ndarray, entry: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Self-consistent masses on the records' upper ends, by EM.

    An entry time inside an interval is an end too (Frydman, 1994): mass before it costs the later entrants nothing.
    """
    upper = np.where(event == 1, time, upper)
    ends = np.unique(np.append(upper, np.inf))
    if entry is not None:
        is_interval = (event == 0) & (upper < np.inf)
        begun, closed = (np.searchsorted(np.sort(x[is_interval]), entry) for x in (time, upper))
        ends = np.union1d(ends, entry[begun > closed])
    # A record covers the ends from `first` up to, but not including, `last`.
    first = np.where(event == 1, np.searchsorted(ends, time), np.searchsorted(ends, time, "right"))
    last = np.searchsorted(ends, upper, "right")
    entered = np.zeros_like(first) if entry is None else np.searchsorted(ends, entry, "right")

    def covering(start: np.ndarray, stop: np.ndarray, weights: np.ndarray) -> np.ndarray:
        steps = np.bincount(start, weights, ends.size + 1) - np.bincount(stop, weights, ends.size + 1)
        return np.cumsum(steps)[:-1]

    mass = np.full(ends.size, 1 / ends.size)
    for _ in range(20_000):
        below = np.append(0.0, np.cumsum(mass))
        counts = mass * covering(first, last, 1 / np.maximum(below[last] - below[first], 1e-300))
        # Each late entrant stands for others who failed unseen before they could enter.
        counts += mass * covering(0 * entered, entered, 1 / np.maximum(1 - below[entered], 1e-300))
        mass, before = counts / counts.sum(), mass
        if np.abs(mass - before).max() < 1e-8:
            break
    blank = np.full(ends.size - 1, np.nan)
    survival = np.clip(1 - np.cumsum(mass)[:-1], 0, 1)
    return {"time": ends[:-1], "at_risk": blank, "events": blank, "survival": survival, "lower": blank, "upper": blank}
