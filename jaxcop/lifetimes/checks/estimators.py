"""The nonparametric estimators of one member's curve. Each gives the columns of `kaplan_meier`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

Curve = dict[str, np.ndarray]
#: A curve below this has reached 0.
NONE_LEFT = 1e-6


class Records(NamedTuple):
    time: np.ndarray
    event: np.ndarray
    weights: np.ndarray
    entry: np.ndarray | None

    def subset(self, chosen: np.ndarray) -> "Records":
        entry = None if self.entry is None else self.entry[chosen]
        return Records(self.time[chosen], self.event[chosen], self.weights[chosen], entry)

    def risk_sets(self) -> tuple[Curve, np.ndarray]:
        """At each distinct time, how many were at risk and how many failed; and each record's place in those."""
        times, places = np.unique(self.time, return_inverse=True)
        at_risk = np.cumsum(np.bincount(places, self.weights)[::-1])[::-1]
        if self.entry is not None:
            late = np.bincount(np.searchsorted(times, self.entry, "right"), self.weights, times.size + 1)
            at_risk -= np.cumsum(late[::-1])[::-1][1:]
        events = np.bincount(places, self.weights * self.event)
        kind = int if (self.weights % 1 == 0).all() else float
        return {"time": times, "at_risk": at_risk.astype(kind), "events": events.astype(kind)}, places


def product_limit(records: Records, width: float, clusters: np.ndarray | None) -> Curve:
    counts, places = records.risk_sets()
    events, at_risk = counts["events"], counts["at_risk"].astype(float)
    with np.errstate(all="ignore"):
        survival = np.cumprod(np.where(events > 0, np.maximum(1 - events / at_risk, 0.0), 1.0))
        variance = np.cumsum(np.where(events > 0, events / (at_risk * (at_risk - events)), 0.0))
        if clusters is not None:
            variance = _clustered_variance(records, places, clusters, 1 / (at_risk - events), variance)
    return counts | _with_ends(survival, variance, width)


def _clustered_variance(
    records: Records, places: np.ndarray, clusters: np.ndarray, jumps: np.ndarray, greenwood: np.ndarray
) -> np.ndarray:
    """The sum over clusters of their squared influence on `log S`, which is Greenwood's for clusters of one.

    A cluster's influence is `settled - at_risk * greenwood`, where `settled` adds up over those who have entered or
    left. So three running sums, which change as each member does either, give it at every time.
    """
    entered = 0 * places if records.entry is None else np.searchsorted(np.unique(records.time), records.entry, "right")
    leaving = np.where(records.event == 1, jumps[places], 0.0) - greenwood[places]
    steps = np.append(np.append(0.0, greenwood)[entered], leaving)
    order = (places := np.append(entered, places)).argsort(kind="stable")
    places, clusters, weights = places[order], np.tile(clusters, 2)[order], np.tile(records.weights, 2)[order]
    step, change = pd.Series(steps[order]), pd.Series(np.repeat([1, -1], entered.size)[order])
    settled, at_risk = step.groupby(clusters).cumsum(), change.groupby(clusters).cumsum()
    after, before = ((x**2, x * n, n**2) for x, n in ((settled, at_risk), (settled - step, at_risk - change)))
    squares, products, sizes = (
        np.cumsum(np.bincount(places, weights * (a - b)))[: greenwood.size] for a, b in zip(after, before, strict=True)
    )
    return np.maximum(squares - 2 * greenwood * products + greenwood**2 * sizes, 0.0)


def aalen_johansen(records: Records, is_ended: np.ndarray, width: float) -> Curve:
    """One less the cumulative incidence, with its variance by the delta method (Marubini and Valsecchi, 1995)."""
    counts, places = records.risk_sets()
    own, at_risk = counts["events"], np.maximum(counts["at_risk"], 1e-300)
    either = own + np.bincount(places, records.weights * is_ended)
    free = np.append(1.0, np.cumprod(np.maximum(1 - either / at_risk, 0.0)))[:-1]
    steps = free * own / at_risk
    so_far = np.cumsum(steps)
    greenwood = np.where(either < at_risk, either / at_risk / np.maximum(at_risk - either, 1e-300), 0.0)
    variance = so_far**2 * np.cumsum(greenwood) - 2 * so_far * np.cumsum(greenwood * so_far + steps / at_risk)
    variance += np.cumsum(greenwood * so_far**2 + steps * (free * (1 - own / at_risk) + 2 * so_far) / at_risk)
    survival = np.maximum(1 - so_far, 0.0)
    with np.errstate(all="ignore"):
        return counts | _with_ends(survival, np.maximum(variance, 0.0) / survival**2, width)


def _with_ends(survival: np.ndarray, variance_of_log: np.ndarray, width: float) -> Curve:
    with np.errstate(all="ignore"):
        spread = np.exp(width * np.sqrt(variance_of_log) / -np.log(survival))
        return {"survival": survival, "lower": survival**spread, "upper": survival ** (1 / spread)}


def turnbull(records: Records, upper: np.ndarray) -> Curve:
    """Self-consistent masses on the records' upper ends, by EM.

    An entry time inside an interval is an end too (Frydman, 1994): mass before it costs the later entrants nothing.
    """
    time, event, weights, entry = records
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

    def covering(start: np.ndarray, stop: np.ndarray, each: np.ndarray) -> np.ndarray:
        steps = np.bincount(start, weights * each, ends.size + 1) - np.bincount(stop, weights * each, ends.size + 1)
        return np.cumsum(steps)[:-1]

    mass = np.full(ends.size, 1 / ends.size)
    for _ in range(20_000):
        below = np.append(0.0, np.cumsum(mass))
        counts = mass * covering(first, last, 1 / np.maximum(below[last] - below[first], 1e-300))
        if entry is not None:
            # Each late entrant stands for others who failed unseen before they could enter.
            counts += mass * covering(0 * entered, entered, 1 / np.maximum(1 - below[entered], 1e-300))
        mass, before = counts / counts.sum(), mass
        if np.abs(mass - before).max() < 1e-8:
            break
    blank = np.full(ends.size - 1, np.nan)
    survival = np.clip(1 - np.cumsum(mass)[:-1], 0, 1)
    return {"time": ends[:-1], "at_risk": blank, "events": blank, "survival": survival, "lower": blank, "upper": blank}


def turnbull_runs(records: Records, upper: np.ndarray) -> Iterator[tuple[np.ndarray, Curve]]:
    """Turnbull's estimate, begun again whenever it reaches 0 before all have entered. Each run has its records."""
    left = np.arange(upper.size)
    while left.size:
        curve = turnbull(records.subset(left), upper[left])
        ended = curve["time"][curve["survival"] < NONE_LEFT].min(initial=np.inf)
        is_later = np.zeros(left.size, bool) if records.entry is None else records.entry[left] >= ended
        if is_later.any() and not is_later.all():
            yield left[~is_later], turnbull(records.subset(left[~is_later]), upper[left[~is_later]])
            left = left[is_later]
        else:
            yield left, curve
            return


def turnbull_from(records: Records, upper: np.ndarray, start: float) -> Curve:
    """Given survival to `start`. An interval may hold that time, so the earlier records count too."""
    for _, curve in turnbull_runs(records, upper):
        is_kept = curve["time"] >= start
        reached = np.append(1.0, curve["survival"])[(~is_kept).sum()]
        if reached >= NONE_LEFT and is_kept.any():
            return {name: x[is_kept] for name, x in curve.items()} | {"survival": curve["survival"][is_kept] / reached}
    return {name: x[:0] for name, x in curve.items()}
