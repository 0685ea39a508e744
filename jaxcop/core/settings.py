"""Setting aside, for one call, the settings of JAX that are meant for a user's own programs."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import jax
from jaxlib import utils

_WARNINGS, _ERRORS = 1, 2
_quiet_lock = threading.Lock()
_quiet_threads = 0


@contextmanager
def unchecked() -> Iterator[None]:
    """Turn off JAX's debugging checks on this thread.

    They forbid what jaxcop does by design: it broadcasts, mixes integers with floats, moves arrays
    between the host and a device, and gives NaN for a result that does not exist.
    """
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield


@contextmanager
def without_xla_warnings() -> Iterator[None]:
    """Let XLA log only errors, unless the user has chosen a level. The level is the whole process's."""
    global _quiet_threads
    is_default = os.environ.get("TF_CPP_MIN_LOG_LEVEL") == str(_WARNINGS)
    if not is_default or jax.config.values["jax_logging_level"] not in (None, "NOTSET"):
        yield
        return
    with _quiet_lock:
        _quiet_threads += 1
        utils.absl_set_min_log_level(_ERRORS)
    try:
        yield
    finally:
        with _quiet_lock:
            _quiet_threads -= 1
            if not _quiet_threads:
                utils.absl_set_min_log_level(_WARNINGS)
