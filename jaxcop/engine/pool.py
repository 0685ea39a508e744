"""Running tasks on threads or on a user's executor, a bounded number at a time."""

import concurrent.futures as futures
import os
import pickle
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar, cast

import cloudpickle
import jax
import numpy as np

from jaxcop.engine import hardware
from jaxcop.engine.progress import bar
from jaxcop.errors import InputError

Task = TypeVar("Task", bound=Callable[[], Any])
Tree = TypeVar("Tree")
# Enough to keep a large cluster busy. A waiting task is a few kilobytes.
_REMOTE_BACKLOG = 4096
_IMPORTED_BY = os.getpid()


def as_executor(executor: object) -> futures.Executor:
    """An executor from itself or from a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    # A pool does not say how it starts its processes. A forked one has inherited this module.
    if isinstance(executor, futures.ProcessPoolExecutor) and executor.submit(_importer).result() == _IMPORTED_BY:
        raise InputError(
            "JAX can hang in a forked process. Make the pool with mp_context=multiprocessing.get_context('spawn')."
        )
    return cast(futures.Executor, executor)


def run(
    tasks: Iterable[Task], finish: Callable[[Task, Any], None], threads: int, executor: futures.Executor | None = None
) -> None:
    """Call each task, and hand its result to `finish` on this thread.

    Threads share one compiled program and release the GIL while it runs, which scales better
    than XLA's own threading. On Ctrl-C, the tasks running on them are finished first.
    """
    remaining = iter(tasks)
    pending: dict[futures.Future[object], Task] = {}
    with ExitStack() as stack:
        pool = executor or stack.enter_context(futures.ThreadPoolExecutor(threads, "jaxcop"))
        backlog = _REMOTE_BACKLOG if executor else 2 * threads
        shares_script = isinstance(pool, futures.ProcessPoolExecutor)
        try:
            while True:
                for task in islice(remaining, backlog - len(pending)):
                    pending[pool.submit(_call, _Parcel(task, shares_script))] = task
                if not pending:
                    return
                done = futures.wait(pending, timeout=0.5, return_when=futures.FIRST_COMPLETED).done
                # `wait` is not told of the futures that an executor cancels as it shuts down.
                done = done or {future for future in pending if future.cancelled()}
                # What has succeeded is kept before a failure ends the run.
                for future in sorted(done, key=_has_failed):
                    finish(pending.pop(future), future.result())
        except BaseException as error:
            running = [future for future in pending if not future.cancel()]
            if isinstance(error, KeyboardInterrupt):
                for future in running:
                    if (executor is None or future.done()) and not _has_failed(future):
                        finish(pending[future], future.result())
            raise


def over_batches(title: str, compute: Callable[[range], Tree], count: int, size: int, progress: bool | None) -> Tree:
    """Compute `count` numbered rows on this machine's cores, a batch of `size` at a time, and join them in order.

    Every batch is whole, so that one program serves them all. The rows beyond `count` are dropped.
    """
    tasks = [partial(compute, range(first, first + size)) for first in range(0, count, size)]
    found: dict[Callable[[], Tree], Tree] = {}
    with bar(title, len(tasks), progress) as advance:

        def finish(task: Callable[[], Tree], result: Tree) -> None:
            found[task] = result
            advance(1)

        run(tasks, finish, hardware.cores())
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *(found[task] for task in tasks))


class _Parcel:
    """A task that runs with its sender's precision and default device, which JAX keeps for each thread.

    If an executor pickles it, it travels as bytes that the worker opens in float64. JAX would
    otherwise round the arrays that a user's function has captured to float32.

    Args:
        shares_script: Whether the workers import the user's script, and so have its classes as JAX registered them.
    """

    def __init__(self, task: Callable[[], object], shares_script: bool) -> None:
        self.task, self.shares_script = task, shares_script
        self.is_x64, self.device = jax.enable_x64.value, jax.default_device.value

    def __call__(self) -> object:
        with jax.enable_x64(self.is_x64), jax.default_device(self.device):
            return self.task()

    def __reduce__(self) -> tuple[object, ...]:
        return partial, (_open_and_call, self._packed(), self.is_x64)

    def _packed(self) -> bytes:
        if self.shares_script:
            with suppress(pickle.PicklingError, AttributeError, TypeError):
                return pickle.dumps(self.task)
        return cloudpickle.dumps(self.task)


def _open_and_call(packed: bytes, is_x64: bool) -> object:
    with jax.enable_x64(True):
        task = pickle.loads(packed)
    with jax.enable_x64(is_x64):
        return task()


def _importer() -> int:
    return _IMPORTED_BY


def _call(task: Callable[[], object]) -> object:
    return task()


def _has_failed(future: futures.Future[object]) -> bool:
    return future.cancelled() or future.exception() is not None
