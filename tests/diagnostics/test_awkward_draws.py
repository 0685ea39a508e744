"""Every public diagnostic, on draws that are few, not finite, of a vector, or near the ends of float32's range."""

from functools import partial
from math import nan

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from jaxcop import diagnostics
from jaxcop.diagnostics import intervals, pareto

pytestmark = pytest.mark.filterwarnings("error")
EVERY = {name: getattr(diagnostics, name) for name in diagnostics.__all__}
EVERY["nested_rhat"] = partial(diagnostics.nested_rhat, superchains=2)
OF_POSTERIOR = ["ess_split", "ess_bulk", "ess_tail", "mcse_mean", "split_rhat", "rhat", "nested_rhat"]
# What R's posterior 1.6.1 gives for those, on `chains` of each length.
IN_R = {
    1: [nan, nan, nan, nan, nan, nan, 1.00886],
    4: [nan, nan, nan, nan, 0.915123, 0.948185, 1.14035],
    5: [nan, nan, nan, nan, 0.964209, 1.03709, 1.17963],
    6: [24, 24, 24, 0.160607, 1.0774, 1.10727, 1.09376],
    11: [40, 40, 40, 0.129311, 1.09733, 1.1562, 1.21373],
    12: [75.3025, 68.4327, 84.1217, 0.0936782, 1.13004, 1.16093, 1.25635],
    15: [91.0195, 73.5404, 89.2343, 0.0815434, 1.09901, 1.14589, 1.13069],
}


def chains(length):
    return np.sin(np.arange(1, 8 * length + 1) ** 2).reshape(8, length) + np.arange(8)[:, None] / 8


def of_posterior(draws):
    return [EVERY[name](draws) for name in OF_POSTERIOR]


@pytest.mark.parametrize("length", IN_R)
def test_short_chains_give_what_r_gives(length):
    np.testing.assert_allclose(of_posterior(chains(length)), IN_R[length], rtol=1e-5)


@pytest.mark.parametrize("length", [1, 6])
def test_short_chains_give_the_same_when_traced(length):
    np.testing.assert_allclose(jax.jit(of_posterior)(chains(length)), IN_R[length], rtol=1e-4)


@pytest.mark.parametrize("length", [2, 3])
def test_chains_too_short_to_split_give_nan(length):
    """Each half has one draw, and so no variance. Nested R-hat does not split them."""
    assert np.isnan(of_posterior(chains(length))).tolist() == [True] * 6 + [False]


@pytest.mark.parametrize("shape", [(1,), (2,), (3,), (2, 1), (2, 2), (2, 3)])
def test_no_number_of_draws_raises_or_warns(shape):
    draws = np.random.default_rng(0).normal(size=shape)
    for name in EVERY.keys() - {"nested_rhat"}:
        assert not np.isinf(EVERY[name](draws)).any(), name


@pytest.mark.parametrize("length", [1, 2, 4, 10])
def test_short_stuck_chains_have_about_one_effective_draw_each(length):
    rng = np.random.default_rng(0)
    assert 128 < diagnostics.ess(rng.normal(size=(256, 1)) + 0.01 * rng.normal(size=(256, length))) < 257


@pytest.mark.parametrize("length", [2, 3])
def test_a_few_draws_are_worth_no_more_than_their_number(length):
    assert diagnostics.ess(np.random.default_rng(0).normal(size=(256, length))) <= 256 * length


@pytest.mark.parametrize("name", EVERY)
def test_one_nan_gives_nan(name):
    """It is the middle draw, which splitting leaves out."""
    draws = chains(21)
    draws[1, 10] = nan
    assert np.isnan(EVERY[name](draws)).all()


def test_an_infinite_draw_gives_nan_except_to_ranks_as_in_r():
    draws = chains(20)
    draws[1, 2] = np.inf
    np.testing.assert_allclose(of_posterior(draws), [nan, 52.0106, nan, nan, nan, 1.14874, nan], rtol=1e-5)
    for name in EVERY.keys() - {*OF_POSTERIOR, "hpd"}:
        assert np.isnan(EVERY[name](draws)).all(), name
    assert diagnostics.hpd([1, 2, 3, np.inf], 0.5) == (1, 3)


@pytest.mark.parametrize("name", EVERY)
def test_each_component_of_a_vector_is_judged_alone_at_any_magnitude(name):
    """Traced in float32, where squares of the second component underflow and those of the third overflow."""
    draws, units = chains(40), np.array([1, 1e-30, 1e30, nan])
    found = np.array(jax.jit(EVERY[name])(jnp.asarray(draws[..., None] * units, jnp.float32)), float)
    factors = units if name in ("hpd", "mcse_mean") else 1 + 0 * units
    expected = np.array(EVERY[name](draws))[..., None] * factors
    np.testing.assert_allclose(found / abs(factors), expected / abs(factors), rtol=2e-3, atol=1e-5)
    assert np.isnan(found[..., -1]).all()


def test_draws_of_a_matrix_give_a_matrix():
    draws = np.random.default_rng(0).normal(size=(4, 50, 2, 3))
    assert diagnostics.rhat(draws)[1, 2] == diagnostics.rhat(draws[..., 1, 2])
    assert diagnostics.autocorrelation(draws).shape == (50, 2, 3)


@pytest.mark.parametrize("draws", [[], np.ones((4, 0)), [[1, 2], [3]], "many"])
def test_what_is_not_draws_is_refused(draws):
    with pytest.raises(jc.InputError, match="shape"):
        diagnostics.rhat(draws)


def test_a_level_in_percent_is_refused():
    with pytest.raises(jc.InputError, match="level"):
        diagnostics.hpd(chains(10), 95)


@pytest.mark.parametrize("smooth", [pareto.smooth, jax.jit(pareto.smooth)], ids=["host", "traced"])
@pytest.mark.parametrize(("count", "shape", "largest"), [(20, np.inf, -1.547687), (21, -0.2037836, -1.681848)])
def test_a_tail_of_under_five_draws_is_not_fitted(smooth, count, shape, largest):
    """The Pareto k and the largest log weight are those of R's loo 2.9."""
    log_weights, found = smooth(2 * np.sin(np.arange(1, count + 1) ** 2))
    np.testing.assert_allclose([found, log_weights.max()], [shape, largest], rtol=1e-4)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("level", [0.95, 0.5])
def test_a_traced_interval_is_numpys_over_any_span(precision, level):
    from jaxcop.diagnostics.intervals import equal_tailed
    from jaxcop.engine.program import Program

    rng, interval = np.random.default_rng(0), Program(lambda x: equal_tailed(x, level))
    normal = rng.normal(size=1001)
    for draws in (np.exp((10 if precision == "float32" else 100) * normal), -1e6 + normal, normal.round(), normal):
        draws = draws.astype(precision)
        expected = np.quantile(draws.astype(float), [(1 - level) / 2, (1 + level) / 2])
        np.testing.assert_allclose(interval(draws, precision=precision), expected, rtol=1e-6)


@pytest.mark.parametrize("value", [3 / 7, 0.1, 1e9 / 3])
def test_a_constant_is_its_own_mean_and_has_no_spread(value):
    assert intervals.summarise(np.full(8192, value), "mean", "equal_tailed", 0.95) == (value, 0, value, value)
