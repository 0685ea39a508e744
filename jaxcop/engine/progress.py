"""The progress bar."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[float], None]
_LOG_SECONDS = 10.0


@contextmanager
def bar(title: str, total: float, is_wanted: bool | None) -> Iterator[Advance]:
    """Show the share done and the time left on standard error.

    With None it shows only in a terminal or a notebook. A log file gets a line now and then.
    """
    is_live = sys.stderr.isatty() or "ipykernel" in sys.modules
    if not total or not (is_live if is_wanted is None else is_wanted):
        yield lambda _: None
    elif is_live:
        with _live(title, total) as advance:
            yield advance
    else:
        yield _Log(title, total).advance


@contextmanager
def _live(title: str, total: float) -> Iterator[Advance]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("elapsed,"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, speed_estimate_period=600, refresh_per_second=2) as live:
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
