"""What reaches an executor's workers, and what a study does when they go away."""

import multiprocessing
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from threading import Lock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.engine import pool

STUDY = {"model": jc.Model(None, "exponential"), "truth": {"rate": 1}, "n": 10, "methods": "mle", "replicates": 40}


@contextmanager
def dask_client():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1, "threads_per_worker": 2}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        yield client


def process_pool():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("workers", [process_pool, pytest.param(dask_client, marks=pytest.mark.slow)])
def test_a_worker_sees_a_captured_float64_array_whole(workers):
    """In float32 these times would all be equal. The slope's standard error is that of least squares."""
    with jax.enable_x64(True), workers() as executor:
        when = jnp.asarray(1.7e9 + 10 * np.arange(20.0))
        target = jc.Target(
            {"b": jc.Parameter()},
            lambda p, y: -((y - p["b"] * (when - when[0]) / 100) ** 2) / 2,
            simulate=lambda key, p, n: p["b"] * (when - when[0]) / 100 + jax.random.normal(key, (n,)),
        )
        result = jc.study.run(target, {"b": 1}, n=20, methods="mle", replicates=1, executor=executor)
    assert result.replicates["sd"][0] == pytest.approx(1 / np.linalg.norm(np.arange(20) / 10), rel=1e-4)


def test_a_task_for_a_thread_is_not_pickled_and_has_its_senders_precision():
    lock, found = Lock(), []
    with jax.enable_x64(True), ThreadPoolExecutor(1) as executor:
        pool.run([lambda: (lock, jnp.zeros(1).dtype)], lambda _, result: found.append(result), 1, executor)
    assert found == [(lock, np.float64)]


class Vanishing(Executor):
    """It describes its devices and computes one batch. Then it ends each future with `end`."""

    def __init__(self, end):
        self.end, self.answers = end, 2

    def submit(self, function, *arguments):
        future, self.answers = Future(), self.answers - 1
        if self.answers < 0:
            self.end(future)
        else:
            future.set_result(function(*arguments))
        return future


@pytest.mark.parametrize(
    ("end", "error"),
    [
        (lambda future: future.cancel() and future.set_running_or_notify_cancel(), CancelledError),
        (Future.cancel, CancelledError),
        (lambda future: future.set_exception(BrokenProcessPool()), BrokenProcessPool),
    ],
    ids=["closed cluster", "shut down pool", "dead worker"],
)
def test_a_study_whose_workers_go_away_keeps_their_work_and_says_how_to_resume(end, error, tmp_path):
    with pytest.raises(error, match="Run the same study again to resume"):
        jc.study.run(**STUDY, out=tmp_path, executor=Vanishing(end))
    assert len(list(tmp_path.glob("blocks/*.parquet"))) == 1
