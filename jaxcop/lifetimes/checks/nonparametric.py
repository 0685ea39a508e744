"""Survival curves that assume no model."""

import warnings
from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxcop.data import Data, terminal
from jaxcop.data.rules import ROUNDING
from jaxcop.data.spells import REPEATS
from jaxcop.errors import DataWarning, InputError, check_level, check_number
from jaxcop.lifetimes.checks import estimators
from jaxcop.lifetimes.checks.estimators import Curve, Records
from jaxcop.lifetimes.checks.groups import Groups, Names, groups_of

_ENOUGH_AT_RISK = 50
_COLUMNS = ("member", "time", "at_risk", "events", "survival", "lower", "upper")


def kaplan_meier(
    data: Data, level: float = 0.95, *, by: Names | None = None, start: float | None = None
) -> pd.DataFrame:
    """Each member's Kaplan-Meier (1958) curve: `prod(1 - events / at_risk)` over the times so far.

    The columns are member (1 or 2), time, at_risk, events, survival, and the lower and upper ends
    of Greenwood's interval on the log-log scale. Members count as at risk from their entry.
    Interval-censored members get Turnbull's (1976) estimate, which has no such interval.

    With clusters or repeated events the interval allows for them (Williams, 1995). A member whose follow-up a terminal
    event ends gets one less its cumulative incidence (Aalen and Johansen, 1978): the chance of never
    having had its event, dead or alive. Under competing risks both members do.

    Then, and under delayed entry, a `DataWarning` says where the curve may not be the member's survival function.

    Args:
        data: The lifetimes.
        level: Of the intervals.
        by: A covariate's name, or a list of names. Each level gets a curve, and the table a column of that
            name. Records that lack a value get a curve too, with a blank level, and a warning counts them.
        start: Gives the curve of those who survive to this time, as `start.time` does in R's `survfit`.
            Under delayed entry it skips the early ages, at which few are at risk.

    Example:
        `jc.kaplan_meier(data, by="rx")`
    """
    check_data(data)
    groups, level, start = groups_of(data, by), check_level(level), check_start(start)
    if taken := [name for name in groups.levels if name in _COLUMNS]:
        raise InputError(f"The table has a column {taken[0]!r} of its own. Give that covariate another name.")
    found = curves_by_group(data, groups, level, start)
    doubts = groups.missing("They have a curve of their own, with a blank level.")
    for doubt in doubts + _doubts(data, groups, found):
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return _table(groups, found)


def check_data(data: object) -> None:
    if not isinstance(data, Data):
        raise InputError(f"data must be a jc.Data, not a {type(data).__name__}.")


def check_start(start: object) -> float:
    """The time at which curves begin."""
    if start is not None and check_number("start", start) < 0:
        raise InputError(f"start must be a time of 0 or more, not {start!r}.")
    return 0.0 if start is None else check_number("start", start)


def curves(data: Data, level: float = 0.95, start: float = 0.0) -> pd.DataFrame:
    """`kaplan_meier` of all the records, without its checks and warnings."""
    groups = groups_of(data, None)
    return _table(groups, curves_by_group(data, groups, level, start))


def curves_by_group(data: Data, groups: Groups, level: float, start: float = 0.0) -> dict[tuple[int, int], Curve]:
    """By member and group. The curve of a group that no one is left in at `start` is empty."""
    width, found = NormalDist().inv_cdf((1 + level) / 2), {}
    for member in range(data.time.ndim):
        is_ended = _is_ended(data, member) if is_competed(data, member) else None
        for group, rows in groups.of_member(member):
            records, upper = records_of(data, rows, member)
            if upper is not None:
                found[member, group] = (
                    estimators.turnbull_from(records, upper, start) if start else estimators.turnbull(records, upper)
                )
                continue
            is_left = records.time >= start * (1 - ROUNDING)
            records, rows = records.subset(is_left), rows[is_left]
            if not rows.size:
                found[member, group] = dict.fromkeys(_COLUMNS[1:], np.empty(0))
            elif is_ended is not None:
                found[member, group] = estimators.aalen_johansen(records, is_ended[rows], width)
            else:
                clusters = np.asarray(data._units)[rows] if data._clusters is not None or data._has_repeats else None
                found[member, group] = estimators.product_limit(records, width, clusters)
            if data._spells is not None:
                # Where one spell only gives way to the next, nothing has happened.
                ends = records.time[~data._spells.is_continued(data.arrays(), rows, member)]
                is_end = np.isin(found[member, group]["time"], ends)
                found[member, group] = {name: x[is_end] for name, x in found[member, group].items()}
    if start and not any(curve["time"].size for curve in found.values()):
        raise InputError(f"No one is followed to start={start:g}. The last time is {np.nanmax(data.time):g}.")
    return found


def records_of(data: Data, rows: np.ndarray, members: int | np.ndarray) -> tuple[Records, np.ndarray | None]:
    """Some records, and their upper ends if the data have intervals."""
    own = {name: x.reshape(data._rows, -1)[rows, members] for name, x in data.arrays().items() if x is not None}
    own |= _tied({name: own[name] for name in ("time", "upper", "entry") if name in own}, own["event"])
    return Records(own["time"], own["event"], data._row_counts[rows], own.get("entry")), own.get("upper")


def numbers_at_risk(data: Data, rows: np.ndarray, member: int, times: np.ndarray) -> np.ndarray:
    """How many of some records had entered before each time, or at 0, and were known to be event-free until it."""
    (time, _, weights, entry), _ = records_of(data, rows, member)
    has_entered = (True if entry is None else (entry < t) | (entry == 0) for t in times)
    return np.array([weights @ (is_in & (time >= t)) for is_in, t in zip(has_entered, times, strict=True)])


def first_well_observed(data: Data, groups: Groups) -> float:
    """The entry time by which every curve has had 50 at risk, or a quarter of the most that it ever has."""
    if data.entry is None or not data._is_truncated:
        return 0.0
    times, firsts = np.unique(np.quantile(data.entry[data._first_rows], np.linspace(0, 1, 201), method="lower")), []
    for member in range(data.time.ndim):
        for _, rows in groups.of_member(member):
            counts = numbers_at_risk(data, rows, member, np.nextafter(times, np.inf))
            firsts.append(times[np.argmax(counts >= min(_ENOUGH_AT_RISK, counts.max() / 4))])
    return float(max(firsts))


def _table(groups: Groups, found: dict[tuple[int, int], Curve]) -> pd.DataFrame:
    kept = {key: curve for key, curve in found.items() if curve["time"].size} or found
    members, codes = np.repeat(list(kept), [curve["time"].size for curve in kept.values()], axis=0).T
    levels = {name: column.to_numpy()[codes] for name, column in groups.levels.items()}
    columns = {name: np.concatenate([curve[name] for curve in kept.values()]) for name in _COLUMNS[1:]}
    return pd.DataFrame({"member": members + 1} | levels | columns)


def is_competed(data: Data, member: int) -> bool:
    """Whether a terminal event ends this member's follow-up. Its checks then need exact times and one entry."""
    if not data._is_ended(member):
        return False
    _, _, upper, entry, missing = data._of_lifetimes().values()
    if upper is not None or missing is not None or (entry is not None and np.ptp(entry, axis=1).any()):
        raise InputError(
            "With a terminal event, curves and residuals need exact or right-censored times, both members' records, "
            "and one entry time for a pair."
        )
    return True


def _is_ended(data: Data, member: int) -> np.ndarray:
    """The rows in which the other member's event ended this one's follow-up."""
    return terminal.is_ended(terminal.beside_last(data.arrays(), data._spells, 2 - member), 2 - member)


def _doubts(data: Data, groups: Groups, found: dict[tuple[int, int], Curve]) -> list[str]:
    doubts = data._undeclared_terminal()
    if data.terminal == "both":
        doubts.append(
            "Data alone cannot give the survival functions of competing risks. Each curve is one less its cause's "
            "cumulative incidence."
        )
    elif data.terminal:
        doubts.append(
            f"Data alone cannot give the survival function of {data._ended_names}, whose follow-up "
            "the terminal event ends. Its curve is one less its cumulative incidence."
        )
    if data._has_repeats:
        doubts.append(REPEATS)
    if data._is_truncated and (data.is_paired or data._clusters is not None) and data.terminal != "both":
        seen = "A pair is seen only if both" if data.is_paired else "A cluster is seen only if all its"
        doubts.append(
            f"{seen} members outlive their entry. If they depend on each other, a member's "
            "Kaplan-Meier curve is then not its survival function. A fit's checks and plots allow for this."
        )
    for (member, group), curve in found.items():
        name = data.member_names[member] + (f" with {groups.name(group)}" if groups.name(group) else "")
        if not curve["time"].size:
            doubts.append(f"The table has no curve of {name}, since none of its times is late enough.")
        if data.entry is None:
            continue
        ended = curve["time"][curve["survival"] < estimators.NONE_LEFT].min(initial=np.inf)
        if later := int((data.column("entry", member)[groups.codes[:, member] == group] >= ended).sum()):
            doubts.append(
                f"The curve of {name} reaches 0 at {ended:g}, when few were at risk, though {later} entered later. "
                "Begin it at a later time, with start= (--start)."
            )
    return doubts


def _tied(times: dict[str, np.ndarray], event: np.ndarray) -> dict[str, np.ndarray]:
    """The times, each moved down to the least that differs from it only by rounding."""
    distinct = np.unique(np.concatenate(list(times.values())))
    firsts = distinct[np.append(True, distinct[:-1] < distinct[1:] * (1 - ROUNDING))] if distinct.size else distinct
    tied = {name: firsts[np.searchsorted(firsts, x, "right") - 1] for name, x in times.items()}
    # A tie must not close a record's own interval, nor put its event at its entry.
    if "upper" in tied:
        tied["upper"] = np.where(tied["upper"] > tied["time"], tied["upper"], times["upper"])
    if "entry" in tied:
        is_closed = (event == 1) & (tied["entry"] >= tied["time"])
        tied["entry"] = np.where(is_closed, np.nextafter(tied["time"], 0), tied["entry"])
    return tied
