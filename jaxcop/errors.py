"""The error and the warnings that jaxcop raises, and the checks that raise them."""

import difflib
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

_MOST_CHOICES = 40


class InputError(ValueError):
    """A mistake in what was passed to jaxcop. The message names the value and what is allowed."""


class BadValueError(InputError):
    """Values that break a rule. It keeps where they are, so that the reader can name their rows."""

    def __init__(self, name: str, values: "np.ndarray", is_wrong: "np.ndarray", rule: str) -> None:
        self.name, self.is_wrong, self.rule = name, is_wrong, rule
        index, value = [int(axis[0]) for axis in is_wrong.nonzero()], values[is_wrong][0]
        shown = "missing (nan)" if value != value else f"{value:g}"
        more = f" {is_wrong.sum()} values break this rule." if is_wrong.sum() > 1 else ""
        super().__init__(f"{name}{index} is {shown}, but {rule}.{more}")

    def __reduce__(self) -> tuple[type[InputError], tuple[object, ...]]:
        return InputError, self.args


class ConvergenceWarning(UserWarning):
    """A result is doubtful: a chain has not mixed, or the data do not suit the model."""


class DataWarning(UserWarning):
    """The data were read or used in a way that may not be what you meant. The message says how, and what to change."""


def unknown(kind: str, name: object, allowed: Iterable[object]) -> InputError:
    """The error for a name that is not among the allowed ones, with the nearest as a hint."""
    names = [str(choice) for choice in allowed]
    near = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    more = f", and {len(names) - _MOST_CHOICES} more" * (len(names) > _MOST_CHOICES)
    choices = f"Choose from: {', '.join(names[:_MOST_CHOICES])}{more}." if names else "There are none."
    return InputError(f"Unknown {kind} {name!r}.{hint} {choices}")


def check_choice(kind: str, name: object, allowed: Iterable[str]) -> None:
    """Refuse a name that is not among the allowed ones."""
    allowed = list(allowed)
    if name not in allowed:
        raise unknown(kind, name, allowed)


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and value % 1 == 0 and value >= minimum):
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any) -> float:
    """Return `value` as a float, if it is one finite number."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = float("nan")
    if isinstance(value, str | bool) or not abs(number) < float("inf"):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return number


def check_positive(name: str, value: Any) -> float:
    """Return `value` as a float, if it is finite and above zero."""
    if not check_number(name, value) > 0:
        raise InputError(f"{name} must be above 0, not {value!r}.")
    return float(value)


def check_level(level: Any) -> float:
    """Return an interval's probability, if it lies strictly between 0 and 1."""
    if not 0 < check_number("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
