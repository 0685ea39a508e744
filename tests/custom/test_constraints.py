"""Arrays and constraints, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from scipy import special, stats

import jaxcop as jc
from tests.support import assert_posterior

P, INF, slow = jc.Parameter, np.inf, pytest.mark.slow
LABELS = np.repeat([0, 1, 2], [12, 5, 3])
SHARES = jc.Target(
    {"p": P(size=3, constraint="simplex")},
    lambda p, y: jnp.log(p["p"])[y],
    priors={"p": "dirichlet([1, 2, 3])"},
    simulate=lambda key, p, n: jax.random.categorical(key, jnp.log(p["p"]), shape=(n,)),
)
SIGMA = np.array([[1, 0.6, -0.2], [0.6, 4, 0.5], [-0.2, 0.5, 0.5]])
ROWS = np.random.default_rng(0).multivariate_normal(np.zeros(3), SIGMA, 40)
COVARIANCE = jc.Target(
    {"S": P(size=3, constraint="covariance")},
    lambda p, y: multivariate_normal.logpdf(y, jnp.zeros(3), p["S"]),
    simulate=lambda key, p, n: jax.random.multivariate_normal(key, jnp.zeros(3), p["S"], (n,)),
)
WALK = jc.samplers.FromKernel(lambda f: jc.kernels.RandomWalk(f, 1.2), draws=3000)
SAMPLERS = ["auto", "slice(2000, 200, 1)"]
SAMPLERS += [pytest.param(x, marks=slow) for x in ("hmc", "nuts", "rwm(4000, 500, 1)", "imh(8000, 500, 1)", WALK)]


def moments(laws):
    return {"mean": {k: x.mean() for k, x in laws.items()}, "sd": {k: x.std() for k, x in laws.items()}}


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_dirichlet_multinomial(sampler):
    post = jc.fit(SHARES, LABELS, sampler, start={"p": [0.2, 0.3, 0.5]})
    assert post.status == "ok"
    assert_posterior(post, moments({f"p[{k}]": stats.beta(a, 26 - a) for k, a in enumerate([13, 7, 6])}), 0)
    deviance = -2 * post.log_likelihood().sum(-1).mean()
    assert post.criteria()["eaic"] == pytest.approx(deviance + 2 * 2)


def test_the_maximum_of_a_simplex_counts_one_share_less():
    best, shares = jc.mle(SHARES, LABELS), np.array([12, 5, 3]) / 20
    np.testing.assert_allclose(best.summary()["estimate"], shares, rtol=1e-6)
    np.testing.assert_allclose(best.covariance, (np.diag(shares) - np.outer(shares, shares)) / 20, rtol=1e-4)
    assert (best.aic, best.bic) == pytest.approx((-2 * best.loglik + 4, -2 * best.loglik + 2 * np.log(20)))
    for end in best.summary(interval="profile").loc["p[1]", ["lower", "upper"]]:
        drop = stats.binom.logpmf(5, 20, 0.25) - stats.binom.logpmf(5, 20, end)
        assert 2 * drop == pytest.approx(stats.chi2(1).ppf(0.95), abs=1e-3)
    tied = jc.Target({"a": P(0, 1)}, lambda p, y: jnp.log(jnp.where(y == 0, p["a"], (1 - p["a"]) / 2)))
    assert jc.likelihood_ratio(jc.mle(tied, LABELS), best)["df"] == 1


@slow
def test_the_bootstrap_of_a_simplex_and_an_empty_category():
    shares = np.array([12, 5, 3]) / 20
    se = jc.mle(SHARES, np.tile(LABELS, 5)).bootstrap(1000)["se"]
    np.testing.assert_allclose(se, np.sqrt(shares * (1 - shares) / 100), rtol=4 / 2000**0.5)
    with pytest.warns(jc.ConvergenceWarning, match="boundary, at a share of 0 in p"):
        jc.mle(SHARES, LABELS[:17])


def test_order_statistics():
    ordered = {"size": 3, "constraint": "ordered"}
    parameters = {"u": P(0, 1, **ordered), "e": P(0, **ordered), "z": P(size=2, constraint="ordered")}
    post = jc.fit(jc.Target(parameters, priors={"e": "exponential(1)", "z": "normal(0, 1)"}))
    exact, gaps = moments({f"u[{k}]": stats.beta(k + 1, 3 - k) for k in range(3)}), 1 / np.array([3, 2, 1])
    exact["mean"] |= {f"e[{k}]": gaps[: k + 1].sum() for k in range(3)} | {"z[1]": np.pi**-0.5}
    exact["sd"] |= {f"e[{k}]": np.linalg.norm(gaps[: k + 1]) for k in range(3)} | {"z[1]": (1 - 1 / np.pi) ** 0.5}
    assert_posterior(post, exact, 0)


def test_lkj_marginals_and_the_rows_of_a_matrix():
    post = jc.fit(jc.Target({"R": P(size=3, constraint="correlation")}, priors={"R": "lkj(2)"}))
    assert post.parameter_names == ("R[0,1]", "R[0,2]", "R[1,2]")
    assert_posterior(post, moments(dict.fromkeys(post.parameter_names, stats.beta(2.5, 2.5, -1, 2))), 0)
    np.testing.assert_array_equal(post.draws["R[2,0]"], post.draws["R[0,2]"])
    assert (post.status, len(post.summary()), set(post.derived["R[1,1]"].ravel())) == ("ok", 9, {1})


def test_an_inverse_wishart():
    def log_prior(p):
        return -(6 + 3 + 1) / 2 * jnp.linalg.slogdet(p["S"])[1] - jnp.trace(jnp.linalg.inv(p["S"])) / 2

    exact = stats.invwishart(6 + 40, np.eye(3) + ROWS.T @ ROWS)
    tables = {"mean": exact.mean(), "sd": exact.var() ** 0.5}
    expected = {k: {f"S[{i},{j}]": x for (i, j), x in np.ndenumerate(table)} for k, table in tables.items()}
    assert_posterior(jc.fit(COVARIANCE.replace(log_prior=log_prior), ROWS), expected, 0)


def test_the_maximum_of_a_covariance():
    table, top = jc.mle(COVARIANCE, ROWS, start={"S": SIGMA}).summary().sort_index(), ROWS.T @ ROWS / 40
    np.testing.assert_allclose(table["estimate"], top.ravel(), rtol=1e-5)
    np.testing.assert_allclose(table["se"] ** 2, (top**2 + np.outer(*[np.diag(top)] * 2)).ravel() / 40, rtol=1e-4)


def test_a_range_for_each_entry():
    lower, upper = np.array([[0, -INF], [-1, -INF]]), np.array([[INF, 1], [0.5, INF]])
    y, sd = np.array([[0.3, 1.5], [-0.2, 2]]), 0.5**0.5
    target = jc.Target({"w": P(lower, upper)}, lambda p, y: norm.logpdf(y, p["w"]), priors={"w": "normal(0, 1)"})
    laws = {
        f"w[{i},{j}]": stats.truncnorm((lower[i, j] - x) / sd, (upper[i, j] - x) / sd, x, sd)
        for (i, j), x in np.ndenumerate(y / 2)
    }
    assert_posterior(jc.fit(target, y, start={"w": [[1, 0], [0, 0]]}), moments(laws), 0)
    with pytest.warns(jc.ConvergenceWarning, match=r"boundary, at w\[0,1\] = 1,"):
        best = jc.mle(target.replace(parameters={"w": P(lower, upper, "both")}), y)
    np.testing.assert_allclose(best.summary()["estimate"], np.clip(y, lower, upper).ravel(), atol=1e-6)


PRIORS = {
    "cut": (P(0, 3, size=(1, 2)), "cauchy(1, 2)"),
    "defaults": (P([0, 1, -INF], [INF, 3, 2]), None),
    "stretched": (P([0, 1], [2, 5]), "beta(2, 3)"),
    "cut by entry": (P([-INF, 1], [2, INF]), "gamma(3, 2)"),
    "simplex": (P(size=(2, 3), constraint="simplex"), "dirichlet([2, 3, 1.5])"),
    "ordered": (P(size=3, constraint="ordered"), "normal(1, 1)"),
    "ordered above": (P(1, size=3, constraint="ordered"), "student_t(5, 0, 1)"),
    "ordered between": (P(size=(2, 2), constraint="ordered"), "uniform(1, 4)"),
    "correlation": (P(size=4, constraint="correlation"), "lkj(1.5)"),
    "covariance": (P(size=3, constraint="covariance"), ("lkj(2)", "normal(0, 2)")),
    "default covariance": (P(size=2, constraint="covariance"), None),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("case", PRIORS)
def test_a_prior_integrates_to_one_and_its_draws_follow_it(case):
    """By importance sampling from a t distribution that is fitted to the draws."""
    declared, prior = PRIORS[case]
    problem = jc.Target({"x": declared}, priors=prior and {"x": prior})._problem(None)
    density, laws = problem.posterior(problem.prior_arguments()), problem.prior_laws()
    draw = jax.jit(jax.vmap(lambda key: density.position(problem.prior_draws(laws, key)[:, 0])))
    drawn = np.asarray(draw(jax.random.split(jax.random.key(0), 2000)))
    proposal = stats.multivariate_t(drawn.mean(0), np.cov(drawn.T), df=4, seed=0)
    z = proposal.rvs(40_000)
    log_weights = jax.jit(jax.vmap(density.log_density))(z) + problem.log_prior_constant() - proposal.logpdf(z)
    weights = np.exp(np.asarray(log_weights))
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.03
    for power in (1, 2):
        weighted, plain = weights[:, None] * z**power, drawn**power
        assert (abs(weighted.mean(0) - plain.mean(0)) < 4 * np.hypot(stats.sem(weighted), stats.sem(plain))).all()


@slow
def test_the_evidence_of_a_dirichlet_multinomial():
    found = jc.fit(SHARES, LABELS).log_evidence()
    exact = special.gammaln([13, 7, 6, 6]).sum() - special.gammaln([26, 1, 2, 3]).sum()
    assert abs(found["estimate"] - exact) < 4 * found["mcse"]


@slow
@pytest.mark.parametrize("target", [SHARES, COVARIANCE.replace(priors={"S": ("lkj(2)", "gamma(4, 4)")})])
def test_calibration(target):
    assert jc.study.calibrate(target, "auto(200)", n=15, replicates=200).passed


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: P(size=3, constraint="simplx"), "Did you mean 'simplex'"),
        (lambda: P(constraint="ordered"), "size of at least 2"),
        (lambda: P(0, size=3, constraint="simplex"), "no values for lower"),
        (lambda: P([0, 1], constraint="ordered"), "one number each"),
        (lambda: P(size=(2, 3), constraint="covariance"), "order"),
        (lambda: P(lower=[0, 1], size=3), "lower has the shape"),
        (lambda: P([0, 2], [1, 1]), "lower < upper"),
        (lambda: P(upper=["a", "b"]), "upper must be a number"),
        (lambda: P(size=(2, 0)), "size must be"),
        (lambda: jc.Target({"x": P(size=2, constraint="ordered", start=[1, 0])}), "must increase"),
        (lambda: jc.Target({"x": P([0, 3], [1, 4])}, priors={"x": "uniform(0, 2)"}), "no mass"),
        (lambda: jc.Target({"x": P([0, 3], [1, INF])}, priors={"x": "beta(2, 2)"}), "needs its lower and upper"),
        (lambda: jc.Target({"x": P(size=3)}, priors={"x": "dirichlet(1)"}), "whole array"),
        (lambda: jc.Model(None, "weibull", priors={"shape": "lkj(1)"}), "whole array"),
        (lambda: SHARES.replace(priors={"p": "beta(1, 1)"}), "must be dirichlet"),
        (lambda: SHARES.replace(priors={"p": "dirichlet([1, 1])"}), "has 3 shares"),
        (lambda: SHARES.replace(priors={"p": "dirichlet([1, 0, 1])"}), "above 0"),
        (lambda: COVARIANCE.replace(priors={"S": ("lkj(1)",)}), "a pair"),
        (lambda: jc.fit(SHARES, LABELS, start={"p[0]": 0.5}), "given whole"),
        (lambda: jc.fit(SHARES, LABELS, start={"p": 0.5}), "add to 1"),
        (lambda: jc.simulate(SHARES, {"p": [0.5, 0.3, 0.1]}, 5), "true p must add to 1"),
        (lambda: jc.simulate(COVARIANCE, {"S": np.triu(SIGMA)}, 5), "symmetric"),
        (lambda: jc.simulate(COVARIANCE, {"S": 2 - np.eye(3)}, 5), "positive definite"),
        (lambda: jc.simulate(COVARIANCE, {"S": np.eye(2)}, 5), "has shape"),
    ],
)
def test_a_mistake_is_named(ask, message):
    with pytest.raises(jc.InputError, match=message):
        ask()
