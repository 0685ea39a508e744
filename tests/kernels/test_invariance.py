"""One distributional test, which every exact kernel must pass and a wrong one must fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcop import kernels
from jaxcop.core import random
from jaxcop.kernels import metropolis, reference

CHAINS, STEPS = 10_000, 40
# Each lies within (-1, 1), so that the cells apply: one skewed, one with most mass at an edge.
TARGETS = {"skewed": (2.0, 5.0), "edge": (6.0, 1.0)}


def independence(module):
    def draw(key, shape):
        return 0.3 + random.normal(key, shape)

    return lambda f: module.Independence(f, draw, lambda x: -((x - 0.3) ** 2) / 2)


EXACT = {
    "random_walk": lambda f: kernels.RandomWalk(f, 0.5),
    "independence": independence(kernels),
    "cells": lambda f: kernels.NeighbouringCells(f, -1.0, 1.0),
    "slice": lambda f: kernels.Slice(f, 0.3),
    "slice_at_its_limits": lambda f: kernels.Slice(f, 0.2, max_steps=3, max_shrinks=1),
    "blackjax_random_walk": lambda f: reference.RandomWalk(f, 0.5),
    "blackjax_independence": independence(reference),
    "blackjax_slice": lambda f: reference.Slice(f, 0.3),
}


@pytest.mark.parametrize("name", ["random_walk", "independence", "slice"])
def test_a_kernel_keeps_a_correlated_vector(name):
    covariance = np.array([[1, 0.6], [0.6, 0.5]])
    kernel = EXACT[name](lambda x: -x @ np.linalg.inv(covariance) @ x / 2)
    start = np.random.default_rng(0).multivariate_normal([0, 0], covariance, CHAINS)

    def chain(key, x):
        return jax.lax.scan(lambda state, k: kernel.step(k, state), kernel.init(x), jax.random.split(key, STEPS))[0]

    end = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), CHAINS), start).position)
    assert np.corrcoef(start[:, 0], end[:, 0])[0, 1] < 0.5
    assert stats.kstest((end @ np.linalg.inv(covariance) * end).sum(1), stats.chi2(2).cdf).pvalue > 1e-3


def run(make):
    """For each target, from exact draws: a p-value of the last positions, and the share that moved."""

    def chain(key, start, a, b):
        kernel = make(lambda x: jnp.where(jnp.abs(x) < 1, (a - 1) * jnp.log1p(x) + (b - 1) * jnp.log1p(-x), -jnp.inf))
        state, info = jax.lax.scan(
            lambda state, k: kernel.step(k, state), kernel.init(start), jax.random.split(key, STEPS)
        )
        return state.position, info.is_accepted.mean()

    chains, results = jax.jit(jax.vmap(chain, (0, 0, None, None))), []
    for a, b in TARGETS.values():
        target = stats.beta(a, b, -1, 2)
        start = target.rvs(CHAINS, random_state=0).astype(np.float32)
        end, accepted = chains(jax.random.split(jax.random.key(0), CHAINS), start, a, b)
        assert np.corrcoef(start, end)[0, 1] < 0.5
        results.append((stats.kstest(np.asarray(end), target.cdf).pvalue, float(accepted.mean())))
    return np.array(results).T


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow) if x == "blackjax_slice" else x for x in EXACT]
)
def test_exact_kernels_keep_the_target(name):
    assert run(EXACT[name])[0].min() > 1e-3


@pytest.mark.parametrize("name", ["independence", "cells"])
def test_a_wrong_acceptance_ratio_fails(name, monkeypatch):
    right = metropolis.accept_or_stay
    monkeypatch.setattr(metropolis, "accept_or_stay", lambda u, state, trial, _: right(u, state, trial))
    assert run(EXACT[name])[0].min() < 1e-6


@pytest.mark.parametrize("name", ["random_walk", "independence"])
def test_acceptance_equals_blackjax(name):
    # Each rate is a mean over independent chains of a number in [0, 1].
    error = np.sqrt(2 * 0.25 / CHAINS)
    np.testing.assert_allclose(run(EXACT[name])[1], run(EXACT[f"blackjax_{name}"])[1], atol=3 * error)


def test_grid_slice_draws_between_the_grid_points_it_passed():
    kernel = kernels.GridSlice(lambda x: jnp.where(jnp.abs(x) < 0.105, 0.0, -jnp.inf))
    keys = jax.random.split(jax.random.key(0), 2000)
    state, info = jax.jit(jax.vmap(lambda key: kernel.step(key, kernel.init(0.0))))(keys)
    assert stats.kstest(np.asarray(state.position), stats.uniform(-0.1, 0.2).cdf).pvalue > 1e-3
    assert (info.evaluations == 23).all()


@pytest.mark.parametrize(("left", "right"), [(0, 40), (15, 16), (17, 32), (33, 0)])
def test_grid_slice_stops_at_the_first_gap_however_far_it_looks_ahead(left, right):
    def log_density(x):
        return jnp.where((jnp.abs(x + left + 1) < 0.5) | (jnp.abs(x - right - 1) < 0.5), -jnp.inf, 0.0)

    kernel = kernels.GridSlice(log_density, spacing=1.0)
    ends = [kernel.move((-1.0, uniform), kernel.init(0.0))[0].position for uniform in (0.0, 1.0)]
    assert ends == [-left or 1, right or -1]
