"""1,000 FGM modified-Weibull maxima of 200 pairs, against a loop over SciPy, on one core."""

import numpy as np
from common import begin, show, study, timed
from scipy import optimize

import jaxcop as jc
from jaxcop.lifetimes import papers

paper = papers.arguments(papers.specification("fgm-modified-weibull"))
CELL = {"model": paper["model"], "truth": paper["truth"]["0.3"], "n": 200, "censoring": "exponential(0.3)"}
# Shapes and rates move on the log scale, and the other parameters within their bounds.
START = np.array([0, 0, 0.1, 0, 0, 0.1, 0])
BOUNDS = [*[(None, None), (None, None), (0, None)] * 2, (-1, 1)]


def minus_loglik(x: np.ndarray, time: np.ndarray, log_time: np.ndarray, event: np.ndarray) -> float:
    shape, log_rate, acceleration = np.exp(x[[0, 3]]), x[[1, 4]], x[[2, 5]]
    log_h = log_rate + shape * log_time + acceleration * time
    hazard = np.exp(log_h)
    margins = event * (log_h + np.log(shape + acceleration * time) - log_time) - hazard
    tilt = 1 - (1 + event) * np.exp(-hazard)
    return -(margins.sum() + np.log1p(x[6] * tilt[:, 0] * tilt[:, 1]).sum())


def by_scipy(data: jc.Data) -> float:
    arguments = data.time, np.log(data.time), data.event
    with np.errstate(all="ignore"):
        return -optimize.minimize(minus_loglik, START, arguments, "L-BFGS-B", bounds=BOUNDS).fun


begin()
seconds, result = study("mle", repeats=2, **CELL, replicates=1000, criteria=True)
samples: list[jc.Data] = []
jc.study.run(
    **CELL, methods=lambda data: samples.append(data) or {"rate_1": 1}, replicates=1000, seed=result.record["seed"]
)
loop_seconds, theirs = timed(lambda: [by_scipy(data) for data in samples])
gaps = (7 - result.runs["aic"] / 2) - theirs
show("jaxcop, fits a second, with simulation and standard errors", 1000 / seconds)
show("scipy.optimize.minimize, fits a second", 1000 / loop_seconds)
show("  ratio", loop_seconds / seconds, "target 10")
show("our log-likelihood less SciPy's, at the least", gaps.min(), "target 0, to rounding")
