"""Tables as text. Names and labels from a user's file stay text in every format."""

import json
import math
import re
from collections.abc import Callable, Hashable

import pandas as pd

from jaxcop import display
from jaxcop.errors import check_choice

_LATEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
    "\r": " ",
}


def table(frame: pd.DataFrame, format: str = "table") -> str:
    """A table as `"table"` for a terminal, `"csv"`, `"json"`, `"markdown"`, `"latex"` or `"html"`.

    CSV and JSON keep every digit. LaTeX needs the booktabs package.
    """
    check_choice("format", format, FORMATS)
    return FORMATS[format](frame).rstrip("\n") + "\n"


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    return frame if frame.index.name is None else frame.reset_index(allow_duplicates=True)


def _csv(frame: pd.DataFrame) -> str:
    def inert(cell: object) -> object:
        # A spreadsheet would run text that starts like this as a formula.
        is_risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if is_risky else cell

    safe = _flat(frame).apply(lambda x: x if x.dtype.kind in "biuf" else x.map(inert)).rename(columns=inert)
    return delimited(safe, ",")


def delimited(frame: pd.DataFrame, separator: str) -> str:
    """The columns as lines that end in a line feed. A cell that holds any kind of line break is quoted."""
    # Python quotes a carriage return only if lines end in one. Every other part lies outside the quotes.
    parts = frame.to_csv(sep=separator, index=False, lineterminator="\r\n").split('"')
    return '"'.join(part if k % 2 else part.replace("\r\n", "\n") for k, part in enumerate(parts))


def _records(frame: pd.DataFrame) -> list[dict[Hashable, object]]:
    """The rows as strict JSON takes them: null for a missing value, and text for an infinite one."""

    def plain(cell: object) -> object:
        return None if pd.isna(cell) else str(cell) if isinstance(cell, float) and math.isinf(cell) else cell

    return [{name: plain(cell) for name, cell in row.items()} for row in _flat(frame).to_dict("records")]


def _cells(frame: pd.DataFrame, escape: Callable[[str], str]) -> tuple[list[list[str]], list[bool]]:
    """The header and the rows as escaped text, and which columns are numbers."""
    flat = _flat(frame)
    rows = [list(flat.columns), *display.formatted(flat).to_numpy().tolist()]
    return [[escape(str(cell)) for cell in row] for row in rows], [t.kind in "iuf" for t in flat.dtypes]


def _markdown(frame: pd.DataFrame) -> str:
    # An underscore inside a word is plain text already.
    special = re.compile(r"[\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_])")
    rows, is_number = _cells(frame, lambda cell: special.sub(r"\\\g<0>", " ".join(cell.split())))
    rows.insert(1, ["---:" if number else "---" for number in is_number])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _latex(frame: pd.DataFrame) -> str:
    rows, is_number = _cells(frame, lambda cell: "".join(_LATEX.get(c, c) for c in cell))
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    opening = rf"\begin{{tabular}}{{{''.join('r' if number else 'l' for number in is_number)}}}"
    return "\n".join([opening, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"])


def _html(frame: pd.DataFrame) -> str:
    import html

    (header, *body), is_number = _cells(frame, html.escape)

    def row(cells: list[str], tag: str) -> str:
        kinds = (' class="number"' if number else "" for number in is_number)
        return f"<tr>{''.join(f'<{tag}{kind}>{x}</{tag}>' for x, kind in zip(cells, kinds, strict=True))}</tr>"

    return "\n".join(
        ["<table><thead>", row(header, "th"), "</thead><tbody>", *(row(r, "td") for r in body), "</tbody></table>"]
    )


FORMATS: dict[str, Callable[[pd.DataFrame], str]] = {
    "table": display.text,
    "csv": _csv,
    "json": lambda frame: json.dumps(_records(frame), indent=1),
    "markdown": _markdown,
    "latex": _latex,
    "html": _html,
}
