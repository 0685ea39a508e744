import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.core import random
from jaxcop.engine import program

KEYS = {
    "rbg": lambda seed: jax.random.key(seed, impl="rbg"),
    "unsafe_rbg": lambda seed: jax.random.key(seed, impl="unsafe_rbg"),
    "raw rbg": lambda seed: jax.random.PRNGKey(seed, impl="rbg"),
}


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize("kernel", [jc.kernels.Slice, jc.kernels.RandomWalk])
def test_a_kernel_takes_a_key_of_any_implementation(kernel, kind):
    """Chains that start from the target keep it, and those with different seeds move differently."""
    kernel, starts = kernel(lambda x: -x @ x / 2), np.random.default_rng(0).normal(size=(2000, 1))
    step = jax.vmap(lambda seed, x: kernel.step(KEYS[kind](seed), kernel.init(x))[0].position)
    ends = jax.jit(step)(jnp.arange(2000), starts)
    assert stats.kstest(ends[:, 0], "norm").pvalue > 1e-3
    assert np.unique(np.round(ends - starts, 4)).size > 1000


def test_each_word_of_a_long_key_counts():
    keys = np.vstack([np.zeros(4), np.eye(4)]).astype(np.uint32)
    assert len({int(random.bits(key, (1,))[0]) for key in keys}) == 5


def test_a_seed_gives_the_same_data_whatever_jaxs_default_key():
    def times():
        program.compiled.cache_clear()
        return jc.simulate(jc.Model("clayton", "exponential"), {"rate_1": 1, "rate_2": 1, "dependence": 2}, 5).time

    with jax.default_prng_impl("rbg"):
        found = times()
    np.testing.assert_array_equal(found, times())
