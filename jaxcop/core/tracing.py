"""What surrounds JAX while it traces and compiles for a call.

The settings that a user made for their own programs are set aside, and JAX's complaints about a user's
code become errors that say what to do.
"""

import os
import re
import sysconfig
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
from jaxlib import utils

from jaxcop.errors import InputError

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


_LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), str(Path(__file__).parents[1]))
_NO_DERIVATIVE = re.compile(
    r"Differentiation rule|support JVP|forward-mode autodiff|gradient with respect to|Reverse-mode diff|Transpose rule"
)


class NoDerivativeError(InputError):
    """The density can be computed, but perhaps not its gradient."""


@contextmanager
def explained() -> Iterator[None]:
    """For tracing code that may be a user's."""
    try:
        yield
    except InputError:
        raise
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{_culprit(error)} uses NumPy, SciPy, math or a Python `if` on a value that JAX traces. "
            "Write it with jax.numpy, jax.scipy and jnp.where."
        ) from error
    except (NotImplementedError, TypeError, ValueError) as error:
        if not _NO_DERIVATIVE.search(str(error)):
            raise
        raise NoDerivativeError(
            f"JAX cannot take a derivative of your code: {str(error).splitlines()[0].rstrip('.')}. A family is "
            "differentiated in time and then in its parameters. Write out a margin's log_hazard, or a copula's "
            "log_partial, so that once is enough; or give the function at fault a jax.custom_jvp. The samplers "
            "rwm, imh and slice need no derivative in the parameters."
        ) from error


def is_from_library(filename: str) -> bool:
    return filename.startswith(_LIBRARIES) or "site-packages" in filename


def _culprit(error: BaseException) -> str:
    frames = [x for x in traceback.extract_tb(error.__traceback__) if not is_from_library(x.filename)]
    return f"{frames[-1].name} ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else "Your code"
