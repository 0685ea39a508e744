"""JAX's debugging checks change no result."""

from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import jaxcop as jc
from jaxcop.engine import program

CHECKS = {
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_disable_jit": True,
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_transfer_guard": "disallow",
}
WEIBULL, TRUTH = jc.Model(None, "weibull"), {"shape": 2, "rate": 1}
TARGET = jc.Target(
    {"mu": jc.Parameter(size=2), "sd": jc.Parameter(lower=0)},
    lambda p, y: jax.scipy.stats.norm.logpdf(y, p["mu"][None], p["sd"]).sum(1),
    log_prior=lambda p: -jnp.log(p["sd"]),
)
CALLS = {
    "study": lambda: jc.study.run(WEIBULL, TRUTH, 30, 0.2, "mle", 2).replicates,
    "fit": lambda: jc.fit(WEIBULL, jc.simulate(WEIBULL, TRUTH, 30, 0.2)).summary(),
    "mle": lambda: jc.mle(jc.Model("clayton", "weibull"), jc.datasets.retinopathy()).summary(),
    "target": lambda: jc.fit(TARGET, np.random.default_rng(0).normal(size=(30, 2))).summary(),
}


@contextmanager
def every_check():
    before = {name: jax.config.values[name] for name in CHECKS}
    try:
        for name, value in CHECKS.items():
            jax.config.update(name, value)
        yield
        assert {name: jax.config.values[name] for name in CHECKS} == CHECKS
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@pytest.mark.parametrize("call", CALLS)
def test_a_call_gives_the_same_whatever_jax_is_set_to_check(call):
    program.compiled.cache_clear()
    with every_check():
        found = CALLS[call]()
    assert_frame_equal(found, CALLS[call]())
