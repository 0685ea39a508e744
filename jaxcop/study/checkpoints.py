"""The `out` folder of a study.

It holds `study.json`, which says what study it is, a checkpoint for each finished batch under
`blocks/`, and the saved `result/` of the last call that finished.
"""

import base64
import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxcop.core import snapshots
from jaxcop.errors import InputError
from jaxcop.saving import folders
from jaxcop.saving.folders import STUDY_IDENTITY
from jaxcop.study import released
from jaxcop.study.batch import Columns
from jaxcop.study.cell import Cell
from jaxcop.study.design import Design

_CHECKPOINTS, _LOCK = "blocks", ".lock"
#: How a folder knows the user's code. One without this entry is known by the digests of `released`.
_BY_BEHAVIOUR = "behaviour"
_CHECKSUM = b"jaxcop:sha256"


class Checkpoints:
    """A study's folder. `opened` makes one that this process alone may write."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._saved = folders.read_manifest(folder / STUDY_IDENTITY) if (folder / STUDY_IDENTITY).exists() else None
        self._is_released = self._saved is not None and self._saved.get("known_by") != _BY_BEHAVIOUR
        self._paths = defaultdict(list)
        for path in sorted((folder / _CHECKPOINTS).glob("*.parquet")):
            self._paths[path.name.partition("-")[0]].append(path)

    def as_begun(self, cell: Cell) -> Cell:
        """The cell in the precision of its checkpoints, which an earlier release may have chosen otherwise."""
        if cell.precision == "float64":
            return cell
        wider = replace(cell, precision="float64")
        return wider if self._paths[self._name_of(wider)] else cell

    def identity_with(self, design: Design) -> dict[str, Any]:
        """What the folder's study is, with this design's labels and code added. Another study is refused."""
        described = (
            (released.identity(design), released.labelled(design))
            if self._is_released
            else (design.identity(), design.labelled())
        )
        identity, labels = json.loads(json.dumps(described))
        cells = [self.as_begun(cell) for cell in design.cells]
        if (saved := self._saved) is None:
            others = [name for name in folders.contents(self.folder) if name != _LOCK and not name.endswith(".tmp")]
            if others:
                raise InputError(f"{self.folder} holds other files, such as {min(others)}. Give out a new folder.")
            saved = {"identity": identity, "labels": labels, "known_by": _BY_BEHAVIOUR}
        differences = list(_differences(saved["identity"], identity, []))
        for kind, meanings in labels.items():
            for label in meanings.keys() & saved["labels"][kind].keys():
                differences += _differences(saved["labels"][kind][label], meanings[label], [kind, label])
        code = saved.get("code", {})
        if differences := differences or list(self._changes_of_code(code, cells)):
            shown = "; ".join(list(dict.fromkeys(differences))[:3])
            raise InputError(f"{self.folder} holds a different study: {shown}. Give out another folder.")
        return {
            "identity": identity,
            "labels": {kind: saved["labels"][kind] | labels[kind] for kind in labels},
            "known_by": saved.get("known_by", "source"),
            "code": code | {cell.digest: cell.evidence for cell in cells if cell.evidence},
        }

    def _changes_of_code(self, saved: Mapping[str, Any], cells: list[Cell]) -> Iterator[str]:
        """Only finished batches count, so a function that stopped the study at once may be mended."""
        for cell in cells:
            if cell.digest in saved and self._paths[self._name_of(cell)]:
                changed = snapshots.difference(saved[cell.digest], cell.evidence, is_strict=True)
                if changed is not None:
                    yield f"{changed[0].lower()}{changed[1:]} has changed, or a value that it reads has"

    def _name_of(self, cell: Cell) -> str:
        return released.digest(cell) if self._is_released else cell.digest

    def read(self, cell: Cell) -> Iterator[Columns]:
        """A cell's finished batches. A damaged file is passed over, and so computed again."""
        for path in self._paths[self._name_of(cell)]:
            try:
                columns = _read_checked(path)
            except (OSError, ValueError, KeyError, pa.ArrowException):
                continue
            yield released.without_lost_rows(cell, columns) if self._is_released else columns

    def write(self, cell: Cell, columns: Columns) -> None:
        first, last = columns["replicate"][[0, -1]]
        table = pa.table({name: list(x) if x.ndim == 2 else x for name, x in columns.items()})
        table = table.replace_schema_metadata({_CHECKSUM: _checksum(_as_columns(table))})
        path = self.folder / _CHECKPOINTS / f"{self._name_of(cell)}-{first:09d}-{last:09d}.parquet"
        folders.write_atomically(path, lambda draft: pq.write_table(table, draft, write_page_checksum=True))


@contextmanager
def opened(path: folders.PathLike, design: Design) -> Iterator[Checkpoints]:
    """Lock a folder for this study. One that holds anything else is refused, and left untouched."""
    folder = Path(path)
    if folder.is_file():
        raise InputError(f"out must be a folder, but {folder} is a file.")
    Checkpoints(folder).identity_with(design)
    folders.check_destination(folder / folders.STUDY_RESULT, "study")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"{folder} is in use: another process is running a study there.") from None
    try:
        # Another process may have begun a study here since the first look.
        store = Checkpoints(folder)
        folders.write_manifest(folder / STUDY_IDENTITY, "study_checkpoints", store.identity_with(design))
        (folder / _CHECKPOINTS).mkdir(exist_ok=True)
        for draft in (folder / _CHECKPOINTS).glob(".*.tmp"):
            draft.unlink()
        yield store
    finally:
        lock.release()


def _differences(saved: object, asked: object, path: list[str]) -> Iterator[str]:
    if isinstance(saved, Mapping) and isinstance(asked, Mapping):
        for key in dict.fromkeys([*saved, *asked]):
            is_wrapper = key in ("arguments", "settings", "simulation")
            yield from _differences(saved.get(key), asked.get(key), path if is_wrapper else [*path, key])
    elif saved != asked and path == ["criteria"]:
        yield f"it was run with criteria={saved!r}, not criteria={asked!r}"
    elif saved != asked:
        if isinstance(saved, str) and isinstance(asked, str) and "code=" in saved and "code=" in asked:
            # Of a user's sampler, only the settings and values that differ.
            old, new = (text.partition("(")[2][:-1].split(", ") for text in (saved, asked))
            if old != new:
                saved, asked = (", ".join(x for x in a if x not in b) or "nothing" for a, b in ((old, new), (new, old)))
        yield f"its {' '.join(path)} is {saved!s:.200}, not {asked!s:.200}"


def _read_checked(path: Path) -> Columns:
    """A checkpoint's columns. It is a `ValueError` if they are not as they were written."""
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        columns, notes = _as_columns(file.read()), file.metadata.metadata or {}
    if _CHECKSUM in notes:
        is_whole = notes[_CHECKSUM] == _checksum(columns)
    else:
        # The first releases kept only Parquet's checksums, which leave out the footer. Arrow has a copy of its names.
        names = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(notes[b"ARROW:schema"]))).names
        first, last = map(int, path.stem.split("-")[1:])
        is_whole = list(columns) == names and np.array_equal(columns["replicate"], np.arange(first, last + 1))
    if not is_whole:
        raise ValueError(f"{path} is damaged.")
    return columns


def _checksum(columns: Columns) -> bytes:
    digest = hashlib.sha256()
    for name, x in columns.items():
        digest.update(json.dumps([name, x.dtype.str, x.shape]).encode())
        digest.update(json.dumps(x.tolist(), default=repr).encode() if x.dtype == object else x.tobytes())
    return digest.hexdigest().encode()


def _as_columns(table: pa.Table) -> Columns:
    return {name: _from_arrow(table[name].combine_chunks()) for name in table.column_names}


def _from_arrow(column: pa.Array) -> np.ndarray:
    if pa.types.is_list(column.type):
        return column.flatten().to_numpy(zero_copy_only=False).reshape(len(column), -1)
    return column.to_numpy(zero_copy_only=False)
