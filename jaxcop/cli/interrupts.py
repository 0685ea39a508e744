"""Making Ctrl-C stop the command.

Python raises KeyboardInterrupt in whatever code runs next. That may be JAX's garbage-collection
callback, which swallows it, or nothing at all until a compilation ends. So a thread hears the
signal too, gives the command a moment to stop by itself, and then ends the process. Files are
written whole or not at all, so none is left damaged.
"""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

STATUS = 130
_GRACE_SECONDS = 1.0
_SHOW_CURSOR = "\x1b[?25h"


class Watch:
    """Whether Ctrl-C was pressed, and what to say if the process has to be ended."""

    def __init__(self) -> None:
        self.is_interrupted = False
        self.last_words = "jaxcop: stopped."

    def start(self) -> None:
        heard, self._told = socket.socketpair()
        self._told.setblocking(False)
        signal.set_wakeup_fd(self._told.fileno(), warn_on_full_buffer=False)
        sys.unraisablehook = _unless_interrupt
        threading.Thread(target=self._wait, args=(heard,), daemon=True).start()

    @contextmanager
    def deferring(self) -> Iterator[None]:
        """Raise KeyboardInterrupt only after this block. One that breaks into the import of jaxlib can crash it."""
        if not hasattr(self, "_told") or signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
            yield
            return
        heard: list[int] = []
        before = signal.signal(signal.SIGINT, lambda number, _frame: heard.append(number))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)
        if heard:
            raise KeyboardInterrupt

    def _wait(self, heard: socket.socket) -> None:
        while signal.SIGINT not in (signals := heard.recv(64)):
            if not signals:
                return
        self.is_interrupted = True
        time.sleep(_GRACE_SECONDS)
        try:
            ending = f"{_SHOW_CURSOR}\n" if os.isatty(2) else ""
            os.write(2, f"{ending}{self.last_words}\n".encode() if self.last_words else b"")
        finally:
            os._exit(STATUS)


def _unless_interrupt(swallowed: "sys.UnraisableHookArgs") -> None:
    if not isinstance(swallowed.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(swallowed)
