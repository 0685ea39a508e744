"""How the time and the memory of a fit grow with the number of spells. Each fit is a new process with no cache.

    taskset -c 0 python benchmarks/spells.py [JOB ...]

Subjects have four spells each, and two covariates, of which one changes. No two times are tied. The time is that of
`jc.read` and `jc.mle`, compilation included, and the memory is the process's peak.
"""

import json
import math
import os
import resource
import subprocess
import sys

import numpy as np
import pandas as pd
from common import show, timed

import jaxcop as jc

SIZES = 100_000, 1_000_000
FORMULAS = {"rate": "x + z"}
#: Each job's model, and the columns that group its spells.
JOBS = {
    "cox": (jc.Model(None, "cox", formulas=FORMULAS), {"subject": "subject"}),
    "weibull": (jc.Model(None, "weibull", formulas=FORMULAS), {"subject": "subject"}),
    "cox_pairs": (jc.Model("clayton", "cox", formulas=FORMULAS, shared="all"), {"pair": "pair", "member": "member"}),
}


def spells(count: int) -> pd.DataFrame:
    """Clayton pairs with constant hazards. A lifetime's spells share its cumulative hazard equally."""
    rng, n = np.random.default_rng(0), count // 4
    hazards = np.log1p(rng.exponential(size=(n // 2, 2)) / rng.gamma(1, size=(n // 2, 1))).reshape(n, 1)
    x, z, ends = rng.normal(size=(n, 4)), rng.normal(size=(n, 1)), rng.exponential(3, (n, 1))
    stop = np.cumsum(np.minimum(hazards, ends) / 4 * np.exp(-0.5 * x - 0.3 * z), axis=1)
    columns = {"start": np.pad(stop[:, :-1], ((0, 0), (1, 0))), "stop": stop, "x": x, "z": z}
    subject = np.arange(n)[:, None]
    columns |= {"event": (hazards < ends) & (np.arange(4) == 3), "subject": subject}
    columns |= {"pair": subject // 2, "member": subject % 2}
    return pd.DataFrame({name: np.broadcast_to(x, (n, 4)).ravel() for name, x in columns.items()})


def measure(job: str, count: int) -> dict[str, float]:
    (model, groups), table = JOBS[job], spells(count)
    seconds, fit = timed(lambda: jc.mle(model, jc.read(table, "stop", "event", start="start", **groups)))
    assert fit.status == "ok"
    return {"seconds": seconds, "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
        sys.exit()
    cold = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for name in sys.argv[1:] or JOBS:
        small, large = (
            json.loads(subprocess.check_output([sys.executable, __file__, "--one", name, str(n)], env=cold))
            for n in SIZES
        )
        bound = SIZES[1] * math.log(SIZES[1]) / (SIZES[0] * math.log(SIZES[0]))
        show(f"{name}, {SIZES[1]:,} spells: seconds", large["seconds"])
        show("  over the time for a tenth of them", large["seconds"] / small["seconds"], f"at most {bound:.0f}")
        show("  gigabytes", large["gigabytes"], "at most 3")
