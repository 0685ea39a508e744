"""The persistent compilation cache."""

import os
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later sessions need not compile them again.

    This sets JAX's cache for the whole process. The default folder is `$JAXCOP_CACHE`, or else
    `jaxcop` in the user's cache folder. It is safe to delete. Returns the folder.
    """
    path = Path(folder or os.environ.get("JAXCOP_CACHE") or platformdirs.user_cache_dir("jaxcop"))
    path.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX decides on its first compilation whether there is a cache.
    compilation_cache.reset_cache()
    return path
