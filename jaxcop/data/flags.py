"""Which records are events: from columns of flags, or from times written as `6+`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.data.cells import Column, normalised
from jaxcop.errors import InputError

_TRUE, _FALSE = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")


class Flags(NamedTuple):
    """For each column 1 at an event, 0 or NaN; how they were read; and whether that deserves a warning."""

    events: list[np.ndarray]
    reading: str
    is_doubtful: bool


def from_plus(times: Sequence[Column]) -> Flags:
    events = [np.where(column.is_blank, np.nan, ~column.has_plus) for column in times]
    return Flags(events, "Times that end in + were read as censored, and the others as events.", False)


def from_columns(columns: Sequence[Column], meaning: str, set_values: Sequence[Any] | None) -> Flags:
    """The columns are read alike. `meaning` is what a set flag says: "event" or "censored"."""
    given = None if set_values is None else {normalised(value) for value in set_values}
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
                f"TRUE/FALSE or yes/no. Say which means {meaning} with event_value= (--event-value)",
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
    return Flags(events, reading, is_r_style or may_be_inverted)


def _coded(column: Column, given: set[str] | None) -> tuple[Column, str]:
    """A column of Stata's labels as its codes, with their meanings, unless the user has named a label."""
    is_labelled = column.numbers is not None and isinstance(column.cells.dtype, pd.CategoricalDtype)
    if not is_labelled or (given or set()) & set(map(normalised, column.cells.cat.categories)):
        return column, ""
    meanings = column.text.groupby(column.numbers).first()
    return Column(
        column.name, column.numbers
    ), f" Their labels: {', '.join(f'{k:g} = {x}' for k, x in meanings.items())}."
