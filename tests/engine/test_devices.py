"""What can be checked of the GPU path without a GPU."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.engine import batches
from tests.support import D1, PAPER_MODEL, ROOT, SINGLE, SINGLE_TRUTH

KEYS = jax.random.split(jax.random.key(0), 4)


@pytest.mark.parametrize("method", ["auto", "nuts", "imh", "rwm", "slice", "grid_slice", "mle"])
def test_each_program_lowers_for_cuda_with_no_host_callback(method):
    with jax.enable_x64(method == "mle"):
        program = jc.study.program(PAPER_MODEL, method, 25, layout="wide")
        exported = jax.export.export(jax.jit(program), platforms=["cuda"])(KEYS, D1, 0.2)
    targets = set(re.findall(r"custom_call @([\w.]+)", exported.mlir_module()))
    assert not [name for name in targets if "callback" in name or "lapack" in name]
    assert not exported.ordered_effects + exported.unordered_effects
    assert (4, len(program.names)) in [x.shape for x in exported.out_avals]


@pytest.mark.parametrize("method", [pytest.param("auto", marks=pytest.mark.slow), "slice(1500, 500, 1)"])
def test_the_wide_layout_gives_the_same_chains(method):
    grouped, wide = (
        jc.study.run(SINGLE, SINGLE_TRUTH, 22, 0.2, method, 3, layout=layout, precision="float64").replicates
        for layout in ("grouped", "wide")
    )
    np.testing.assert_allclose(wide[["estimate", "sd", "ess"]], grouped[["estimate", "sd", "ess"]], rtol=1e-6)


def test_a_batch_fits_the_devices_memory():
    method = jc.samplers.Auto()
    each = batches.bytes_for(10_000, 5, 4096, True, method)[0]
    small, large = (batches.size(10_000, 2, each, method, memory) for memory in (4e9, 80e9))
    assert small * each < 4e9 < large * each < 80e9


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
    assert any("simulate" in path.name for path in tmp_path.iterdir())
