"""More of what a user waits for, timed as in `cold.py`: each job in a new process, with no cache on disk.

    taskset -c 0 python benchmarks/waits.py [--insem insem.csv] [JOB ...]

It prints a line of JSON for each job: its seconds and peak memory, and its time over its baseline's.
The `insem` jobs need that data set of R's Sunclarco, as a CSV file.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import cache
from typing import Any

import cold
import numpy as np

LARGE = (5000, 50)


def posterior(model: Any, data: Any) -> None:
    import jaxcop as jc

    post = jc.fit(model, data)
    print(post.summary())
    assert post.status == "ok"


def other_families() -> None:
    model, data = cold.problem(cold.SMALL, copula="frank")
    posterior(model.replace(margins="loglogistic", formulas={"scale": "x0"}), data)


def cure() -> None:
    import jaxcop as jc

    times, event, x = cold.simulate(*cold.SMALL)
    rng = np.random.default_rng(1)
    is_cured = rng.random(times.shape) < 0.3
    data = jc.Data(np.where(is_cured, rng.uniform(0, 4, times.shape), times), event * ~is_cured, {"x0": x[:, 0]})
    posterior(cold.problem(cold.SMALL, cure="mixture")[0], data)


def intervals() -> None:
    import jaxcop as jc

    times, event, x = cold.simulate(*cold.SMALL)
    lower = np.where(event, np.floor(4 * times) / 4, times)
    data = jc.Data.from_intervals(lower, np.where(event, lower + 0.25, np.inf), {"x0": x[:, 0]})
    posterior(cold.problem(cold.SMALL)[0], data)


def bootstrap() -> None:
    import jaxcop as jc

    print(jc.mle(jc.Model("clayton", "weibull"), jc.datasets.retinopathy()).bootstrap(1000))


def mle_study() -> None:
    """As many fits as the bootstrap makes, of data like the retinopathy study's."""
    import jaxcop as jc

    truth = {"shape_1": 0.79, "rate_1": 0.015, "shape_2": 0.82, "rate_2": 0.029, "dependence": 0.9}
    print(jc.study.run(jc.Model("clayton", "weibull"), truth, 197, 0.6, "mle", 1000))


def sample_size() -> None:
    import jaxcop as jc

    trial = jc.Model("clayton", "weibull", shared=["shape", "rate"], formulas={"rate": "trt"})
    hoped = {"shape": 1, "rate[Intercept]": -1.6, "rate[trt]": -0.4, "kendall_tau": 0.3}
    size = jc.study.sample_size(trial, hoped, {"rate[trt]": 0}, censoring="type1(time=5)", covariates={"trt": (1, 0)})
    print(size, jc.plots.power(size))


def herds() -> tuple[Any, Any]:
    import jaxcop as jc

    data = jc.read(options.insem, time="Time", event="Status", cluster="Herd")
    return jc.Model("clayton", "weibull", clustered=True, formulas={"rate": "Heifer"}), data


def insem_mle() -> None:
    import jaxcop as jc

    print(jc.mle(*herds()))


def insem_cox() -> None:
    import jaxcop as jc

    model, data = herds()
    print(jc.mle(model.replace(margins="cox"), data))


BASELINES = {"numpyro": lambda: cold.numpyro_fit(cold.SMALL), "numpyro_large": lambda: cold.numpyro_fit(LARGE)}
BASELINES |= {"mle_study": mle_study}
#: By name: the work, and the baseline that it is a ratio of.
JOBS: dict[str, tuple[Any, str]] = {
    "other_families": (other_families, "numpyro"),
    "cure": (cure, "numpyro"),
    "intervals": (intervals, "numpyro"),
    "large": (lambda: cold.fit(LARGE), "numpyro_large"),
    "bootstrap": (bootstrap, "mle_study"),
    "sample_size": (sample_size, "numpyro"),
    "insem_mle": (insem_mle, "numpyro"),
    "insem_cox": (insem_cox, "numpyro"),
    "insem_posterior": (lambda: posterior(*herds()), "numpyro"),
}


@cache
def measured(name: str) -> dict[str, float]:
    began, command = time.perf_counter(), [sys.executable, __file__, "--run", name, "--insem", options.insem]
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{name} failed.")
    return {"seconds": round(time.perf_counter() - began, 1), "megabytes": round(usage.ru_maxrss / 1e3)}


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("jobs", nargs="*")
parser.add_argument("--insem", default="")
parser.add_argument("--run", help=argparse.SUPPRESS)
options = parser.parse_args()
if options.run:
    (BASELINES.get(options.run) or JOBS[options.run][0])()
else:
    for job in options.jobs or [name for name in JOBS if options.insem or not name.startswith("insem")]:
        theirs, ours = measured(JOBS[job][1]), measured(job)
        ratio = round(ours["seconds"] / theirs["seconds"], 2)
        print(json.dumps({"job": job, **ours, JOBS[job][1]: theirs, "ratio": ratio}), flush=True)
