"""Programs with batches of LAPACK calls, or with FFTs, end and are right."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax

from jaxcop.engine import deadlocks
from jaxcop.engine.program import Program
from tests.support import ROOT

# The fewer the cores, the fewer calls it takes to fill XLA's pool. JAX is running before jaxcop is imported.
PREAMBLE = """
import os, threading, time
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

def end_when_idle():
    while True:
        before = time.process_time()
        time.sleep(6)
        if time.process_time() - before < 0.05:
            os._exit(3)

threading.Thread(target=end_when_idle, daemon=True).start()
import jax, jax.numpy as jnp, numpy as np
jnp.ones(3).block_until_ready()
import jaxcop as jc
"""

SEVERAL_AT_ONCE = """
from concurrent.futures import ThreadPoolExecutor
from jaxcop.engine.program import Program

def side_by_side(matrices):
    def step(_, parts):
        return [matrices + 1e-6 * abs({function}(x)) for x in parts]
    return jax.lax.fori_loop(0, 30, step, [matrices * k for k in (1, 2, 3, 4)])

program, matrices = Program(side_by_side), np.tile(np.eye(48) + 0.1, (32, 1, 1))
with ThreadPoolExecutor({threads}) as threads:
    assert np.isfinite(list(threads.map(program, [matrices] * {threads}))).all()
"""

GAUSSIAN_PROCESS = """
x = np.linspace(0, 10, 60)

def root(p):
    return jnp.linalg.cholesky(p["scale"] ** 2 * jnp.exp(-abs(x[:, None] - x) / p["length"]) + 0.1 * jnp.eye(x.size))

def log_likelihood(p, y):
    lower = root(p)
    return -jax.scipy.linalg.solve_triangular(lower, y, lower=True) ** 2 / 2 - jnp.log(jnp.diag(lower))

target = jc.Target(
    {"scale": jc.Parameter(lower=0), "length": jc.Parameter(lower=0)},
    log_likelihood,
    priors=dict.fromkeys(["scale", "length"], "gamma(4, 4)"),
    simulate=lambda key, p, n: root(p) @ jax.random.normal(key, (n,)),
)
result = jc.study.run(target, {"scale": 1, "length": 1}, 60, methods="rwm(300, 100, 1)", replicates=32)
assert np.isfinite(result.replicates["estimate"]).all()
"""

MANY_PARAMETERS = """
import blackjax

def score(p, x):
    return p["mu"] + p["b"] * x + p["tau"] * p["z"][:, None]

def simulate(key, p, n):
    a, b = jax.random.split(key)
    x = jax.random.normal(a, (50, n // 50))
    return {"x": x, "y": jax.random.bernoulli(b, jax.nn.sigmoid(score(p, x)))}

P = jc.Parameter
target = jc.Target(
    {"mu": P(), "b": P(), "tau": P(lower=0), "z": P(size=50)},
    lambda p, d: d["y"] * score(p, d["x"]) - jnp.logaddexp(0, score(p, d["x"])),
    priors=dict.fromkeys(["mu", "b", "tau", "z"], "normal(0, 1)"),
    simulate=simulate,
)
mala = jc.samplers.FromKernel(lambda f: blackjax.mala(f, 0.05), draws=300, warmup=100)
truth = {"mu": 0.3, "b": 0.5, "tau": 1.0, "z": 0.5}
jc.study.run(target, truth, 400, methods={"mala": mala}, replicates=200, chains=8)
"""


def assert_ends(script):
    """Run a script with the compiler options that users get. It exits with 3 once all its threads are waiting."""
    settings = {name: x for name, x in os.environ.items() if name not in ("XLA_FLAGS", "PJRT_NPROC", "NPROC")}
    assert (
        subprocess.run([sys.executable, "-c", PREAMBLE + script], env=settings, cwd=ROOT, timeout=900).returncode == 0
    )


@pytest.mark.parametrize(("function", "threads"), [("jnp.linalg.cholesky", 1), ("jnp.fft.fft2", 4)])
def test_a_program_with_independent_calls_ends(function, threads):
    """Unguarded, the factors hang on jaxlib 0.10.2, even from one thread, and the FFTs on 0.11.1."""
    assert_ends(SEVERAL_AT_ONCE.format(function=function, threads=threads))


@pytest.mark.slow
def test_a_study_of_a_gaussian_process_ends():
    assert_ends(GAUSSIAN_PROCESS)


@pytest.mark.slow
def test_a_study_of_53_parameters_ends():
    assert_ends(MANY_PARAMETERS)


def symmetric(a):
    return a @ a.mT + np.eye(a.shape[-2])


def product(factors):
    return factors[0] @ factors[1]


ROUTINES = {
    "cholesky": lambda xp, a: xp.linalg.cholesky(symmetric(a)),
    "lu": lambda xp, a: xp.linalg.solve(symmetric(a), a),
    "qr": lambda xp, a: product(xp.linalg.qr(a)),
    "eigh": lambda xp, a: xp.linalg.eigvalsh(symmetric(a)),
    "eig": lambda xp, a: xp.sort(abs(xp.linalg.eigvals(symmetric(a) * (1 + 1j)))),
    "svd": lambda xp, a: xp.linalg.svd(a, compute_uv=False),
    "pinv": lambda xp, a: xp.linalg.pinv(a),
}


@pytest.mark.parametrize("shape", [(7, 37, 6, 4), (3, 25, 30)], ids=["several at a time", "one at a time"])
def test_a_batch_done_in_a_loop_gives_numpys_results(shape):
    a = np.random.default_rng(0).normal(size=shape)
    found = Program(lambda a: {name: routine(jnp, a) for name, routine in ROUTINES.items()})(a)
    for name, routine in ROUTINES.items():
        np.testing.assert_allclose(found[name], routine(np, a), atol=1e-9, err_msg=name)


def test_a_batch_of_tridiagonal_systems_gives_scipys_results():
    """Its first arguments are vectors, where other routines have matrices."""
    bands, right = np.ones((9, 3, 20)) * [[1], [4], [1]], np.random.default_rng(0).normal(size=(9, 20, 2))
    bands[:, 0, 0] = bands[:, 2, -1] = 0
    expected = [scipy.linalg.solve(scipy.linalg.toeplitz([4, 1] + [0] * 18), x) for x in right]
    np.testing.assert_allclose(Program(lax.linalg.tridiagonal_solve)(*bands.swapaxes(0, 1), right), expected)


def test_a_matrix_with_no_root_spoils_no_other():
    matrices = np.eye(30) * np.array([4.0, -1, 9])[:, None, None]
    np.testing.assert_array_equal(Program(jnp.linalg.cholesky)(matrices)[:, 0, 0], [2, np.nan, 3])


@pytest.mark.parametrize("shape", [(200, 200), (13, 5, 5)])
def test_a_safe_program_is_left_as_it_is(shape):
    lowered = jax.jit(jnp.linalg.cholesky).lower(np.ones(shape))
    before = lowered.as_text()
    assert deadlocks.prevent(lowered) == {}
    assert lowered.as_text() == before
