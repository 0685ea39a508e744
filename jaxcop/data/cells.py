"""What a column's cells mean: numbers, flags or labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcop.data.covariates import Covariate, encode, label
from jaxcop.errors import InputError

TEXT = "string[pyarrow]"
_BLANKS = ("", "na", "n/a", "nan", "#n/a", ".", "null", "<na>")
_TRUE, _FALSE = ("true", "t", "yes", "y"), ("false", "f", "no", "n")
_PLAIN = r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)"
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"


def _grouped(separator: str, mark: str = "") -> str:
    """A number with its thousands separated, and with decimals after `mark` if that is given."""
    return rf"[+-]?[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+" + (rf"[{mark}][0-9]+" if mark else "")


def looks_numeric(cell: str) -> bool:
    """Whether a cell could be a number, with either decimal mark."""
    return re.fullmatch(r"[+\-\u2212]?([0-9.,]*[0-9]\.?([eE][+-]?[0-9]+)?|[Ii]nf)", cell) is not None


@dataclass(frozen=True, eq=False)
class Column:
    """One column. Its index holds the rows' numbers in the source."""

    name: str
    cells: pd.Series

    @property
    def is_typed(self) -> bool:
        """Whether it holds numbers already, as a DataFrame's or a Parquet file's may."""
        return self.cells.dtype.kind in "biuf"

    @cached_property
    def text(self) -> pd.Series:
        """The cells as trimmed text, with "" for a missing one."""
        cells = self.cells.map(label, na_action="ignore") if self.cells.dtype.kind == "f" else self.cells
        text = cells.astype(TEXT).fillna("").str.strip()
        return text.mask(text.str.lower().isin(_BLANKS), "")

    @cached_property
    def is_blank(self) -> np.ndarray:
        return (self.cells.isna() if self.is_typed else self.text == "").to_numpy(bool)

    def fault(self, is_wrong: Any, problem: str) -> InputError:
        """The error for the first of the wrong cells."""
        wrong = np.flatnonzero(is_wrong)
        cell = self.cells.iloc[wrong[0]]
        shown = repr(str(cell)[:40]) if isinstance(cell, str) and cell else "the blank cell"
        if not self.is_blank[wrong[0]]:
            shown = repr(self.text.iloc[wrong[0]][:40])
        more = f" ({wrong.size} cells in this column are like it.)" if wrong.size > 1 else ""
        return InputError(f"Row {self.cells.index[wrong[0]]}, column {self.name!r}: {shown} {problem}.{more}")


@dataclass(frozen=True)
class NumberStyle:
    """How a file writes numbers.

    Attributes:
        mark: The decimal mark, or None if the file leaves it open.
        has_groups: Whether the other mark is known to separate thousands.
    """

    mark: str | None
    has_groups: bool

    @classmethod
    def of(cls, columns: Sequence[Column], decimal: str | None, delimiter: str | None) -> "NumberStyle":
        if decimal is not None:
            if decimal not in (".", ","):
                raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
            return cls(decimal, True)
        texts = [Column("", c.cells.iloc[:: len(c.cells) // 20_000 + 1]).text for c in columns if not c.is_typed]
        sample = pd.concat(texts) if texts else pd.Series([], dtype=TEXT)
        votes, groups = {}, {}
        for mark, other in (".,", ",."):
            has_mark = sample.str.fullmatch(rf"[+-]?[0-9]*[{mark}][0-9]+([eE][+-]?[0-9]+)?")
            groups[mark] = sample.str.fullmatch(_grouped(f"[{other}]", mark)).sum()
            votes[mark] = (has_mark & ~sample.str.fullmatch(_grouped(f"[{mark}]"))).sum() + groups[mark]
        if not any(votes.values()):
            return cls(None if delimiter == ";" else ".", False)
        mark = "," if votes[","] > votes["."] else "."
        return cls(mark, bool(groups[mark]))

    def parse(self, column: Column) -> np.ndarray:
        """The column's numbers, with NaN for blanks."""
        if column.is_typed:
            return column.cells.to_numpy(float, na_value=np.nan)
        text = column.text.str.lower().str.replace("\u2212", "-")
        if self.mark != "." or not (text.str.fullmatch(_PLAIN) | column.is_blank).all():
            text = self._plain(text, column)
        numbers = pa.array(text.str.removeprefix("+").mask(column.is_blank, "nan")).cast(pa.float64())
        return np.array(numbers, dtype=float)

    def _plain(self, text: pd.Series, column: Column) -> pd.Series:
        mark = self.mark or "."
        other = "," if mark == "." else "."
        separator = f"[{other}]" if self.mark else "[.,]"
        is_open = text.str.fullmatch(_grouped(separator))
        if is_open.any() and not self.has_groups:
            raise column.fault(
                is_open, "may have a decimal mark or a thousands separator. Give decimal=',' or decimal='.' (--decimal)"
            )
        for gap in (f"[{other}]", _SPACES):
            is_grouped = text.str.fullmatch(_grouped(gap)) | text.str.fullmatch(_grouped(gap, mark))
            text = text.mask(is_grouped, text.str.replace(gap, "", regex=True))
        plain = text.str.replace(mark, ".")
        is_text = ~(plain.str.fullmatch(_PLAIN) | column.is_blank) | text.str.contains(other, regex=False)
        if is_text.any():
            hint = f", as the decimal mark here is {mark!r}" if looks_numeric(text[is_text].iloc[0]) else ""
            raise column.fault(is_text, f"is not a number{hint}")
        return plain


def labels(column: Column, style: NumberStyle) -> np.ndarray:
    """Cells that name something: numbers if that merges no two of them, and text otherwise."""
    codes, distinct = pd.factorize(column.text)
    try:
        numbers = style.parse(Column(column.name, pd.Series(distinct)))
    except InputError:
        return column.text.to_numpy(object)
    # "007" and "7" are different labels, though "7" and "7.0" are not.
    is_padded = pd.Series(distinct).str.fullmatch("0[0-9]+").any() and np.unique(numbers).size < numbers.size
    if is_padded or not (np.abs(numbers) < 2**53).all():
        return column.text.to_numpy(object)
    return (numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers)[codes]


def covariate(column: Column, style: NumberStyle) -> Covariate:
    """Numbers if every cell is one, and otherwise categories."""
    if isinstance(column.cells.dtype, pd.CategoricalDtype):
        return encode(column.name, column.cells)
    try:
        return Covariate(style.parse(column))
    except InputError as error:
        codes, levels = pd.factorize(column.text.mask(column.is_blank), sort=True)
        if levels.str.lower().isin(["true", "false"]).all():
            return Covariate(np.where(codes < 0, np.nan, np.asarray(levels.str.lower() == "true", bool)[codes]))
        sample = column.text[~column.is_blank][:1000]
        doubt = str(error) if sum(map(looks_numeric, sample)) > len(sample) / 2 else None
        return Covariate(np.where(codes < 0, np.nan, codes), tuple(levels), doubt)


def normalised(cell: Any) -> str:
    """One spelling for `1`, `1.0` and `1,0`, and for either case."""
    text = str(cell).strip().casefold()
    return label(float(text.replace(",", "."))) if re.fullmatch(r"[+-]?[0-9]+([.,]0*)?", text) else text


def flags(
    columns: Sequence[Column], meaning: str, set_values: Sequence[Any] | None
) -> tuple[list[np.ndarray], str, bool]:
    """Each column as 0, 1 or NaN; how they were read; and whether that needed an assumption.

    The columns are read alike. `meaning` is what a set flag says: "event" or "censored".
    """
    factorised = [pd.factorize(column.cells if column.is_typed else column.text) for column in columns]
    spelled = [[normalised(x) for x in distinct] for _, distinct in factorised]
    found = {word for words in spelled for word in words} - {""}
    is_r_style = set_values is None and meaning == "event" and "2" in found and found <= {"1", "2"}
    is_set = {"2"} if is_r_style else {"1", *_TRUE}
    if set_values is not None:
        is_set = {normalised(value) for value in set_values}
        if not is_set & found:
            raise InputError(f"event_value is {list(set_values)}, but the flags are {', '.join(sorted(found)[:12])}.")
    elif not is_r_style:
        for column, (codes, _), words in zip(columns, factorised, spelled, strict=True):
            odd = [k for k, word in enumerate(words) if word not in ("", "0", "1", *_TRUE, *_FALSE)]
            if odd:
                raise column.fault(
                    np.isin(codes, odd),
                    f"is ambiguous as a flag: the values are {', '.join(sorted(found)[:12])}, not 0/1, 1/2, "
                    f"TRUE/FALSE or yes/no. Say which means {meaning} with event_value= (--event-value)",
                )
    values = [
        np.array([*(np.nan if not word else word in is_set for word in words), np.nan], dtype=float)[codes]
        for (codes, _), words in zip(factorised, spelled, strict=True)
    ]
    opposite = "censored" if meaning == "event" else "event"
    parts = [(found & is_set, meaning), (found - is_set, opposite)]
    reading = ", ".join(f"{' or '.join(sorted(words)[:12])} = {what}" for words, what in parts if words)
    return (values, f"Flags in {' and '.join(repr(c.name) for c in columns)} were read as {reading}.", is_r_style)
