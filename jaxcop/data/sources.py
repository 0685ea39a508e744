"""Tables and files as grids of cells. A file's kind is told by its content, never by its name."""

import bz2
import lzma
import os
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcop.core.tables import as_pandas
from jaxcop.data import grid, sas, stata, text, typed, workbooks
from jaxcop.data.grid import Grid, check_limit
from jaxcop.errors import InputError

_R = rb"RD[XAB][23]\n|[XB]\n\0\0\0[\x02\x03]|A\n[23]\n\d+\n\d+\n"
_R_FILE = "an R data file. In R, load it and export the table: write.csv(data, 'data.csv', row.names = FALSE)"
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old Excel (.xls) or password-protected file. Save it as .xlsx or CSV",
    rb"%PDF": "a PDF, not a table",
    rb"\$FL[23]|.{40}ASCII SPSS PORT": "an SPSS file. In SPSS, export it with File > Save As, as CSV, Excel or Stata",
    rb"\*\*COMPRESSED\*\*": "a file of SAS's PROC CPORT. In SAS, export it with the XPORT engine, or as CSV",
    _R: _R_FILE,
}
_UNPACKERS: dict[bytes, Any] = {
    rb"\x1f\x8b": lambda: zlib.decompressobj(wbits=31),
    rb"BZh\d1AY&SY": bz2.BZ2Decompressor,
    rb"\xfd7zXZ": lzma.LZMADecompressor,
}
_STATA = rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"
_SAS_DATA_SET = rb"\0{12}\xc2\xea\x81\x60"
_SAS_TRANSPORT = rb"HEADER RECORD\*{7}LIB(RARY|V8)"


def load(source: Any, delimiter: str | None, encoding: str | None, sheet: str | int | None) -> Grid:
    if isinstance(source := as_pandas(source), pd.DataFrame | Mapping):
        return typed.from_frame(source)
    name, content = _content(source)
    _check_kind(name, content)
    if content.startswith((b"PAR1", b"ARROW1")):
        return typed.load(name, content)
    if content.startswith(b"PK\x03\x04"):
        return workbooks.load(name, content, sheet)
    if re.match(_STATA, content):
        return stata.load(name, content)
    if re.match(_SAS_DATA_SET, content):
        return sas.load_data_set(name, content, encoding)
    if re.match(_SAS_TRANSPORT, content):
        return sas.load_transport(name, content, encoding)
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
    if kind := next((kind for magic, kind in _REFUSED.items() if re.match(magic, content, re.DOTALL)), None):
        raise InputError(f"{name} is {kind}.")
    if unpacker := next((unpacker for magic, unpacker in _UNPACKERS.items() if re.match(magic, content)), None):
        start = b""
        with suppress(OSError, zlib.error, lzma.LZMAError):
            start = unpacker().decompress(content[:1_000_000], 64)
        raise InputError(f"{name} is {_R_FILE if re.match(_R, start) else 'compressed. Unpack it first'}.")
