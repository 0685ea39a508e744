"""What a column's cells mean: numbers or labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcop.data.covariates import Covariate, encode, label
from jaxcop.data.durations import NOT_A_LIFETIME, as_numbers, is_duration
from jaxcop.errors import InputError

TEXT = "string[pyarrow]"
#: Stands for a workbook's cell whose value is unknown.
UNSAVED = "(a formula with no saved value)"
_BLANKS = ("", "na", "n/a", "nan", "#n/a", ".", "null", "<na>")
_PLAIN = r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)"
# As pandas and R write a duration, and as dates are usually written.
_DURATION = r"[0-9]+(\.[0-9]+)? days?(,? [0-9]{1,2}:[0-9]{2}:[0-9]{2}(\.[0-9]+)?)?"
_DATE = r"([0-9]{4}([-/.][0-9]{1,2}){2}|([0-9]{1,2}[-/.]){2}[0-9]{2,4}|[0-9]{1,2}[- ]?[a-z]{3}[- ]?[0-9]{2,4})([ t].*)?"
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"


def _grouped(separator: str, mark: str = "") -> str:
    """A number with its thousands separated, and with decimals after `mark` if that is given."""
    return rf"[+-]?[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+" + (rf"[{mark}][0-9]+" if mark else "")


def looks_numeric(cell: str) -> bool:
    """Whether a cell could be a number, with either decimal mark."""
    return re.fullmatch(r"[+\-\u2212]?([0-9.,]*[0-9]\.?([eE][+-]?[0-9]+)?|[Ii]nf)", cell) is not None


@dataclass(frozen=True, eq=False)
class Column:
    """One column. Its index holds the rows' numbers in the source, and `numbers` is as in a `Grid`."""

    name: str
    cells: pd.Series
    numbers: pd.Series | None = None

    @property
    def is_typed(self) -> bool:
        """Whether it holds numbers already, as a DataFrame's or a Parquet file's may."""
        return self.cells.dtype.kind in "biuf"

    @cached_property
    def text(self) -> pd.Series:
        """The cells as trimmed text, with "" for a missing one."""
        cells = self.cells.map(label, na_action="ignore") if self.cells.dtype.kind == "f" else self.cells
        text = cells.astype(TEXT).fillna("").str.strip()
        if (is_foreign := text.str.contains(r"[^\x00-\x7f]")).any():
            text = text.mask(is_foreign, text[is_foreign].map(label))
        return text.mask(text.str.lower().isin(_BLANKS), "")

    @cached_property
    def days(self) -> np.ndarray | None:
        """The cells in days, if they are durations."""
        if self.is_typed or self.is_blank.all():
            return None
        first = int(self.is_blank.argmin())
        if is_duration(self.cells.iloc[first]):
            return as_numbers(f"Column {self.name!r}", self.cells)[0]
        if (
            re.fullmatch(_DURATION, self.text.iloc[first])
            and (self.text.str.fullmatch(_DURATION) | self.is_blank).all()
        ):
            return as_numbers(self.name, pd.to_timedelta(self.text.mask(self.is_blank)))[0]
        return None

    @property
    def written(self) -> "Column":
        """Only the cells that are text in the file, with the others blank."""
        return self if self.numbers is None else Column(self.name, self.text.mask(self.numbers.notna(), ""))

    @cached_property
    def has_plus(self) -> np.ndarray:
        """Where a time is marked as censored, as in `6+`."""
        return (
            np.zeros(len(self.cells), bool) if self.is_typed else self.text.str.contains(r"[0-9.] ?\+$").to_numpy(bool)
        )

    def of_rows(self, rows: np.ndarray) -> "Column":
        return Column(self.name, self.cells.iloc[rows], None if self.numbers is None else self.numbers.iloc[rows])

    def without_plus(self) -> "Column":
        return replace(self, cells=self.text.str.replace(r" ?\+$", "", regex=True)) if self.has_plus.any() else self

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
        cells = [c.written.cells.iloc[:: len(c.cells) // 20_000 + 1] for c in columns if not c.is_typed]
        texts = [Column("", x).without_plus().text for x in cells]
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
        if column.days is not None:
            return column.days
        if column.numbers is not None:
            return np.where(column.numbers.notna(), column.numbers, self.parse(column.written))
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
            hint = f", and {NOT_A_LIFETIME}" if re.fullmatch(_DATE, text[is_text].iloc[0]) else hint
            raise column.fault(is_text, f"is not a number{hint}")
        return plain


def labels(column: Column, style: NumberStyle) -> np.ndarray:
    """Cells that name something: numbers if that merges no two of them, and text otherwise."""
    codes, distinct = pd.factorize(column.text)
    try:
        numbers = style.parse(Column(column.name, pd.Series(distinct)))
        if column.numbers is not None and not isinstance(column.cells.dtype, pd.CategoricalDtype):
            numbers = style.parse(column)[np.unique(codes, return_index=True)[1]]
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
        if UNSAVED in levels:
            doubt = str(column.fault(column.text == UNSAVED, "cannot be read"))
        return Covariate(np.where(codes < 0, np.nan, codes), tuple(levels), doubt)


def normalised(cell: Any) -> str:
    """One spelling for `1`, `1.0` and `1,0`, and for either case."""
    text = str(cell).strip().casefold()
    return label(float(text.replace(",", "."))) if re.fullmatch(r"[+-]?[0-9]+([.,]0*)?", text) else text
