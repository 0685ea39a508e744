"""Warnings for columns that were not asked for, but that change a table's meaning by the conventions of a field.

Clinical trials follow CDISC's ADTTE, with a row for each subject and endpoint. Reliability data have a column that
says which units failed and which were suspended, and often one that counts the units of a row.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcop.data.cells import Column, normalised
from jaxcop.data.flags import name_words
from jaxcop.data.pairing import Pairing

#: A column with more distinct values than this does not say how its rows are censored.
_MOST_KINDS = 8
_INDICATOR_NAMES = {"cens", "censor", "censored", "censoring", "cnsr", "status", "event", "delta", "state", "indicator"}
_CENSORED_NAMES = {"cnsr", "censored", "suspended", "suspension"}
_SUBJECT_NAMES = {"id", "subject", "subjid", "patient", "person"}
_COUNT_NAMES = r"counts?|freq(uency)?|quantity|qty|(number|no\.?) (in state|of units)"
_SURVIVED = r"suspen(ded|sions?)|(right[- _]?)?censored|surviv(ed|or|ing)|unfailed|not failed|running|run-?out"
_SET, _UNSET = ("1", "true", "yes", "y"), ("0", "false", "no", "n")
_SUMMARY = r"((grand |sub-?)?totals?|sum|mean|average):?"
_FAILED = r"fail(ed|ures?)?"


def mixed_records(others: Mapping[str, Column], layout: Pairing, cluster: Column | None) -> list[str]:
    """A warning if rows of several endpoints or units, or several rows of a subject, are read as one sample."""
    by_name = {name.upper(): column for name, column in others.items()}
    # A subject's endpoints may be modelled as a cluster.
    if cluster is not None and cluster.name.upper() in ("USUBJID", "SUBJID"):
        return []
    for name in ("PARAMCD", *(("PARAM", "PARAMN") if "USUBJID" in by_name else ()), "AVALU"):
        if name not in by_name:
            continue
        for rows in layout.rows.T:
            if len(values := _values(by_name[name], rows).unique()) > 1:
                remedy = (
                    "Convert the times to one unit."
                    if name == "AVALU"
                    else f"Keep the rows of one endpoint with where={{{name!r}: {values[0]!r}}} (--where), "
                    f"or pair two with pair='USUBJID', member={name!r}."
                )
                found = ", ".join(values[:6])
                return [f"Rows with different values of {by_name[name].name!r} ({found}) were pooled. {remedy}"]
    if "USUBJID" in by_name and cluster is None and layout.rows.shape[1] == 1:
        subjects = _values(by_name["USUBJID"], layout.rows[:, 0])
        if subjects.duplicated().any():
            return [
                f"Subject {subjects[subjects.duplicated()].iloc[0]} has several rows, which were read as independent "
                f"lifetimes. Keep one for each subject with where= "
                f"(--where), or give {by_name['USUBJID'].name!r} as pair= or cluster=."
            ]
    return []


def unread_censoring(others: Mapping[str, Column], lower: np.ndarray, upper: np.ndarray, is_stated: bool) -> list[str]:
    """A warning if a column marks rows as censored that were read as events.

    Args:
        lower, upper: For each row of the table, the ends of the interval that was read for its event.
        is_stated: Whether the user has said that no time is censored. Only words to the contrary then count.
    """
    is_exact, has_failed = lower == upper, upper < np.inf
    remedy = (
        "Give that column as event= or censored= in place of uncensored=True."
        if is_stated
        else "Give that column as event= or censored= (--event, --censored) beside the ends. Or make the upper end "
        "blank or Inf where a unit is right-censored, and the lower end 0 where left-censored."
    )
    for column in others.values():
        if (cells := _kinds(column)) is None:
            continue
        values, words = set(cells.unique()) - {""}, name_words(column)
        is_indicator = bool(words & _INDICATOR_NAMES)
        is_survivor = cells.str.fullmatch(_SURVIVED).to_numpy(bool)
        is_open = cells.str.fullmatch("(left|interval)[- _]?censored").to_numpy(bool)
        # "Left" and "right" are more often the sides of a body.
        if is_indicator or values & {"interval", "exact", "failed"}:
            is_survivor = is_survivor | cells.isin(["right", "s", "alive"]).to_numpy(bool)
            is_open = is_open | cells.isin(["left", "interval"]).to_numpy(bool)
        elif values == {"f", "s"}:
            is_survivor = (cells == "s").to_numpy(bool)
        if (is_wrong := (is_survivor & has_failed) | (is_open & is_exact)).any():
            return [f"{column.fault(is_wrong, 'marks a censored time, but the row was read as an event')} {remedy}"]
        is_coded = values <= {*_SET, *_UNSET, "2", "3"}
        if not is_stated and is_coded and (is_indicator or words & {"failed", "suspended"}):
            # Codes are harmless if the ends tell them apart, and so say all that they do.
            kind = np.select([~has_failed, is_exact, ~(lower > 0)], [0, 1, 2], 3)
            is_told = (cells[cells != ""].groupby(kind[cells != ""]).nunique() <= 1).all()
            if has_failed.all() and (not is_told or _marks_exact_times_as_censored(cells, words, is_exact)):
                return [f"No row was read as right-censored, and the flags in {column.name!r} were not used. {remedy}"]
    return []


def unread_counts(others: Mapping[str, Column], flags: list[Column]) -> list[str]:
    """A warning if a table of failed and suspended units has a column of counts that is not given as weights."""
    counts = [column for name, column in others.items() if re.fullmatch(_COUNT_NAMES, name, re.IGNORECASE)]
    counts = [x for x in counts if x.text.str.fullmatch("[0-9]+").all() and (x.text != "1").any()]
    if not counts:
        return []
    for column in [*flags, *others.values()]:
        cells = _kinds(column)
        if cells is not None and (
            cells.str.fullmatch(f"{_FAILED}|suspen.*").any() or set(cells.unique()) == {"f", "s"}
        ):
            name = counts[0].name
            return [
                f"Each row was counted once. If {name!r} is its number of units, give weights={name!r} (--weights)."
            ]
    return []


def unread_subjects(others: Mapping[str, Column]) -> list[str]:
    """A warning if rows with a start are read as lifetimes of their own, though a column labels some alike."""
    for name, column in others.items():
        if name_words(column) & _SUBJECT_NAMES and column.cells.duplicated().any():
            return [
                f"Each row was read as a lifetime of its own, which enters at its start. If rows with the same "
                f"{name!r} are the spells of one subject, give subject={name!r} (--subject)."
            ]
    return []


def closing_total(columns: Sequence[Column], layout: Pairing) -> list[str]:
    """A warning if the last row, which was read as a record, is labelled as a spreadsheet's total or mean."""
    if layout.rows.max() != len(columns[0].cells) - 1:
        return []
    for column in columns:
        last = column.cells.iloc[-1]
        is_summary = isinstance(last, str) and re.fullmatch(_SUMMARY, last.strip(), re.IGNORECASE)
        if is_summary and (column.text == last.strip()).sum() == 1:
            row = column.cells.index[-1]
            return [f"Row {row} is labelled {last!r}, but was read as a record. If it sums up the others, delete it."]
    return []


def _marks_exact_times_as_censored(cells: pd.Series, words: set[str], is_exact: np.ndarray) -> bool:
    """Whether a flag says of a row with equal ends that its unit did not fail."""
    if words & _CENSORED_NAMES:
        return bool(cells[is_exact].isin(_SET).any())
    return bool(words & {"status", "event", "failed"} and cells[is_exact].isin(_UNSET).any())


def _kinds(column: Column) -> pd.Series | None:
    """The cells in one spelling, or None if they have too many values to be an indicator."""
    if column.cells.iloc[:1000].astype(str).nunique() > _MOST_KINDS:
        return None
    codes, distinct = pd.factorize(column.cells if column.is_typed else column.text)
    kinds, words = pd.factorize(np.array([*map(normalised, distinct), ""], object))
    return pd.Series(pd.Categorical.from_codes(kinds[codes], words))


def _values(column: Column, rows: np.ndarray) -> pd.Series:
    text = column.text.iloc[rows[rows >= 0]]
    return text[text != ""]
