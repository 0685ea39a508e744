"""The named stages of a method. A profile labels kernels by them, and a progress bar shows them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

import jax

T = TypeVar("T")


class Watcher(Protocol):
    def __call__(self, stage: str, share: float | None) -> None:
        """Hear which stage is running, and what share of it is done, if that is known."""


_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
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
    with _holding(_watcher, watcher):
        yield


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Name the work within, as in `with stage("finding the mode")`."""
    with _holding(_stage, name), jax.named_scope(name.replace(" ", "_")):
        _tell(None)
        yield
    _tell(None)


def counted(items: Sequence[T]) -> Iterator[T]:
    """Go through the items of a stage, and tell the share of them that is done."""
    for done, item in enumerate(items):
        _tell(done / len(items))
        yield item


def _tell(share: float | None) -> None:
    if (watcher := _watcher.get()) is not None and _stage.get():
        watcher(_stage.get(), share)
