"""What each study program would be on an NVIDIA A100, from XLA's real GPU compiler. It needs no GPU.

    pip install --no-deps jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12    # the first two at JAX's version
    python benchmarks/gpu_compile.py [--cpu] [--replicates N] [NAME ...]

It prints a line of JSON for each program, at the size of call that a study would choose:

    seconds, cpu_seconds   to compile it, and with --cpu to compile the same study for this CPU
    kernels, loops         in the whole program
    serial_kernels         launched one after another, taking each loop of unknown length to turn once
    watched_turns          times that the host must read a loop's condition, likewise
    megabytes              in XLA's plan
"""

import argparse
import json
import os
import re
import time
from functools import cache, partial
from typing import Any
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"}

import jax
from jax.experimental import topologies

import jaxcop as jc
from jaxcop.engine import hardware, program
from jaxcop.study.batch import Batch, JointBatch
from jaxcop.study.design import Design
from jaxcop.study.replicate import Settings, run_across_cells

A100 = """
platform_name: "CUDA"
device_description_str: "A100 80GB"
dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41  threads_per_warp: 32
  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 80000000000  memory_bandwidth: 2039000000000
}
"""
MARGINS = {"shape_1": 2, "rate_1": 1, "shape_2": 3, "rate_2": 1}
PAIRS = {"model": jc.Model("amh", "weibull"), "truth": MARGINS | {"dependence": 0.5}, "simulation": {}}
SLOPES = {"shape": 2, "rate[Intercept]": 0, "rate[x]": 0.5, "dependence": 1}
COVARIATES = {"covariates": {"x": "normal(0, 1)"}}
STUDIES: dict[str, dict[str, Any]] = {
    **{
        name: PAIRS | {"methods": name}
        for name in ("auto", "qmc", "hmc", "nuts", "imh", "rwm", "slice", "grid_slice", "mle")
    },
    "kernel": PAIRS | {"methods": jc.samplers.FromKernel(jc.kernels.RandomWalk)},
    "regression": {
        "model": jc.Model("clayton", "weibull", shared=["shape", "rate"], formulas={"rate": "x"}),
        **{"truth": SLOPES, "simulation": COVARIATES, "methods": "auto"},
    },
    "clusters": {
        "model": jc.Model("clayton", "weibull", clustered=True, formulas={"rate": "x"}),
        **{"truth": SLOPES, "simulation": COVARIATES | {"cluster_size": [2, 4, 8]}, "methods": "auto"},
    },
}


def design_of(name: str, replicates: int, layout: str) -> Design:
    usual = {"n": 100, "censoring": 0.2, "seed": 0, "fit": None, "settings": Settings(), "precision": "auto"}
    with mock.patch.object(hardware, "memory", return_value=60_000_000_000):
        return Design(**STUDIES[name], **usual, replicates=replicates, layout=layout)


def for_gpu(name: str, replicates: int) -> dict[str, Any]:
    (cell,) = design_of(name, replicates, "wide").cells
    arguments = JointBatch((Batch(cell, range(cell.batch_size), "cpu"),), cell.batch_size)._arguments(
        0, cell.batch_size
    )
    gpu = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(gpu.devices[0])
    began = time.perf_counter()
    with jax.enable_x64(cell.precision == "float64"), jax.default_matmul_precision("highest"):
        placed = program.place(arguments, cell.precision, None)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), placed)
        lowered = jax.jit(partial(run_across_cells, cell.spec)).lower(*shapes)
    compiled = program.Executable(lowered.compile({"xla_gpu_autotune_level": 0}), time.perf_counter() - began)
    figures = {"replicates": cell.batch_size, "seconds": round(compiled.compile_seconds, 1)}
    return figures | count(compiled.call.as_text()) | {"megabytes": round(compiled.peak_bytes / 1e6)}


def count(text: str) -> dict[str, int]:
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)\}", text, re.M))
    kernel = r" (?:fusion|custom-call|sort)\("

    @cache
    def serial(name: str) -> tuple[int, int]:
        kernels, watched = len(re.findall(kernel, bodies[name])), 0
        for line in re.findall(r" (?:while|conditional|call)\(.*", bodies[name]):
            known = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
            turns, watched = int(known[1]) if known else 1, watched + (not known and not line.startswith(" call"))
            for inner in (serial(x) for x in re.findall(r"%([\w.\-]+)", line) if x in bodies):
                kernels, watched = kernels + turns * inner[0], watched + turns * inner[1]
        return kernels, watched

    launched, watched = serial(re.findall(r"^ENTRY %(\S+)", text, re.M)[0])
    whole = {"kernels": len(re.findall(kernel, text)), "loops": text.count(" while(")}
    return whole | {"serial_kernels": launched, "watched_turns": watched}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(STUDIES))
    parser.add_argument("--replicates", type=int, default=1024)
    parser.add_argument("--cpu", action="store_true")
    options = parser.parse_args()
    for name in options.names:
        row = {"name": name} | for_gpu(name, options.replicates)
        if options.cpu:
            jax.clear_caches()
            row["cpu_seconds"] = round(
                Batch(design_of(name, 200, "grouped").cells[0], range(1), "cpu").compile().compile_seconds, 1
            )
        print(json.dumps(row), flush=True)
