"""How time and memory grow: `python benchmarks/scaling.py pairs|replicates|dask|command|compile`."""

import os
import resource
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
from common import CORES, D1, MODEL, begin, show, study, timed

import jaxcop as jc


def pairs() -> None:
    for n, replicates in ((100, 40), (1000, 8), (10_000, 2)):
        seconds = study("auto", repeats=2, n=n, replicates=replicates)[0]
        show(f"auto, {n:,} pairs: microseconds a replicate and pair", 1e6 * seconds / replicates / n, "target no rise")


def replicates() -> None:
    for count in (2000, 20_000):
        seconds = study("auto", n=25, replicates=count)[0]
        show(f"auto, {count:,} replicates of 25 pairs: seconds", seconds, "target linear")
        show("  peak megabytes", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, "target flat")


def dask() -> None:
    from distributed import Client, LocalCluster

    def prepare(core: int) -> None:
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), [core])
        jc.enable_cache()
        jc.study.run(MODEL, D1, 100, 0.2, replicates=1)

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        workers = list(client.nthreads())
        for core, worker in zip(CORES, workers, strict=False):
            client.run(prepare, core, workers=[worker])
        executors = [client.get_executor(pure=False, workers=workers[:count]) for count in (1, 2)]
        # Taking turns spreads the machine's slow spells over both.
        rounds = [[study("auto", executor=x, replicates=9000)[0] for x in executors] for _ in range(2)]
    seconds = [min(times) for times in zip(*rounds, strict=True)]
    show("one one-core Dask worker, seconds", seconds[0])
    show("  two workers, over one", seconds[0] / seconds[1], "target 1.6")


def command() -> None:
    eyes = Path(jc.datasets.__file__).with_name("retinopathy.csv")
    fit = ["-m", "jaxcop", "fit", eyes, "--time=futime", "--event=status", "--pair=id", "--member=trt"]

    def best(arguments: list) -> float:
        run = [sys.executable, *arguments]
        return min(timed(lambda: subprocess.run(run, capture_output=True, check=True))[0] for _ in range(4))

    seconds = best(fit)
    show("jaxcop fit with a warm cache, seconds", seconds)
    show("  over importing jax and pandas", seconds / best(["-c", "import jax, pandas"]), "target at most 6")


def compilation() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    for method in ("auto", "rwm", "slice", "mle"):
        arguments = jax.random.split(jax.random.key(0), 20), {name: float(x) for name, x in D1.items()}
        program = jax.jit(partial(jc.study.program(MODEL, method, 100), censoring=0.2))
        with jax.enable_x64(method == "mle"):
            show(
                f"{method}: seconds to trace and compile",
                timed(lambda p=program, a=arguments: p.lower(*a).compile())[0],
            )


if __name__ == "__main__":
    name = sys.argv[1]
    begin(cores=1 if name in ("pairs", "compile") else 2)
    {"pairs": pairs, "replicates": replicates, "dask": dask, "command": command, "compile": compilation}[name]()
