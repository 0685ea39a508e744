"""Which records are events: from columns of flags, or from times written as `6+`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.data.cells import Column, normalised
from jaxcop.errors import InputError

_TRUE, _FALSE = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")
# Words in a column's name that say what its set flag means. R's data sets use `cens` and `censor` for either.
_NAMES = {
    "censored": {"cnsr", "censored", "suspended", "suspension"},
    "event": {"event", "dead", "died", "death", "failed", "failure"},
}


class Flags(NamedTuple):
    """For each column 1 at an event, 0 or NaN; how they were read; and whether that deserves a warning."""

    events: list[np.ndarray]
    reading: str
    is_doubtful: bool


def from_plus(times: Sequence[Column]) -> Flags:
    events = [np.where(column.is_blank, np.nan, ~column.has_plus) for column in times]
    return Flags(events, "Times that end in + were read as censored, and the others as events.", False)


def from_columns(columns: Sequence[Column], meaning: str, set_values: Sequence[object] | None) -> Flags:
    """The columns are read alike. `meaning` is what a set flag says: "event" or "censored"."""
    given = None if set_values is None else {normalised(value) for value in set_values}
    given = None if given is None else _with_repeated_labels(given, columns)
    columns, legends = zip(*(_coded(column, given) for column in columns), strict=True)
    factorised = [pd.factorize(column.cells if column.is_typed else column.text) for column in columns]
    spelled = [[normalised(x) for x in distinct] for _, distinct in factorised]
    found = {word for words in spelled for word in words} - {""}
    is_r_style = given is None and meaning == "event" and "2" in found and found <= {"1", "2"}
    is_set = given if given is not None else {"2"} if is_r_style else set(_TRUE)
    if given is not None and not given & found:
        raise InputError(f"event_value is {set_values}, but the flags are {', '.join(sorted(found)[:12])}.")
    for column, (codes, _), words in zip(columns, factorised, spelled, strict=True):
        odd = [k for k, word in enumerate(words) if word not in ("", *_TRUE, *_FALSE)]
        if odd and given is None and not is_r_style:
            raise column.fault(
                np.isin(codes, odd),
                f"is ambiguous as a flag: the values are {', '.join(sorted(found)[:12])}, not 0/1, 1/2, "
                f"TRUE/FALSE or yes/no. Say which means {meaning} with event_value= (--event-value), or for competing "
                "risks give the column as cause= (--cause)",
            )
    is_event = {word: (word in is_set) == (meaning == "event") for word in found}
    events = [
        np.array([*(is_event.get(word, np.nan) for word in words), np.nan], dtype=float)[codes]
        for (codes, _), words in zip(factorised, spelled, strict=True)
    ]
    parts = [(found & is_set, meaning), (found - is_set, "censored" if meaning == "event" else "event")]
    reading = ", ".join(f"{' or '.join(sorted(words)[:12])} = {what}" for words, what in parts if words)
    reading = f"Flags in {' and '.join(repr(c.name) for c in columns)} were read as {reading}.{legends[0]}"
    may_be_inverted = meaning == "censored" and not all(x in _TRUE or x.startswith("c") for x in is_set)
    if may_be_inverted:
        reading += " With censored=, event_value names the censored flag. If it names the event, use event= instead."
    doubts = [doubt for column in columns for doubt in _against_name(column, meaning, is_event)]
    if absent := sorted((given or set()) - found):
        reading += f" No flag is {' or '.join(map(repr, absent))}, which event_value names."
    # A value that is absent may be misspelt, unless all the other flags plainly say no.
    may_be_misspelt = bool(absent) and not found - is_set <= {*_FALSE, "censored"}
    return Flags(
        events, " ".join([reading, *doubts[:1]]), is_r_style or may_be_inverted or may_be_misspelt or bool(doubts)
    )


def name_words(column: Column) -> set[str]:
    """The words of a column's name, in lower case: `os` and `cnsr` for `OS_CNSR1`."""
    return set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", column.name).lower()))


def _against_name(column: Column, meaning: str, is_event: dict[str, bool]) -> list[str]:
    """A warning if the flags were read as the opposite of what the column's name says."""
    words = name_words(column)
    if "cnsr" in words:
        if any(word.isdecimal() and (word == "0") != event for word, event in is_event.items()):
            return [
                f"In CDISC's data sets, {column.name!r} is 0 at an event, and any positive code means censored. "
                f"For that, give event={column.name!r} with event_value=0 (--event, --event-value)."
            ]
        return []
    other = "censored" if meaning == "event" else "event"
    is_named_other = words & _NAMES[other] and not words & {
        *_NAMES[meaning],
        "not",
        "no",
        "non",
        "free",
        "cens",
        "censor",
    }
    if is_named_other and any(word in _TRUE and event == (meaning == "event") for word, event in is_event.items()):
        return [f"If a set flag in {column.name!r} means {other}, as its name says, give it as {other}= (--{other})."]
    return []


def _with_repeated_labels(given: set[str], columns: Sequence[Column]) -> set[str]:
    """A label that several of Stata's codes share stands for all their levels, such as `dead (1)` and `dead (2)`."""
    levels = {normalised(x) for column in columns if column.has_codes for x in column.cells.cat.categories}
    shared = {level: re.sub(r" \(-?[0-9]+\)$", "", level) for level in levels}
    return {level for word in given for level in [x for x in levels if shared[x] == word] or [word]}


def _coded(column: Column, given: set[str] | None) -> tuple[Column, str]:
    """A column of Stata's labels as its codes, with their meanings, unless the user has named a label."""
    if not column.has_codes or (given or set()) & set(map(normalised, column.cells.cat.categories)):
        return column, ""
    meanings = column.text.groupby(column.numbers).first()
    legend = ", ".join(f"{code:g} = {text}" for code, text in meanings.items())
    return Column(column.name, column.numbers), f" Their labels: {legend}."
