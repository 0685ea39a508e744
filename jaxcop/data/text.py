"""Delimited text: its encoding and its delimiter."""

import codecs
import csv
import io
import re
from collections import Counter

import pandas as pd

from jaxcop.data import grid
from jaxcop.data.cells import TEXT, looks_numeric
from jaxcop.data.grid import WHITESPACE, Grid, check_limit
from jaxcop.errors import InputError

_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
_SAMPLE_LINES = 500
_OPTIONS = ("header", "delimiter", "encoding")


def load(path: object, content: bytes, delimiter: str | None, encoding: str | None) -> Grid:
    text, notes = _decode(path, content, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError(f"{path} holds NUL bytes, so it is not text, nor a kind of table that jaxcop reads.")
    check_limit(path, text.count("\n") - _SAMPLE_LINES, grid.MAX_ROWS, "rows")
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
    cells = cells.set_axis(range(1, len(cells) + 1)).fillna("")
    spaced = text.split("\n") if delimiter == WHITESPACE else []
    doubts = _swallowed_rows(cells, delimiter) if len(cells) < text.rstrip("\n").count("\n") + 1 else []
    return Grid(cells, delimiter=delimiter, lines=spaced, options=_OPTIONS, notes=notes, doubts=doubts)


def _swallowed_rows(cells: pd.DataFrame, delimiter: str) -> list[str]:
    """Two stray quotes, such as ditto marks, make one cell of all that lies between them."""
    gaps = max(int((cells != "").any().sum()) - 1, 1)
    for (row, _), cell in pd.Series(cells.stack()).items():
        if "\n" in cell and len(_split([cell.replace("\n", " ")], delimiter)[0]) > gaps:
            return [f"A quoted cell in row {row} seems to hold further rows, which were not read. Is a quote astray?"]
    return []


def _decode(path: object, content: bytes, encoding: str | None) -> tuple[str, list[str]]:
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
