"""A trial's results as a paper prints them, against R's survival and flexsurv."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxcop as jc
from jaxcop.fitting import hypotheses
from tests.support import EYES_COLUMNS, EYES_CSV, FROM_R, clayton_hazards

FORMULAS = {"rate": "C(rx, 'Obs') + sex + age + obstruct + node4"}
TREATED, CONTROL = {"rx": "Lev+5FU"}, {"rx": "Obs"}
PATIENT = {"rx": "Obs", "sex": 1, "age": 60, "obstruct": 0, "node4": 1}
ENDS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def deaths():
    data = jc.read(jc.datasets.path("colon"), "time", "status", where={"etype": 2})
    return jc.mle(jc.Model(None, "weibull", formulas=FORMULAS), data)


def test_effects_are_flexsurvs_in_plain_labels(deaths):
    table = deaths.effects().query("measure == 'hazard_ratio'")
    assert table[["covariate", "level", "reference"]].to_numpy().tolist()[:4] == [
        ["rx", "Lev", "Obs"],
        ["rx", "Lev+5FU", "Obs"],
        ["sex", "1", "0"],
        ["age", "per unit", ""],
    ]
    theirs = pd.DataFrame(FROM_R["contrasts"]["estimates"][2:])
    np.testing.assert_allclose(table[ENDS], np.exp(theirs[["est", "L95%", "U95%"]]), rtol=1e-4)
    np.testing.assert_allclose(table["p_value"], 2 * stats.norm.sf(abs(theirs["est"] / theirs["se"])), rtol=1e-2)
    assert repr(deaths).index("Lev+5FU       Obs") < repr(deaths).index("rate[Intercept]")


def in_larger_unit(fit, unit):
    data = fit.data
    return jc.mle(
        fit.model, jc.Data(data.time, data.event, data.covariates | {"node4": data.covariates["node4"] / unit})
    )


def test_a_ratio_beyond_every_float_leaves_the_profiles_of_the_parameters_alone(deaths):
    rows = list(deaths.parameter_names)
    plain, found = (x.summary(interval="profile").loc[rows, ENDS] for x in (deaths, in_larger_unit(deaths, 1000)))
    found.loc["rate[node4]"] /= 1000
    np.testing.assert_allclose(found, plain, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("unit", [-500, 500])
def test_a_ratio_whose_square_is_beyond_every_float_keeps_its_interval(deaths, unit):
    scaled = in_larger_unit(deaths, unit)
    plain, found = (x.effects().query("covariate == 'node4'")[["lower", "upper"]] for x in (deaths, scaled))
    np.testing.assert_allclose(np.sort(np.log(found) / unit), np.log(plain), rtol=1e-4)
    ratio = "time_ratio[node4]"
    assert scaled.hypothesis(ratio)["p_value"].iloc[0] == pytest.approx(
        2 * stats.norm.sf(np.divide(*scaled.summary().loc[ratio, ["estimate", "se"]])), rel=1e-3
    )


@pytest.mark.parametrize(("ours", "theirs"), [("survival",) * 2, ("restricted_mean", "rmst"), ("hazard",) * 2])
def test_contrasts_are_standsurvs(deaths, ours, theirs):
    (row,) = FROM_R["contrasts"][theirs]
    found = deaths.contrast(ours, 1826, TREATED, CONTROL, ratio=ours == "hazard", average=True)
    np.testing.assert_allclose(found[ENDS].iloc[0], [row[f"contrast2_1{x}"] for x in ("", "_lci", "_uci")], rtol=1e-4)


def test_the_standardised_median_and_conditional_survival_are_flexsurvs(deaths):
    (row,) = FROM_R["standardised_median"]["quantile"]
    found = deaths.contrast("quantile", None, TREATED, CONTROL, average=True)
    assert found["estimate"][0] == pytest.approx(row["at2"] - row["at1"], 1e-5)
    found = deaths.predict("survival", [100, 1826], PATIENT, alive_at=365)["estimate"]
    assert found.tolist() == pytest.approx([1, FROM_R["conditional_on_own_survival"]["value"]], 1e-5)


def test_an_average_given_survival_is_of_those_who_survive(deaths):
    curve = deaths.predict("survival", [365, 1826], CONTROL, average=True)["estimate"]
    found = deaths.predict("survival", 1826, CONTROL, average=True, alive_at=365)
    assert found["estimate"][0] == pytest.approx(curve[1] / curve[0])


def test_both_members_alive_follow_claytons_formula(best):
    x, alive, later = best.estimates, (5.0, 12.0), 30.0

    def both(first, second):
        hazards = x["rate_1"] * first ** x["shape_1"], x["rate_2"] * second ** x["shape_2"]
        return (np.exp(x["dependence"] * np.array(hazards)).sum() - 1) ** (-1 / x["dependence"])

    def last(t):
        first, second = max(t, alive[0]), max(t, alive[1])
        return (both(first, alive[1]) + both(alive[0], second) - both(first, second)) / both(*alive)

    def ours(quantity, at, **more):
        return best.predict(quantity, at, alive_at=alive, **more)["estimate"][0]

    assert ours("survival", later, member=2) == pytest.approx(both(alive[0], later) / both(*alive))
    assert ours("joint_survival", [(later, 3)]) == pytest.approx(both(later, alive[1]) / both(*alive))
    assert ours("restricted_mean", later, member="last") == pytest.approx(
        integrate.quad(last, 0, later, points=alive)[0]
    )
    for member, until in {1: 5, 2: 12, "first": 5, "last": 12}.items():
        assert best.predict("survival", np.linspace(0, until, 40), member=member, alive_at=alive)["lower"].eq(1).all()


def test_robust_errors_are_survregs():
    model = jc.Model("independence", "weibull", shared="all", formulas={"rate": "trt * type"})
    table = jc.mle(model, jc.read(EYES_CSV, **EYES_COLUMNS), robust=True).summary()[:5]
    np.testing.assert_allclose(table["estimate"], FROM_R["robust_errors"]["estimates"], rtol=1e-4)
    np.testing.assert_allclose(table["se"], FROM_R["robust_errors"]["robust_se"], rtol=1e-4)


def test_a_hypothesis_is_the_delta_method(deaths):
    a, b = "rate[C(rx, 'Obs')[T.Lev+5FU]]", "rate[C(rx, 'Obs')[T.Lev]]"
    v, gap = deaths.covariance, deaths.estimates[a] - deaths.estimates[b]
    se = np.sqrt(v[a][a] + v[b][b] - 2 * v[a][b])
    table = deaths.hypothesis([f"{a} - {b}", f"{a} = {b}", f"log(hazard_ratio{a[4:]} / exp({b}))"], level=0.9)
    expected = [gap, *stats.norm(gap, se).interval(0.9), 2 * stats.norm.sf(abs(gap) / se)]
    np.testing.assert_allclose(table, [expected] * 3, rtol=1e-6)


def test_a_posteriors_hypothesis_is_that_of_its_draws(post):
    gaps, row = post.draws["shape_1"] - post.draws["shape_2"], post.hypothesis("shape_1 - shape_2").iloc[0]
    assert (row["estimate"], row["p_above_zero"]) == pytest.approx((gaps.mean(), (gaps > 0).mean()))


@given(
    st.lists(st.sampled_from(["a", "a[x+y]", "ab", "2", "1e3", *"+-*/^()=.'", "exp(", "__import__", " "]), max_size=8)
)
def test_any_text_is_arithmetic_or_an_input_error(words):
    try:
        with np.errstate(all="ignore"):
            found = hypotheses.evaluate("".join(words), {"a": np.ones(2), "a[x+y]": np.arange(2.0)})
    except jc.InputError:
        return
    assert found.shape == (2,)
    assert np.isfinite(found).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.contrast("survival", 1, {"rx": "Placebo"}, CONTROL, average=True), "'Placebo'"),
        (lambda fit: fit.contrast("survival", 1, TREATED, {"sex": 1}, average=True), "'rx' and second 'sex'"),
        (lambda fit: fit.contrast("survival", 1, {"id": 1}, {"id": 2}, average=True), "does not depend on 'id'"),
        (lambda fit: fit.contrast("survival", 1, TREATED, CONTROL, averaged=True), "'average'"),
        (lambda fit: fit.hypothesis("rate[agee] - 1"), r"Did you mean 'rate\[age\]'"),
        (lambda fit: fit.predict("survival", 1, PATIENT, alive_at=(1, 2)), "one lifetime"),
        (lambda fit: fit.predict("survival", 1, PATIENT, alive_at=-1), "alive_at"),
    ],
)
def test_a_mistake_is_named(deaths, call, words):
    with pytest.raises(jc.InputError, match=words):
        call(deaths)


def test_the_test_of_proportional_hazards_is_cox_zph(deaths):
    table, theirs = deaths.check_hazards(), pd.DataFrame(FROM_R["km_by_group"]["zph"])
    assert table["covariate"].tolist() == [*theirs["_row"][:-1], "all"]
    np.testing.assert_allclose(table[["statistic", "df", "p_value"]], theirs[["chisq", "df", "p"]], rtol=1e-5)


def test_a_wrong_copula_is_seen_in_the_colon_trial():
    data = jc.read(jc.datasets.path("colon"), "time", "status", pair="id", member="etype", terminal=2)
    with pytest.warns(
        jc.ConvergenceWarning, match=r"Lev\+5FU.* is -0.103 here, and -0.403 alone.*0.902 and 0.669.*clayton"
    ):
        fit = jc.mle(jc.Model("clayton", "weibull", formulas=FORMULAS), data)
    np.testing.assert_allclose(
        fit._tables["alone"]["alone"], [x["est"] for x in FROM_R["contrasts"]["estimates"][2:]], 1e-4
    )


def simulated(seed, layout, power=1.0):
    """Clayton's copula over Weibull margins. With another `power`, the hazard ratio of `x` changes with time."""
    rng, (n, size) = np.random.default_rng(seed), (60, 6) if layout == "cluster" else (250, 2)
    x, z = np.repeat(rng.random((n, 1)) < 0.5, size, 1), rng.normal(size=(n, size))
    time = (clayton_hazards(rng, n, size, 2.0)[0] * np.exp(0.5 * x - 0.3 * z)) ** np.where(x, power, 1.0)
    end = rng.uniform(1, 4, (n, 1)) * np.ones(size)
    end[:, 0] = np.minimum(end[:, 0], time[:, 1]) if layout == "terminal" else end[:, 0]
    arrays = np.minimum(time, end), time <= end, x, z
    if layout == "cluster":
        time, event, x, z = map(np.ravel, arrays)
        return jc.Data(time, event, {"x": x, "z": z}, cluster=np.arange(n).repeat(size))
    return jc.Data(*arrays[:2], {"x": x, "z": z}, terminal=2 if layout == "terminal" else None)


def fitted(seed, layout, power=1.0):
    shared = "all" if layout == "shared" else ()
    model = jc.Model("clayton", "weibull", formulas={"rate": "x + z"}, shared=shared, clustered=layout == "cluster")
    return jc.mle(model, simulated(seed, layout, power))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcop.errors.ConvergenceWarning")
@pytest.mark.parametrize("layout", ["pair", "shared", "terminal", "cluster"])
def test_the_checks_keep_their_levels_and_find_a_departure(layout):
    fits = [fitted(seed, layout) for seed in range(400)]
    alarms = sum(bool(fit.warnings) for fit in fits)
    rejections = sum(fit.check_hazards()["p_value"].iloc[-1] < 0.05 for fit in fits)
    found = sum(fitted(seed, layout, 0.5).check_hazards()["p_value"].iloc[0] < 0.05 for seed in range(20))
    assert alarms <= stats.binom(400, 0.01).ppf(0.999)
    assert stats.binom(400, 0.05).ppf(0.001) <= rejections <= stats.binom(400, 0.05).ppf(0.999)
    assert found >= 17


@pytest.mark.parametrize(
    ("formula", "shown"),
    [
        ("rx / age", ["rx (at age = 0)"] * 2 + ["age (rx = Lev)", "age (rx = Lev+5FU)", "age (rx = Obs)"]),
        ("sex * age", ["sex (at age = 0)", "age (at sex = 0)", "sex x age"]),
        ("I(sex == 1):age", ["age (sex == 1 = FALSE)", "age (sex == 1 = TRUE)"]),
        ("sex + age + I(age^2)", ["sex"]),
        ("sex + ns(age, 3)", ["sex"]),
        ("node4 + sex * ns(age, 2)", ["node4"]),
        ("sex + age + offset(log(age))", ["sex"]),
    ],
)
def test_a_ratio_says_where_it_holds_and_a_curve_has_none(deaths, formula, shown):
    fit = jc.mle(deaths.model.replace(formulas={"rate": formula}), deaths.data)
    assert fit._leading_effects()["covariate"].tolist() == shown


def test_a_fixed_interaction_leaves_its_covariates_no_one_ratio(deaths):
    model = deaths.model.replace(formulas={"rate": "node4 + sex * age"}, fixed={"rate[sex:age]": 0.01})
    assert set(jc.mle(model, deaths.data).effects()["covariate"]) == {"node4"}


def clustered_trial(seed, count, treated):
    rng, x = np.random.default_rng(seed), np.repeat(np.arange(count) < treated, 30)
    time, end = clayton_hazards(rng, count, 30, 2.0)[0].ravel() * np.exp(-0.5 * x), rng.uniform(0, 3, x.size)
    return jc.Data(np.minimum(time, end), time < end, {"x": x}, cluster=np.arange(count).repeat(30))


CLUSTERED = jc.Model("clayton", "weibull", formulas={"rate": "x"}, clustered=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcop.errors.ConvergenceWarning")
@pytest.mark.parametrize(("count", "treated"), [(20, 2), (20, 4), (8, 4)])
def test_the_guard_keeps_its_level_when_an_arm_has_few_clusters(count, treated):
    warned = ("alone" in " ".join(jc.mle(CLUSTERED, clustered_trial(k, count, treated)).warnings) for k in range(200))
    assert sum(warned) <= stats.binom(200, 0.01).ppf(0.999)


@pytest.mark.slow
def test_a_posterior_in_two_steps_says_how_much_too_narrow_it_is():
    data = clustered_trial(0, 40, 20)
    with pytest.warns(jc.ConvergenceWarning, match="too narrow") as caught:
        post = jc.fit(CLUSTERED, data, two_step=True, chains=1)
    factor = jc.mle(CLUSTERED, data, two_step=True).summary()["se"]["rate[x]"] / post.summary()["sd"]["rate[x]"]
    assert float(re.search(r"(\S+) times as wide", str(caught[0].message))[1]) == pytest.approx(factor, 0.1)


def test_a_contrast_of_two_infinite_means_is_blank_with_a_warning(deaths):
    model = jc.Model(None, "exponential", cure="mixture", formulas={"cured": "sex"})
    with pytest.warns(jc.ConvergenceWarning, match="both sides are infinite"):
        table = jc.mle(model, deaths.data).contrast("restricted_mean", np.inf, {"sex": 1}, {"sex": 0})
    assert table["estimate"].isna().all()


def test_a_contrast_averages_over_rows_of_the_table(deaths):
    rows = pd.read_csv(jc.datasets.path("colon")).query("etype == 2 and age > 60")
    each = [deaths.predict("survival", 1826, rows.assign(**x), average=True)["estimate"][0] for x in (TREATED, CONTROL)]
    found = deaths.contrast("survival", 1826, TREATED, CONTROL, covariates=rows, average=True)
    assert found["estimate"][0] == pytest.approx(each[0] - each[1])
    with pytest.warns(jc.DataWarning, match="'id' is not in the model"):
        deaths.predict("survival", 1826, {"id": 3}, average=True)


def test_a_restricted_mean_stays_within_its_horizon():
    fit = jc.mle(jc.Model(None, "exponential"), jc.Data([1, 50, 60], [1, 0, 0]))
    assert fit.predict("restricted_mean", 5)["upper"][0] == 5
