"""Posteriors that have no useful mode, several modes, or many parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxcop as jc
from jaxcop.core import random
from jaxcop.engine.hosted import Hosted
from jaxcop.engine.program import Program
from jaxcop.samplers import HMC, FromFunction, auto, lockstep
from jaxcop.samplers.chains import Leads, Stray
from tests.custom.test_targets import COUNTS, EXACT, POISSON
from tests.support import SINGLE, assert_moments, assert_posterior, doubts_allowed

P, normal, slow = jc.Parameter, norm.logpdf, pytest.mark.slow
FUNNEL = jc.Target(
    {"v": P(), "x": P(size=3)}, log_prior=lambda p: normal(p["v"], 0, 3) + normal(p["x"], 0, jnp.exp(p["v"] / 2)).sum()
)
KEY = np.array([1, 2], np.uint32)


def hierarchical(groups, is_centred=True):
    """The target, its data, and by quadrature the posterior mean and sd of `tau`."""

    def log_likelihood(p, y):
        return normal(y, (p["a"] if is_centred else p["mu"] + p["tau"] * p["a"])[:, None]).sum(1)

    def log_prior(p):
        effects = normal(p["a"], p["mu"], p["tau"]) if is_centred else normal(p["a"])
        return normal(p["mu"], 0, 5) + normal(p["tau"], 0, 2) + effects.sum()

    rng = np.random.default_rng(1)
    y = 1 + rng.normal(size=(groups, 1)) + rng.normal(size=(groups, 5))
    mu, tau, means = np.linspace(-2, 4, 601)[:, None], np.linspace(1e-3, 4, 1000), y.mean(1)
    variance, squares = tau**2 + 0.2, groups * (means.var() + (means.mean() - mu) ** 2)
    log_weights = -groups / 2 * np.log(variance) - squares / (2 * variance) - mu**2 / 50 - tau**2 / 8
    weights = np.exp(log_weights - log_weights.max()).sum(0)
    mean = np.average(tau, weights=weights)
    target = jc.Target({"mu": P(), "tau": P(lower=0), "a": P(size=groups)}, log_likelihood, log_prior)
    return target, y, {"tau": (mean, np.average((tau - mean) ** 2, weights=weights) ** 0.5)}


def mixture(gap):
    def log_prior(p):
        return jnp.logaddexp(np.log(0.3) + normal(p["x"], 0, 0.5).sum(), np.log(0.7) + normal(p["x"], gap, 0.5).sum())

    return jc.Target({"x": P(size=2)}, log_prior=log_prior)


def hosted(target, data=None):
    problem = target._problem(data)
    return Hosted(problem.posterior(problem.prior_arguments()), problem.work)


@pytest.mark.parametrize(
    ("groups", "is_centred", "sampler"),
    [(30, True, "auto"), pytest.param(250, False, "auto", marks=slow), pytest.param(30, True, "hmc", marks=slow)],
)
def test_a_hierarchical_posterior_needs_no_mode(groups, is_centred, sampler, tmp_path):
    target, y, exact = hierarchical(groups, is_centred)
    post = jc.fit(target, y, sampler)
    assert (post.status, post.ran) == ("ok", "hmc")
    assert_moments(post, exact)
    post.save(tmp_path)
    for name in ("diverging", "energy", "lp", "acceptance_rate", "n_steps", "step_size"):
        assert post.sample_stats[name].shape == post.draws["tau"].shape
        np.testing.assert_array_equal(jc.load(tmp_path).sample_stats[name], post.sample_stats[name])


def test_a_users_sampler_does_not_start_in_a_neck():
    stay = FromFunction(lambda key, logdensity_fn, starts: jnp.repeat(starts[:, None], 10, 1))
    with doubts_allowed():
        assert jc.fit(*hierarchical(30)[:2], stay).draws["tau"].min() > 0.1


@pytest.mark.parametrize("gap", [4, pytest.param(-10, marks=slow)])
def test_a_heavier_mode_beyond_the_usual_starts_is_not_passed_over(gap):
    for seed in range(3):
        with doubts_allowed():
            post = jc.fit(mixture(gap), seed=seed)
        if post.status == "ok":
            assert_moments(post, {"x[0]": (0.7 * gap, (0.25 + 0.21 * gap**2) ** 0.5)})
        else:
            assert "several modes" in post.warnings[0]


@pytest.mark.parametrize(("gap", "seed"), [(30, 11), (40, 1), (40, 14), (50, 0)])
def test_a_few_draws_that_touch_a_mode_do_not_cover_it(gap, seed):
    target = jc.Target({"x": P()}, lambda p, gap: jnp.logaddexp(normal(p["x"]), normal(p["x"], gap)), lambda p: 0.0)
    with pytest.warns(jc.ConvergenceWarning, match="several modes"):
        jc.fit(target, float(gap), seed=seed)


@slow
def test_a_spike_that_heavy_draws_found_holds_back_the_fallback():
    def log_prior(p):
        return jnp.logaddexp(
            np.log(0.7) + normal(p["x"]).sum(), np.log(0.3) + normal(p["x"], np.array([3, 0]), 0.05).sum()
        )

    for seed in range(3):
        with doubts_allowed():
            post = jc.fit(jc.Target({"x": P(size=2)}, log_prior=log_prior), seed=seed)
        assert post.status != "ok" or post.estimates["x[0]"] == pytest.approx(0.9, abs=0.2)


def test_a_spike_amid_the_draws_is_not_passed_over():
    def log_prior(p):
        return jnp.logaddexp(np.log(0.3) + normal(p["x"], 0, 1e-5), np.log(0.7) + normal(p["x"], 0.5, 0.3))

    with pytest.warns(jc.ConvergenceWarning, match="several modes"):
        jc.fit(jc.Target({"x": P()}, log_prior=log_prior))


@np.errstate(all="ignore")
@pytest.mark.slow
def test_a_heavy_draw_is_followed_up_and_holds_back_a_pass():
    def fallback(target, position, log_mass):
        known = np.array([[0.0, 0.0], [np.nan, np.nan]])
        return auto._AutoByHMC().take_over(KEY, hosted(target), 4, Leads(known, Stray(position, position, log_mass)))

    assert fallback(mixture(50), np.array([49.0, 51.0]), -3.0).misses_a_mode
    # The whole mass is 1 / (2 pi), in the weights' scale.
    assert not fallback(mixture(0), np.array([9.0, 9.0]), -3.0).is_trusted
    assert fallback(mixture(0), np.array([9.0, 9.0]), -8.0).is_trusted


@pytest.mark.parametrize("sampler", ["auto", pytest.param("hmc", marks=slow), pytest.param("nuts", marks=slow)])
def test_divergences_are_counted_and_placed(sampler):
    with pytest.warns(jc.ConvergenceWarning, match=r"draws follow a divergence, mostly where v is (low|far out)"):
        post = jc.fit(FUNNEL, sampler=sampler)
    assert post.status == "not_mixed"
    assert f"{post.sample_stats['diverging'].sum()} of the" in post.warnings[0]


@pytest.mark.slow
def test_nuts_comes_last(monkeypatch):
    def crawl(density, key, state, root, step, steps):
        return lockstep.by_hmc(density, key, state, 0 * root + 1e-4, 0 * step + 1, 0 * steps + 1)

    monkeypatch.setattr(auto._AutoByHMC, "_move", staticmethod(crawl))
    monkeypatch.setattr("jaxcop.samplers.independence._LEAST_EFFICIENCY", 2)
    post = jc.fit(POISSON, COUNTS)
    assert (post.status, post.ran) == ("ok", "nuts")
    assert_posterior(post, EXACT, share=0)


@pytest.mark.slow
def test_hmc_learns_scales_and_correlations_that_span_many_powers_of_ten():
    sds, correlation = np.geomspace(1e-4, 1e3, 8), 0.999 + 0.001 * np.eye(8)
    precision = np.linalg.inv(correlation)
    target = jc.Target({"x": P(size=8)}, log_prior=lambda p: -(p["x"] / sds - 3) @ precision @ (p["x"] / sds - 3) / 2)
    post = jc.fit(target, sampler="hmc", chains=1)
    assert post.status == "ok"
    assert_moments(post, {f"x[{k}]": (3 * sd, sd) for k, sd in enumerate(sds)})
    assert np.ptp(post.sample_stats["n_steps"]) == 0
    assert post.sample_stats["n_steps"].max() <= 4


@pytest.mark.slow
def test_both_drivers_run_the_same_hmc():
    density, sampler = hosted(POISSON, COUNTS), HMC(20, 30)
    traced = Program(lambda key, x: sampler.sample(random.as_key(key), x, 3))(KEY, density._density)
    with np.errstate(all="ignore"):
        on_host = sampler.sample(KEY, density, 3)
    np.testing.assert_allclose(on_host.draws, traced.draws, atol=1e-6)
    assert on_host.evaluations == traced.evaluations


@slow
@pytest.mark.parametrize("chains", [1, 4])
def test_hmc_passes_calibration(chains):
    model = SINGLE.replace(priors={"shape": "gamma(8, 4)", "rate": "gamma(4, 4)"})
    assert jc.study.calibrate(model, "hmc", n=15, censoring=0.2, chains=chains).passed


@slow
def test_a_study_of_many_parameters_runs_hmc_in_its_program():
    target = jc.Target(
        {"x": P(size=210)},
        lambda p, y: normal(y, p["x"]),
        priors={"x": "normal(0, 1)"},
        simulate=lambda key, p, n: p["x"] + jax.random.normal(key, (210,)),
    )
    result = jc.study.run(target, {"x": 0.0}, 1, replicates=2)
    assert result.runs[["ran", "status"]].to_numpy().tolist() == [["hmc", "ok"]] * 2
    data, post = result.replay(replicate=1)
    assert_moments(post, {f"x[{k}]": (data[k] / 2, 0.5**0.5) for k in range(5)})
