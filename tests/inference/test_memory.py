"""What follows a fit takes bounded memory. `benchmarks/after_fit.py` measures it at larger sizes."""

import subprocess
import sys

import pytest

BEGIN = "import numpy as np, jaxcop as jc\nrng = np.random.default_rng(0)\n"
END = "\nprint(next(x.split()[1] for x in open('/proc/self/status') if x.startswith('VmHWM')))"
SCRIPTS = {
    "survival_plot": """
relapse, death = rng.exponential(size=(2, 200))
time, event = np.c_[np.minimum(relapse, death), death], np.c_[relapse < death, death > 0]
data = jc.Data(time, event, {"x": rng.normal(size=200)}, terminal=2)
jc.plots.survival(jc.mle(jc.Model("frank", "weibull", formulas={"rate": "x"}), data))
""",
    "averaged_restricted_mean": """
data = jc.Data(rng.exponential(size=1000), np.ones(1000), {"x": rng.normal(size=1000), "z": rng.normal(size=1000)})
best = jc.mle(jc.Model(None, "weibull", formulas={"rate": "x + z"}), data)
best.predict("restricted_mean", np.linspace(0.1, 3, 50), average=True)
""",
    "criteria_of_many_chains": """
jc.fit(jc.Model(None, "exponential"), jc.Data(rng.exponential(size=64), np.ones(64)), chains=2048).criteria()
""",
}


@pytest.mark.skipif(sys.platform != "linux", reason="The peak is read from /proc.")
@pytest.mark.parametrize("name", SCRIPTS)
@pytest.mark.slow
def test_a_call_takes_under_a_gigabyte(name):
    done = subprocess.run([sys.executable, "-c", BEGIN + SCRIPTS[name] + END], capture_output=True, check=True)
    assert int(done.stdout) < 1e6
