"""The persistent compilation cache."""

import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 1e9
_CHECKED = ".checked"
# JAX names an entry by its function and a SHA-256 digest. Any other file in the folder is the user's.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later sessions need not compile them again.

    This sets JAX's cache for the whole process. The default folder is `$JAXCOP_CACHE`, or else
    `jaxcop` in the user's cache folder. It is safe to delete. Each call removes damaged programs,
    and beyond 1 GB those that were used longest ago. Other files are left alone. Returns the folder.
    """
    path = Path(folder or os.environ.get("JAXCOP_CACHE") or platformdirs.user_cache_dir("jaxcop"))
    path.mkdir(parents=True, exist_ok=True)
    with suppress(OSError):
        _tidy(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX decides on its first compilation whether there is a cache.
    compilation_cache.reset_cache()
    return path


def _tidy(folder: Path) -> None:
    """JAX never replaces an entry that it cannot read, such as one cut short by a full disk."""
    stamp, total = folder / _CHECKED, 0
    checked = stamp.stat().st_mtime if stamp.exists() else 0.0
    stamp.touch()
    entries = {path: path.stat() for path in folder.iterdir() if _ENTRY.fullmatch(path.name) and path.is_file()}
    for path, stat in sorted(entries.items(), key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime)):
        # A file system's clock may be coarse.
        if total + stat.st_size > _MOST_BYTES or (stat.st_mtime > checked - 2 and not _is_whole(path.read_bytes())):
            path.unlink(missing_ok=True)
        else:
            total += stat.st_size


def _is_whole(entry: bytes) -> bool:
    """Whether it unpacks. JAX packs with Zstandard where that is installed, and otherwise with zlib."""
    try:
        if not entry.startswith(b"\x28\xb5\x2f\xfd"):
            return bool(zlib.decompress(entry))
        import pyarrow as pa

        return bool(pa.CompressedInputStream(pa.BufferReader(entry), "zstd").read())
    except (zlib.error, OSError):
        return False
