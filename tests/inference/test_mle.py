import json

import numpy as np
import pytest
from scipy import optimize, stats

import jaxcop as jc
from tests.support import (
    D1,
    PAPER_MODEL,
    REFERENCE,
    SINGLE,
    SINGLE_TRUTH,
    assert_maximum,
    doubts_allowed,
    reference,
    shared_file,
)

slow = pytest.mark.slow
PEERS = json.loads((REFERENCE / "peers.json").read_text())
MAXIMA = reference("retinopathy, months, member 1 treated; Weibull")["mle"]
SHARED = jc.Model("clayton", "weibull", shared=["shape", "rate"], formulas={"rate": "trt"})


@pytest.mark.parametrize(
    "copula", [x if x in ("clayton", "fgm", "independence") else pytest.param(x, marks=slow) for x in MAXIMA]
)
def test_retinopathy_under_each_copula(copula, eyes):
    with doubts_allowed():
        fit = jc.mle(jc.Model(copula, "weibull"), eyes)
    assert_maximum(fit, MAXIMA[copula])
    assert fit.status == ("boundary" if copula == "fgm" else "ok")
    assert fit.bic - fit.aic == pytest.approx(len(fit.parameter_names) * (np.log(197) - 2))


def test_a_boundary_warns_suggests_another_copula_and_cuts_the_interval(eyes):
    with pytest.warns(jc.ConvergenceWarning, match="boundary.*another copula, such as clayton"):
        row = jc.mle(jc.Model("fgm", "weibull"), eyes).summary().loc["dependence"]
    assert (row["estimate"], row["upper"]) == (1, 1)
    assert row["lower"] == pytest.approx(1 - 1.959964 * row["se"])


@pytest.mark.parametrize(
    "margins", ["modified_weibull", *(pytest.param(x, marks=slow) for x in ("weibull", "exponential", "rayleigh"))]
)
def test_retinopathy_in_years(margins, eyes):
    with doubts_allowed():
        fit = jc.mle(jc.Model("fgm", margins), jc.Data(eyes.time[:, ::-1] / 12, eyes.event[:, ::-1]))
    assert_maximum(fit, reference("retinopathy, years")[margins]["mle"])


def test_shared_margins_with_a_treatment_effect(eyes):
    fit = jc.mle(SHARED, eyes)
    assert_maximum(fit, {"loglik": -829.6035, "estimate": {"rate[trt]": -0.7810, "dependence": 0.8958}})
    table = fit.summary()
    ends = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(table.loc["hazard_ratio[trt]", ends], np.exp(table.loc["rate[trt]", ends]))
    medians = fit.predict("quantile")["estimate"]
    assert medians[0] / medians[1] == pytest.approx(table["estimate"]["time_ratio[trt]"])


@slow
def test_areds():
    data = jc.read(shared_file("AREDS.csv"), lower="Left", upper="Right", pair="id", member="ind")
    assert_maximum(jc.mle(jc.Model("clayton", "weibull"), data), reference("AREDS")["clayton"])


@pytest.mark.parametrize(
    "case",
    [
        "entry weibull",
        *(
            pytest.param(x, marks=slow)
            for x in ("right weibull", "interval lognormal", "interval weibull", "interval loglogistic")
        ),
    ],
)
def test_independence_agrees_with_survreg_and_lifelines(case):
    kind, family = case.split()
    columns = {"lower": "lower", "upper": "upper"} if kind == "interval" else {"time": "time", "event": "event"}
    data = jc.read(
        REFERENCE / "peers.csv", **columns, pair="id", member="member", entry="entry" if kind == "entry" else None
    )
    level, spread = {
        "weibull": ("rate", "shape"),
        "lognormal": ("meanlog", "sdlog"),
        "loglogistic": ("scale", "shape"),
    }[family]
    fit = jc.mle(jc.Model("independence", family, shared=[level, spread], formulas={level: "x + group"}), data)

    loglik, *coefficients, scale, se = PEERS[case]
    found, table = fit.estimates, fit.summary()
    ours = [found[f"{level}[{name}]"] for name in ("Intercept", "x", "group[T.b]", "group[T.c]")]
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    assert found[spread] == pytest.approx(scale if family == "lognormal" else 1 / scale, rel=1e-3)
    np.testing.assert_allclose(np.divide(ours, -found["shape"] if family == "weibull" else 1), coefficients, atol=2e-4)
    assert table["se"]["time_ratio[x]"] / table["estimate"]["time_ratio[x]"] == pytest.approx(se, rel=1e-3)


def test_spline_agrees_with_lifelines_and_finds_its_own_knots():
    data = jc.read(REFERENCE / "peers.csv", time="time", event="event")
    fit = jc.mle(jc.Model(None, jc.margins.Spline(knots=PEERS["spline"]["knots"])), data)
    assert fit.loglik == pytest.approx(PEERS["spline"]["loglik"], abs=1e-4)
    times = data.time[data.event == 1]
    (margin,) = jc.Model(None, "spline(df=2)").adapted_to(data).margins
    np.testing.assert_allclose(margin.knots, [times.min(), np.median(times), times.max()], rtol=1e-4)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_unit_of_time_changes_nothing(factor, best, eyes):
    scaled = jc.mle(best.model, jc.Data(eyes.time * factor, eyes.event))
    assert scaled.loglik + eyes.event.sum() * np.log(factor) == pytest.approx(best.loglik, abs=1e-7)
    assert scaled.estimates["dependence"] == pytest.approx(best.estimates["dependence"], rel=1e-8)


@pytest.mark.parametrize("fitter", [jc.mle, jc.fit])
@pytest.mark.slow
def test_the_origin_and_unit_of_a_covariate_change_no_prediction(fitter, eyes):
    model, x = (SHARED.replace(formulas={"rate": "trt * x", "dependence": "x"}), stats.zscore(eyes.covariates["age"]))
    tables = []
    for shift, unit in ((0, 1), (2000, 1), (0, 1e6)):
        fit = fitter(model, jc.Data(eyes.time, eyes.event, {"x": shift + unit * x, "trt": eyes.covariates["trt"]}))
        table = fit.predict("joint_survival", [10, 40], {"x": shift + unit * np.array([-1, 2])})
        tables.append(table[["estimate", "lower", "upper"]])
    np.testing.assert_allclose(tables[1:], [tables[0]] * 2, rtol=1e-6)


def test_intervals_of_one_weibull():
    data = jc.simulate(SINGLE, SINGLE_TRUTH, 18, 0.2)
    fit, events = jc.mle(SINGLE, data), data.event.sum()

    def profile(shape):
        rate = events / (data.time**shape).sum()
        return events * (np.log(shape * rate) - 1) + (shape - 1) * np.log(data.time) @ data.event

    estimate, se = fit.summary().loc["shape", ["estimate", "se"]]
    assert se == pytest.approx(
        1e-3 / np.sqrt(2 * profile(estimate) - profile(estimate + 1e-3) - profile(estimate - 1e-3)), rel=1e-5
    )
    half = stats.norm.ppf([0.05, 0.95]) * se
    ends = [
        optimize.brentq(lambda x: 2 * (fit.loglik - profile(x)) - stats.chi2(1).ppf(0.9), *b)
        for b in ((0.1, estimate), (estimate, 20))
    ]
    for interval, expected in {
        "natural": estimate + half,
        "link": estimate * np.exp(half / estimate),
        "profile": ends,
    }.items():
        np.testing.assert_allclose(fit.summary(0.9, interval).loc["shape", ["lower", "upper"]], expected, rtol=1e-5)


def test_no_finite_maximum_is_told_apart():
    with pytest.warns(jc.ConvergenceWarning, match="no finite maximum"):
        assert jc.mle(SINGLE, jc.Data(np.full(18, 2.0), np.ones(18))).status == "no_maximum"


def test_fewer_pairs_than_parameters_is_named():
    with pytest.warns(jc.ConvergenceWarning) as caught:
        jc.mle(SINGLE, jc.Data([2.0], [1]))
    assert "fewer lifetimes (1) than parameters (2)" in str(caught[0].message)


def test_two_steps_keep_the_independent_margins(best, eyes):
    fit = jc.mle(best.model, eyes, two_step=True)
    assert_maximum(fit, {"loglik": fit.loglik, "estimate": MAXIMA["independence"]["estimate"]})
    assert best.loglik - 0.1 < fit.loglik < best.loglik


@slow
def test_two_step_standard_errors_match_the_spread():
    model, truth = PAPER_MODEL.replace(copula="clayton"), D1 | {"dependence": 3}
    table = jc.study.run(model, truth, 300, 0.2, jc.MLE(two_step=True), 400).summary()[:5]
    assert (abs(table["mean_sd"] - table["empirical_sd"]) < 4 * table["empirical_sd_mcse"]).all()
