"""The ends of intervals, read together with a column that says which records have an event."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcop.data import flags
from jaxcop.data.cells import Column, normalised

_CODES = "0 = right-censored, 1 = exact, 2 = left-censored and 3 = interval-censored"


class Ends(NamedTuple):
    """One member's two columns, and their numbers with NaN for a blank."""

    lower_column: Column
    upper_column: Column
    lower: np.ndarray
    upper: np.ndarray

    @property
    def is_blank(self) -> np.ndarray:
        return np.isnan(self.lower) & np.isnan(self.upper)

    @property
    def is_closed(self) -> np.ndarray:
        return self.upper < np.inf

    @property
    def is_wide(self) -> np.ndarray:
        """Where the upper end is finite and above the lower one, which may be blank."""
        return self.is_closed & ~(self.lower >= self.upper)


def with_flags(
    members: Sequence[Ends],
    columns: Sequence[Column | None],
    meaning: str,
    set_values: Sequence[object] | None,
    notes: list[str],
    doubts: list[str],
) -> list[Ends]:
    """Ends that say what the flags do, so that those are needed no more. A member with no flags keeps its ends."""
    flagged = {j: column for j, column in enumerate(columns) if column is not None}
    if meaning == "event" and set_values is None and (codes := _interval_codes(list(flagged.values()))):
        changed = {j: _by_codes(members[j], flagged[j], x) for j, x in zip(flagged, codes, strict=True)}
        # A lone time in the lower column looks right-censored, and other programs do use a 2 for that.
        is_plain = not any(((x == 2) & (members[j].lower > 0)).any() for j, x in zip(flagged, codes, strict=True))
        names = " and ".join(repr(column.name) for column in flagged.values())
        is_known = is_plain or any((x == 0).any() for x in codes)
        (notes if is_known else doubts).append(f"Flags in {names} were read as the codes of R's Surv: {_CODES}.")
    else:
        found = flags.from_columns(list(flagged.values()), meaning, set_values)
        (doubts if found.is_doubtful else notes).append(found.reading)
        changed = {
            j: _by_events(members[j], flagged[j], x, notes, doubts) for j, x in zip(flagged, found.events, strict=True)
        }
    return [changed.get(j, ends) for j, ends in enumerate(members)]


def _interval_codes(columns: Sequence[Column]) -> list[np.ndarray] | None:
    """The flags as numbers, if they can only be the codes of R's `Surv(type="interval")`."""
    cells = [x.numbers if x.numbers is not None and x.has_codes else x.text for x in columns]
    words = [x.map({cell: normalised(cell) for cell in x.dropna().unique()}).fillna("") for x in cells]
    found = {word for x in words for word in x.unique()} - {""}
    if "3" not in found or not found <= set("0123"):
        return None
    return [x.map({str(k): k for k in range(4)}).to_numpy(float, na_value=np.nan) for x in words]


def _by_codes(ends: Ends, column: Column, codes: np.ndarray) -> Ends:
    """Only an interval has two times. Any other record's one time may stand in either column, or in both."""
    _check(ends, column, codes)
    has_lower = ends.lower > 0
    is_open, is_one = ends.upper == np.inf, ~(has_lower & ends.is_wide)
    is_from_zero = ends.is_wide & (ends.lower <= 0)
    fits = [is_one & has_lower, is_one & ~is_open & ~is_from_zero, is_one & ~is_open, ends.is_wide]
    if (is_wrong := ~np.select([codes == k for k in range(4)], fits, True)).any():
        raise column.fault(
            is_wrong,
            f"does not fit the row's ends, if {_CODES}, as in R's Surv. "
            "For other codes, list those of an event in event_value= (--event-value)",
        )
    time = np.where(has_lower | ~ends.is_closed, ends.lower, ends.upper)
    lower = np.select([codes == 2, codes == 3], [0.0, ends.lower], time)
    return ends._replace(lower=lower, upper=np.select([codes == 0, codes == 3], [np.inf, ends.upper], time))


def _by_events(ends: Ends, column: Column, events: np.ndarray, notes: list[str], doubts: list[str]) -> Ends:
    """A record with no event was event-free for as long as it was watched: up to its last finite end."""
    _check(ends, column, events)
    upper = ends.upper_column.name
    if (is_wrong := (events == 1) & ~ends.is_closed).any():
        raise column.fault(is_wrong, f"marks an event, but {upper!r} has no finite time by which it happened")
    is_censored, is_moved = events == 0, (events == 0) & ends.is_wide
    if is_moved.any():
        if (events == 1).any() and not ends.is_wide[events == 1].any():
            raise column.fault(
                is_moved,
                "marks a censored time, but only such rows have two different ends, so it may mean interval-censored. "
                f"If so, give the ends without the flags. If not, give time={upper!r} with the flags",
            )
        notes.append(f"Rows with no event and a finite {upper!r} were read as right-censored there: {is_moved.sum()}.")
        last = ends.upper[is_moved].min()
        others = np.append(ends.lower, ends.upper[~is_moved & ends.is_closed])
        if not (others >= last).any() and (ends.upper[is_moved] == last).all():
            doubts.append(
                f"Rows with no event were read as event-free until {last:g}, which is later than any other time. "
                f"If that number in {upper!r} stands for no end, make it blank or Inf."
            )
    lower = np.where(is_censored & ends.is_closed, ends.upper, ends.lower)
    return ends._replace(lower=lower, upper=np.where(is_censored, np.inf, ends.upper))


def _check(ends: Ends, column: Column, read_as: np.ndarray) -> None:
    if (is_wrong := np.isnan(read_as) & ~ends.is_blank).any():
        raise column.fault(is_wrong, "must hold a flag, since the row has a time")
    if (is_wrong := ~np.isnan(read_as) & ends.is_blank).any():
        raise column.fault(is_wrong, "is a flag, but both ends of the row's interval are blank")
    if (is_wrong := ends.upper < ends.lower).any():
        raise ends.upper_column.fault(is_wrong, "is not allowed: it must not be below the lower end")
    if (is_wrong := (ends.lower < 0) & np.isfinite(ends.lower)).any():
        raise ends.lower_column.fault(is_wrong, "is not allowed: a time cannot be negative")
