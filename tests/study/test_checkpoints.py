"""However a study is interrupted, its finished tables equal those of an unbroken run."""

import errno
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import filelock
import jax.numpy as jnp
import pytest
from pandas.testing import assert_frame_equal

import jaxcop as jc
from jaxcop.engine import hardware
from jaxcop.study import checkpoints
from jaxcop.study.batch import Batch
from tests.support import SINGLE, SINGLE_TRUTH

pytestmark = pytest.mark.filterwarnings("ignore::jaxcop.errors.ConvergenceWarning")
METHOD = "rwm(iterations=800, burn_in=100, thin=2)"
# At this n a batch has room for 32.
STUDY = {"model": SINGLE, "truth": SINGLE_TRUTH, "n": 260, "censoring": 0.2, "methods": METHOD, "replicates": 32 * 24}
COMMAND = [sys.executable, "-m", "jaxcop", "study", "--copula=none", "--truth=shape=2,rate=1", "--n=260"]
COMMAND += ["--censoring=0.2", f"--methods={METHOD}", f"--replicates={STUDY['replicates']}"]


def run(**changes):
    return jc.study.run(**STUDY | changes)


@pytest.fixture(scope="module")
def unbroken():
    return run()


@pytest.fixture
def computed(monkeypatch):
    """The batches that this process computes."""
    batches, call = [], Batch.__call__
    monkeypatch.setattr(Batch, "__call__", lambda batch: batches.append(batch.numbers) or call(batch))
    return batches


def assert_same(result, unbroken):
    assert_frame_equal(result.replicates, unbroken.replicates, check_exact=True)
    assert_frame_equal(result.summary(), unbroken.summary(), check_exact=True)


def saved_batches(folder):
    return sorted(folder.glob("blocks/*.parquet"))


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_larger_call_computes_only_what_is_new(tmp_path, unbroken, computed):
    run(out=tmp_path, replicates=43)
    assert sum(map(len, computed)) == 43
    assert_same(run(out=tmp_path), unbroken)
    assert sum(map(len, computed)) == STUDY["replicates"]
    computed.clear()
    assert_same(run(out=tmp_path), unbroken)
    assert_same(jc.load(tmp_path), unbroken)
    assert not computed
    run(out=tmp_path, replicates=20, censoring=[0.2, 0.3], methods=[METHOD, "mle"])
    assert sum(map(len, computed)) == 3 * 20


def test_one_cell_has_work_for_eight_cores(computed, monkeypatch):
    monkeypatch.setattr(hardware, "cores", lambda: 8)
    run(n=20, replicates=200)
    assert list(map(len, computed)) == [25] * 8


def test_a_damaged_batch_is_computed_again(tmp_path, unbroken, computed):
    run(out=tmp_path)
    cut, empty, flipped = saved_batches(tmp_path)[:3]
    cut.write_bytes(cut.read_bytes()[:1000])
    empty.write_bytes(b"")
    flipped.write_bytes((content := flipped.read_bytes())[:200] + b"x" * 8 + content[208:])
    computed.clear()
    assert_same(run(out=tmp_path), unbroken)
    assert len(computed) == 3


def test_a_full_disk_loses_nothing(tmp_path, unbroken, monkeypatch):
    write = checkpoints.pq.write_table

    def fill_up(table, path, **options):
        if len(saved_batches(tmp_path)) < 3:
            return write(table, path, **options)
        path.write_bytes(b"PAR1")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.pq, "write_table", fill_up)
        with pytest.raises(OSError, match="(?s)No space.*resume"):
            run(out=tmp_path)
    assert len(list((tmp_path / "blocks").iterdir())) == 3
    with pytest.raises(jc.InputError, match="unfinished"):
        jc.load(tmp_path)
    assert_same(run(out=tmp_path), unbroken)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"truth": SINGLE_TRUTH | {"rate": 3}}, "truth rate is 1.0, not 3.0"),
        ({"methods": "rwm"}, "methods rwm is rwm.iterations=800"),
        ({"model": SINGLE.replace(priors={"rate": "gamma(1, 1)"})}, "model priors rate"),
    ],
)
def test_another_study_is_refused_and_left_untouched(changes, message, tmp_path):
    def state():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}

    run(out=tmp_path, replicates=2)
    before = state()
    with pytest.raises(jc.InputError, match=f"different study.*{message}"):
        run(out=tmp_path, **changes)
    assert state() == before


def test_a_users_code_is_told_apart(tmp_path):
    class Power(jc.Margin):
        parameters = {"rate": jc.Parameter(0)}

        def __init__(self, power):
            self.power = power

        def log_cumulative_hazard(self, log_t, params):
            return jnp.log(params["rate"]) + self.power * log_t

    def constant(values):
        return lambda data: {"rate": values[0]}

    def study(power):
        twins = {"one": constant([1.0]), "two": constant([2.0])}
        return jc.study.run(jc.Model(None, Power(power)), {"rate": 1}, 5, 0, twins, 2, out=tmp_path)

    for _ in ("run", "resume"):
        assert study(2).summary()["mean"].tolist() == [1, 2]
    with pytest.raises(jc.InputError, match="different study.*log_cumulative_hazard of Power.*has changed"):
        study(3)


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("")
    with pytest.raises(jc.InputError, match="thesis.tex"):
        run(out=tmp_path)
    assert os.listdir(tmp_path) == ["thesis.tex"]


def test_a_folder_in_use_is_refused(tmp_path):
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(jc.InputError, match="in use"):
        run(out=tmp_path)


@pytest.mark.filterwarnings("ignore:os.fork")
@pytest.mark.slow
def test_kills_and_ctrl_c_lose_nothing_and_a_second_writer_is_refused(tmp_path, unbroken):
    one_core = ["taskset", "-c", str(min(os.sched_getaffinity(0)))] if sys.platform == "linux" else []
    for count, stop in ((0, signal.SIGKILL), (2, signal.SIGKILL), (6, signal.SIGINT), (12, signal.SIGKILL)):
        # A test runner in the background ignores SIGINT, and so would its children.
        heed = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
        with subprocess.Popen(
            [*one_core, *COMMAND, f"--out={tmp_path}"], stderr=subprocess.PIPE, text=True, preexec_fn=heed
        ) as process:
            try:
                wait_for(
                    lambda count=count: (tmp_path / "study.json").exists() and len(saved_batches(tmp_path)) >= count
                )
                if count == 0:
                    with pytest.raises(jc.InputError, match="in use"):
                        run(out=tmp_path)
            finally:
                process.send_signal(stop)
            said = process.communicate()[1]
        assert len(saved_batches(tmp_path)) < 24
        if stop == signal.SIGINT:
            assert process.returncode == 130
            assert "again to resume" in said
    assert_same(run(out=tmp_path), unbroken)


def test_any_executor_gives_the_same_tables(unbroken):
    with ThreadPoolExecutor(3) as executor:
        assert_same(run(executor=executor), unbroken)
    with pytest.raises(jc.InputError, match="spawn"):
        run(executor=ProcessPoolExecutor(1, multiprocessing.get_context("fork")))


@pytest.mark.slow
def test_a_process_pool_gives_the_same_tables(unbroken):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_same(run(executor=executor), unbroken)


@pytest.mark.slow
def test_a_dask_worker_may_die(tmp_path, unbroken):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        with subprocess.Popen([*COMMAND, f"--out={tmp_path}", f"--scheduler={cluster.scheduler_address}"]) as process:
            wait_for(lambda: len(saved_batches(tmp_path)) >= 2 or process.poll() is not None)
            os.kill(victim, signal.SIGKILL)
            assert len(saved_batches(tmp_path)) < 24
        assert process.returncode == 0
        assert_same(jc.load(tmp_path), unbroken)
        assert_same(run(executor=client), unbroken)
