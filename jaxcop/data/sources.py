"""Tables and files as grids of cells. A file's kind is told by its content, never by its name."""

import bz2
import io
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcop.data import grid, text, workbooks
from jaxcop.data.foreign import as_pandas
from jaxcop.data.grid import Grid, check_limit
from jaxcop.errors import InputError

_R = rb"RD[XAB][23]\n|[XB]\n\0\0\0[\x02\x03]|A\n[23]\n\d+\n\d+\n"
_R_FILE = "an R data file. In R, load it and export the table: write.csv(data, 'data.csv', row.names = FALSE)"
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old Excel (.xls) or password-protected file. Save it as .xlsx or CSV",
    rb"%PDF": "a PDF, not a table",
    rb"\$FL[23]|.{40}ASCII SPSS PORT": "an SPSS file. In SPSS, export it with File > Save As, as CSV, Excel or Stata",
    rb"HEADER RECORD\*{7}LIBV8": "a SAS transport file of version 8. Export it as version 5, or as CSV",
    _R: _R_FILE,
}
_UNPACKERS: dict[bytes, Any] = {
    rb"\x1f\x8b": lambda: zlib.decompressobj(wbits=31),
    rb"BZh\d1AY&SY": bz2.BZ2Decompressor,
    rb"\xfd7zXZ": lzma.LZMADecompressor,
}
_STATA = rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"
_SAS = {"sas7bdat": rb"\0{12}\xc2\xea\x81\x60", "xport": rb"HEADER RECORD\*{7}LIBRARY"}


def load(source: Any, delimiter: str | None, encoding: str | None, sheet: str | int | None) -> Grid:
    if isinstance(source := as_pandas(source), pd.DataFrame | Mapping):
        return _from_frame(source)
    name, content = _content(source)
    _check_kind(name, content)
    if content.startswith((b"PAR1", b"ARROW1")):
        return _from_arrow(name, content)
    if content.startswith(b"PK\x03\x04"):
        return workbooks.load(name, content, sheet)
    if re.match(_STATA, content):
        return _from_stata(name, content)
    for kind in [kind for kind, magic in _SAS.items() if re.match(magic, content)]:
        return _from_sas(name, content, kind, encoding)
    return text.load(name, content, delimiter, encoding)


def _content(source: Any) -> tuple[object, bytes]:
    if hasattr(source, "read"):
        content = source.read(grid.MAX_BYTES + 1)
        check_limit("The input", len(content), grid.MAX_BYTES, "bytes")
        return "The input", content.encode() if isinstance(content, str) else content
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The source must be a path, an open file or a DataFrame, not a {type(source).__name__}.")
    path = Path(source)
    try:
        check_limit(path, path.stat().st_size, grid.MAX_BYTES, "bytes")
        return path, path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}.") from None


def _check_kind(name: object, content: bytes) -> None:
    for kind in [kind for magic, kind in _REFUSED.items() if re.match(magic, content, re.DOTALL)]:
        raise InputError(f"{name} is {kind}.")
    for unpacker in [unpacker for magic, unpacker in _UNPACKERS.items() if re.match(magic, content)]:
        start = b""
        with suppress(OSError, zlib.error, lzma.LZMAError):
            start = unpacker().decompress(content[:1_000_000], 64)
        raise InputError(f"{name} is {_R_FILE if re.match(_R, start) else 'compressed. Unpack it first'}.")


def _from_frame(table: Any) -> Grid:
    try:
        frame = pd.DataFrame(table)
    except ValueError as error:
        raise InputError(f"These columns do not make a table: {error}.") from None
    check_limit("The table", len(frame), grid.MAX_ROWS, "rows")
    # A named index can be asked for too. It comes last, so that the columns keep the numbers that they show.
    if named := [name for name in dict.fromkeys(frame.index.names) if name is not None and name not in frame.columns]:
        frame = frame.copy()
        blanks = ("",) * (frame.columns.nlevels - 1)
        for name in named:
            frame[(name, *blanks) if blanks else name] = frame.index.get_level_values(name)
    return Grid(frame.set_axis(range(1, len(frame) + 1)), is_labelled=True)


def _from_arrow(name: object, content: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        if content.startswith(b"ARROW1"):
            return _from_frame(pa.ipc.open_file(content).read_pandas())
        file = pq.ParquetFile(pa.BufferReader(content))
        check_limit(name, file.metadata.num_rows, grid.MAX_ROWS, "rows")
        unpacked = sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups))
        check_limit(name, unpacked, grid.MAX_BYTES, "bytes when unpacked")
        return _from_frame(file.read().to_pandas())
    except (pa.ArrowException, OSError):
        raise InputError(f"{name} is a damaged {'Parquet' if content.startswith(b'PAR1') else 'Arrow'} file.") from None


def _from_stata(name: object, content: bytes) -> Grid:
    """A column whose values all have labels is categorical, and keeps its codes for use as times or flags."""
    codes = _by_pandas(name, "Stata", pd.read_stata, content, convert_categoricals=False)
    found = _from_frame(codes)
    with suppress(InputError):  # Labels that repeat cannot be categories.
        labelled = _from_frame(_by_pandas(name, "Stata", pd.read_stata, content)).cells
        for k, (column, cells) in enumerate(labelled.items()):
            if not isinstance(cells.dtype, pd.CategoricalDtype):
                continue
            words = [x for x in cells.cat.categories if isinstance(x, str)]
            if len(words) == len(cells.cat.categories):
                found.numbers[k], found.cells[column] = found.cells[column].astype(float), cells
            elif words:
                found.doubts.append(
                    f"Only some values of {column!r} have labels, such as {words[0]!r}; all were read as numbers."
                )
    return found


def _from_sas(name: object, content: bytes, kind: str, encoding: str | None) -> Grid:
    usual = "infer" if kind == "sas7bdat" else "latin-1"
    frame = _by_pandas(name, "SAS", pd.read_sas, content, format=kind, encoding=encoding or usual)
    for column in frame.select_dtypes(float):
        # pandas reads a transport file's 0 as 16**-65.
        frame[column] = frame[column].mask(frame[column].abs() == 16.0**-65, 0.0)
    found = _from_frame(frame)
    found.options = ("encoding",)
    return found


def _by_pandas(name: object, kind: str, read: Any, content: bytes, **options: Any) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read(io.BytesIO(content), **options)
    except Exception as error:  # These readers raise whatever a damaged byte leads them into.
        raise InputError(f"{name} is a {kind} file that cannot be read ({error!s:.100}). Export it as CSV.") from None
