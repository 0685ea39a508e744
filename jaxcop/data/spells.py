"""Spells: the rows `(start, stop]` over which a subject's covariates hold (Andersen and Gill, 1982).

A data set keeps a row a spell, with the start as its `entry`. A subject's spells form one lifetime, or if it has
repeated events, one lifetime up to each event and one after the last.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxcop.core.drivers import Tensor, static
from jaxcop.data.covariates import Covariate
from jaxcop.data.rules import ROUNDING, Arrays, require

#: What is said beside a Kaplan-Meier curve of repeated events.
REPEATS = (
    "With repeated events the curve is not a survival function. Minus its log is about the mean number of events that "
    "a subject has had."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spells:
    """Which rows belong together. The masks and the shares have the shape of the times, and are 0 without a record.

    Attributes:
        subjects, lifetimes: For each row, a number below that of the rows. In a pair both are the pair's.
        is_first: A subject's first spell. Only its start can be delayed entry.
        is_last: A lifetime's last spell.
        shares: Of the lifetime's time at risk.
        is_truncated: Whether any subject enters late.
        has_repeats: Whether any subject is followed beyond an event.
    """

    subjects: Tensor
    lifetimes: Tensor
    is_first: Tensor
    is_last: Tensor
    shares: Tensor
    is_truncated: bool = static()
    has_repeats: bool = static()

    @classmethod
    def of(cls, arrays: Arrays, subjects: np.ndarray) -> "Spells":
        """From a data set's arrays, with the rows in any order."""
        shape, lifetimes = arrays["time"].shape, subjects.astype(np.int32)
        start, stop, event = (arrays[name].reshape(len(subjects), -1) for name in ("entry", "time", "event"))
        is_first, is_last, is_early, is_repeat = np.zeros((4, *stop.shape), bool)
        shares = np.zeros(stop.shape)
        for j, rows in enumerate(in_order(arrays, subjects)):
            is_first[rows, j] = is_new = np.diff(subjects[rows], prepend=-1) != 0
            is_early[rows, j] = ~is_new & (start[rows, j] < np.roll(stop[rows, j], 1) * (1 - ROUNDING))
            is_repeat[rows, j] = ~is_new & (np.roll(event[rows, j], 1) == 1)
            is_last[rows, j] = np.roll(begins := is_new | is_repeat[rows, j], -1)
            numbers, lengths = np.cumsum(begins) - 1, stop[rows, j] - start[rows, j]
            shares[rows, j] = lengths / np.bincount(numbers, lengths)[numbers]
            if len(shape) == 1:
                lifetimes[rows] = numbers
        require(arrays, "start", ~is_early, "a spell cannot begin before the same subject's previous one ends")
        if len(shape) == 2:
            rule = "a pair's member, or a competing risk, has no spell after its event. Only single lifetimes and "
            rule += "clusters take repeated events"
            require(arrays, "start", ~is_repeat, rule)
            is_whole = np.bincount(subjects, is_first.sum(1))[subjects] == 2
            is_apart = is_first & ~is_first[:, ::-1] & is_whole[:, None]
            require(arrays, "start", ~is_apart, "the first spells of a pair's two members must share a row")
        is_truncated, has_repeats = bool(start[is_first].any()), bool(is_repeat.any())
        first, last, own = is_first.reshape(shape), is_last.reshape(shape), shares.reshape(shape)
        return cls(subjects.astype(np.int32), lifetimes, first, last, own, is_truncated, has_repeats)

    def of_member(self, member: int) -> "Spells":
        if self.is_first.ndim == 1:
            return self
        return replace(self, **{name: getattr(self, name)[:, member] for name in ("is_first", "is_last", "shares")})

    def of_pairs(self, arrays: Arrays) -> dict[str, np.ndarray]:
        """The arrays with a row a pair: each member's first start, and its last stop and flag."""

        def chosen(name: str, is_chosen: Tensor) -> np.ndarray:
            return np.column_stack([np.bincount(self.subjects, x) for x in np.where(is_chosen, arrays[name], 0).T])

        time, event, entry = chosen("time", self.is_last), chosen("event", self.is_last), chosen("entry", self.is_first)
        whole = {"time": np.where(time > 0, time, np.nan), "event": event.astype(int), "entry": entry}
        return {**arrays, **whole, "missing": None if time.all() else time == 0}  # type: ignore[dict-item]

    def is_continued(self, arrays: Arrays, rows: np.ndarray, member: int) -> np.ndarray:
        """Which of some rows are followed at once by another of them, in the same lifetime."""
        start, stop = (arrays[name].reshape(len(self.subjects), -1)[rows, member] for name in ("entry", "time"))
        lifetimes, is_continued = np.asarray(self.lifetimes)[rows], np.zeros(len(rows), bool)
        order = np.lexsort((start, lifetimes))
        before, after = order[:-1], order[1:]
        is_continued[before] = (lifetimes[before] == lifetimes[after]) & (start[after] * (1 - ROUNDING) <= stop[before])
        return is_continued

    def distinct(
        self, arrays: Arrays, covariates: Mapping[str, Covariate], names: Sequence[str]
    ) -> tuple[dict[str, Covariate], np.ndarray]:
        """The covariates of the spells at which a named one changes, and a row of the data for each of those.

        Formulas learn their knots and centres from them, which splitting a spell therefore cannot move.
        """
        subjects, kept = np.asarray(self.subjects), []
        for j, rows in enumerate(in_order(arrays, subjects)):
            is_new = np.diff(subjects[rows], prepend=-1) != 0
            for name in names:
                values = covariates[name].of_member(j).values[rows]
                is_new |= values != np.roll(values, 1)
            kept.append(rows[is_new])
        rows, members = np.concatenate(kept), np.repeat(range(len(kept)), list(map(len, kept)))
        table = np.append(rows, -1)[side_by_side(subjects[rows], members, np.arange(len(rows)))]
        either = np.where(table[:, 0] < 0, table[:, 1], table[:, 0])

        def gathered(values: Tensor) -> Tensor:
            return values[either] if values.ndim == 1 else np.where(table < 0, np.nan, values[table, [0, 1]])

        return {name: x.with_values(gathered(x.values)) for name, x in covariates.items()}, either


def in_order(arrays: Arrays, subjects: np.ndarray) -> list[np.ndarray]:
    """For each member, the rows in which it has a record, by subject and then by start."""
    start = arrays["entry"].reshape(len(subjects), -1)
    is_seen = np.ones(start.shape, bool) if arrays["missing"] is None else ~arrays["missing"].reshape(start.shape)
    orders = (np.lexsort((x, subjects)) for x in start.T)
    return [order[is_seen[order, j]] for j, order in enumerate(orders)]


def overlapping(arrays: Arrays, subjects: np.ndarray) -> np.ndarray:
    """The numbers of the subjects that have two rows at one time. There is one member."""
    (rows,) = in_order(arrays, subjects)
    before, after = rows[:-1], rows[1:]
    is_early = arrays["entry"][after] < arrays["time"][before] * (1 - ROUNDING)
    return np.unique(subjects[after][is_early & (subjects[before] == subjects[after])])


def within_clusters(arrays: Arrays, subjects: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """The subjects' numbers, where each cluster may label its own from the same few, as a mouth does its teeth."""
    nested = np.unique(clusters.astype(np.int64) * len(subjects) + subjects, return_inverse=True)[1]
    if nested.max() > subjects.max() and not overlapping(arrays, subjects).size:
        homes = clusters[np.unique(subjects, return_index=True)[1]][subjects]
        require(arrays, "start", homes == clusters, "this spell is in another cluster than the same subject's others")
    return nested


def side_by_side(pairs: np.ndarray, members: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Some records' places in a table whose row k of a pair has each member's k-th, or -1. Its shape is (rows, 2)."""
    order, counts = np.lexsort((starts, members, pairs)), np.bincount(2 * pairs + members, None, 2 * pairs.max() + 2)
    ranks = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    heights = counts.reshape(-1, 2).max(1)
    table = np.full((heights.sum(), 2), -1)
    table[(np.cumsum(heights) - heights)[pairs[order]] + ranks, members[order]] = order
    return table
