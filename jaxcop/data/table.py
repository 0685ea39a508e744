"""Finding the table in a grid of cells: its header, its rows, and the columns asked for."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TypeGuard

import numpy as np
import pandas as pd

from jaxcop.data import aligned
from jaxcop.data.cells import TEXT, UNSAVED, Column, looks_like_time, looks_missing, looks_numeric
from jaxcop.data.grid import WHITESPACE, Grid
from jaxcop.errors import InputError, unknown

_SEARCHED_ROWS = 200


class Table:
    """The columns of a source, found by name, in any case, or by number from 1.

    Args:
        wanted: The columns that will be asked for, times first. They show where the header is.
        header: True or False, or None to find out.
        has_flags: Whether a record needs a flag beside its time, so that a number alone in its row is none.
    """

    def __init__(self, grid: Grid, wanted: Sequence[Hashable], header: bool | None, has_flags: bool = True) -> None:
        self.notes, self.doubts, self.delimiter = list(grid.notes), list(grid.doubts), grid.delimiter
        cells, names = grid.cells, list(grid.cells.columns)
        self._labels = names if grid.is_labelled else []
        if not grid.is_labelled:
            cells, names = self._below_header(grid, wanted, header, has_flags)
        else:
            cells = cells.dropna(how="all")
        if cells.empty:
            raise InputError("The table has no rows of data.")
        self.has_header = any(name != "" for name in names)
        self.columns = [
            Column(
                _flat(name) or f"V{k + 1}",
                cells.iloc[:, k],
                grid.numbers[k][cells.index] if k in grid.numbers else None,
                is_date=k in grid.dates,
                is_from_frame=grid.is_labelled,
            )
            for k, name in enumerate(names)
        ]
        self._unnamed = {k for k, name in enumerate(names) if name == ""}

    def find(self, wanted: Hashable) -> Column:
        column = self._find(wanted)
        if column.numbers is not None and (is_unsaved := column.text == UNSAVED).any():
            raise column.fault(is_unsaved, "cannot be read. Open the workbook in a spreadsheet program and save it")
        return column

    def _find(self, wanted: Hashable) -> Column:
        names = [column.name for column in self.columns]
        if not isinstance(wanted, str) and wanted in self._labels:
            return self.columns[self._labels.index(wanted)]
        for spelling in (str.strip, _folded):
            matches = [k for k, name in enumerate(names) if spelling(name) == spelling(str(wanted))]
            if len(matches) > 1:
                numbers = " and ".join(str(k + 1) for k in matches)
                raise InputError(f"Columns {numbers} are both named {wanted!r}. Give the number of the one you mean.")
            if matches:
                return self.columns[matches[0]]
        if _is_number(wanted):
            if not 1 <= int(wanted) <= len(names):
                raise InputError(f"There is no column {wanted}: columns are numbered from 1 to {len(names)}.")
            return self.columns[int(wanted) - 1]
        if not self.has_header:
            raise InputError(f"The file has no header with {wanted!r}. Give columns by number, from 1 to {len(names)}.")
        raise unknown("column", wanted, names[:60])

    def keep(self, is_kept: np.ndarray) -> None:
        """Leave out the other rows. Those that stay keep their numbers."""
        self.columns = [column.of_rows(np.flatnonzero(is_kept)) for column in self.columns]

    def others(self, used: Sequence[Column | None]) -> dict[str, Column]:
        """The remaining columns, by names made distinct. An empty one with no name is no column."""
        remaining: dict[str, Column] = {}
        for k, column in enumerate(self.columns):
            if column not in used and not (k in self._unnamed and column.is_blank.all()):
                remaining[f"{column.name}.{k + 1}" if column.name in remaining else column.name] = column
        return remaining

    def _below_header(
        self, grid: Grid, wanted: Sequence[Hashable], header: bool | None, has_flags: bool
    ) -> tuple[pd.DataFrame, list[str]]:
        cells = grid.cells.apply(lambda column: column.str.strip())
        is_filled = (cells != "").to_numpy(bool)
        cells, is_filled = cells[is_filled.any(1)], is_filled[is_filled.any(1)]
        if cells.empty:
            raise InputError("The table has no rows of data.")
        widths = is_filled.shape[1] - is_filled[:, ::-1].argmax(1)
        usual = Counter(widths[:2000][::-1].tolist()).most_common(1)[0][0]
        top = cells[:_SEARCHED_ROWS].to_numpy().tolist()
        header_row, first = _find_start(top, wanted, header, usual, has_flags)
        places = _places(wanted, [] if header_row is None else top[header_row])
        records = _Records(top[first:], places, has_flags)

        last = len(cells)
        while last > first and usual > 2:
            row = cells.iloc[last - 1].tolist()
            is_remark = row[0].startswith(("#", "```")) or (widths[last - 1] == 1 and " " in row[0])
            # A label such as #12 does not make its row a remark.
            if not is_remark or records.include(row):
                break
            if widths[last - 1] == usual and records.include([row[0].lstrip("# "), *row[1:]]):
                self.doubts.append(f"Row {cells.index[last - 1]} begins with #, and was left out as a remark.")
            last -= 1
        above = first if header_row is None else header_row
        for skipped, where in ((cells.index[:above], "above"), (cells.index[last:], "below")):
            if len(skipped):
                self.notes.append(f"Skipped the text {where} the table, in row {', '.join(map(str, skipped[:10]))}.")

        names = (
            [""] * int(widths[first:last].max(initial=0))
            if header_row is None
            else top[header_row][: widths[header_row]]
        )
        if self.delimiter == WHITESPACE and (widths[first:last] != len(names)).any():
            lines = [grid.lines[row - 1] for row in cells.index[above:last]]
            if rows := aligned.split(lines, header_row is not None):
                names = [""] * len(rows[0]) if header_row is None else rows.pop(0)
                return pd.DataFrame(rows, cells.index[first:last], dtype=TEXT), names
        if self.delimiter == WHITESPACE and header_row is not None and usual == len(names) + 1:
            # R's write.table gives the row names no heading.
            names = ["", *names]
        expected = usual if self.delimiter == WHITESPACE and header_row is None else len(names)
        if self.delimiter is None:
            names += [""] * (int(widths[first:last].max(initial=0)) - len(names))
        else:
            self._check_widths(cells.index[first:last], widths[first:last], expected)
        return cells.iloc[first:last, : len(names)], names

    def _check_widths(self, rows: pd.Index, widths: np.ndarray, expected: int) -> None:
        """A row that is too long, or with no delimiters too short, has its values out of place."""
        is_wrong = widths != expected if self.delimiter == WHITESPACE else widths > expected
        if is_wrong.any():
            k = is_wrong.argmax()
            too_many = "Does a value hold the delimiter? Put it in double quotes."
            hint = "Write NA for a missing value." if widths[k] < expected else too_many
            raise InputError(f"Row {rows[k]} has {widths[k]} values, but the table has {expected} columns. {hint}")


class _Records:
    """Tells a row of data from a title, a header or a remark, by the columns in which the data have numbers.

    Args:
        body: Some rows that are known to be data.
        places: The positions of the columns that were asked for, times first.
        has_flags: Whether a number alone in its row is too little for a record.
    """

    def __init__(self, body: list[list[str]], places: list[int], has_flags: bool) -> None:
        columns = ([cell for cell in column if not looks_missing(cell)] for column in zip(*body, strict=True))
        self.numeric = {k for k, cells in enumerate(columns) if 2 * sum(map(looks_like_time, cells)) > len(cells)}
        self.places, self.least = places, 1 + has_flags

    def include(self, row: list[str]) -> bool:
        """Whether a row has numbers, and no word, in the numeric columns."""
        cells = [row[k] for k in self.numeric if not looks_missing(row[k])]
        is_enough = sum(map(bool, row)) >= self.least or any(row[k].endswith("+") for k in self.numeric)
        return bool(cells) and all(map(looks_like_time, cells)) and is_enough

    def include_by_roles(self, row: list[str]) -> bool:
        """Whether a row has all that was asked for, whatever its covariates are."""
        cells = {k: row[k] if k < len(row) else "" for k in self.places}
        numbers = [cell for k, cell in cells.items() if k in self.numeric]
        return len(cells) > 1 and all(cells.values()) and bool(numbers) and all(map(looks_like_time, numbers))


def _places(wanted: Sequence[Hashable], names: list[str]) -> list[int]:
    """The positions of those wanted columns that have one of these names, or that are given by number."""
    folded, places = [_folded(name) for name in names], []
    for name in (_folded(str(name)) for name in wanted):
        if name in folded:
            places.append(folded.index(name))
        elif re.fullmatch("v?[1-9][0-9]*", name):
            places.append(int(name.removeprefix("v")) - 1)
    return places


def _find_start(
    top: list[list[str]], wanted: Sequence[Hashable], header: bool | None, usual: int, has_flags: bool
) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of data."""
    names = {_folded(str(name)) for name in wanted if not _is_number(name)}
    if names and header is not False:
        # A title may mention the columns too, but has not the table's width.
        scores = [(len(names & set(map(_folded, row))), -abs(_width(row) - usual)) for row in top]
        best = scores.index(max(scores))
        if scores[best][0]:
            return best, best + 1

    def is_data(row: list[str]) -> bool:
        numbers = sum(map(looks_numeric, row))
        return numbers > 0 and 2 * numbers >= min(typical, _width(row) + 1) and 2 * _width(row) > usual

    typical = max(sum(map(looks_numeric, row)) for row in top)
    first = next((k for k, row in enumerate(top) if is_data(row)), min(1, len(top) - 1))
    # The first records may have fewer numbers than the rest, as when their covariates are missing.
    records = _Records(top[first:], _places(wanted, []), has_flags)
    while first > 0 and (records.include(top[first - 1]) or records.include_by_roles(top[first - 1])):
        first -= 1
    if header and first == 0:
        return 0, 1
    is_full = first > 0 and sum(cell != "" for cell in top[first - 1]) >= max(usual - 1, min(usual, 2))
    return (first - 1 if header or (header is None and is_full) else None), first


def _flat(name: Hashable) -> str:
    """One name from two levels: `time_left` from `("time", "left")`."""
    return "_".join(filter(None, (str(part).strip() for part in (name if isinstance(name, tuple) else [name]))))


def _width(row: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("\u200b", "").split())


def _is_number(wanted: object) -> TypeGuard[int | str]:
    return isinstance(wanted, int | np.integer) or (isinstance(wanted, str) and wanted.strip().isdecimal())
