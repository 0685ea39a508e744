"""Running tasks on threads or on a user's executor, a bounded number at a time."""

import concurrent.futures as futures
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from itertools import islice
from typing import Any, TypeVar

from jaxcop.errors import InputError

Task = TypeVar("Task", bound=Callable[[], Any])
# Enough to keep a large cluster busy. A waiting task is a few kilobytes.
_REMOTE_BACKLOG = 4096


def as_executor(executor: Any) -> futures.Executor:
    """An executor from itself or from a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "JAX can hang in a forked process. Make the pool with mp_context=multiprocessing.get_context('spawn')."
        )
    return executor


def run(
    tasks: Iterable[Task], finish: Callable[[Task, Any], None], threads: int, executor: futures.Executor | None = None
) -> None:
    """Call each task, and hand its result to `finish` on this thread.

    Threads share one compiled program and release the GIL while it runs, which scales better
    than XLA's own threading. On Ctrl-C, the tasks running on them are finished first.
    """
    remaining = iter(tasks)
    pending: dict[futures.Future[Any], Task] = {}
    with ExitStack() as stack:
        pool = executor or stack.enter_context(futures.ThreadPoolExecutor(threads, "jaxcop"))
        backlog = _REMOTE_BACKLOG if executor else 2 * threads
        try:
            while True:
                for task in islice(remaining, backlog - len(pending)):
                    pending[pool.submit(_call, task)] = task
                if not pending:
                    return
                done = futures.wait(pending, timeout=0.5, return_when=futures.FIRST_COMPLETED).done
                for future in done:
                    finish(pending.pop(future), future.result())
        except BaseException as error:
            running = [future for future in pending if not future.cancel()]
            if isinstance(error, KeyboardInterrupt):
                for future in running:
                    if (executor is None or future.done()) and future.exception() is None:
                        finish(pending[future], future.result())
            raise


def _call(task: Callable[[], Any]) -> Any:
    return task()
