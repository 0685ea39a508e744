"""The files that commands write. Each is of the kind that its extension says, or is refused before the work."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import jaxcop as jc
from jaxcop.cli import console
from jaxcop.cli.translate import Options, pick
from jaxcop.errors import InputError
from jaxcop.fitting.base import Fit
from jaxcop.report import formats
from jaxcop.saving import folders

_TEXT = {".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex", ".html": "html", ".htm": "html"}
_OTHER: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    ".tsv": lambda table, path: path.write_text(formats.delimited(table, "\t"), encoding="utf-8", newline=""),
    ".parquet": lambda table, path: table.to_parquet(path, index=False),
    ".feather": lambda table, path: table.to_feather(path),
    ".xlsx": lambda table, path: _write_workbook(table, path),
}
_UNWRITTEN = (
    ".xls .ods .dta .sav .rds .rda .rdata .sas7bdat .xpt .h5 .nc .pkl .npz .pdf .docx .png .svg .gz .zip .bz2 .xz"
)
_KNOWN = {*_TEXT, *_OTHER, *_UNWRITTEN.split()}


def table_writer(path: str, kind: str | None) -> Callable[[pd.DataFrame], None]:
    """What writes a table there. `kind` is the `--format`, which is for text; an unknown extension gives CSV."""
    suffix = _suffix(path)
    if suffix in _UNWRITTEN.split():
        raise InputError(f"Cannot write a {suffix} file. Use one of {', '.join([*_TEXT, *_OTHER])}.")
    if kind is not None and suffix in _KNOWN and kind != _TEXT.get(suffix):
        raise InputError(f"--format {kind} does not suit the name {path}. Leave it out, or use another extension.")
    check_file(path)

    def write(table: pd.DataFrame, draft: Path) -> object:
        if suffix in _OTHER:
            return _OTHER[suffix](table, draft)
        text = jc.report.table(table, kind or _TEXT.get(suffix, "csv"))
        # Windows would otherwise rewrite a line break within a cell.
        return draft.write_text(text, encoding="utf-8", newline="")

    return lambda table: folders.write_atomically(Path(path), lambda draft: write(table, draft))


def write_report(result: "Fit | jc.study.StudyResult", path: str, **settings: Any) -> None:
    jc.report.write(result, path, **settings)
    console.note(f"Wrote {path}.")


def write_figures(fit: Fit, options: Options, start: float | None = None) -> None:
    """Those of `--plot` and `--forest`."""
    if "plot" in options:
        jc.plots.survival(fit, start=start, **pick(options, "level by")).savefig(options["plot"], dpi=200)
        console.note(f"Wrote {options['plot']}.")
    if "forest" in options:
        jc.plots.effects(fit, **pick(options, "level")).savefig(options["forest"], dpi=200)
        console.note(f"Wrote {options['forest']}.")


def check_report(path: str) -> None:
    if _suffix(path) in _KNOWN - {".html", ".htm"}:
        raise InputError(f"A report is a web page, so name it with .html, not {path}.")
    check_file(path)


def check_plot(path: str) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    kinds = FigureCanvasBase.get_supported_filetypes()
    if _suffix(path) and _suffix(path)[1:] not in kinds:
        raise InputError(f"Cannot draw a {_suffix(path)} file. Use one of {', '.join(kinds)}.")
    check_file(path)


def check_folder(path: str) -> None:
    if _suffix(path) in _KNOWN and not Path(path).is_dir():
        raise InputError(f"--out names a folder, not a file such as {path}. For a table, use --format csv > FILE.")


def check_file(path: str) -> None:
    parent = next(folder for folder in Path(path).absolute().parents if folder.exists())
    if Path(path).is_dir() or not parent.is_dir():
        raise InputError(f"Cannot write the file {path}: it is a folder, or lies under a file.")
    Path(path).parent.mkdir(parents=True, exist_ok=True)


def _suffix(path: str) -> str:
    return Path(path).suffix.lower()


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as writer:
        table.to_excel(writer, index=False)
        for cell in [cell for row in writer.book.active.iter_rows() for cell in row if cell.data_type == "f"]:
            cell.data_type = "s"  # A label that begins with = stays text.
