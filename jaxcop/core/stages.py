"""The named stages of a method. A profile labels kernels by them, and a progress bar shows them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import jax

T = TypeVar("T")


class Watcher(Protocol):
    def __call__(self, stage: str, share: float | None) -> None:
        """Hear which stage is running, and what share of it is done, if that is known."""


@dataclass
class _Watch:
    """A watcher, and the share done of each stage that has had a loop. It is None once that loop has ended."""

    watcher: Watcher
    shares: dict[str, float | None] = field(default_factory=dict)


_watch: ContextVar[_Watch | None] = ContextVar("watch", default=None)
_stage: ContextVar[str] = ContextVar("stage", default="")


@contextmanager
def _holding(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    """Tell `watcher` of the stages that this thread runs."""
    with _holding(_watch, None if watcher is None else _Watch(watcher)):
        yield


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Name the work within, as in `with stage("finding the mode")`."""
    with _holding(_stage, name), jax.named_scope(name.replace(" ", "_")):
        _tell()
        yield
    _tell()


def counted(items: Sequence[T]) -> Iterator[T]:
    """Go through the items of a stage, and tell the share of them that is done.

    Only a stage's first loop tells. A loop within it, or after it, would send the share back to zero.
    """
    watch, name = _watch.get(), _stage.get()
    if watch is None or name in watch.shares:
        yield from items
        return
    for done, item in enumerate(items):
        watch.shares[name] = done / len(items)
        _tell()
        yield item
    watch.shares[name] = None
    _tell()


def _tell() -> None:
    if (watch := _watch.get()) is not None and (name := _stage.get()):
        watch.watcher(name, watch.shares.get(name))
