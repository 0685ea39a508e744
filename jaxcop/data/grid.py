"""What every kind of file is first read into."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import pandas as pd

from jaxcop.errors import InputError

MAX_ROWS = 10_000_000
MAX_BYTES = 2_000_000_000
WHITESPACE = "whitespace"


@dataclass
class Grid:
    """Cells, indexed by their row in the source, counted from 1.

    Attributes:
        is_labelled: Whether the columns are already named, so that there is no header to find.
        numbers: For cells that show as text but that the file holds as numbers, those numbers, and elsewhere
            NaN: a workbook's number cells, and the codes behind Stata's value labels. Columns go by position.
        dates: The positions of the columns whose numbers are dates.
        lines: The lines of a file whose values are separated by spaces.
        options: The reading options that have a meaning for this kind of file.
        doubts: Notes that deserve a warning.
    """

    cells: pd.DataFrame
    is_labelled: bool = False
    delimiter: str | None = None
    numbers: dict[int, pd.Series] = field(default_factory=dict)
    dates: frozenset[int] = frozenset()
    lines: list[str] = field(default_factory=list)
    options: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def columns_named(self, given: object) -> list[Hashable]:
        """The columns that an argument stands for. With two levels of names, a top one stands for all below it."""
        columns = self.cells.columns
        if (
            columns.nlevels > 1
            and isinstance(given, str | tuple)
            and (given in columns.tolist() or given in columns.levels[0])
        ):
            return [given] if isinstance(given, tuple) else [name for name in columns if name[0] == given]
        return list(given) if isinstance(given, list | tuple) else [given]


def check_limit(name: object, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(f"{name} has {size:,} {unit}, and the limit is {limit:,}. Use a part of it.")


def unreadable(name: object, kind: str, error: Exception) -> InputError:
    return InputError(f"{name} is a {kind} file that cannot be read ({error!s:.100}). Export it as CSV.")
