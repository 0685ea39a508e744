"""SAS's data sets (.sas7bdat) and transport files (.xpt).

They are read by ReadStat, as pandas' reader keeps deleted rows and can lose the last rows of a transport file.
"""

import io
import re
from collections.abc import Mapping
from contextlib import suppress

import pandas as pd

from jaxcop.data import typed
from jaxcop.data.grid import Grid, unreadable
from jaxcop.errors import InputError

#: Gives each byte a character of its own, so that Python can decode the text afterwards, by its names for encodings.
_BYTES = "ISO-8859-1"
_RECORD = 80
_MEMBER = rb"HEADER RECORD\*{7}MEMB(ER|V8) +HEADER RECORD!{7}"
_ORIGIN = pd.Timestamp("1960-01-01").as_unit("s")
# SAS holds a date as days, and a moment as seconds, since 1960. Only the column's format tells them from numbers.
_MOMENT_FORMATS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)|NLDATM\w*|EURDFDT"
)
_DATE_FORMATS = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JUL(IAN|DAY)|(WEEK|WORD)DAT[EX]|WEEK(DAY|[UVW])"
    r"|YYWEEK[UVW]|DAY|MONTH|YEAR|QTRR?|(MON|DOW)NAME|(E|B|IS)8601DA|NLDATE\w*|EURDF\w+|MINGUO|NENGO|H(EB)?DATE"
)


def load_data_set(name: object, content: bytes, encoding: str | None) -> Grid:
    frame, formats = _read(name, content, encoding, is_transport=False)
    for column, unit in _date_units(frame, formats).items():
        # A number beyond any calendar is left as it is.
        with suppress(OverflowError, ValueError):
            seconds = (frame[column] * (86400 if unit == "day" else 1)).round()
            frame[column] = _ORIGIN + seconds.to_numpy().astype("m8[s]")
    found = typed.from_frame(frame)
    found.options = ("encoding",)
    return found


def load_transport(name: object, content: bytes, encoding: str | None) -> Grid:
    if (count := sum(match.start() % _RECORD == 0 for match in re.finditer(_MEMBER, content))) > 1:
        raise InputError(f"{name} is a SAS transport file of {count} data sets. Export the one that you need alone.")
    frame, formats = _read(name, content, encoding, is_transport=True)
    found = typed.from_frame(frame)
    found.options = ("encoding",)
    found.dates = frozenset(map(frame.columns.get_loc, _date_units(frame, formats)))
    if len(content) % _RECORD:
        found.doubts.append(f"{name} ends within a record of {_RECORD} bytes, so its last rows may have been cut off.")
    return found


def _read(
    name: object, content: bytes, encoding: str | None, is_transport: bool
) -> tuple[pd.DataFrame, Mapping[str, str | None]]:
    """The table, with its dates as numbers, and each column's format."""
    import pyreadstat

    read = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
    # A data set names its own encoding. A transport file does not.
    is_raw = is_transport or encoding is not None
    try:
        frame, about = read(io.BytesIO(content), encoding=_BYTES if is_raw else None, disable_datetime_conversion=True)
    except Exception as error:  # The reader raises whatever a damaged byte leads it into.
        raise unreadable(name, "SAS", error) from None
    formats = [about.original_variable_types.get(column) for column in frame.columns]
    try:
        frame = _decoded(frame, encoding or "utf-8") if is_raw else frame
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError:
        if encoding is not None:
            raise InputError(f"{name} is not text in {encoding}. Name its encoding= (--encoding).") from None
    return frame, dict(zip(frame.columns, formats, strict=True))


def _decoded(frame: pd.DataFrame, encoding: str) -> pd.DataFrame:
    def decode(text: str) -> str:
        return text.encode(_BYTES).decode(encoding)

    texts = {
        column: cells.map({text: decode(text) for text in cells.dropna().unique()})
        for column, cells in frame.items()
        if cells.dtype.kind == "O"
    }
    return pd.DataFrame({decode(column): texts.get(column, cells) for column, cells in frame.items()})


def _date_units(frame: pd.DataFrame, formats: Mapping[str, str | None]) -> dict[str, str]:
    """For each column of dates, whether it counts by the "day" or by the "second"."""
    return {
        column: unit
        for unit, pattern in (("day", _DATE_FORMATS), ("second", _MOMENT_FORMATS))
        for column, shown in formats.items()
        if frame[column].dtype.kind == "f" and re.fullmatch(rf"({pattern})[0-9.]*", shown or "", re.IGNORECASE)
    }
