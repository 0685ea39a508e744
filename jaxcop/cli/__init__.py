"""The `jaxcop` command. JAX and pandas are imported only once the arguments have been read."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxcop.cli import options
from jaxcop.errors import ConvergenceWarning, DataWarning, InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, 2 for a user's mistake, 1 for a failed write, or 130 for Ctrl-C."""
    try:
        arguments = options.parser().parse_args(argv)
        from jaxcop.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("always", ConvergenceWarning)
            # The reader's notes are printed in full, and include these.
            warnings.simplefilter("ignore", DataWarning)
            warnings.showwarning = _show_warning
            commands.run(arguments)
    except InputError as error:
        return _complain(f"error: {error}", 2)
    except KeyboardInterrupt as stop:
        return _complain(f"stopped. {stop}", 130)
    except BrokenPipeError:
        # The reader of our output has gone, as `head` does. Python must not flush to it at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        return _complain(" ".join([f"error: {error}.", *getattr(error, "__notes__", ())]), 1)
    return 0


def _complain(message: str, status: int) -> int:
    print("jaxcop:", " ".join(message.split()), file=sys.stderr)
    return status


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
