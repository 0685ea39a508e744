"""Survival curves that assume no model."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxcop.data import Data
from jaxcop.errors import InputError, check_level


def kaplan_meier(data: Data, level: float = 0.95) -> pd.DataFrame:
    """Each member's Kaplan-Meier curve: `prod(1 - events / at_risk)` over the times so far.

    The columns are member (1 or 2), time, at_risk, events, survival, and the lower and upper ends
    of Greenwood's interval on the log-log scale. Members count as at risk from their entry.
    Interval-censored members get Turnbull's estimate, which has no such interval.
    """
    if not isinstance(data, Data):
        raise InputError(f"data must be a jc.Data, not a {type(data).__name__}.")
    width, curves = NormalDist().inv_cdf((1 + check_level(level)) / 2), []
    for member in range(data.time.ndim):
        is_seen = np.isfinite(data.column("time", member))
        own = {k: data.column(k, member)[is_seen] for k, x in data.arrays().items() if x is not None}
        if "upper" in own:
            estimate = _turnbull(own["time"], own["event"], own["upper"], own.get("entry"))
        else:
            estimate = _product_limit(own["time"], own["event"], own.get("entry"), width)
        curves.append(pd.DataFrame({"member": member + 1, **estimate}))
    return pd.concat(curves, ignore_index=True)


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
    """Self-consistent masses on the records' upper ends, by EM."""
    upper = np.where(event == 1, time, upper)
    ends = np.unique(np.append(upper, np.inf))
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
