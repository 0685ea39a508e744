"""Clusters of any size."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from tests.support import assert_posterior, shared_file

slow = pytest.mark.slow
MODERATE = {"clayton": 2.0, "positive_stable": 0.5, "gumbel": 2.0, "frank": 5.0}
MODEL = jc.Model("clayton", "weibull", clustered=True, formulas={"rate": "x"})
TRUTH = {"shape": 1.5, "rate[Intercept]": 0, "rate[x]": 0.5, "dependence": 1}
DESIGN = {"censoring": 0.3, "cluster_size": [1, 3, 8], "covariates": {"x": ["normal(0, 1)"] * 2}}


def loglik(model, params, data):
    with jax.enable_x64(True):
        return np.asarray(jax.jit(model.log_likelihood)(params, data))


@pytest.fixture(scope="module")
def herds():
    return jc.simulate(MODEL, TRUTH, 60, **DESIGN)


@pytest.mark.parametrize("copula", [*MODERATE, "independence"])
def test_clusters_of_two_are_pairs_and_of_one_single_lifetimes(copula, eyes):
    formulas = {"rate": "trt"} | ({"dependence": "age"} if copula in ("gumbel", "clayton") else {})
    pairs = jc.Model(copula, "weibull", shared=["shape", "rate"], formulas=formulas, cure="mixture").replace(
        shared=["shape", "rate", "cured"]
    )
    model = pairs.replace(shared=(), clustered=True)
    params = {"shape": 0.8, "rate[Intercept]": -3, "rate[trt]": -0.7, "cured": 0.1, "dependence": MODERATE.get(copula)}
    params = {name: params.get(name, 0.02) for name in pairs.parameter_names(eyes)}
    rows = {"trt": eyes.covariates["trt"].T.ravel(), "age": np.tile(eyes.covariates["age"], 2)}
    flat = eyes.time.T.ravel(), eyes.event.T.ravel(), rows
    np.testing.assert_allclose(
        loglik(model, params, jc.Data(*flat, cluster=np.tile(eyes.ids, 2))), loglik(pairs, params, eyes), rtol=1e-9
    )
    single = jc.Model(None, "weibull", formulas={"rate": "trt"}, cure="mixture")
    alone = loglik(single, {k: x for k, x in params.items() if "dependence" not in k}, jc.Data(*flat))
    np.testing.assert_allclose(loglik(model, params, jc.Data(*flat, cluster=np.arange(394))), alone, rtol=1e-9)


def polylog(d, z):
    """Of order 1 - d, by Stirling's numbers in whole arithmetic. mpmath's own stops its series too soon there."""
    row = [1]
    for _ in range(d - 1):
        row = [(k + 1) * a + k * b for k, (a, b) in enumerate(zip([*row, 0], [0, *row], strict=True))]
    return sum(c * (z / (1 - z)) ** (k + 1) for k, c in enumerate(row)) if d else -mp.log1p(-z)


def by_mpmath(copula, theta, hazards, events):
    """The log-likelihood of one cluster of unit exponentials, from the generator's series."""
    theta, d = mp.mpf(theta), int(events.sum())
    hazards = [mp.mpf(h) for h in hazards]
    if copula == "clayton":
        s, slopes = sum(mp.expm1(theta * h) for h in hazards), [theta * mp.exp((1 + theta) * h) for h in hazards]
        derivative = mp.rf(1 / theta, d) * (1 + s) ** (-1 / theta - d)
    elif copula == "gumbel":
        s, slopes = sum(h**theta for h in hazards), [theta * h ** (theta - 1) * mp.exp(h) for h in hazards]
        # Leibniz's rule on psi' = -(s**alpha)' psi.
        inner, found = (
            [abs(mp.ff(1 / theta, k)) * s ** (1 / theta - k) / mp.factorial(k - 1) for k in range(1, d + 1)],
            [1],
        )
        for n in range(1, d + 1):
            found.append(mp.fdot(inner[:n], found[::-1]) / n)
        derivative = found[d] * mp.factorial(d) * mp.exp(-(s ** (1 / theta)))
    else:
        us = [mp.exp(-h) for h in hazards]
        z = -mp.expm1(-theta) * mp.fprod(mp.expm1(-theta * u) / mp.expm1(-theta) for u in us)
        derivative, slopes = (
            polylog(d, z) / theta,
            [theta / mp.expm1(theta * u) for u in us],
        )
    return float(
        mp.re(mp.log(derivative)) + sum(mp.log(x) - h for x, h, e in zip(slopes, hazards, events, strict=True) if e)
    )


@pytest.mark.parametrize(
    ("copula", "values"), [("clayton", (1e-8, 0.5, 60)), ("gumbel", (1 + 1e-8, 2, 40)), ("frank", (1e-6, 3, 80))]
)
def test_derivatives_to_order_500_agree_with_mpmath(copula, values):
    sizes, rng = np.array([500, 40, 7, 1]), np.random.default_rng(0)
    cluster, events = np.repeat(np.arange(4), sizes), np.r_[np.ones(500), rng.random(40) < 0.5, np.zeros(8)]
    model = jc.Model(copula, "exponential", clustered=True)
    for theta in values:
        for time in (rng.exponential(size=548), rng.uniform(0.001, 0.002, 548), rng.uniform(20, 30, 548)):
            found = loglik(model, {"rate": 1.0, "dependence": float(theta)}, jc.Data(time, events, cluster=cluster))
            with mp.workdps(80):
                expected = [by_mpmath(copula, theta, time[cluster == k], events[cluster == k]) for k in range(4)]
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def udder():
    table = jc.read(shared_file("udder.csv"), "right", "status", cluster="cowid")
    time = np.where(table.event == 1, (table.covariates["left"] + table.time) / 2, table.time) * 4 / 365.25
    return jc.Data(time, table.event, table.covariates, cluster=table.cluster)


@pytest.mark.parametrize(
    ("name", "copula", "expected"),
    [
        ("insem", "clayton", (-54929.6879, 0.2125, -0.0820)),
        pytest.param("insem", "positive_stable", (-54914.4277, 0.6243, -0.0554), marks=slow),
        pytest.param("insem", "frank", (-55034.2443, 2.4318, -0.0702), marks=slow),
        pytest.param("udder", "clayton", (-3970.0243, 3.1837, 0.3441), marks=slow),
        pytest.param("udder", "positive_stable", (-3974.4293, 0.4878, 0.3382), marks=slow),
    ],
)
@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings("ignore:The margin's coefficients differ")  # Not every copula here suits its data.
def test_the_reference_maxima(name, copula, expected):
    if name == "insem":
        data, formulas = jc.read(shared_file("insem.csv"), "Time", "Status", cluster="Herd"), {"rate": "Heifer"}
    else:
        data, formulas = udder(), {"shape": "quarter", "rate": "quarter + I(lactation > 1)"}
    model = jc.Model(copula, "weibull", clustered=True, formulas=formulas)
    best = jc.mle(model, data)
    assert (best.loglik, *[*best.estimates.values()][:-3:-1]) == pytest.approx(expected, abs=0.002)
    if copula == "clayton":
        assert jc.fit(model, data, chains=2).status == "ok"


@pytest.mark.parametrize("copula", MODERATE)
def test_simulated_clusters_have_their_margin_and_tau_and_are_recovered(copula):
    model = jc.Model(copula, "exponential", clustered=True)
    data = jc.simulate(model, {"rate": 1, "kendall_tau": 0.5}, 2000, cluster_size=3)
    time = data.time.reshape(2000, 3)
    assert stats.kstest(time[:, 2], "expon").pvalue > 1e-3
    assert stats.kendalltau(time[:, 0], time[:, 2]).statistic == pytest.approx(0.5, abs=0.045)
    row = jc.mle(model, data).summary().loc["kendall_tau"]
    assert abs(row["estimate"] - 0.5) < 4 * row["se"]


def test_frailties_and_predictions_given_the_rest(herds, tmp_path):
    jc.mle(MODEL, herds).save(tmp_path)
    best = jc.load(tmp_path)
    shape, intercept, slope, theta = best.estimates.values()
    hazards = np.exp(intercept + slope * herds.covariates["x"]) * herds.time**shape
    total, events = 1 + np.bincount(herds.cluster, np.expm1(theta * hazards)), np.bincount(herds.cluster, herds.event)
    np.testing.assert_allclose(best.frailties()["estimate"], (1 + theta * events) / total)
    expected = (1 + np.expm1(theta * np.exp(intercept)) / total[5]) ** (-1 / theta - events[5])
    rows = herds.cluster == 5
    for rest in (5, jc.Data(herds.time[rows], herds.event[rows], {"x": herds.covariates["x"][rows]})):
        assert best.predict("survival", 1, {"x": 0}, cluster=rest)["estimate"][0] == pytest.approx(expected)
    one = best.predict("quantile", covariates={"x": 0}, cluster=jc.Data([0.4], [1], {"x": [0]}))
    np.testing.assert_allclose(one, best.predict("quantile", covariates={"x": 0}, failed_at=0.4), rtol=1e-6)


@pytest.mark.slow
def test_a_posterior_its_checks_and_its_report(herds):
    post = jc.fit(MODEL, herds)
    assert (post.status, len(post.influence()), herds.n) == ("ok", 60, 60)
    assert post.check_dependence(50).summary()["p_value"].between(0.01, 0.99).all()
    assert len(post.residuals()) == len(herds.time)
    assert "60 clusters" in jc.report.html(post)


@slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("sampler", ["nuts", "slice(2000, 300, 1)", "two_step_auto"])
def test_every_sampler_agrees(sampler, herds):
    post = jc.fit(MODEL, herds, sampler)
    assert post.status == "ok"
    if "two_step" not in sampler:
        assert_posterior(post, jc.fit(MODEL, herds, "auto(10000)").summary()[:4].to_dict(), share=0.02)


def test_errors_respect_the_clusters():
    """Members that are copies of each other carry no more information than one."""
    time, event = np.random.default_rng(0).exponential(size=50), np.arange(50) % 4 > 0
    copies = jc.Data(time.repeat(3), event.repeat(3), cluster=np.arange(50).repeat(3))
    columns = ["survival", "lower", "upper"]
    np.testing.assert_allclose(jc.kaplan_meier(copies)[columns], jc.kaplan_meier(jc.Data(time, event))[columns])
    best = jc.mle(jc.Model("independence", "exponential", clustered=True), copies)
    sandwich = np.linalg.norm(event - best.estimates["rate"] * time) / time.sum()
    assert best.bootstrap(1000)["se"]["rate"] == pytest.approx(sandwich, rel=0.12)


@slow
@pytest.mark.usefixtures("optimised")
def test_studies_and_calibration_on_mixed_sizes():
    result = jc.study.run(MODEL, TRUTH, 150, methods=["mle", "two_step_mle"], replicates=300, **DESIGN)
    table = result.summary().query("parameter in @TRUTH")
    assert (abs(table["coverage"] - 0.95) < 4 * (0.95 * 0.05 / 300) ** 0.5).all()
    np.testing.assert_allclose(result.replay(method="mle").data.time, jc.simulate(MODEL, TRUTH, 150, **DESIGN).time)
    priors = {"shape": "gamma(8, 4)", "rate": "gamma(4, 4)", "dependence": "gamma(4, 2)"}
    for copula in ("clayton", "gumbel", "frank"):
        model = jc.Model(copula, "weibull", clustered=True, priors=priors)
        assert jc.study.calibrate(model, "auto(200)", 12, 0.2, 300, cluster_size=[1, 2, 9]).passed


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: jc.Model("amh", "weibull", clustered=True), "clayton, positive_stable"),
        (lambda: jc.Data([1, 2], [0, 1], upper=[3, np.inf], cluster=[1, 1]), "right-censored"),
        (lambda: jc.Data([1, 2], [1, 1], terminal=1, cluster=[1, 1]), "needs pairs"),
        (lambda: jc.read({"t": [1, 2, 3], "id": [1, 1, 1]}, "t", uncensored=True, pair="id"), "cluster="),
        (
            lambda: jc.mle(
                MODEL.replace(formulas={"dependence": "x"}), jc.Data([1, 2], [1, 1], {"x": [0, 1]}, cluster=[1, 1])
            ),
            "within a cluster",
        ),
        (lambda: jc.simulate(MODEL, TRUTH, 5, covariates={"x": 1}), "cluster_size"),
    ],
)
def test_what_is_not_supported_says_what_is(ask, message):
    with pytest.raises(jc.InputError, match=message):
        ask()
