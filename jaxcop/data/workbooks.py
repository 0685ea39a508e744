"""Excel's .xlsx workbooks."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.data import grid
from jaxcop.data.cells import TEXT, UNSAVED, looks_numeric
from jaxcop.data.grid import Grid, check_limit
from jaxcop.errors import InputError, unknown

_SAMPLE_ROWS = 500


def load(path: object, content: bytes, sheet: str | int | None) -> Grid:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        check_limit(path, sum(part.file_size for part in archive.infolist()), grid.MAX_BYTES, "bytes when unpacked")
        with warnings.catch_warnings():
            # openpyxl warns of every style and extension that it passes over.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            page = _chosen_sheet(path, book, sheet)
            page.reset_dimensions()
            rows, hidden = [list(row) for row in page.iter_rows(values_only=True)], []
            # Only the slower, whole workbook tells of formulas and of hidden rows.
            sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
            if any(re.search(rb"<(\w+:)?f[ >/]|hidden=.(1|true)", xml) for xml in sheets):
                whole = openpyxl.load_workbook(io.BytesIO(content))[page.title]
                _mark_unsaved(rows, page, whole, b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml"))
                hidden = [
                    k for k, row in whole.row_dimensions.items() if row.hidden and k <= len(rows) and any(rows[k - 1])
                ]
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise InputError(f"{path} is damaged, or is an archive other than an .xlsx workbook.") from None

    columns, index = list(itertools.zip_longest(*rows)), range(1, len(rows) + 1)
    cells = pd.DataFrame({k: [*map(_text, x)] for k, x in enumerate(columns)}, index, dtype=TEXT)
    numbers = {
        k: pd.Series([x if type(x) in (int, float) else np.nan for x in c], index) for k, c in enumerate(columns)
    }
    notes = [f"Read the sheet {page.title!r}."] if len(book.sheetnames) > 1 else []
    doubt = (
        f"Rows that are hidden or filtered out were read too: {len(hidden)}, the first being row {min(hidden or [0])}."
    )
    return Grid(cells, numbers=numbers, options=("header", "sheet"), notes=notes, doubts=[doubt] if hidden else [])


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    return "" if value is None else str(value)


def _mark_unsaved(rows: list[list[Any]], saved: Any, whole: Any, is_uncomputed: bool) -> None:
    """A program that writes a formula cannot compute it. It leaves no value, or else 0 in every such cell."""
    formulas = {(cell.row, cell.column) for row in whole.iter_rows() for cell in row if cell.data_type == "f"}
    cells = {
        (r, c): x for r, row in enumerate(saved.iter_rows(), 1) for c, x in enumerate(row, 1) if (r, c) in formulas
    }
    are_all_blank = is_uncomputed and not any(cell.value for cell in cells.values())
    for (row, column), cell in cells.items():
        if are_all_blank or (cell.value is None and cell.data_type != "str"):
            rows[row - 1][column - 1] = UNSAVED


def _chosen_sheet(path: object, book: Any, sheet: str | int | None) -> Any:
    pages = {page.title: page for page in book.worksheets}
    if sheet is not None:
        by_name = {title.casefold(): page for title, page in pages.items()}
        by_name = {str(k + 1): page for k, page in enumerate(pages.values())} | by_name
        if str(sheet).casefold() not in by_name:
            raise unknown("sheet", sheet, pages)
        return by_name[str(sheet).casefold()]

    def has_numbers(page: Any) -> bool:
        rows = page.iter_rows(max_row=_SAMPLE_ROWS, values_only=True)
        return sum(any(x is not None and looks_numeric(str(x)) for x in row) for row in rows) > 1

    tables = [title for title, page in pages.items() if has_numbers(page)]
    if len(tables) > 1:
        raise InputError(
            f"{path} has data in the sheets {', '.join(map(repr, tables))}. Choose one with sheet= (--sheet)."
        )
    return pages[tables[0]] if tables else book.worksheets[0]
