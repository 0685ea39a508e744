"""Choosing a table's rows by the values in some of its columns."""

import unicodedata
from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd

from jaxcop.data import cells
from jaxcop.data.cells import TEXT, Column, NumberStyle
from jaxcop.data.covariates import label
from jaxcop.data.durations import is_missing
from jaxcop.data.table import Table
from jaxcop.errors import InputError

#: By column, the values of which a row must have one.
Conditions = dict[Hashable, list[object]]


def checked(where: object) -> Conditions:
    if where is None:
        return {}
    if not isinstance(where, Mapping):
        raise InputError(f"where must map columns to values, as in {{'PARAMCD': 'OS'}}, not {where!r}.")
    conditions = {name: list(x) if pd.api.types.is_list_like(x) else [x] for name, x in where.items()}
    if empty := [name for name, values in conditions.items() if not values]:
        raise InputError(f"where lists no value for {empty[0]!r}, so it leaves no rows.")
    return conditions


def apply(table: Table, conditions: Conditions, style: NumberStyle) -> None:
    """Keep the rows that meet every condition, and note how many they are."""
    if not conditions:
        return
    columns = [(table.find(name), values) for name, values in conditions.items()]
    is_kept = np.all([_has_any(column, values, style, table.doubts) for column, values in columns], axis=0)
    words = " and ".join(f"{column.name} is {' or '.join(map(_shown, values[:12]))}" for column, values in columns)
    if not is_kept.any():
        raise InputError(f"where leaves no rows: there is none in which {words}.")
    table.keep(is_kept)
    table.notes.append(f"Kept the {is_kept.sum()} of {is_kept.size} rows in which {words}.")


def _has_any(column: Column, values: list[object], style: NumberStyle, doubts: list[str]) -> np.ndarray:
    # Each distinct cell is looked at once.
    written = column.cells if column.is_typed else column.cells.astype(TEXT)
    firsts, codes = np.unique(pd.factorize(written)[0], return_index=True, return_inverse=True)[1:]
    distinct = column.of_rows(firsts)
    numbers, is_chosen = _numbers(distinct, style), np.zeros(firsts.size, bool)
    for value in values:
        is_value = next((x for x in _matches(distinct, numbers, value, style) if x.any()), None)
        if is_value is None:
            found = list(dict.fromkeys(distinct.as_labels.text[~distinct.as_labels.is_blank]))
            raise InputError(
                f"where leaves no rows for {_shown(value)}: column {column.name!r} has no such value. "
                f"Its values are {', '.join(found[:20])}{', ...' * (len(found) > 20)}."
            )
        is_chosen |= is_value
    words = distinct.text.map(_loosely)
    if (is_alike := words.isin(words[is_chosen]).to_numpy(bool) & ~is_chosen & ~distinct.is_blank).any():
        doubts.append(str(column.fault(is_alike[codes], "was left out by where=, but is spelt almost as a kept value")))
    return is_chosen[codes]


def _loosely(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("\u200b", "").split()).rstrip(".")


def _matches(column: Column, numbers: np.ndarray, value: object, style: NumberStyle) -> Iterator[np.ndarray]:
    """The cells that a value may stand for, from the strictest reading to the loosest."""
    text = "" if is_missing(value) else label(value).strip()
    if cells.looks_missing(text):
        # "NA" may be a region.
        yield (column.cells.astype(TEXT).str.strip() == text).to_numpy(bool, na_value=False) & bool(text)
        yield column.as_labels.is_blank
        return
    is_spelled = (column.text == text).to_numpy(bool)
    number = _number(text, NumberStyle(".", False))
    number = _number(text, style) if np.isnan(number) else number
    # As text, 007 names a label that 7 does not. Floats cannot tell long labels apart.
    if column.has_codes or abs(number) >= 2**53 or (text.startswith("0") and text.isdecimal() and number):
        yield is_spelled
    if not abs(number) >= 2**53:
        yield is_spelled | (numbers == number)
    yield (column.text.str.casefold() == text.casefold()).to_numpy(bool)


def _numbers(column: Column, style: NumberStyle) -> np.ndarray:
    """Each cell's number, or its code if it is one of Stata's labels, and NaN where it has neither."""
    try:
        return style.parse(column)
    except InputError:
        may_be = column.text.map(lambda x: cells.looks_numeric(x) or x.lower() in ("true", "false"))
        return np.array([_number(x, style) if is_so else np.nan for x, is_so in zip(column.text, may_be, strict=True)])


def _number(text: str, style: NumberStyle) -> float:
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    try:
        return float(style.parse(Column("", pd.Series([text], dtype=TEXT)))[0])
    except InputError:
        return np.nan


def _shown(value: object) -> str:
    return "blank" if is_missing(value) or value == "" else repr(str(value)) if isinstance(value, str) else label(value)
