import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special

from jaxcop.core import numerics
from jaxcop.engine.program import Program


def test_the_quick_exponential_has_float32s_digits_and_its_limits():
    x = np.float32(np.r_[np.linspace(-87, 88.7, 100_001), 0, -88.1, -1e30, -np.inf, 88.8, 1e30, np.inf, np.nan])
    found = Program(numerics.exp)(x, precision="float32")
    assert (abs(found[:-8] / np.exp(x[:-8].astype(float)) - 1) < 2e-7).all()
    np.testing.assert_array_equal(found[-8:], [1, 0, 0, 0, np.inf, np.inf, np.inf, np.nan])


EXPREL = jax.jit(numerics.exprel)


@given(st.floats(-50, 50) | st.floats(-0.02, 0.02))
def test_exprel_matches_scipy(x):
    with jax.enable_x64(True):
        assert float(EXPREL(x)) == pytest.approx(special.exprel(x), rel=1e-13)


IN_FLOAT32 = [
    (jax.jit(numerics.expm1), np.expm1),
    (jax.jit(numerics.log1p), np.log1p),
    (jax.jit(numerics.exprel), special.exprel),
    (jax.jit(numerics.log1prel), lambda x: np.log1p(x) / x),
    (jax.jit(lambda x: numerics.log_complement_ratio(-x, 1 + x)), lambda x: np.log1p(x) / x),
]


@given(st.floats(-30, 1.9), st.booleans())
@example(np.log10(0.0999), True)
@example(np.log10(0.1001), False)
def test_the_float32_forms_keep_their_digits_on_both_sides_of_the_series(log_size, is_negative):
    x = np.float32(-min(10**log_size, 0.999) if is_negative else 10**log_size)
    for ours, exact in IN_FLOAT32:
        # Just past the series, subtracting 1 multiplies the rounding by ten.
        assert float(ours(x)) == pytest.approx(exact(float(x)), rel=15 * 2.0**-23, abs=0)


def test_a_root_search_stops_at_the_root(optimised):
    """Optimised code rounds the residual in two ways, which must not pass for a failed Newton step."""
    turns = []

    def solve(target):
        def function(x):
            jax.debug.callback(lambda: turns.append(1))
            return 0.6 * x + 0.2 * jnp.exp(x)

        return numerics.solve_increasing(function, target, target / 0.6, -700.0, 700.0)

    target = np.linspace(-8, 0.5, 500)
    root = Program(solve)(target)
    np.testing.assert_allclose(
        root, target / 0.6 - special.lambertw(np.exp(target / 0.6) / 3).real, atol=1e-14, rtol=1e-14
    )
    assert 0 < len(turns) < 10
