"""What the benchmarks share: the work that they time, and how they time it."""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from itertools import count
from pathlib import Path
from typing import Any
from unittest import mock

import jax

import jaxcop as jc
from jaxcop.engine import hardware
from jaxcop.study.batch import Batch

HERE = Path(__file__).parent
MODEL = jc.Model("amh", "weibull", priors={"shape": "gamma(0.01, 0.01)", "rate": "gamma(0.01, 0.01)"})
D1 = {"shape_1": 2, "rate_1": 1, "shape_2": 3, "rate_2": 1, "dependence": 0.5}
CORES = sorted(os.sched_getaffinity(0))
_seeds = count()


def use_cores(number: int) -> None:
    """Pin every thread of this process, and so its children, to the first `number` cores."""
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), CORES[:number])


def begin(cores: int = 1) -> None:
    """Pin first, as `taskset` would: XLA sizes its thread pool when it starts."""
    use_cores(cores)
    warnings.simplefilter("ignore", jc.ConvergenceWarning)
    jc.enable_cache()
    print(f"{hardware.describe(jax.devices()[0])}; JAX {jax.__version__}", flush=True)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def study(method: Any, repeats: int = 1, **changes: Any) -> tuple[float, Any]:
    """The best time of whole calls of `study.run` and its tables, with new seeds, after compiling."""
    arguments = {"model": MODEL, "truth": D1, "n": 100, "censoring": 0.2, "methods": [method]} | changes

    def call() -> Any:
        result = jc.study.run(**arguments, seed=next(_seeds), progress=False)
        result.replicates, result.summary(), result.overall()
        return result

    def compile_only(batch: Batch) -> None:
        batch.compile()
        raise InterruptedError

    # A long study is stopped once it has compiled. A quick one runs once.
    # Where chains move in step, the number of replicates sets the program's shape.
    few = {} if repeats == 1 else {"replicates": 1}
    with (
        mock.patch.object(Batch, "__call__", compile_only) if repeats == 1 else nullcontext(),
        suppress(InterruptedError),
    ):
        jc.study.run(**arguments | few | {"executor": None}, seed=next(_seeds), progress=False)
    return min((timed(call) for _ in range(repeats)), key=lambda run: run[0])


def yardstick(name: str) -> float:
    """The baseline's rate, at the faster of its two precisions."""
    rates = []
    for precision in ([], ["--float32"]):
        printed = subprocess.check_output([sys.executable, HERE / "yardstick.py", name, *precision])
        rates += json.loads(printed).values()
    return max(rates)


def show(label: str, value: float, target: str = "") -> None:
    figure = f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    print(f"{label:<58}{figure:>10}  {target}", flush=True)
