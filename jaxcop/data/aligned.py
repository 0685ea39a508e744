"""Text whose columns are aligned with spaces, and whose values may hold spaces too."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcop.data.cells import looks_missing, looks_numeric


class _Strip(NamedTuple):
    """The characters between two places where every line has a space."""

    start: int
    end: int
    is_full: bool
    is_numeric: bool


def split(lines: Sequence[str], has_header: bool) -> list[list[str]] | None:
    """The cells of each line, cut where every line has a space. None unless that gives one full table."""
    if any("\t" in line or '"' in line for line in lines) or not any("  " in line.rstrip() for line in lines):
        return None
    strips = _strips(lines, has_header)
    starts = [0]
    # R and pandas print the rows' names without a heading.
    row_names = {line[: strips[0].end].strip() for line in lines[1:]} - {""}
    if has_header and not strips[0].is_full and len(row_names) == len(lines) - 1:
        strips[0] = strips[0]._replace(is_full=True, is_numeric=True)
    last_full = strips[0] if strips[0].is_full else None
    for before, strip in itertools.pairwise(strips):
        if strip.start - before.end > 1:
            starts.append(strip.start)
            last_full = None
        elif strip.is_full and last_full is not None:
            # What lies between two columns holds further words of the one that is text.
            if last_full is not before and not (last_full.is_numeric or strip.is_numeric):
                return None
            starts.append(last_full.end if last_full.is_numeric else strip.start)
        last_full = strip if strip.is_full else last_full
    rows = [[line[a:b].strip() for a, b in itertools.pairwise([*starts, strips[-1].end])] for line in lines]
    body = rows[has_header:]
    if not all(rows[0][1:]) or not all(map(all, body)):
        return None
    # Numbers that share a cell show that the lines are not aligned after all.
    is_run = (" " in cell and all(map(looks_numeric, cell.split())) for row in body for cell in row)
    return None if any(is_run) else rows


def _strips(lines: Sequence[str], has_header: bool) -> list[_Strip]:
    is_used = np.zeros(max(map(len, lines)), bool)
    for line in lines:
        for word in re.finditer("[^ ]+", line):
            is_used[word.start() : word.end()] = True
    strips = []
    for start, end in np.flatnonzero(np.diff(is_used, prepend=False, append=False)).reshape(-1, 2).tolist():
        cells = [line[start:end].strip() for line in lines]
        is_numeric = all(looks_numeric(cell) or looks_missing(cell) for cell in cells[has_header:])
        strips.append(_Strip(start, end, all(cells), is_numeric))
    return strips
