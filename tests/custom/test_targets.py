"""A user's own log-posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from pandas.testing import assert_frame_equal
from scipy import optimize, special, stats

import jaxcop as jc
from tests.support import assert_posterior, doubts_allowed

slow = pytest.mark.slow
COUNTS = np.array([3, 0, 5, 2, 4, 1, 2, 7])
POISSON = jc.Target(
    parameters={"mean": jc.Parameter(lower=0)},
    log_likelihood=lambda p, y: jax.scipy.stats.poisson.logpmf(y, p["mean"]),
    priors={"mean": "gamma(2, 1)"},
    simulate=lambda key, p, n: jax.random.poisson(key, p["mean"], (n,)),
)
EXACT = {"mean": {"mean": 26 / 9}, "sd": {"mean": 26**0.5 / 9}}
SCHOOLS = {"y": [28.0, 8, -3, 7, -1, 1, 18, 12], "se": [15.0, 10, 16, 11, 9, 11, 10, 18], "count": 8}
SAMPLERS = ["auto", pytest.param("nuts", marks=slow)]


@pytest.mark.parametrize("sampler", ["auto", "nuts", *(f"{x}(3000, 500, 1)" for x in ("rwm", "imh", "slice"))])
def test_a_conjugate_posterior(sampler):
    post = jc.fit(POISSON, COUNTS, sampler)
    assert post.status == "ok"
    assert_posterior(post, EXACT, share=0)


def test_its_maximum_criteria_and_bootstrap():
    best = jc.mle(POISSON, COUNTS, start={"mean": 10})
    assert best.summary().loc["mean", ["estimate", "se"]].tolist() == pytest.approx([3, (3 / 8) ** 0.5])
    assert best.bic == pytest.approx(-2 * stats.poisson(3).logpmf(COUNTS).sum() + np.log(8))
    assert best.bootstrap(1000)["se"].iloc[0] == pytest.approx(COUNTS.std() / 8**0.5, rel=4 / 2000**0.5)
    left_out = stats.nbinom(26 - COUNTS, 8 / 9).logpmf(COUNTS).sum()
    assert jc.fit(POISSON, COUNTS).criteria()["loo"] == pytest.approx(-2 * left_out, abs=0.3)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_logistic_regression(sampler):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(60), rng.normal(size=60)]
    y = 1.0 * (rng.random(60) < special.expit(x @ [0.3, 1]))
    target = jc.Target(
        {"beta": jc.Parameter(size=2)},
        lambda p, d: d["y"] * (d["x"] @ p["beta"]) - jnp.logaddexp(0, d["x"] @ p["beta"]),
        priors={"beta": "normal(0, 3)"},
    )

    def loglik(beta):
        return (y * (beta @ x.T) - np.logaddexp(0, beta @ x.T)).sum(-1)

    grid = np.stack(np.meshgrid(*[np.linspace(-3, 4, 200)] * 2), -1).reshape(-1, 2)
    weights, names = special.softmax(loglik(grid) - (grid**2).sum(1) / 18), target.parameter_names()
    mean, sd = weights @ grid, (weights @ grid**2 - (weights @ grid) ** 2) ** 0.5
    post = jc.fit(target, {"x": x, "y": y}, sampler)
    assert_posterior(post, {"mean": dict(zip(names, mean, strict=True)), "sd": dict(zip(names, sd, strict=True))}, 0)
    top = optimize.minimize(lambda beta: -loglik(beta), [0, 0]).x
    assert jc.mle(target, {"x": x, "y": y}).estimates == pytest.approx({"beta[0]": top[0], "beta[1]": top[1]}, abs=1e-4)


def schools_by_quadrature():
    mu, tau = (x.ravel() for x in np.meshgrid(np.linspace(-20, 30, 300), np.arange(0.02, 30, 0.04)))
    spread = np.hypot(SCHOOLS["se"], tau[:, None])
    weights = special.softmax(stats.norm(mu[:, None], spread).logpdf(SCHOOLS["y"]).sum(1) - (mu**2 + tau**2) / 50)
    values = {"mu": mu, "tau": tau}
    mean = {name: weights @ x for name, x in values.items()}
    return {"mean": mean, "sd": {name: (weights @ x**2 - mean[name] ** 2) ** 0.5 for name, x in values.items()}}


def schools(log_likelihood, log_prior):
    parameters = {"mu": jc.Parameter(), "tau": jc.Parameter(lower=0), "effect": jc.Parameter(size=8)}
    return jc.Target(parameters, log_likelihood, log_prior, priors={"mu": "normal(0, 5)", "tau": "normal(0, 5)"})


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_hierarchical_model(sampler):
    target = schools(
        lambda p, d: norm.logpdf(d["y"], p["mu"] * jnp.ones(d["count"]) + p["tau"] * p["effect"], d["se"]),
        lambda p: norm.logpdf(p["effect"]),
    )
    post = jc.fit(target, SCHOOLS, sampler)
    assert post.status == "ok"
    assert_posterior(post, schools_by_quadrature(), share=0)


@slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("sampler", ["auto", "nuts"])
def test_a_centred_funnel_is_right_or_not_ok(sampler):
    centred = schools(
        lambda p, d: norm.logpdf(d["y"], p["effect"], d["se"]), lambda p: norm.logpdf(p["effect"], p["mu"], p["tau"])
    )
    parameters = {"v": jc.Parameter(), "x": jc.Parameter(size=9)}
    neal = jc.Target(
        parameters, None, lambda p: norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()
    )
    for seed in range(3):
        for target, data, expected in (
            (centred, SCHOOLS, schools_by_quadrature()),
            (neal, None, {"mean": {"v": 0}, "sd": {"v": 3}}),
        ):
            with doubts_allowed():
                post = jc.fit(target, data, sampler, seed=seed)
            if post.status == "ok":
                assert_posterior(post, expected, share=0)


def test_the_unit_of_a_parameter_does_not_matter():
    y = 5e4 + 1e4 * np.random.default_rng(0).normal(size=30)
    target = jc.Target(
        {"mu": jc.Parameter(), "sd": jc.Parameter(0)},
        lambda p, y: norm.logpdf(y, p["mu"], p["sd"]),
        lambda p: -jnp.log(p["sd"]),
    )
    assert jc.mle(target, y).estimates == pytest.approx({"mu": y.mean(), "sd": y.std()}, rel=1e-6)
    assert_posterior(jc.fit(target, y), {"mean": {"mu": y.mean()}, "sd": {"mu": stats.sem(y) * (29 / 27) ** 0.5}}, 0)


def test_its_results_open_without_its_code(tmp_path):
    post = jc.fit(
        POISSON.replace(log_likelihood=lambda p, d: POISSON.log_likelihood(p, d["y"][0])), {"y": (COUNTS, "a")}
    )
    post.save(tmp_path)
    bare = jc.load(tmp_path)
    assert_frame_equal(bare.summary(), post.summary())
    assert (bare.criteria(), bare.data["y"][0].tolist(), bare.data["y"][1]) == (post.criteria(), COUNTS.tolist(), "a")
    assert "<img" in jc.report.html(bare)
    np.testing.assert_allclose(jc.load(tmp_path, [post.model]).log_likelihood(), post.log_likelihood())
    log_prior = np.asarray(post.to_arviz()["log_prior"]["joint"])
    np.testing.assert_allclose(log_prior, stats.gamma(2).logpdf(post.draws["mean"]))
    for ask in (lambda: post.predict("survival", 1), post.residuals, lambda: jc.plots.survival(post)):
        with pytest.raises(jc.InputError, match="lifetimes"):
            ask()


@pytest.mark.slow
def test_a_study_its_replay_and_its_calibration(tmp_path):
    methods = {"auto": "auto", "mle": "mle", "average": lambda y: {"mean": y.mean()}}
    result = jc.study.run(POISSON, {"mean": 3}, 12, methods=methods, replicates=20, out=tmp_path)
    by_method = result.replicates.pivot(index="replicate", columns="method", values="estimate")
    np.testing.assert_allclose(by_method["mle"], by_method["average"], rtol=1e-7)
    assert np.abs(by_method["auto"] - (2 + 12 * by_method["average"]) / 13).max() < 0.06
    assert (
        jc.load(tmp_path, [POISSON]).replay(method="auto").data.tolist()
        == jc.simulate(POISSON, {"mean": 3}, 12).tolist()
    )
    assert "<img" in jc.report.html(jc.load(tmp_path))
    with pytest.raises(jc.InputError, match="different study.*log_likelihood"):
        jc.study.run(POISSON.replace(log_likelihood=lambda p, y: -p["mean"] * y), {"mean": 3}, 12, out=tmp_path)
    assert jc.study.calibrate(POISSON, "auto(100)", n=5, replicates=200).passed


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: jc.fit(POISSON.replace(log_likelihood=lambda p, y: y * np.log(p["mean"])), COUNTS), "NumPy"),
        (lambda: jc.fit(POISSON.replace(log_likelihood=lambda p, y: y * jnp.ones(3)), COUNTS), "shapes"),
        (lambda: jc.fit(POISSON.replace(log_likelihood=lambda p, y: y[:, None] - y), COUNTS), "broadcast"),
        (lambda: jc.fit(POISSON, -COUNTS, "nuts"), "not finite at any start"),
        (lambda: jc.study.run(POISSON.replace(simulate=None), {"mean": 1}, 5), "simulate"),
        (lambda: jc.study.run(POISSON, {"mean": 1}, 5, 0.2), "lifetimes"),
        (lambda: jc.mle(POISSON, COUNTS, two_step=True), "lifetimes"),
        (lambda: jc.study.calibrate(POISSON.replace(log_prior=lambda p: 0.0)), "priors="),
    ],
)
def test_a_mistake_is_named(ask, message):
    with pytest.raises(jc.InputError, match=message):
        ask()
