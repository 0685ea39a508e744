"""Evaluations are counted within the operations that hold a function of their own."""

from functools import partial

import jax
import numpy as np
import pytest
from jax import lax

from jaxcop.core import counting


def three_steps(function, x):
    return lax.fori_loop(0, 3, lambda _, x: x - 0.1 * function(x), x)


def steps_while(function, x):
    return lax.while_loop(lambda state: state[0] < 3, lambda s: (s[0] + 1, s[1] - 0.1 * function(s[1])), (0, x))[1]


WITHIN = {
    "custom_root": lambda f, solve, x: lax.custom_root(lambda y: f(y) - x, x, solve, lambda g, y: y / g(1.0)),
    "custom_linear_solve": lambda f, solve, x: lax.custom_linear_solve(lambda v: v * f(x), 2 * x, solve),
    "checkpoint": lambda f, solve, x: jax.checkpoint(partial(solve, f))(x),
}


@pytest.mark.parametrize("solve", [three_steps, steps_while])
@pytest.mark.parametrize("name", WITHIN)
def test_a_solver_of_three_steps_counts_three_evaluations_a_lane(name, solve):
    def solved(density):
        return jax.vmap(partial(WITHIN[name], density, solve))

    starts = np.float32([1, 2])
    result, count = jax.jit(partial(counting.counted, solved(counting.marked(lax.square))))(starts)
    assert count == 6
    np.testing.assert_allclose(result, solved(lax.square)(starts), rtol=1e-6)


def test_evaluations_within_an_unknown_operation_count_as_nan():
    density = counting.marked(lax.square)
    _, count = counting.counted(lambda x: lax.reduce(x, 0.0, lambda a, b: a + density(b), [0]), np.float32([1, 2, 3]))
    assert np.isnan(count)


def test_a_walk_that_fails_loses_only_the_count(monkeypatch):
    monkeypatch.setattr(counting, "_is_high", lambda equation: equation.no_such_attribute)
    result, count = jax.jit(lambda x: counting.counted(counting.marked(lambda y: 2 * y), x))(3.0)
    assert result == 6
    assert jax.numpy.isnan(count)
