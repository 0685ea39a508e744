"""The headline ratios against the yardsticks, on one core: `python benchmarks/ratios.py [sweeps|slice|auto]`."""

import subprocess
import sys

from common import CORES, begin, show, study, use_cores, yardstick

import jaxcop as jc


def sweeps() -> None:
    seconds = study("rwm")[0]
    baseline, rate = yardstick("textbook"), 200 * 55_000 / seconds
    show("textbook yardstick, sweeps a second", baseline)
    show("rwm, sweeps a second", rate)
    show("  ratio", rate / baseline, "target 10")
    if len(CORES) > 1:
        use_cores(2)
        printed = subprocess.check_output([sys.executable, __file__, "two_cores"])
        use_cores(1)
        show("rwm on two cores, over one", seconds / float(printed.split()[-1]), "target 1.6")


def slice_cost() -> None:
    """On one batch of shorter chains, long enough to have the lanes of a full-length study."""
    kinds = (jc.samplers.Slice(5_000, 1_000), jc.samplers.RWM(20_000, 1_000))
    costs = [study(method, replicates=100)[0] / method.iterations for method in kinds]
    show("cost of a slice sweep, in rwm sweeps", costs[0] / costs[1], "target at most 6")


def auto() -> None:
    """The ESS of `qmc` is the smaller of its mean's and its tails'."""
    timings = {name: study(name, repeats=3) for name in ("auto", "qmc")}
    show("nuts yardstick, worst-parameter ESS a second", baseline := yardstick("nuts"))
    for (name, (seconds, result)), target in zip(timings.items(), (35, 150), strict=True):
        show(f"{name}, worst-parameter ESS a second", rate := 200 * result.efficiency()["ess"][0] / seconds)
        show("  ratio", rate / baseline, f"target {target}")


if __name__ == "__main__":
    if sys.argv[1:] == ["two_cores"]:
        begin(cores=2)
        print(study("rwm")[0])
    else:
        begin()
        for name in sys.argv[1:] or ["sweeps", "slice", "auto"]:
            {"sweeps": sweeps, "slice": slice_cost, "auto": auto}[name]()
