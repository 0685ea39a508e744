"""Tables whose columns have names and types already: DataFrames, mappings, and Parquet and Arrow files."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcop.core.tables import as_series, from_arrow
from jaxcop.data import grid
from jaxcop.data.floats import widened
from jaxcop.data.grid import Grid, check_limit
from jaxcop.errors import InputError


def from_frame(table: pd.DataFrame | Mapping[object, object]) -> Grid:
    try:
        frame = pd.DataFrame({k: _exact(x) for k, x in table.items()} if isinstance(table, Mapping) else table)
    except ValueError as error:
        raise InputError(f"These columns do not make a table: {error}.") from None
    check_limit("The table", len(frame), grid.MAX_ROWS, "rows")
    frame = frame.copy(deep=False)
    # A named index can be asked for too. It comes last, so that the columns keep the numbers that they show.
    blanks = ("",) * (frame.columns.nlevels - 1)
    for name in dict.fromkeys(frame.index.names):
        if name is not None and name not in frame.columns:
            frame[(name, *blanks) if blanks else name] = frame.index.get_level_values(name)
    frame = frame.set_axis(range(1, len(frame) + 1))
    for k, (_, cells) in enumerate(list(frame.items())):
        stored = getattr(cells.dtype, "numpy_dtype", cells.dtype)
        if stored.kind == "f" and stored.itemsize < 8:
            frame.isetitem(k, widened(cells.to_numpy(stored, na_value=np.nan)))
        elif (plain := as_series(cells)) is not cells:
            frame.isetitem(k, plain.array)
    return Grid(frame, is_labelled=True)


def load(name: object, content: bytes) -> Grid:
    """A Parquet or an Arrow file."""
    import pyarrow.parquet as pq

    try:
        if content.startswith(b"ARROW1"):
            return from_frame(from_arrow(pa.ipc.open_file(content).read_all()))
        file = pq.ParquetFile(pa.BufferReader(content))
        check_limit(name, file.metadata.num_rows, grid.MAX_ROWS, "rows")
        unpacked = sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups))
        check_limit(name, unpacked, grid.MAX_BYTES, "bytes when unpacked")
        return from_frame(from_arrow(file.read()))
    except pa.ArrowNotImplementedError as error:
        raise InputError(f"{name} has a type of column that cannot be read ({error}). Leave that column out.") from None
    except (pa.ArrowException, OSError):
        raise InputError(f"{name} is a damaged {'Parquet' if content.startswith(b'PAR1') else 'Arrow'} file.") from None


def _exact(column: object) -> object:
    """A mapping's column, in a form that pandas will not round: it makes floats of integers beside a None."""
    if isinstance(column, list | tuple) and any(isinstance(x, int) and abs(x) >= 2**53 for x in column):
        return np.array(column, object)
    series = as_series(column)
    return column if series is column else series.array
