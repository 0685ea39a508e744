"""A column that says which of several causes ended each lifetime, as a pair of competing risks."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.data.cells import Column, normalised
from jaxcop.data.flags import name_words
from jaxcop.errors import InputError

_CENSORED = {"0", "censored", "censor", "censoring", "alive", "none", "no", "false", "lost", "suspended", "suspension"}
_CAUSE_NAMES = {"cause", "causes"}
_DECLARE = "For competing risks, give cause={name!r} (--cause) in place of the flags."


class Causes(NamedTuple):
    """For each of the two causes, 1 where it ended a row, 0 or NaN; their names; and how the column was read."""

    events: list[np.ndarray]
    names: tuple[str, ...]
    reading: str


def from_column(column: Column, causes: object, censored_value: object) -> Causes:
    """The arguments are those of `read`."""
    groups = None if causes is None else [_words(x) for x in _two(causes)]
    named = _words(censored_value) if censored_value is not None else []
    column = _coded(column, {*named, *(word for group in groups or () for word in group)})
    codes, spelling = _spelled(column)
    words, found = np.array([normalised(x) for x in spelling]), _listing(spelling)
    is_censored = np.isin(words, [*_CENSORED, *named])
    if groups is None:
        groups = [[word] for word in sorted(set(words[~is_censored]) - {""}, key=_in_order)]
        if len(groups) != 2:
            raise InputError(
                f"Column {column.name!r} has the values {found}, so it is not clear which two causes compete. Name "
                "them with causes= (--causes). An entry may be a group, as in causes=[1, [2, 3]] (--causes 1,2+3)."
            )
    listed = [word for group in (*groups, named) for word in dict.fromkeys(group)]
    if twice := [word for word in listed if listed.count(word) > 1]:
        raise InputError(f"The value {twice[0]} can have one meaning, but causes and censored_value name it twice.")
    if absent := [word for word in listed if word not in words]:
        raise InputError(f"No row has the cause {absent[0]}: the values of {column.name!r} are {found}.")
    is_cause = [np.isin(words, group) for group in groups]
    is_censored &= ~np.any(is_cause, axis=0)
    if (is_unknown := ~np.any([is_censored, words == "", *is_cause], axis=0)).any():
        raise column.fault(
            is_unknown[codes],
            "is an unknown cause. Add it to a group, as in causes=[1, [2, 3]] (--causes 1,2+3), or if it means "
            "censored give it as censored_value= (--censored-value)",
        )
    names = tuple(f"{column.name} = {_listing(spelling[x], ' or ')}" for x in is_cause)
    censored = f", and {_listing(spelling[is_censored], ' or ')} was read as censored" if is_censored.any() else ""
    events = [np.where(words == "", np.nan, x)[codes] for x in is_cause]
    return Causes(events, names, f"Members 1 and 2 are the competing risks {' and '.join(names)}{censored}.")


def undeclared(flags: Column | None, event_value: object, event: np.ndarray, others: Mapping[str, Column]) -> list[str]:
    """A warning if a table that is read as single lifetimes plainly holds competing risks.

    Args:
        flags, event_value: The column that was given as `event`, and its set values, if they were given.
        event: What was read from it, for each row.
    """
    # In CDISC's data sets, the further codes are reasons for censoring.
    if flags is not None and "cnsr" not in name_words(flags):
        failed, rest = _values(flags, event == 1), _values(flags, event == 0)
        is_coded = len(failed | rest) > 2 or bool(name_words(flags) & _CAUSE_NAMES)
        # A value that no flag has may be a misspelling of the others, and has a warning of its own.
        is_spelled = event_value is None or set(_words(event_value)) <= failed
        if is_coded and is_spelled and (rivals := rest - _CENSORED):
            return [
                f"Rows in which {flags.name!r} is {_listing(rivals, ' or ')} were read as censored. If that is another "
                "cause of failure, the fit is of a cause-specific hazard, and one less its survival overstates the "
                f"chance of the event. {_DECLARE.format(name=flags.name)}"
            ]
    for column in others.values():
        if name_words(column) & _CAUSE_NAMES:
            failed, rest = _values(column, event == 1), _values(column, event == 0)
            # A covariate, such as the cause of an injury, has the same values with and without an event.
            if len((failed | rest) - _CENSORED) > 1 and not failed & rest:
                return [
                    f"Column {column.name!r} seems to say which cause ended each lifetime, but was read as a "
                    f"covariate. {_DECLARE.format(name=column.name)}"
                ]
    return []


def _two(causes: object) -> list[object]:
    listed = list(causes) if pd.api.types.is_list_like(causes) else [causes]  # type: ignore[call-overload]
    if len(listed) != 2 or not all(map(_words, listed)):
        raise InputError(f"causes needs two causes, or two groups of them as in [1, [2, 3]], not {causes!r}.")
    return listed


def _words(values: object) -> list[str]:
    return [
        normalised(x) for x in (values if isinstance(values, Iterable) and not isinstance(values, str) else [values])
    ]


def _coded(column: Column, given: set[str]) -> Column:
    """A column of Stata's labels as its codes, unless the user has named a label."""
    if (
        column.has_codes
        and column.numbers is not None
        and not given & set(map(normalised, column.cells.cat.categories))
    ):
        return Column(column.name, column.numbers)
    return column


def _spelled(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's place among the distinct ones, and those as text."""
    written = column.cells if column.is_typed else column.text
    firsts, codes = np.unique(pd.factorize(written)[0], return_index=True, return_inverse=True)[1:]
    return codes, column.of_rows(firsts).text.to_numpy(object)


def _values(column: Column, is_chosen: np.ndarray) -> set[str]:
    codes, spelling = _spelled(column)
    return {normalised(x) for x in spelling[np.unique(codes[is_chosen])]} - {""}


def _in_order(word: str) -> tuple[int, str]:
    """Whole numbers by their size, and then words."""
    return (int(word), "") if word.isdecimal() else (2**63, word)


def _listing(words: Sequence[str] | set[str] | np.ndarray, joint: str = ", ") -> str:
    return joint.join(sorted(set(words) - {""}, key=_in_order)[:12])
