"""What can be checked of the GPU path without a GPU."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcop as jc
from jaxcop.engine import cache, hardware, pool, program
from jaxcop.lifetimes import papers
from jaxcop.samplers import acceptance
from jaxcop.study.batch import JointBatch
from tests.support import D1, PAPER_MODEL, ROOT, SINGLE, SINGLE_TRUTH

KEYS = jax.random.split(jax.random.key(0), 4)


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        "rwm",
        "mle",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("hmc", "qmc", "nuts", "imh", "slice", "grid_slice")),
    ],
)
def test_each_program_lowers_for_cuda_with_no_host_callback(method):
    with jax.enable_x64(method == "mle"):
        function = jc.study.program(PAPER_MODEL, method, 25, layout="wide")
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(KEYS, D1, 0.2)
    targets = set(re.findall(r"custom_call @([\w.]+)", exported.mlir_module()))
    assert not [name for name in targets if "callback" in name or "lapack" in name]
    assert not exported.ordered_effects + exported.unordered_effects
    assert (4, len(function.names)) in [x.shape for x in exported.out_avals]


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(f"{x}(1500, 500, 1)", marks=pytest.mark.slow) for x in ("slice", "rwm"))]
)
def test_the_wide_layout_gives_the_same_chains(method):
    grouped, wide = (
        jc.study.run(SINGLE, SINGLE_TRUTH, 22, 0.2, method, 3, layout=layout, precision="float64").replicates
        for layout in ("grouped", "wide")
    )
    np.testing.assert_allclose(wide[["estimate", "sd", "ess"]], grouped[["estimate", "sd", "ess"]], rtol=1e-6)


@given(st.integers(0, 1000), st.floats(0, 6), st.sampled_from([63, 64, 200]))
def test_a_chain_is_accepted_at_once_as_it_is_in_turn(seed, spread, count):
    rng = np.random.default_rng(seed)
    log_weights = np.where(rng.random(count) < 0.1, -np.inf, spread * rng.normal(size=count))
    arguments = np.float64(rng.choice([-np.inf, 0, 99])), log_weights, log_weights + rng.exponential(size=count)
    np.testing.assert_array_equal(program.compiled(acceptance.at_once)(*arguments), acceptance.in_turn(*arguments))


@pytest.fixture
def calls(monkeypatch):
    """The sizes of the calls in the wide layout."""
    sizes, call = [], JointBatch.__call__
    monkeypatch.setattr(JointBatch, "__call__", lambda joint: sizes.append(joint.size) or call(joint))
    return sizes


def test_cells_share_a_call_that_fits_the_memory_by_xlas_plan(calls, monkeypatch, tmp_path):
    def run(**more):
        truths = {"a": SINGLE_TRUTH, "b": {"shape": 1, "rate": 3}}
        return jc.study.run(SINGLE, truths, 20, [0.1, 0.4], "mle", 5, **more).replicates["estimate"]

    expected = run()
    np.testing.assert_allclose(run(layout="wide", out=tmp_path), expected, rtol=1e-7)
    np.testing.assert_allclose(run(layout="wide", out=tmp_path), expected, rtol=1e-7)
    assert calls == [20]
    monkeypatch.setattr(program.Executable, "peak_bytes", property(lambda x: 1e9 * x.call.out_info["status"].size))
    monkeypatch.setattr(hardware, "memory", lambda device: 10e9)
    np.testing.assert_allclose(run(layout="wide"), expected, rtol=1e-7)


def test_the_main_papers_study_fills_a_few_calls(monkeypatch):
    sizes = []

    def note(tasks, *_):
        sizes.extend(task.size for task in tasks if isinstance(task, JointBatch))
        raise InterruptedError

    monkeypatch.setattr(pool, "run", note)
    monkeypatch.setattr(hardware, "memory", lambda device: 30e9)
    with pytest.raises(InterruptedError):
        jc.study.run(**papers.arguments(papers.specification("amh-weibull")), layout="wide")
    assert len(sizes) <= 40
    assert 64_200 <= sum(sizes) <= 1.1 * 64_200


def test_a_device_is_looked_for_by_the_workers():
    class Elsewhere(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            if arguments == (["gpu"],):
                return super().submit(lambda: hardware.Devices(("cpu:0",), "gpu", 8e9, "a card"))
            return super().submit(function, *arguments)

    with Elsewhere(1) as executor:
        result = jc.study.run(SINGLE, SINGLE_TRUTH, 20, 0.1, "mle", 20, device="gpu", executor=executor)
    assert (result.record["device"], result.record["layout"]) == ("a card", "wide")


def test_an_exported_program_keeps_full_precision():
    model = SINGLE.replace(formulas={"rate": "x"})
    function = jc.study.program(model, "auto", 25, layout="wide", covariates={"x": "normal(0, 1)"})
    text = jax.jit(function).lower(KEYS, {"shape": 1.0, "rate[Intercept]": 0.0, "rate[x]": 0.0}, 0.2).as_text()
    assert 0 < text.count("stablehlo.dot_general") == text.count("precision = [HIGHEST, HIGHEST]")


@pytest.mark.slow
def test_every_method_compiles_for_an_a100():
    if not (compiler := Path(sys.prefix) / "gpu").exists():
        pytest.skip("XLA's GPU compiler is installed by scripts/test --full")
    settings = os.environ | {"PYTHONPATH": f"{compiler}{os.pathsep}{ROOT}", "XLA_FLAGS": ""}
    printed = subprocess.check_output([sys.executable, ROOT / "benchmarks" / "gpu_compile.py"], env=settings, text=True)
    rows = {row["name"]: row for row in map(json.loads, printed.splitlines())}
    assert len(rows) == 12
    assert all(row["megabytes"] < 8000 for row in rows.values())
    assert rows["auto"]["serial_kernels"] < 4128
    # The host watches a loop for each chunk of 200 sweeps, but none within a sweep.
    assert all(rows[name]["watched_turns"] < 55_000 / 20 for name in ("imh", "rwm", "slice"))


@pytest.mark.slow
def test_four_devices_give_the_same_results():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
import jaxcop as jc
model, truth = jc.Model(None, "exponential"), {"rate": 2.0}
method = jc.samplers.RWM(400, 100, 1)
one, four = (jc.study.run(model, truth, 20, 0.2, method, 128, device=d).replicates for d in ("cpu:0", "cpu"))
assert one.equals(four)

program = jax.jit(jc.study.program(model, method, 20, layout="wide"))
keys = jax.random.split(jax.random.key(0), 8)
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("replicates",))
sharded = program(jax.device_put(keys, jax.NamedSharding(mesh, jax.P("replicates"))), truth, 0.2)["estimate"]
assert len(sharded.devices()) == 4
np.testing.assert_allclose(sharded, program(keys, truth, 0.2)["estimate"], rtol=1e-5)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_the_cache_keeps_programs_in_its_folder(tmp_path):
    script = "import jaxcop as jc; jc.enable_cache(); jc.simulate(jc.Model(None, 'exponential'), {'rate': 1}, 5)"
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"JAXCOP_CACHE": str(tmp_path)})
    assert any("simulate" in path.name and cache._ENTRY.fullmatch(path.name) for path in tmp_path.iterdir())


@pytest.mark.slow
def test_all_work_runs_on_jaxs_default_device():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxcop as jc
seen, put = set(), jax.device_put
jax.device_put = lambda x, device=None, **more: seen.add(str(device)) or put(x, device, **more)
model = jc.Model(None, "exponential")
with jax.default_device(jax.devices("cpu")[1]):
    jc.mle(model, jc.Data(np.arange(1.0, 21), np.ones(20))).bootstrap(50)
    jc.study.run(model, {"rate": 1}, 20, methods="mle", replicates=20)
print(*seen)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["cpu:1"]
