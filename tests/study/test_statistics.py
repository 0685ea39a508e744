"""Whole studies against known answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from tests.support import D1, PAPER_MODEL, REFERENCE, SINGLE, TRUTHS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("optimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.errors.ConvergenceWarning"),
]
RMSE = pd.read_csv(REFERENCE / "amh-weibull-rmse.csv").set_index(["truth", "n", "censoring"])["rmse"]
PROPER = jc.Model("amh", "weibull", priors={"shape": "gamma(8, 4)", "rate": "gamma(4, 4)"})


@pytest.fixture(scope="module")
def small_samples():
    return jc.study.run(PAPER_MODEL, TRUTHS, 25, 0.3, replicates=1000)


def assert_rmse(result):
    for row in result.overall().itertuples():
        expected = RMSE[row.truth, row.n, row.censoring]
        # The reference has 2,000 replicates of its own.
        error = row.rmse_mcse * np.sqrt(1 + result.record["replicates"] / 2000)
        assert abs(row.rmse - expected) < 3.5 * error, row


def assert_same_posteriors(ours, theirs, names=tuple(D1)):
    """Differences of means and of sds, in Monte Carlo errors, centre on 0 and are of that size."""
    both = ours.replicates.merge(theirs.replicates, on=["truth", "replicate", "parameter"])
    both = both[both["parameter"].isin(names)]
    error = np.sqrt(1 / both["ess_x"] + 1 / both["ess_y"])
    means = (both["estimate_x"] - both["estimate_y"]) / np.sqrt(both["sd_x"] * both["sd_y"]) / error
    sds = np.log(both["sd_x"] / both["sd_y"]) / error
    for scores in (means, sds):
        for _, group in scores.groupby(both["parameter"]):
            assert abs(group.mean()) < 4 * group.sem()
    assert means.std() < 1 + 4 / np.sqrt(2 * len(means) / len(names))
    assert means.abs().max() < stats.norm.isf(1e-3 / 2 / len(means))


def test_auto_reaches_its_ess_and_the_reference_rmse(small_samples):
    free = small_samples.replicates.query("parameter in @D1")
    assert free.query("status == 'ok'")["ess"].min() >= 1000
    assert (small_samples.overall()["ok"] >= 995).all()
    assert_rmse(small_samples)


def test_auto_agrees_with_long_nuts_runs(small_samples):
    nuts = jc.samplers.NUTS(draws=4000, target_acceptance=0.9)
    assert_same_posteriors(small_samples, jc.study.run(PAPER_MODEL, TRUTHS, 25, 0.3, nuts, replicates=40))


def test_the_sweeps_give_the_reference_rmse():
    methods = [jc.samplers.RWM(6000, 1000, 2), jc.samplers.Slice(3000, 500, 1)]
    assert_rmse(jc.study.run(PAPER_MODEL, TRUTHS, 25, 0.3, methods, replicates=192))


def test_float32_gives_the_float64_posterior_at_the_ends_of_the_dependence():
    truths = {value: D1 | {"dependence": value} for value in (0.999, -1)}
    single, double = (
        jc.study.run(PAPER_MODEL, truths, 2000, 0.2, replicates=10, precision=p) for p in ("auto", "float64")
    )
    assert set(single.runs["precision"]) == {"float32"}
    assert set(single.runs["status"]) == {"ok"}
    assert_same_posteriors(single, double)


SLOPES = {"shape_1": 2, "shape_2": 3, "dependence": 0.5} | {
    f"rate_{j}[{name}]": value for j in (1, 2) for name, value in (("Intercept", -3), ("age", 0.05), ("x", 0.5))
}
COVARIATES = {"age": "normal(60, 10)", "x": "bernoulli(0.1)"}


@pytest.mark.parametrize(
    ("changes", "truth", "simulation"),
    [
        ({"formulas": {"rate": "age + x"}}, SLOPES, {"covariates": COVARIATES}),
        ({"cure": "mixture"}, D1 | {"shape_2": 12, "cured_1": 0.05, "cured_2": 0.399}, {}),
        ({"cure": "promotion"}, D1 | {"shape_2": 12, "causes_1": 3, "causes_2": 0.92}, {}),
    ],
)
def test_float32_gives_the_float64_posterior_with_covariates_or_cure(changes, truth, simulation):
    model = jc.Model("amh", "weibull", **changes)
    single, double = (
        jc.study.run(model, truth, 1000, 0.4, replicates=12, precision=p, **simulation) for p in ("auto", "float64")
    )
    assert set(single.runs["precision"]) == {"float32"}
    assert list(single.runs["status"]) == list(double.runs["status"])
    assert_same_posteriors(single, double, list(truth))


def test_a_fit_of_100_000_pairs_is_the_normal_approximation_in_any_unit():
    model = jc.Model("amh", "weibull")
    data = jc.simulate(model, D1, 100_000, 0.2)
    expected = jc.mle(model, data).summary().loc[["shape_1", "dependence"]]
    for unit in (1e6, 1e-6):
        table = (
            jc.fit(model, jc.Data(data.time * unit, data.event), jc.samplers.Auto(250), chains=1)
            .summary()
            .loc[expected.index]
        )
        assert (abs(table["mean"] - expected["estimate"]) < 4 * table["mcse"]).all()
        assert (abs(table["sd"] / expected["se"] - 1) < 4 / np.sqrt(2 * table["ess"])).all()


@pytest.mark.parametrize(
    ("sampler", "replicates"),
    [("auto", 2000), ("nuts(draws=500, warmup=200)", 300), ("slice(3000, 500, 5)", 480), ("imh(6000, 1000, 10)", 480)],
)
def test_ranks_are_uniform(sampler, replicates):
    assert jc.study.calibrate(PROPER, sampler, 25, 0.3, replicates).passed


def test_the_weibull_papers_maximum_likelihood_row():
    result = jc.study.run(SINGLE, {"shape": 1, "rate": 1}, 25, methods="mle", replicates=4000)
    means, overall = result.summary()[:2], result.overall()
    found = [*means["mean"], overall["rmse"][0], overall["mbias"][0]]
    errors = np.array([*means["mean_mcse"], overall["rmse_mcse"][0], overall["mbias_mcse"][0]])
    # The paper's Table 2 has 1,000 replicates.
    assert (np.abs(np.subtract(found, [1.059, 1.026, 0.302, 0.319])) < 3 * errors * np.sqrt(5)).all()


CLAYTON, TRUTH = jc.Model("clayton", "weibull"), D1 | {"dependence": 2}
COEFFICIENTS = {"dependence[Intercept]": 0.5, "dependence[x]": 0.5}
DESIGNS = {
    "intervals": {"model": CLAYTON, "truth": TRUTH, "censoring": "visits(gap=0.25, count=6)"},
    "delayed_entry": {"model": CLAYTON, "truth": TRUTH, "censoring": 0.2, "entry": "uniform(0, 0.8)"},
    "covariate_dependence": {
        "model": CLAYTON.replace(formulas={"dependence": "x"}),
        "truth": {name: value for name, value in D1.items() if name != "dependence"} | COEFFICIENTS,
        "censoring": 0.2,
        "covariates": {"x": "normal(0, 1)"},
    },
}


@pytest.mark.parametrize("name", DESIGNS)
def test_coverage_is_nominal(name):
    table = jc.study.run(**DESIGNS[name], n=200, methods="mle", replicates=600).summary()
    assert (table["failed"] == 0).all()
    assert (abs(table["coverage"] - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / 600)).all(), table
