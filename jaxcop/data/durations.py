"""Times that arrive as durations, or by mistake as dates."""

import datetime
from typing import Any

import numpy as np

from jaxcop.data.floats import widened
from jaxcop.errors import InputError

IN_DAYS = "Durations were read as days."
NOT_A_LIFETIME = "a date is not a lifetime: subtract the date on which follow-up began"


def as_numbers(name: str, values: Any) -> tuple[np.ndarray, bool]:
    """An array of floats, with any durations in days, and whether there were any."""
    try:
        array = np.asarray(values)
        if array.dtype.kind == "m":
            return np.asarray(_in_days(array)), True
        cells = array.ravel().tolist() if array.dtype == object else []
        if array.dtype.kind == "M" or any(isinstance(x, datetime.date | np.datetime64) and x == x for x in cells):
            raise InputError(f"{name} holds dates, but {NOT_A_LIFETIME}.")
        if has_durations := any(map(is_duration, cells)):
            array = np.reshape(
                [_in_days(x) if is_duration(x) else np.nan if is_missing(x) else x for x in cells], array.shape
            )
        return widened(array), has_durations
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}.") from None


def is_duration(cell: object) -> bool:
    return isinstance(cell, datetime.timedelta | np.timedelta64)


def is_missing(cell: object) -> bool:
    # pandas' NA and NaT are matched by name, so that pandas need not be loaded.
    is_nan = isinstance(cell, float) and cell != cell
    return cell is None or is_nan or type(cell).__name__ in ("NAType", "NaTType")


def _in_days(x: Any) -> Any:
    if isinstance(x, datetime.timedelta):
        return x / datetime.timedelta(days=1)
    # Months and years have no fixed length, and count by their mean.
    return (x.astype("m8[s]") if np.datetime_data(x.dtype)[0] in "YM" else x) / np.timedelta64(1, "D")
