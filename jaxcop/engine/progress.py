"""Progress bars: of a study's work, and of a fit's stages."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxcop.core import stages

Advance = Callable[[float], None]
_LOG_SECONDS = 10.0
# A fit that ends sooner than this shows nothing.
_QUIET_SECONDS = 3.0


@contextmanager
def bar(title: str, total: float, is_wanted: bool | None) -> Iterator[Advance]:
    """Show the share done and the time left on standard error.

    With None it shows only in a terminal or a notebook. A log file gets a line now and then.
    """
    is_live = _is_live()
    if not total or not (is_live if is_wanted is None else is_wanted):
        yield lambda _: None
    elif is_live:
        with _live(title, total) as advance:
            yield advance
    else:
        yield _Log(title, total).advance


@contextmanager
def of_stages(title: str, is_wanted: bool | None) -> Iterator[None]:
    """Name the running stage on standard error, once a few seconds have passed. `is_wanted` is as in `bar`."""
    if not (_is_live() if is_wanted is None else is_wanted):
        yield
        return
    view = _StageView(title)
    # A thread, because this one does not come back to Python during a compilation.
    thread = threading.Thread(target=view.draw if _is_live() else view.log, name="jaxcop-progress", daemon=True)
    thread.start()
    try:
        with stages.watched_by(view.hear):
            yield
    finally:
        view.has_ended.set()
        thread.join()


class _StageView:
    def __init__(self, title: str) -> None:
        self.title, self.began, self.has_ended = title, time.monotonic(), threading.Event()
        self.stage: str = "preparing"
        self.share: float | None = None

    def hear(self, stage: str, share: float | None) -> None:
        self.stage, self.share = stage, share

    def draw(self) -> None:
        if self.has_ended.wait(_QUIET_SECONDS):
            return
        from rich import progress

        with _rich_bar(progress.TextColumn("{task.fields[elapsed]}"), transient=True, auto_refresh=False) as live:
            task = live.add_task("", total=None, elapsed="")
            while not self.has_ended.is_set():
                stage, share = self.stage, self.share
                live.tasks[0].total = None if share is None else 1.0
                live.update(task, description=f"{self.title}: {stage}", completed=share or 0, elapsed=self._elapsed())
                live.refresh()
                self.has_ended.wait(0.25)

    def log(self) -> None:
        shown, when, pause = None, 0.0, _QUIET_SECONDS
        while not self.has_ended.wait(pause):
            stage, share, pause = self.stage, self.share, _QUIET_SECONDS / 3
            if stage != shown or time.monotonic() - when > _LOG_SECONDS:
                shown, when = stage, time.monotonic()
                done = "" if share is None else f" ({share:.0%})"
                print(f"{self.title}: {stage}{done}, {self._elapsed()}", file=sys.stderr)

    def _elapsed(self) -> str:
        return f"{time.monotonic() - self.began:.0f} s elapsed"


def _is_live() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def _rich_bar(*last_columns: Any, **options: Any) -> Any:
    from rich import progress
    from rich.console import Console

    first = progress.TextColumn("{task.description}", markup=False), progress.BarColumn(), progress.TaskProgressColumn()
    return progress.Progress(*first, *last_columns, console=Console(stderr=True), **options)


@contextmanager
def _live(title: str, total: float) -> Iterator[Advance]:
    from rich import progress

    elapsed = progress.TimeElapsedColumn(), progress.TextColumn("elapsed,")
    left = progress.TimeRemainingColumn(), progress.TextColumn("left")
    with _rich_bar(*elapsed, *left, speed_estimate_period=600, refresh_per_second=2) as live:
        task = live.add_task(f"{title} (compiling)", total=total)
        yield lambda amount: live.update(task, advance=amount, description=title)


class _Log:
    def __init__(self, title: str, total: float) -> None:
        self.title, self.total, self.done = title, total, 0.0
        self.began = self.shown = time.monotonic()

    def advance(self, amount: float) -> None:
        self.done, now = self.done + amount, time.monotonic()
        share = self.done / self.total
        if share > 1 - 1e-9 or (share and now - self.shown > _LOG_SECONDS):
            self.shown, elapsed = now, now - self.began
            left = max(elapsed / share - elapsed, 0)
            print(f"{self.title}: {share:.0%}, {elapsed:.0f} s elapsed, {left:.0f} s left", file=sys.stderr)
