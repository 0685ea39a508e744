"""Saved results: a folder of Parquet tables and a JSON manifest. Nothing is pickled."""

import json
import os
import platform
import shutil
import uuid
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcop import __version__, copulas
from jaxcop.core.parameters import Family
from jaxcop.data import Covariate, Data
from jaxcop.errors import InputError
from jaxcop.model import Model

FORMAT = 1
MANIFEST = "manifest.json"
PathLike = str | os.PathLike[str]


def versions() -> dict[str, str]:
    """The versions that a result records."""
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "blackjax", "numpy")}
    return {"jaxcop": __version__, **libraries, "python": platform.python_version()}


def write_atomically(path: Path, write: Callable[[Path], Any]) -> None:
    """Have `write` fill a new file, which then takes the place of `path` whole or not at all."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        write(draft)
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_manifest(path: Path, kind: str, content: Mapping[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, "kind": kind, **content}, indent=1, allow_nan=False)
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


def save(path: PathLike, kind: str, content: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
    """Write a result's folder. An earlier result there is replaced, and anything else refused."""
    folder = Path(path).resolve()
    check_destination(folder)
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft, old = (folder.with_name(f".{folder.name}.{uuid.uuid4().hex}") for _ in range(2))
    draft.mkdir()
    try:
        for name, table in tables.items():
            write_atomically(draft / f"{name}.parquet", table.to_parquet)
        write_manifest(draft / MANIFEST, kind, {**content, "tables": list(tables)})
        if folder.exists():
            folder.rename(old)
        draft.rename(folder)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
        for leftover in (draft, old):
            shutil.rmtree(leftover, ignore_errors=True)


def check_destination(path: PathLike) -> None:
    """Refuse a place whose contents saving would destroy."""
    folder = Path(path)
    if folder.is_file():
        raise InputError(f"{folder} is a file, but a result is saved as a folder.")
    present = {item.name for item in folder.iterdir()} if folder.is_dir() else set()
    if MANIFEST in present:
        tables = read_manifest(folder / MANIFEST).get("tables", [])
        present -= {MANIFEST, *(f"{name}.parquet" for name in tables)}
    if present:
        raise InputError(f"{folder} holds other files, such as {min(present)}. Save to a new folder.")


def read_tables(folder: Path, manifest: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    tables = {}
    for name in manifest["tables"]:
        try:
            tables[name] = pd.read_parquet(folder / f"{Path(name).name}.parquet")
        except (OSError, ValueError):
            raise InputError(f"The table {name!r} of {folder} is missing or damaged.") from None
    return tables


def own_families(model: Model) -> list[Family]:
    """The families in a model that are a user's own."""
    copula = model.copula
    while isinstance(copula, copulas.Rotated):
        copula = copula.base
    return [family for family in (copula, *model.margins) if family and not _is_ours(family)]


def describe_model(model: Model) -> dict[str, Any]:
    """A model's arguments, and the names of the families and priors in it that are a user's own."""
    own = [family.name for family in own_families(model)]
    own += [str(prior) for prior in model.priors.values() if not _is_ours(prior)]
    return {"arguments": model.to_dict(), "label": model.label, "own": sorted(set(own))}


def rebuild_model(description: Mapping[str, Any], families: Sequence[Any]) -> Model | None:
    """The described model, or None if it has a user's family that is not among `families`."""
    given = [family() if isinstance(family, type) else family for family in families]
    by_name = {x.name if isinstance(x, Family) else str(x): x for x in given}
    if set(description["own"]) - set(by_name):
        return None

    def find(name: Any) -> Any:
        if isinstance(name, str) and name.startswith("rotated_") and name not in description["own"]:
            return copulas.Rotated(copulas.resolve(find(name.removeprefix("rotated_"))))
        return by_name[name] if name in description["own"] else name

    arguments = dict(description["arguments"])
    arguments["priors"] = {key: find(prior) for key, prior in arguments["priors"].items()}
    return Model(find(arguments.pop("copula")), [find(m) for m in arguments.pop("margins")], **arguments)


def needs_families(description: Mapping[str, Any]) -> InputError:
    own = ", ".join(description["own"])
    return InputError(f"This needs the code of {own}. Load with jc.load(path, families=[...]).")


def _is_ours(value: object) -> bool:
    return type(value).__module__.startswith("jaxcop.")


def data_to_table(data: Data) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Data as a table whose column names are ours, and a description that holds the user's."""
    arrays = {name: x for name, x in data.arrays().items() if x is not None}
    arrays |= {f"covariate{k}": c.values for k, c in enumerate(data.encoded.values())}
    columns = {
        f"{name}_{j + 1}" if x.ndim == 2 else name: column
        for name, x in arrays.items()
        for j, column in enumerate(x.reshape(data.n, -1).T)
    }
    if data.ids is not None:
        columns["id"] = data.ids.astype(str) if data.ids.dtype == object else data.ids
    covariates = [{"name": name, "levels": c.levels} for name, c in data.encoded.items()]
    return pd.DataFrame(columns), {"covariates": covariates, "members": data.members, "notes": data.notes}


def data_from_table(table: pd.DataFrame, description: Mapping[str, Any]) -> Data:
    def array(name: str) -> Any:
        if f"{name}_1" in table:
            return table[[f"{name}_1", f"{name}_2"]].to_numpy()
        return np.asarray(table[name]) if name in table else None

    covariates = {
        c["name"]: Covariate(array(f"covariate{k}"), c["levels"] and tuple(c["levels"]))
        for k, c in enumerate(description["covariates"])
    }
    more = {name: array(name) for name in ("upper", "entry", "missing")}
    data = Data(array("time"), array("event"), covariates, members=description["members"], ids=array("id"), **more)
    data.notes = tuple(description["notes"])
    return data
