"""The `jaxcop` command. JAX and pandas are imported only once the arguments have been read."""

import io
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, CancelledError

from jaxcop.cli import interrupts, options
from jaxcop.core import collector
from jaxcop.errors import ConvergenceWarning, DataWarning, InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, 2 for a user's mistake, 1 for a failed write or cluster, or 130 for Ctrl-C."""
    watch = interrupts.Watch()
    if argv is None and threading.current_thread() is threading.main_thread():
        watch.start()
    try:
        status = _run(argv, watch)
        if not watch.is_interrupted:
            return status
        advice = ""
    except BaseException as error:
        # An interrupted import may raise anything.
        if not (isinstance(error, KeyboardInterrupt) or watch.is_interrupted):
            raise
        advice = str(error) if isinstance(error, KeyboardInterrupt) else ""
    watch.last_words = ""
    return _complain(f"stopped. {advice}", interrupts.STATUS)


def _run(argv: Sequence[str] | None, watch: interrupts.Watch) -> int:
    _let_output_hold_any_text()
    try:
        arguments = options.parser().parse_args(argv)
        if arguments.command == "study" and "out" in arguments:
            watch.last_words += f" The finished batches are in {arguments.out}. Run the same study again to resume."
        with collector.paused(), watch.deferring():
            from jaxcop.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("always", ConvergenceWarning)
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = _show_warning
            commands.run(arguments)
    except InputError as error:
        return _complain(f"error: {error}", 2)
    except BrokenPipeError:
        # The reader of our output has gone, as `head` does. Python must not flush to it at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, BrokenExecutor, CancelledError) as error:
        return _complain(" ".join([f"error: {str(error).rstrip('.')}.", *getattr(error, "__notes__", ())]), 1)
    return 0


def _let_output_hold_any_text() -> None:
    """Windows gives a redirected output its ANSI code page, which lacks most characters. Our files are UTF-8."""
    if not isinstance(sys.stdout, io.TextIOWrapper) or sys.stdout.encoding.lower() == "utf-8":
        return
    is_chosen = sys.stdout.isatty() or "PYTHONIOENCODING" in os.environ
    sys.stdout.reconfigure(encoding=None if is_chosen else "utf-8", errors="backslashreplace")


def _complain(message: str, status: int) -> int:
    print("jaxcop:", " ".join(message.split()), file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
