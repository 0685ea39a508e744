"""Files as grids of cells. A file's kind is told by its content, never by its name."""

import codecs
import csv
import io
import itertools
import os
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcop.data.cells import TEXT, looks_numeric
from jaxcop.errors import InputError, unknown

MAX_ROWS = 10_000_000
MAX_BYTES = 2_000_000_000
WHITESPACE = "whitespace"
_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
_SAMPLE_LINES = 500
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old Excel (.xls) or password-protected file. Save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF, not a table",
}


@dataclass
class Grid:
    """Cells, indexed by their row in the source, counted from 1.

    Attributes:
        is_labelled: Whether the columns are already named, so that there is no header to find.
    """

    cells: pd.DataFrame
    is_labelled: bool = False
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)


def load(source: Any, delimiter: str | None, encoding: str | None, sheet: str | int | None) -> Grid:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The source must be a path or a DataFrame, not a {type(source).__name__}.")
    path = Path(source)
    try:
        _check_limit(path, path.stat().st_size, MAX_BYTES, "bytes")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}.") from None
    for magic, kind in _REFUSED.items():
        if content.startswith(magic):
            raise InputError(f"{path} is {kind}.")
    if content.startswith(b"PAR1"):
        return _from_parquet(path, content)
    if content.startswith(b"PK\x03\x04"):
        return _from_xlsx(path, content, sheet)
    return _from_text(path, content, delimiter, encoding)


def _check_limit(path: object, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(f"{path} has {size:,} {unit}, and the limit is {limit:,}. Use a part of it.")


def _from_frame(frame: pd.DataFrame) -> Grid:
    _check_limit("The table", len(frame), MAX_ROWS, "rows")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    return Grid(frame.set_axis(range(1, len(frame) + 1)), is_labelled=True)


def _from_parquet(path: Path, content: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        _check_limit(path, file.metadata.num_rows, MAX_ROWS, "rows")
        unpacked = sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups))
        _check_limit(path, unpacked, MAX_BYTES, "bytes when unpacked")
        return _from_frame(file.read().to_pandas())
    except (pa.ArrowException, OSError):
        raise InputError(f"{path} is a damaged Parquet file.") from None


def _from_xlsx(path: Path, content: bytes, sheet: str | int | None) -> Grid:
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        _check_limit(path, unpacked, MAX_BYTES, "bytes when unpacked")
        with warnings.catch_warnings():
            # openpyxl warns of every style and extension that it passes over.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            page = _chosen_sheet(path, book, sheet)
            page.reset_dimensions()
            rows = [["" if x is None else str(x) for x in row] for row in page.iter_rows(values_only=True)]
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise InputError(f"{path} is damaged, or is an archive other than an .xlsx workbook.") from None
    columns = dict(enumerate(itertools.zip_longest(*rows, fillvalue="")))
    cells = pd.DataFrame(columns, index=range(1, len(rows) + 1), dtype=TEXT)
    return Grid(cells, notes=[f"Read the sheet {page.title!r}."] if len(book.sheetnames) > 1 else [])


def _chosen_sheet(path: Path, book: Any, sheet: str | int | None) -> Any:
    pages = {page.title: page for page in book.worksheets}
    if sheet is not None:
        by_name = {title.casefold(): page for title, page in pages.items()}
        by_name = {str(k + 1): page for k, page in enumerate(pages.values())} | by_name
        if str(sheet).casefold() not in by_name:
            raise unknown("sheet", sheet, pages)
        return by_name[str(sheet).casefold()]

    def has_numbers(page: Any) -> bool:
        rows = page.iter_rows(max_row=_SAMPLE_LINES, values_only=True)
        return sum(any(x is not None and looks_numeric(str(x)) for x in row) for row in rows) > 1

    tables = [title for title, page in pages.items() if has_numbers(page)]
    if len(tables) > 1:
        raise InputError(
            f"{path} has data in the sheets {', '.join(map(repr, tables))}. Choose one with sheet= (--sheet)."
        )
    return pages[tables[0]] if tables else book.worksheets[0]


def _from_text(path: Path, content: bytes, delimiter: str | None, encoding: str | None) -> Grid:
    text, notes = _decode(path, content, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError(f"{path} holds NUL bytes, so it is not a text, .xlsx or Parquet file.")
    _check_limit(path, text.count("\n") - _SAMPLE_LINES, MAX_ROWS, "rows")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    if not text.strip():
        raise InputError(f"{path} is empty.")

    lines = [line for line in text[:1_000_000].split("\n")[:_SAMPLE_LINES] if line.strip()]
    delimiter = {"tab": "\t", "\\t": "\t", " ": WHITESPACE}.get(delimiter or "", delimiter)
    delimiter = delimiter or max(_DELIMITERS, key=lambda candidate: _plausibility(lines, candidate))
    if delimiter != WHITESPACE and not (len(delimiter) == 1 and delimiter.isascii() and delimiter not in '"\n'):
        raise InputError(f"delimiter must be one character, 'tab' or 'whitespace', not {delimiter!r}.")
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=r"\s+" if delimiter == WHITESPACE else delimiter,
            header=None,
            # One spare column catches a row that is too long.
            names=range(max(map(len, _split(lines, delimiter)), default=0) + 1),
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        reason = str(error).rpartition("error: ")[2].strip().replace("EOF inside string", "An unclosed quote")
        raise InputError(f"{path} is not a regular table. {reason}.") from None
    return Grid(cells.set_axis(range(1, len(cells) + 1)).fillna(""), delimiter=delimiter, notes=notes)


def _decode(path: Path, content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
    }
    known = encoding or next((name for mark, name in marks.items() if content.startswith(mark)), None)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if known is None and max(even, odd) > len(content[:2000]) / 4:
        known = "utf-16-le" if odd > even else "utf-16-be"
    for name in [known] if known else ["utf-8", "cp1252"]:
        try:
            guess = "The file is not UTF-8, so it was read as Windows-1252; encoding= (--encoding) names another."
            return content.decode(name), [guess] if name == "cp1252" and not known else []
        except LookupError:
            raise InputError(f"Unknown encoding {name!r}. Try 'utf-8', 'cp1252' or 'utf-16'.") from None
        except UnicodeError:
            continue
    raise InputError(f"{path} is not text in {known or 'UTF-8 or Windows-1252'}. Name its encoding= (--encoding).")


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == WHITESPACE:
        return [re.findall(r'"[^"]*"|[^ \t]+', line) for line in lines]
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line.split(delimiter) for line in lines]


def _plausibility(lines: list[str], delimiter: str) -> float:
    """A good delimiter gives rows of one width, made of numbers."""
    rows = _split(lines, delimiter)[::-1] or [[""]]
    width, count = Counter(map(len, rows)).most_common(1)[0]
    cells = [cell.strip().strip('"') for row in rows for cell in row]
    numeric = sum(looks_numeric(cell) or not cell for cell in cells) / max(len(cells), 1)
    return numeric + (2 * count / len(rows) if width > 1 else 0.5)
