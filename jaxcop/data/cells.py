"""What a column's cells mean: numbers or labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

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
# In a table that can mark a value as missing, only these are left by a conversion to text. "NA" may be a region.
_CONVERTED_BLANKS = ("", "nan", "NaN", "<NA>", "#N/A", ".")
#: A column with more distinct numbers than this is taken for a measurement, and not for labels.
_MOST_LEVELS = 1000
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


def looks_missing(cell: str) -> bool:
    return cell.lower() in _BLANKS


def looks_like_time(cell: str) -> bool:
    """Whether a cell could be a number, perhaps with its thousands spaced or a closing `+`, or a duration."""
    return looks_numeric(re.sub(rf"{_SPACES}(?=[0-9]{{3}})| ?\+$", "", cell)) or bool(re.fullmatch(_DURATION, cell))


@dataclass(frozen=True, eq=False)
class Column:
    """One column.

    Attributes:
        cells: Indexed by the rows' numbers in the source.
        numbers: The numbers behind cells that show as text, as in a `Grid`.
        is_date: Whether its numbers are dates.
        is_from_frame: Whether its source has types, so that text in it was meant as text.
        keeps_words: Whether words such as "NA" are values, and not marks of a missing one.
    """

    name: str
    cells: pd.Series
    numbers: pd.Series | None = None
    is_date: bool = False
    is_from_frame: bool = False
    keeps_words: bool = False

    @property
    def has_codes(self) -> bool:
        """Whether its cells are labels of numeric codes, as Stata's may be."""
        return self.numbers is not None and isinstance(self.cells.dtype, pd.CategoricalDtype)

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
        return text.mask(text.isin(_CONVERTED_BLANKS) if self.keeps_words else text.str.lower().isin(_BLANKS), "")

    @cached_property
    def as_labels(self) -> "Column":
        """The column for use as names. In a frame's column of words, "NA" and "null" are words like any other."""
        if self.is_typed or not self.is_from_frame or not self.is_blank.any():
            return self
        sample = self.text[~self.is_blank][:1000]
        is_numeric = sum(map(looks_numeric, sample)) > len(sample) / 2
        return self if is_numeric else replace(self, keeps_words=True)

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
        return replace(
            self, cells=self.cells.iloc[rows], numbers=None if self.numbers is None else self.numbers.iloc[rows]
        )

    def without_plus(self) -> "Column":
        return replace(self, cells=self.text.str.replace(r" ?\+$", "", regex=True)) if self.has_plus.any() else self

    @cached_property
    def is_blank(self) -> np.ndarray:
        return (self.cells.isna() if self.is_typed else self.text == "").to_numpy(bool)

    def fault(self, is_wrong: np.ndarray | pd.Series, problem: str) -> InputError:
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
        if column.numbers is not None and not column.has_codes:
            numbers = style.parse(column)[np.unique(codes, return_index=True)[1]]
    except InputError:
        return column.text.to_numpy(object)
    if not (np.abs(numbers) < 2**53).all() or _merged_spellings(pd.Series(distinct), numbers):
        return column.text.to_numpy(object)
    return (numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers)[codes]


def _merged_spellings(texts: pd.Series, numbers: np.ndarray) -> list[str]:
    """Two of some distinct texts that are one number, if there are any: `1.1` and `1.10`, or `007` and `7`.

    `7` and `7.0` do not count, as programs write a whole number either way.
    """
    if pd.Index(numbers).is_unique:
        return []
    spellings = pd.DataFrame({"text": texts.str.replace(r"[.,]0*$", "", regex=True), "number": numbers})
    spellings = spellings.dropna().drop_duplicates()
    repeated = spellings["number"][spellings["number"].duplicated()]
    return [] if repeated.empty else texts[spellings.index[spellings["number"] == repeated.iloc[0]][:2]].tolist()


def covariate(column: Column, style: NumberStyle) -> Covariate:
    """Numbers if every cell is one, and otherwise categories."""
    if isinstance(column.cells.dtype, pd.CategoricalDtype):
        return encode(column.name, column.cells)
    try:
        numbers = style.parse(column)
    except InputError as error:
        words = column.text[~column.is_blank]
        if (folded := words.str.lower()).isin(["true", "false"]).all():
            return Covariate((folded == "true").astype(float).reindex(column.cells.index).to_numpy(float))
        doubt = str(error) if sum(map(looks_numeric, words[:1000])) > len(words[:1000]) / 2 else None
        if (is_unsaved := column.text == UNSAVED).any():
            doubt = str(column.fault(is_unsaved, "cannot be read"))
        return _categories(column.as_labels, doubt)
    if (column.is_typed and column.cells.dtype.kind not in "iu") or pd.unique(numbers).size > _MOST_LEVELS:
        return Covariate(numbers)
    firsts = np.flatnonzero(~(column.cells if column.is_typed else column.text).duplicated())
    if not (merged := _merged_spellings(column.of_rows(firsts).text.reset_index(drop=True), numbers[firsts])):
        return Covariate(numbers)
    doubt = f"In column {column.name!r}, {merged[0]!r} and {merged[1]!r} are the same as numbers."
    # A frame's text was meant as text. In a file, the likelier cause is a measurement that was typed in two ways.
    is_text = column.is_from_frame and not column.is_typed
    return _categories(column, doubt) if is_text else Covariate(numbers, None, doubt)


def _categories(column: Column, doubt: str | None) -> Covariate:
    codes, levels = pd.factorize(column.text.mask(column.is_blank), sort=True)
    return Covariate(np.where(codes < 0, np.nan, codes), tuple(levels), doubt)


def normalised(cell: object) -> str:
    """One spelling for `1`, `1.0` and `1,0`, and for either case."""
    text = str(cell).strip().casefold()
    return str(int(whole[1])) if (whole := re.fullmatch(r"([+-]?[0-9]{1,100})([.,]0*)?", text)) else text
