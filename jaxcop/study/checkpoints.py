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

from jaxcop.errors import InputError
from jaxcop.saving import folders
from jaxcop.saving.folders import STUDY_IDENTITY
from jaxcop.study.batch import Columns
from jaxcop.study.cell import Cell
from jaxcop.study.design import Design

_CHECKPOINTS, _LOCK = "blocks", ".lock"
_CHECKSUM = b"jaxcop:sha256"


class Checkpoints:
    """A folder that this process alone is writing. `opened` makes one."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._paths = defaultdict(list)
        for path in sorted((folder / _CHECKPOINTS).glob("*.parquet")):
            self._paths[path.name.partition("-")[0]].append(path)

    def as_begun(self, cell: Cell) -> Cell:
        """The cell in the precision of its checkpoints, which an earlier release may have chosen otherwise."""
        wider = replace(cell, precision="float64")
        return wider if self._paths[wider.digest] else cell

    def read(self, digest: str) -> Iterator[Columns]:
        """A cell's finished batches. A damaged file is passed over, and so computed again."""
        for path in self._paths[digest]:
            try:
                columns = _read_checked(path)
            except (OSError, ValueError, KeyError, pa.ArrowException):
                continue
            yield columns

    def write(self, digest: str, columns: Columns) -> None:
        first, last = columns["replicate"][[0, -1]]
        table = pa.table({name: list(x) if x.ndim == 2 else x for name, x in columns.items()})
        table = table.replace_schema_metadata({_CHECKSUM: _checksum(_as_columns(table))})
        path = self.folder / _CHECKPOINTS / f"{digest}-{first:09d}-{last:09d}.parquet"
        folders.write_atomically(path, lambda draft: pq.write_table(table, draft, write_page_checksum=True))


@contextmanager
def opened(path: folders.PathLike, design: Design) -> Iterator[Checkpoints]:
    """Lock a folder for this study. One that holds anything else is refused, and left untouched."""
    folder = Path(path)
    _merged_identity(folder, design)
    folders.check_destination(folder / folders.STUDY_RESULT, "study")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"{folder} is in use: another process is running a study there.") from None
    try:
        # Another process may have begun a study here since the first look.
        folders.write_manifest(folder / STUDY_IDENTITY, "study_checkpoints", _merged_identity(folder, design))
        (folder / _CHECKPOINTS).mkdir(exist_ok=True)
        for draft in (folder / _CHECKPOINTS).glob(".*.tmp"):
            draft.unlink()
        yield Checkpoints(folder)
    finally:
        lock.release()


def _merged_identity(folder: Path, design: Design) -> dict[str, Any]:
    """What the folder's study is, with this design's labels added."""
    identity, labels = json.loads(json.dumps([design.identity(), design.labelled()]))
    if folder.is_file():
        raise InputError(f"out must be a folder, but {folder} is a file.")
    if not (folder / STUDY_IDENTITY).exists():
        others = [name for name in folders.contents(folder) if name != _LOCK and not name.endswith(".tmp")]
        if others:
            raise InputError(f"{folder} holds other files, such as {min(others)}. Give out a new folder.")
        return {"identity": identity, "labels": labels}

    saved = folders.read_manifest(folder / STUDY_IDENTITY)
    differences = list(_differences(saved["identity"], identity, []))
    for kind, meanings in labels.items():
        for label in meanings.keys() & saved["labels"][kind].keys():
            differences += _differences(saved["labels"][kind][label], meanings[label], [kind, label])
    if differences:
        raise InputError(f"{folder} holds a different study: {'; '.join(differences[:3])}. Give out another folder.")
    return {"identity": identity, "labels": {kind: saved["labels"][kind] | labels[kind] for kind in labels}}


def _differences(saved: Any, asked: Any, path: list[str]) -> Iterator[str]:
    if isinstance(saved, Mapping) and isinstance(asked, Mapping):
        for key in dict.fromkeys([*saved, *asked]):
            is_wrapper = key in ("arguments", "settings", "simulation")
            yield from _differences(saved.get(key), asked.get(key), path if is_wrapper else [*path, key])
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
