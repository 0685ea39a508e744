import jax
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.engine.program import compiled
from jaxcop.samplers import HMC, NUTS, Auto, independence, proposal
from tests.samplers.test_sweeps import exact_single
from tests.support import SINGLE, SINGLE_TRUTH, assert_posterior

MODEL = SINGLE.replace(priors={"shape": "gamma(2, 1)", "rate": "gamma(1, 1)"})


@pytest.fixture
def data():
    return jc.simulate(MODEL, SINGLE_TRUTH, 18, 0.2)


@pytest.fixture
def misfit(monkeypatch):
    """Make the proposal `scale` times as wide as it should be, and `shift` sds off."""

    def spoil(scale, shift):
        def begun(found):
            right = proposal.Proposal.laplace(found)
            wrong = right._replace(mean=right.mean + shift * right.root.sum(1), root=scale * right.root)
            zero = 0 * right.mean[0]
            return proposal.Fitting(wrong, zero.astype(int), zero + 1, zero == 0)

        monkeypatch.setattr(proposal.Fitting, "begun", begun)
        compiled.cache_clear()

    yield spoil
    compiled.cache_clear()


@pytest.mark.parametrize("sampler", [Auto(20_000), HMC(), NUTS()], ids=str)
def test_is_exact(sampler, data):
    fit = jc.fit(MODEL, data, sampler)
    assert (fit.status, fit.ran) == ("ok", sampler.name)
    assert_posterior(fit, exact_single(data, (2, 1), (1, 1)), share=0)


def test_the_proposals_density_is_that_of_its_draws():
    x = jax.jit(proposal._draw_mixture, static_argnums=(1, 2))(jax.random.key(0), 3, 400_000)
    density = np.exp(np.asarray(jax.jit(proposal._log_mixture)(x), float)) / (2 * np.pi) ** 1.5
    # Weighting the draws must give any other density a mass of 1: one along a ridge too.
    for sds in ([1, 1, 1], [1, 6, 1], [3, 3, 3]):
        weights = stats.norm(0, sds).pdf(x.T).prod(1) / density
        assert abs(weights.mean() - 1) < 4 * stats.sem(weights)


def test_a_poor_proposal_runs_longer(misfit, data):
    misfit(scale=4, shift=1)
    fit = jc.fit(MODEL, data)
    assert (fit.status, fit.ran) == ("ok", "auto")
    assert fit.acceptance["shape"] < 0.15
    assert fit.summary()["ess"][:2].min() >= 1000
    assert_posterior(fit, exact_single(data, (2, 1), (1, 1)), share=0)


@pytest.mark.parametrize("replays", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_hopeless_proposal_falls_back_to_hmc(replays, misfit):
    misfit(scale=0.01, shift=3)
    result = jc.study.run(MODEL, SINGLE_TRUTH, 18, 0.2, Auto(200), replicates=2)
    table = result.replicates.query("parameter != 'scale'")
    assert (table["ran"] == "hmc").all()
    assert (table["status"] == "ok").all()
    assert table["ess"].min() >= 200
    if not replays:
        return
    data, fit = result.replay(replicate=1)
    assert fit.ran == "hmc"
    assert fit.estimates["shape"] == pytest.approx(table["estimate"].iloc[2], rel=1e-4)
    assert_posterior(fit, exact_single(data, (2, 1), (1, 1)), share=0)


def test_a_heavy_tail_of_weights_is_distrusted():
    def verdict(log_weights):
        walk = independence._Walk(None, None, np.log(np.exp(log_weights).sum()), log_weights)
        return bool(independence._has_light_tail(walk, 1000))

    rng = np.random.default_rng(0)
    assert verdict(0.5 * rng.normal(size=4096))
    assert not verdict(1.2 * rng.exponential(size=4096))
