"""Saved results: a folder of Parquet tables and a JSON manifest. Nothing is pickled."""

import hashlib
import json
import os
import platform
import re
import shutil
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcop import __version__
from jaxcop.errors import InputError

#: The newest format. A result is saved in the oldest that holds it, so that older releases open what they can.
FORMAT = 2
MANIFEST = "manifest.json"
#: In the `out` folder of a study: the file that says which study it is, and the folder of its last result.
STUDY_IDENTITY, STUDY_RESULT = "study.json", "result"
_STUDY_TABLES = ("replicates", "runs")
# What file browsers and editors leave in any folder that they show.
_LITTER = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.directory|\.ipynb_checkpoints|Icon\r|\.nfs\w+", re.I)
PathLike = str | os.PathLike[str]


def versions() -> dict[str, str]:
    """The versions that a result records."""
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "blackjax", "numpy")}
    return {"jaxcop": __version__, **libraries, "python": platform.python_version()}


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """Have `write` fill a new file, which then takes the place of `path` whole or not at all."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        write(draft)
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_manifest(path: Path, kind: str, content: Mapping[str, object]) -> None:
    text = json.dumps({"format": 1, "kind": kind, **content}, indent=1, allow_nan=False)
    write_atomically(path, lambda draft: draft.write_text(text + "\n", encoding="utf-8"))


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        version, _ = int(manifest["format"]), manifest["kind"]
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path.parent} is not a saved jaxcop result: it has no {path.name}.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or was not written by jaxcop.") from None
    if version > FORMAT:
        raise InputError(
            f"{path.parent} has format version {version}, but this jaxcop ({__version__}) reads "
            f"only up to {FORMAT}. Upgrade jaxcop to open it."
        )
    return manifest


def save(path: PathLike, kind: str, content: Mapping[str, object], tables: Mapping[str, pd.DataFrame]) -> None:
    """Write a result's folder. An earlier result there is replaced, and anything else refused."""
    folder = Path(path).resolve()
    check_destination(folder, kind)
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft, old = (folder.with_name(f".{folder.name}.{uuid.uuid4().hex}") for _ in range(2))
    draft.mkdir()
    try:
        for name, table in tables.items():
            write_atomically(draft / f"{name}.parquet", table.to_parquet)
        checksums = {name: _file_checksum(draft / f"{name}.parquet") for name in tables}
        manifest = {
            "format": _format_of(content),
            "kind": kind,
            **content,
            "tables": list(tables),
            "checksums": checksums,
        }
        write_manifest(draft / MANIFEST, kind, manifest | {"sha256": _content_checksum(manifest)})
        if folder.exists():
            folder.rename(old)
        draft.rename(folder)
        for item in [item for item in old.glob("*") if _LITTER.fullmatch(item.name)]:
            with suppress(OSError):
                item.rename(folder / item.name)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
        for leftover in (draft, old):
            shutil.rmtree(leftover, ignore_errors=True)


def check_destination(path: PathLike, kind: str | None = None) -> None:
    """Refuse a place whose contents saving a result of that `kind` would destroy."""
    folder = Path(path)
    if folder.is_file():
        raise InputError(f"{folder} is a file, but a result is saved as a folder.")
    present = contents(folder)
    if kind == "study" and folder.name == STUDY_RESULT and (folder.parent / STUDY_IDENTITY).exists():
        # A study's last result is made again from its checkpoints, so its own files may be in any state.
        present -= {MANIFEST, *(f"{name}.parquet" for name in _STUDY_TABLES)}
    elif MANIFEST in present:
        tables = read_manifest(folder / MANIFEST).get("tables", [])
        present -= {MANIFEST, *(f"{name}.parquet" for name in tables)}
    if present:
        raise InputError(f"{folder} holds other files, such as {min(present)}. Save to a new folder.")


def contents(folder: Path) -> set[str]:
    """The names in a folder, if there is one, but for the system's own files."""
    return {item.name for item in folder.glob("*") if not _LITTER.fullmatch(item.name)}


def read(folder: Path) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """A result's manifest and tables. They are held to their checksums, which the first releases did not write."""
    manifest, tables = read_manifest(folder / MANIFEST), {}
    # Damage may hide the name of one of the two entries, but then the other is there.
    is_checked = "sha256" in manifest or "checksums" in manifest
    if is_checked and manifest.pop("sha256", None) != _content_checksum(manifest):
        raise InputError(f"{folder / MANIFEST} is damaged: it has changed since it was saved.")
    for name in manifest["tables"]:
        path = folder / f"{Path(name).name}.parquet"
        try:
            if is_checked and _file_checksum(path) != manifest["checksums"][name]:
                raise ValueError("Its checksum has changed.")
            tables[name] = pd.read_parquet(path)
        except (OSError, ValueError, NotImplementedError) as error:
            raise InputError(f"The table {name!r} of {folder} is missing or damaged.") from error
    return manifest, tables


def _format_of(content: Mapping[str, object]) -> int:
    """The description of a fit's data names any later format that they need."""
    data = content.get("data")
    return int(data.get("format", 1)) if isinstance(data, Mapping) else 1


def _file_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _content_checksum(manifest: Mapping[str, object]) -> str:
    """It is of what JSON reads back, so line ends that Git or an editor has changed do not count as damage."""
    return hashlib.sha256(json.dumps(json.loads(json.dumps(manifest))).encode()).hexdigest()
