"""The memory and the growth in time of the calls that follow a fit. Each runs in a process of its own.

    python benchmarks/after_fit.py [JOB ...]

A call is timed once it has compiled, at a tenth of its size and at the whole. Memory is the process's peak.
"""

import json
import resource
import subprocess
import sys
import warnings
from collections.abc import Callable

import numpy as np
from common import show, timed

import jaxcop as jc

RANDOM = np.random.default_rng(0)
REGRESSION = jc.Model(None, "weibull", formulas={"rate": "x + z"})
COX = REGRESSION.replace(margins="cox")
Call = Callable[[], object]


def covariates(n: int) -> dict[str, np.ndarray]:
    return {"x": RANDOM.normal(size=n), "z": RANDOM.normal(size=n)}


def lifetimes(n: int) -> jc.Data:
    return jc.Data(RANDOM.weibull(1.4, n), RANDOM.random(n) < 0.8, covariates(n))


def survival_plot(n: int, fitter: Callable = jc.mle) -> Call:
    relapse, death = RANDOM.exponential(size=(2, n))
    time, event = np.c_[np.minimum(relapse, death), death], np.c_[relapse < death, death > 0]
    fit = fitter(jc.Model("frank", "weibull", formulas={"rate": "x"}), jc.Data(time, event, covariates(n), terminal=2))
    return lambda: jc.plots.survival(fit)


def prediction(quantity: str, fitter: Callable = jc.mle, **keywords: object) -> Callable[[int], Call]:
    def at_size(n: int) -> Call:
        fit, rows = fitter(REGRESSION, lifetimes(300)), covariates(n)
        return lambda: fit.predict(quantity, None if quantity == "quantile" else 1.0, rows, **keywords)

    return at_size


def band(n: int) -> Call:
    fit = jc.mle(REGRESSION, lifetimes(300))
    return lambda: fit.predict("survival", np.linspace(0.01, 3, n), {"x": 0, "z": 0})


def joint_band(n: int) -> Call:
    fit = jc.mle(jc.Model("clayton", "weibull"), jc.datasets.retinopathy())
    return lambda: fit.predict("joint_survival", RANDOM.uniform(0, 60, (n, 2)))


def criteria(chains: int) -> Call:
    post = jc.fit(REGRESSION, lifetimes(64), chains=chains)
    # A fit keeps its criteria, so each call is made on a copy that has none.
    return lambda: type(post)(post._problem, post.record, post._tables).criteria()


def contrast(fitter: Callable) -> Callable[[int], Call]:
    def at_size(n: int) -> Call:
        fit, rows = fitter(REGRESSION, lifetimes(300)), {"z": RANDOM.normal(size=n)}
        return lambda: fit.contrast("survival", 1.0, {"x": 1}, {"x": 0}, covariates=rows, average=True, alive_at=0.2)

    return at_size


def of_groups(function: Callable) -> Callable[[int], Call]:
    def at_size(n: int) -> Call:
        data = jc.Data(RANDOM.weibull(1.4, n), RANDOM.random(n) < 0.8, {"arm": RANDOM.integers(3, size=n)})
        return lambda: function(data, by="arm")

    return at_size


def cox_curve(n: int) -> Call:
    fit = jc.mle(COX, lifetimes(n), robust=True)
    return lambda: fit.predict("survival", [0.5, 1, 2], {"x": 0}, average=True)


#: Each job, and its size.
JOBS: dict[str, tuple[Callable[[int], Call], int]] = {
    "survival_plot": (survival_plot, 200),
    "posterior_survival_plot": (lambda n: survival_plot(n, jc.fit), 200),
    "survival": (prediction("survival"), 100_000),
    "quantile": (prediction("quantile"), 100_000),
    "restricted_mean": (prediction("restricted_mean"), 100_000),
    "averaged_quantile": (prediction("quantile", average=True), 100_000),
    "posterior_survival": (prediction("survival", jc.fit), 100_000),
    "band": (band, 100_000),
    "joint_band": (joint_band, 100_000),
    "kaplan_meier_rmse": (lambda n: jc.mle(REGRESSION, lifetimes(n)).kaplan_meier_rmse, 100_000),
    "contrast": (contrast(jc.mle), 100_000),
    "posterior_contrast": (contrast(jc.fit), 30_000),
    "kaplan_meier_by": (of_groups(jc.kaplan_meier), 1_000_000),
    "logrank": (of_groups(jc.logrank), 1_000_000),
    "check_hazards": (lambda n: jc.mle(REGRESSION, lifetimes(n)).check_hazards, 100_000),
    "cox_curve": (cox_curve, 100_000),
    "criteria": (criteria, 4096),
}


def measure(job: str) -> dict[str, float]:
    warnings.simplefilter("ignore")
    prepare, size = JOBS[job]
    seconds = []
    for n in (round(size / 10), size):
        first = timed(call := prepare(n))[0]
        seconds.append(min(timed(call)[0] for _ in range(1 if first > 5 else 3)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {"seconds": seconds[1], "growth": seconds[1] / seconds[0], "gigabytes": peak}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2])))
        sys.exit()
    for name in sys.argv[1:] or JOBS:
        found = json.loads(subprocess.check_output([sys.executable, __file__, "--one", name]))
        show(f"{name}, size {JOBS[name][1]:,}: seconds", found["seconds"])
        show("  over the time for a tenth of the size", found["growth"], "at most 12")
        show("  gigabytes", found["gigabytes"], "at most 1.5")
