"""The headline ratios against the yardsticks, on one core: `python benchmarks/ratios.py [sweeps|auto]`."""

import sys

from common import CORES, begin, show, study, use_cores, yardstick

import jaxcop as jc


def sweeps() -> None:
    seconds = study("rwm")[0]
    baseline, rate = yardstick("textbook"), 200 * 55_000 / seconds
    show("textbook yardstick, sweeps a second", baseline)
    show("rwm, sweeps a second", rate)
    show("  ratio", rate / baseline, "target 10")
    # A sweep costs the same in a shorter chain.
    short = {"iterations": 5_500, "burn_in": 500}
    costs = [study(kind(**short))[0] for kind in (jc.samplers.Slice, jc.samplers.RWM)]
    show("cost of a slice sweep, in rwm sweeps", costs[0] / costs[1], "target at most 6")
    if len(CORES) > 1:
        use_cores(2)
        show("rwm on two cores, over one", seconds / study("rwm")[0], "target 1.6")
        use_cores(1)


def auto() -> None:
    seconds, result = study("auto", repeats=2)
    baseline, rate = yardstick("nuts"), 200 * result.efficiency()["ess"][0] / seconds
    show("nuts yardstick, worst-parameter ESS a second", baseline)
    show("auto, worst-parameter ESS a second", rate)
    show("  ratio", rate / baseline, "target 25")


if __name__ == "__main__":
    begin()
    for name in sys.argv[1:] or ["sweeps", "auto"]:
        {"sweeps": sweeps, "auto": auto}[name]()
