"""Cox margins, against R's survival and mets."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcop as jc
from jaxcop.lifetimes.cox.ranges import RangeSums
from jaxcop.lifetimes.cox.risk_sets import RiskSets, efron_means
from tests.support import FROM_R, REFERENCE, shared_file

COX = json.loads((REFERENCE / "cox.json").read_text())
GUS = pd.read_csv(jc.datasets.path("mgus2"))
OLD, ENDS = {"age": 80, "sex": "M"}, ["estimate", "lower", "upper"]


def fitted(formula="age + sex", margin="cox", robust=False, **columns):
    data = jc.Data(GUS["etime"], GUS["cause"] == 2, GUS[["id", "age", "sex"]], **columns)
    return jc.mle(jc.Model(None, margin, formulas={"rate": formula}), data, robust=robust)


@pytest.fixture(scope="module")
def plain():
    return fitted()


def assert_coxph(fit, expected):
    table = fit.summary()[: len(fit.parameter_names)]
    np.testing.assert_allclose(table[["estimate", "se"]].T, np.c_[expected["estimate"], expected["se"]].T, rtol=1e-5)
    assert (fit.status, fit.loglik) == ("ok", pytest.approx(expected["loglik"], abs=1e-5))


@given(st.floats(1e-6, 1), st.integers(1, 3000))
def test_efrons_means_are_the_plain_sums(share, ties):
    x = share * np.arange(ties) / ties
    found = efron_means(np.array([share]), np.array([float(ties)]))
    np.testing.assert_allclose(np.ravel(found), [np.log1p(-x).mean(), (x / (1 - x)).mean()], 1e-9, 1e-10)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(1, 4), st.booleans(), st.integers(0, 2)), min_size=1))
def test_risk_sets_hold_those_who_are_at_risk(rows):
    start, length, event, strata = np.array(rows).T
    stop, x = 1.0 * (start + length), 1e9 ** (np.arange(len(rows)) % 7)
    sets = RiskSets.of(1.0 * start, stop, event, strata, 3, True)
    is_at_risk = (start < stop[:, None]) & (stop[:, None] <= stop) & (strata == strata[:, None])
    np.testing.assert_allclose(sets.at_risk(x)[sets.last][event > 0], (is_at_risk @ x)[event > 0], 1e-13)


@given(st.lists(st.floats(-200, 200), min_size=1, max_size=70))
def test_a_ranges_sum_keeps_its_digits_beside_far_larger_entries(logs):
    values = np.append(0.0, np.exp(logs))
    first, last = np.triu_indices(len(values))
    expected = [values[a + 1 : b + 1].sum() for a, b in zip(first, last, strict=True)]
    np.testing.assert_allclose(RangeSums(values).between(first, last), expected, 1e-13)


def test_what_the_baseline_absorbs_changes_nothing():
    """A constant within a stratum, and a trend in time that all share, make the risks differ by exp(60)."""
    spells = GUS.assign(start=0, event=GUS["cause"] == 2)
    early = spells.assign(etime=spells["etime"].clip(upper=60), event=spells["event"] & (spells["etime"] <= 60))
    spells = pd.concat([early, spells.query("etime > 60").assign(start=60)])
    model, fits = jc.Model(None, "cox", formulas={"rate": "age + strata(sex)"}), []
    for shift in (0, 500):
        moved = spells.assign(age=spells["age"] + shift * (1 * (spells["sex"] == "M") + (spells["start"] > 0)))
        fits.append(jc.mle(model, jc.read(moved, "etime", "event", start="start", subject="id"), robust=True))
    pd.testing.assert_frame_equal(*(fit.summary() for fit in fits), rtol=1e-6)
    pd.testing.assert_frame_equal(*(fit.check_hazards() for fit in fits), rtol=1e-4)
    curves = (fit.predict("survival", [24, 60], {"age": 80, "sex": "F"})[ENDS] for fit in fits)
    pd.testing.assert_frame_equal(*curves, rtol=1e-5)


def test_coarse_times_and_sampling_weights_get_warnings(eyes):
    model = jc.Model("clayton", "cox", shared="all", formulas={"rate": "trt"})
    with pytest.warns(jc.ConvergenceWarning, match="times are coarse"):
        jc.mle(model, jc.Data(np.ceil(eyes.time / 12), eyes.event, eyes.covariates))
    with pytest.warns(jc.ConvergenceWarning, match="inverse-probability"):
        fitted(robust=True, weights=0.5 + GUS["id"] % 4 / 3)


def test_the_colon_trial_is_coxphs():
    data = jc.read(jc.datasets.path("colon"), "time", "status", where={"etype": 2})
    fit = jc.mle(jc.Model(None, "cox", formulas={"rate": "C(rx, 'Obs') + sex + age + obstruct + node4"}), data)
    table = pd.DataFrame(FROM_R["wald_tests"]["coefficients"])
    assert_coxph(
        fit, {"estimate": table["coef"], "se": table["se(coef)"], "loglik": FROM_R["wald_tests"]["partial_loglik"]}
    )
    np.testing.assert_allclose(fit.effects()[["estimate", "p_value"]], table[["exp(coef)", "Pr(>|z|)"]], 1e-4)


def test_curves_residuals_and_tests_are_survfits(plain, tmp_path):
    expected = COX["plain"]
    plain.save(tmp_path)
    fit = jc.load(tmp_path)
    assert_coxph(fit, expected)
    np.testing.assert_allclose(fit.predict("survival", [12, 60, 120], OLD)[ENDS], expected["curve"], 1e-5)
    np.testing.assert_allclose(fit.predict("quantile", None, OLD, p=[0.25, 0.5])[ENDS], expected["quantiles"])
    assert fit.predict("restricted_mean", 120, OLD)["estimate"][0] == pytest.approx(expected["restricted_mean"])
    np.testing.assert_allclose(fit.residuals()["residual"][:20], expected["residuals"], 1e-5)
    assert jc.likelihood_ratio(fitted("age"), fit)["statistic"] == pytest.approx(expected["statistic"])


def test_strata_entry_and_breslows_rule():
    fit = fitted("age + strata(sex)", "cox(ties='breslow')", entry=GUS["etime"] * (GUS["id"] % 5) / 8)
    assert_coxph(fit, COX["stratified"])
    np.testing.assert_allclose(fit.predict("survival", [12, 60, 120], OLD)[ENDS], COX["stratified"]["curve"], 1e-5)


def test_an_offset_and_robust_errors():
    fit = fitted("age * sex + offset(id / 2000)", robust=True, entry=GUS["etime"] * (GUS["id"] % 5) / 8)
    assert_coxph(fit, COX["robust"])


def test_whole_weights_repeat_their_rows_and_others_are_coxphs():
    assert_coxph(fitted(weights=1 + GUS["id"] % 3), COX["counts"])
    assert_coxph(fitted(weights=0.5 + GUS["id"] % 4 / 3), COX["parts"])


def assert_mets(fit, expected):
    """mets breaks ties in the order of the rows."""
    (margin,), (dependence,) = expected["margin"], expected["dependence"]
    table = fit.summary()[:2]
    np.testing.assert_allclose(table["estimate"], [margin["Estimate"], dependence["Coef."]], 0.01)
    np.testing.assert_allclose(table["se"], [margin["S.E."], dependence["SE"]], 0.05)


def test_pairs_are_metss(eyes):
    model = jc.Model("clayton", "cox", shared="all", formulas={"rate": "trt"})
    assert_mets(jc.mle(model, eyes), FROM_R["cox_margins_pairs"])
    row = jc.mle(model.replace(formulas={"rate": "risk + strata(trt)"}), eyes).summary().loc["dependence"]
    assert row["estimate"] == pytest.approx(COX["pairs"]["dependence"], 0.01)
    assert row["se"] == pytest.approx(COX["pairs"]["se"], 0.05)


@pytest.mark.slow
def test_herds_are_metss():
    data = jc.read(shared_file("insem.csv"), "Time", "Status", cluster="Herd")
    model = jc.Model("clayton", "cox", formulas={"rate": "Heifer"}, clustered=True)
    assert_mets(jc.mle(model, data), FROM_R["cox_margins_insem"])


def test_the_robust_band_of_clusters_without_effects_is_near_kaplan_meiers():
    data = jc.read(shared_file("insem.csv"), "Time", "Status", cluster="Herd")
    survival, _, lower, upper = FROM_R["km_cluster_robust"]["robust"]
    found = jc.mle(jc.Model("clayton", "cox", clustered=True), data).predict("survival", 100)
    np.testing.assert_allclose(found[ENDS].iloc[0], [survival, lower, upper], 2e-4)


def test_a_covariate_that_orders_the_events_has_no_maximum():
    with pytest.warns(jc.ConvergenceWarning, match=r"rate\[x\]"):
        fit = jc.mle(
            jc.Model(None, "cox", formulas={"rate": "x"}),
            jc.Data(np.arange(1, 21), np.ones(20), {"x": np.arange(20) < 8}),
        )
    assert fit.status == "no_maximum"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.criteria(), "partial likelihood"),
        (lambda fit: jc.compare(fit, fit), "partial likelihood"),
        (lambda fit: jc.fit(fit.model, fit.data), "piecewise"),
        (lambda fit: fit.predict("hazard", 1, OLD), "rises in steps"),
        (lambda fit: jc.mle(jc.Model(None, "cox"), fit.data), "kaplan_meier"),
        (lambda fit: fitted("sex + strata(sex)"), "constant within each stratum"),
        (lambda fit: jc.likelihood_ratio(fitted("id"), fit), "not nested"),
        (lambda fit: jc.simulate(fit.model, fit.estimates, 10), r"fit=\["),
        (lambda fit: fit.model.replace(cure="mixture"), "no cure"),
        (
            lambda fit: jc.mle(fit.model, jc.Data.from_intervals([1, 2], [2, 3], {"age": [1, 2], "sex": [1, 0]})),
            "intervals",
        ),
    ],
)
def test_what_a_partial_likelihood_cannot_give_is_refused(plain, call, words):
    with pytest.raises(jc.InputError, match=words):
        call(plain)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("more", [{}, {"cluster_size": [2, 5, 8]}], ids=["pairs", "clusters"])
def test_two_step_intervals_cover_at_their_level(more):
    model = jc.Model(
        "clayton", "weibull", formulas={"rate": "x"}, **({"clustered": True} if more else {"shared": "all"})
    )
    truth, count = {"shape": 1.4, "rate[Intercept]": 0, "rate[x]": -0.5, "dependence": 1.5}, 1000
    settings = {"covariates": {"x": ("normal(0, 1)",) * 2}, "fit": [model.replace(margins="cox")]} | more
    result = jc.study.run(model, truth, 300, 0.3, "mle", count, **settings)
    table = result.summary().set_index("parameter")
    assert table["coverage"].between(*stats.binom(count, 0.95).ppf([1e-3, 1 - 1e-3]) / count).all()
    rows, (data, _) = result.replicates.query("replicate == 0").set_index("parameter"), result.replay()
    np.testing.assert_allclose(
        jc.mle(settings["fit"][0], data).summary().loc[rows.index], rows[["estimate", "sd", "lower", "upper"]], 1e-4
    )


def test_a_curve_beyond_its_stratums_follow_up_gets_a_warning():
    fit = fitted("age + strata(sex)")
    fit.predict("survival", 400, {"age": 60, "sex": "M"})
    with pytest.warns(jc.DataWarning, match="1 of the 2 strata asked about, the first at 394"):
        fit.predict("survival", 400, average=True)


def test_the_incidences_of_competing_risks_are_survfits():
    data = jc.read(jc.datasets.path("mgus2"), "etime", cause="cause", causes=[1, 2])
    fit = jc.mle(jc.Model("independence", "cox(ties='breslow')", formulas={"rate": "age + sex"}), data)
    found = fit.predict("cumulative_incidence", [60, 240], OLD)["estimate"]
    np.testing.assert_allclose(found, np.transpose(COX["incidences"]).ravel(), 1e-5)
