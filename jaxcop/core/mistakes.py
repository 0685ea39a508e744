"""JAX's complaints about a user's own code, as errors that say what to do."""

import re
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from jaxcop.errors import InputError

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
