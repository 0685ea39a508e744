"""Our Hamiltonian kernel beside BlackJAX's."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc

ROOT = np.array([[1.0, 0.0], [0.6, 0.4]])


def skewed(x):
    return 2 * x[0] - jnp.exp(x[0]) - (x[1] - x[0]) ** 2


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("scale", [ROOT, np.array([0.5, 2.0]), 0.7], ids=["matrix", "vector", "number"])
def test_a_trajectory_is_blackjaxs(scale):
    root, start, momentum = (
        scale if np.ndim(scale) == 2 else scale * np.eye(2),
        jnp.array([0.3, -0.2]),
        jnp.array([1.0, -0.5]),
    )
    kernel = jc.kernels.HMC(skewed, 0.2, 7, scale, jitter=0)
    ours, info = kernel.move((momentum, jnp.array([1e-300, 0.5])), kernel.init(start))

    metric = blackjax.mcmc.metrics.default_metric(jnp.asarray(root @ root.T))
    leap = blackjax.mcmc.integrators.velocity_verlet(skewed, metric.kinetic_energy)
    theirs = first = blackjax.mcmc.integrators.new_integrator_state(skewed, start, np.linalg.solve(root.T, momentum))
    for _ in range(7):
        theirs = leap(theirs, 0.2)
    before, after = (metric.kinetic_energy(x.momentum) - x.logdensity for x in (first, theirs))
    np.testing.assert_allclose(ours.position, theirs.position, rtol=1e-12)
    np.testing.assert_allclose([info.energy, info.acceptance_rate], [after, min(1, np.exp(before - after))], rtol=1e-12)


def test_it_keeps_its_law_and_accepts_as_often_as_blackjaxs():
    def chain(kernel, key, x):
        def step(state, key):
            state, info = kernel.step(key, state)
            return state, info.acceptance_rate

        end, chances = jax.lax.scan(step, kernel.init(x), jax.random.split(key, 20))
        return end.position, chances.mean()

    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), 5000)
    first = np.log(rng.gamma(2, size=5000))
    start = np.c_[first, first + rng.normal(size=5000) / 2**0.5].astype(np.float32)
    kernels = (
        jc.kernels.HMC(skewed, 0.5, 3, jitter=0),
        blackjax.hmc(skewed, 0.5, jnp.ones(2), 3),
        jc.kernels.HMC(skewed, 0.6, 3, ROOT),
    )
    ours, theirs, jittered = (jax.jit(jax.vmap(lambda *x, kernel=k: chain(kernel, *x)))(keys, start) for k in kernels)
    assert abs(ours[1].mean() - theirs[1].mean()) < 4 * np.hypot(stats.sem(ours[1]), stats.sem(theirs[1]))
    for end, _ in (ours, jittered):
        assert np.corrcoef(first, end[:, 0])[0, 1] < 0.2
        assert stats.kstest(np.exp(end[:, 0]), stats.gamma(2).cdf).pvalue > 1e-3
        assert stats.kstest(np.diff(end)[:, 0], stats.norm(0, 0.5**0.5).cdf).pvalue > 1e-3


def test_a_step_that_is_far_too_long_diverges_and_stays():
    kernel = jc.kernels.HMC(skewed, 9.0, 20)
    state, info = kernel.step(jax.random.key(0), kernel.init(jnp.zeros(2)))
    assert (bool(info.is_divergent), bool(info.is_accepted), state.position.tolist()) == (True, False, [0, 0])


@pytest.mark.parametrize("wrong", [{"step_size": 0}, {"steps": 0}, {"steps": 2.5}, {"jitter": 1}], ids=str)
def test_a_wrong_setting_is_named(wrong):
    with pytest.raises(jc.InputError, match=next(iter(wrong))):
        jc.kernels.HMC(skewed, **wrong)
