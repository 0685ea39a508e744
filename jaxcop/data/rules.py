"""The rules that a data set's times and flags must obey."""

from collections.abc import Mapping

import numpy as np

from jaxcop.errors import BadValueError, InputError

#: `time`, `event`, `upper`, `entry` and `missing`. The last three are None if no record needs them.
Arrays = Mapping[str, np.ndarray]
#: Times that differ by less than this share are one time that was computed in two ways, as 0.1 + 0.2 and 0.3 are.
ROUNDING = 1e-10


def check(arrays: Arrays, are_spells: bool) -> None:
    """Refuse the first value that breaks one. Spells have their starts as `entry`."""
    time, event, upper, entry, missing = (arrays[name] for name in ("time", "event", "upper", "entry", "missing"))
    is_interval = np.zeros(time.shape, bool) if upper is None else upper < np.inf
    if are_spells:
        if is_interval.any():
            raise InputError("Spells need exact or right-censored times, not intervals.")
        require(arrays, "start", entry >= 0, "a spell must start at 0 or later")
        require(arrays, "time", time > entry, "a spell must stop after its start")
    is_positive = np.isfinite(time) & ((time > 0) | (is_interval & (time == 0)))
    require(arrays, "time", is_positive, "a time must be a positive, finite number")
    require(arrays, "event", (event == 0) | (event == 1), "an event flag must be 0 or 1")
    if upper is not None:
        require(arrays, "upper", upper > time, "it must be above the lower end, or infinite")
        require(arrays, "event", ~is_interval | (event == 0), "it must be 0 where upper is finite")
    if entry is not None:
        require(arrays, "entry", entry >= 0, "an entry time must be 0 or more")
        in_time = np.where(event == 1, entry < time, entry <= time)
        if upper is not None:
            in_time = np.where(time == 0, entry < upper, in_time)
        require(arrays, "entry", in_time, "a member must enter before its event or censoring")
    if missing is not None and (empty := np.flatnonzero(missing.reshape(len(time), -1).all(1))).size:
        raise InputError(f"Every member of row {empty[0]} is missing; leave that row out.")


def require(arrays: Arrays, name: str, is_valid: np.ndarray, rule: str) -> None:
    """Hold the records that are not missing to a rule for one of the arrays, or for `"start"`."""
    values = arrays["entry" if name == "start" else name]
    is_wrong = ~is_valid.reshape(values.shape) & (True if arrays["missing"] is None else ~arrays["missing"])
    if is_wrong.any():
        raise BadValueError(name, values, is_wrong, rule)
