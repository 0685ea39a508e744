"""The toolkit works without its first application."""

import subprocess
import sys

SCRIPT = """
import sys, tempfile, jax, numpy as np, jaxcop as jc
target = jc.Target(
    {"mean": jc.Parameter()},
    lambda params, y: -((y - params["mean"]) ** 2) / 2,
    simulate=lambda key, params, n: params["mean"] + jax.random.normal(key, (n,)),
)
with tempfile.TemporaryDirectory() as folder:
    jc.fit(target, np.arange(5.0)).save(folder + "/fit")
    jc.load(folder + "/fit", [target]).criteria()
    jc.study.run(target, {"mean": 0}, 5, methods="mle", replicates=2, out=folder + "/study").summary()
assert "jaxcop.core.counting" not in sys.modules
print(*{name.split(".")[1] for name in sys.modules if name.startswith("jaxcop.")})
"""


def test_a_fit_and_a_study_of_a_target_import_nothing_about_lifetimes():
    loaded = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True).stdout.split()
    assert {"fitting", "study", "custom"} <= set(loaded)
    assert not {"lifetimes", "copulas", "margins", "data"} & set(loaded)
