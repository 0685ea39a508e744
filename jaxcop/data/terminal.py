"""A terminal event, which ends the other member's follow-up.

With one they are semi-competing risks (Fine, Jiang and Chappell, 2001), and with `"both"` competing risks.
"""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np

from jaxcop.data.grouping import SUPPORTED
from jaxcop.data.rules import ROUNDING
from jaxcop.data.spells import Spells
from jaxcop.errors import BadValueError, InputError

#: The member whose event ends the other's follow-up, or both of them.
Terminal: TypeAlias = int | Literal["both"] | None

_PLAINLY = 5


def check_member(terminal: Terminal) -> Terminal:
    if isinstance(terminal, str) and terminal == "both":
        return "both"
    if terminal is not None and (isinstance(terminal, bool) or terminal not in (1, 2)):
        raise InputError(
            f"terminal must be 1 or 2, the member whose event ends the other's follow-up, or 'both', not {terminal!r}."
        )
    return None if terminal is None else int(terminal)


def checked(terminal: Terminal, arrays: Mapping[str, np.ndarray]) -> Terminal:
    if (terminal := check_member(terminal)) is None:
        return None
    if arrays["time"].ndim == 1:
        raise InputError(f"A terminal event needs pairs, not single lifetimes or clusters. {SUPPORTED}")
    if terminal == "both":
        _check_competing(arrays)
    elif (is_late := _is_after(arrays, terminal)).any():
        is_wrong = is_late[:, None] & (np.arange(2) != terminal - 1)
        raise BadValueError(
            "time", arrays["time"], is_wrong, f"no time can lie after the terminal event of member {terminal}"
        )
    return terminal


def beside_last(arrays: Mapping[str, np.ndarray], spells: Spells | None, terminal: Terminal) -> Mapping[str, Any]:
    """The arrays, with each of the other member's spells beside the last of the terminal one."""
    if spells is None or arrays["time"].ndim == 1 or terminal not in (1, 2):
        return arrays
    is_terminal, whole = np.arange(1, 3) == terminal, spells.of_pairs(arrays)
    last = {name: np.where(is_terminal, whole[name][spells.subjects], arrays[name]) for name in ("time", "event")}
    return {**arrays, **last, "missing": None}


def is_ended(arrays: Mapping[str, np.ndarray], terminal: int) -> np.ndarray:
    """Where the terminal event ended the other member's follow-up."""
    (time, other_time), (event, other_event) = (_terminal_first(arrays[name], terminal) for name in ("time", "event"))
    return (event == 1) & (other_event == 0) & (np.abs(other_time - time) <= ROUNDING * time)


def doubts(arrays: Mapping[str, np.ndarray], weights: np.ndarray | None, declared: Terminal) -> list[str]:
    """A warning if a member's event plainly ends the other's follow-up, but is not `declared` to.

    It is plain if the other is often censored at that event, and never followed beyond it.
    """
    if arrays["time"].ndim != 2 or declared == "both":
        return []
    counts = {}
    for terminal in (1, 2):
        ended = is_ended(arrays, terminal)
        count = ended.sum() if weights is None else weights @ ended
        if count >= _PLAINLY and not _is_after(arrays, terminal).any():
            counts[terminal] = count
    if counts.keys() | {declared} >= {1, 2}:
        return [
            "Each member's event ends the other's follow-up, so these are competing risks. Declare that with "
            "terminal='both' (--terminal both), or read them with cause=. Such data cannot tell the dependence, and "
            "until then a member's survival or incidence is not the chance of seeing its event first."
        ]
    return [
        f"Member {3 - terminal} is censored at the event of member {terminal} in {count:g} pairs, and never "
        f"followed beyond it. If that event is terminal, as death is, give terminal={terminal} (--terminal): "
        "without it, Kaplan-Meier curves, residuals and two-step estimates are biased."
        for terminal, count in counts.items()
        if terminal != declared
    ]


def _check_competing(arrays: Mapping[str, np.ndarray]) -> None:
    """A pair has one time, one entry, and at most one event."""
    if arrays["upper"] is not None and (arrays["upper"] < np.inf).any():
        raise InputError("Competing risks need exact or right-censored times, not intervals.")
    if arrays["missing"] is not None and arrays["missing"].any():
        raise BadValueError("time", arrays["time"], arrays["missing"], "competing risks need both members' records")
    for name in ("time", "entry"):
        if (x := arrays[name]) is not None and (is_apart := np.abs(x - x[:, :1]) > ROUNDING * x).any():
            raise BadValueError(name, x, is_apart, f"with terminal='both' a pair's members have the same {name}")
    if (is_second := np.cumsum(arrays["event"], axis=1) == 2).any():
        rule = "with terminal='both' only one member of a pair can have its event"
        raise BadValueError("event", arrays["event"], is_second, rule)


def _is_after(arrays: Mapping[str, np.ndarray], terminal: int) -> np.ndarray:
    ends = (
        arrays["time"]
        if arrays["upper"] is None
        else np.where(arrays["upper"] < np.inf, arrays["upper"], arrays["time"])
    )
    has_happened = (arrays["event"] == 1) | (ends > arrays["time"])
    last, other = _terminal_first(ends, terminal)[0], _terminal_first(arrays["time"], terminal)[1]
    is_late = _terminal_first(has_happened, terminal)[0] & (other > last * (1 + ROUNDING))
    return is_late if arrays["missing"] is None else is_late & ~arrays["missing"].any(1)


def _terminal_first(values: np.ndarray, terminal: int) -> tuple[np.ndarray, np.ndarray]:
    return values[:, terminal - 1], values[:, 2 - terminal]
