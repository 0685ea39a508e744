"""The waits after a fit of the colon cancer trial: 929 patients, a terminal event, and five covariates.

    taskset -c 0 python benchmarks/colon.py colon.csv [CALL ...]

The model is Frank's copula with spline margins. The two fits are timed as in `cold.py`, imports included. Each call
after them is the first of a new process that has opened the saved fit, with no cache on disk, so it compiles all
that it needs. A line of JSON gives each one's seconds, and those over the time of `cold.py`'s fit in NumPyro.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cold

PATIENT = {"rx": "Lev+5FU", "sex": 1, "age": 60, "obstruct": 0, "node4": 1}
TIMES = [365, 1825]
Call = Callable[[Any], object]


def fitted(kind: str, path: str) -> Any:
    import jaxcop as jc

    data = jc.read(path, time="time", event="status", pair="id", member="etype", terminal=2)
    model = jc.Model("frank", "spline", formulas={"rate": " + ".join(PATIENT)})
    return (jc.fit if kind == "posterior" else jc.mle)(model, data)


def predictions() -> dict[str, Call]:
    """Each quantity for one patient, averaged over the trial's, and given a recurrence."""

    def call(quantity: str, **keywords: object) -> Call:
        times = None if quantity in ("quantile", "cure_fraction", "kendall_tau") else TIMES
        return lambda fit: fit.predict(quantity, times, **keywords)

    conditional = ["survival", "hazard", "cumulative_hazard", "restricted_mean", "quantile", "cure_fraction"]
    calls = {}
    for name in [*conditional, "cumulative_incidence", "joint_survival", "kendall_tau"]:
        calls |= {name: call(name, covariates=PATIENT), f"averaged_{name}": call(name, average=True)}
    return calls | {f"conditional_{x}": call(x, covariates=PATIENT, member=2, failed_at=300) for x in conditional}


def plot(name: str) -> Call:
    def call(fit: Any) -> object:
        import jaxcop as jc

        return getattr(jc.plots, name)(fit)._repr_png_()

    return call


def method(name: str) -> Call:
    return lambda fit: getattr(fit, name)()


def report(fit: Any) -> str:
    import jaxcop as jc

    return jc.report.html(fit)


OF_EITHER = {x: method(x) for x in ("summary", "criteria", "residuals", "kaplan_meier_rmse", "check_dependence")}
OF_EITHER |= predictions() | {"report": report}
OF_EITHER |= {f"plot_{x}": plot(x) for x in ("survival", "joint_survival", "residuals", "dependence_check")}
OF_POSTERIOR = {x: method(x) for x in ("influence", "log_evidence")}
OF_POSTERIOR |= {f"plot_{x}": plot(x) for x in ("influence", "trace", "autocorrelation", "pairs")}
CALLS = {"posterior": OF_EITHER | OF_POSTERIOR, "maximum": OF_EITHER}


def run(path: str, folder: str, kind: str, name: str) -> None:
    """Make a fit and save it, or make one call on a saved fit. It prints the seconds that count."""
    began = time.perf_counter()
    import jaxcop as jc

    if name == "fit":
        fit = fitted(kind, path)
        fit.summary()
        print(time.perf_counter() - began)
        assert fit.status == "ok"
        fit.save(Path(folder, kind))
    else:
        fit, began = jc.load(Path(folder, kind)), time.perf_counter()
        CALLS[kind][name](fit)
        print(time.perf_counter() - began)


def main(path: str, names: list[str]) -> None:
    if not Path(path).is_file():
        print(f"Skipped: {path!r} is not a file. Give the `colon` data of R's survival package, as CSV.")
        return
    baseline, environment = cold.seconds("numpyro"), os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    print(json.dumps({"numpyro": baseline}), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for kind, calls in CALLS.items():
            for name in ["fit", *(x for x in calls if x in names or not names)]:
                command = [sys.executable, __file__, path, "--run", folder, kind, name]
                seconds = float(subprocess.check_output(command, env=environment))
                line = {"of": kind, "call": name, "seconds": round(seconds, 2), "ratio": round(seconds / baseline, 2)}
                print(json.dumps(line | {"target": 1.5 if name == "fit" else 0.5}), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path")
    parser.add_argument("calls", nargs="*")
    parser.add_argument("--run", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run:
        run(options.path, *options.run)
    else:
        main(options.path, options.calls)
