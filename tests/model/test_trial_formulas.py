"""`ns`, nested bases, `offset`, `strata` and `shared="all"`. The numbers are R's: splines, survival and flexsurv."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcop as jc
from jaxcop.data.covariates import encode_all
from jaxcop.lifetimes.formulas import formula

X = np.array([1, 2, 2.5, 4, 7, 8, 11, 15, 16, 30])
EYES = jc.datasets.retinopathy()


@pytest.fixture(scope="module")
def deaths():
    return jc.read(jc.datasets.path("colon"), "time", "status", where={"etype": 2})


def at(text, new, x=X):
    return formula.lay_out(text, encode_all({"x": x})).matrix(encode_all({"x": new}), 0, len(new))[:, 1:]


@pytest.mark.parametrize(
    ("text", "new", "expected"),
    [
        ("ns(x)", [-3, 5, 40], [-0.11059085872, 0.11059085872, 1.0782608725]),
        ("ns(x, 2)", [-3, 40], [-0.27132522929, 0.15278508057, -0.028252105257, 1.5984332243]),
        ("ns(x, 3)", [5], [-0.16800752509, 0.56751428257, -0.32777504092]),
        ("ns(x, df=5)", [5], [0.55904352864, 0.059391219723, -0.12407710301, 0.29845573428, -0.17437863126]),
        ("ns(x, knots=c(5, 9), Boundary.knots=c(2, 16))", [40], [-4.3825910931, 0.98380566802, 4.3987854251]),
        ("ns(x, df=3, Boundary.knots=c(2, 16))", [-3], [0.37376910785, -1.0590124722, 0.68524336439]),
        ("ns(log(x), 3)", [0.5], [0.13749374867, -0.41361852412, 0.27612477544]),
        ("poly(scale(x), 2)", [-3, 40], [-0.47440372453, 0.85812004409, 1.1381939162, 2.1544721929]),
        ("bs(scale(x), df=4)", [20], [0.052847139649, 0.28596174454, 0.48972335175, 0.17146776406]),
        ("scale(log(x))", [5], (np.log(5) - np.log(X).mean()) / np.log(X).std(ddof=1)),
        ("I(scale(x)^2):x", [5], 5 * (5 - X.mean()) ** 2 / X.var(ddof=1)),
    ],
)
def test_a_basis_gives_rs_columns_at_new_values(text, new, expected):
    np.testing.assert_allclose(at(text, new).ravel(), expected, atol=1e-9)


def test_a_knot_on_the_boundary_is_moved_as_r_moves_it():
    with pytest.warns(jc.DataWarning, match="boundary"):
        found = at("ns(x, 4)", [5], np.maximum(X, 7))
    np.testing.assert_allclose(found[0], [0, 3.5803417651, -8.6151973722, 5.0348556072], atol=1e-8)


@given(st.integers(1, 7), st.floats(0.1, 50))
def test_a_natural_spline_is_straight_beyond_its_ends(df, step):
    for end, sign in ((X.min(), -1), (X.max(), 1)):
        inner, edge, near, far = at(f"ns(x, {df})", end + sign * np.array([-1e-5, 0, step, 2 * step]))
        np.testing.assert_allclose(far - near, near - edge, atol=1e-9)
        np.testing.assert_allclose((near - edge) / step, (edge - inner) / 1e-5, atol=1e-6)


def test_ns_fits_as_survreg_and_is_saved(deaths, tmp_path):
    fit = jc.mle(jc.Model(None, "weibull", formulas={"rate": "ns(scale(age), 3)"}), deaths)
    expected = [-7.344964585838, -0.220665802049, -1.803611723440, -0.084601429575]
    np.testing.assert_allclose(fit.summary()["estimate"].iloc[1:5], expected, rtol=1e-4)
    fit.save(tmp_path / "fit")
    assert jc.load(tmp_path / "fit").model == fit.model


def test_an_offset_is_survregs_and_enters_predictions(deaths):
    fit = jc.mle(jc.Model(None, "exponential", formulas={"rate": "sex + offset(log(age))"}), deaths)
    estimates = fit.summary()["estimate"]
    np.testing.assert_allclose(estimates[["rate[Intercept]", "rate[sex]"]], [-12.236961856, 0.014978153], atol=1e-6)
    survival = fit.predict("survival", 1000, {"sex": 0, "age": 50})["estimate"]
    np.testing.assert_allclose(survival, np.exp(-1000 * 50 * np.exp(-12.236961856)), rtol=1e-5)


def test_offsets_add_to_fixed_coefficients():
    model = jc.Model(None, "exponential", formulas={"rate": "offset(a) + b + offset(2 * b)"}, fixed={"rate[b]": 0.5})
    data = jc.Data([2.0, 3.0], [0, 0], {"a": [0.1, 0.2], "b": [1, -1]})
    expected = -data.time * np.exp(0.3 + np.array([2.6, -2.3]))
    np.testing.assert_allclose(model.log_likelihood({"rate[Intercept]": 0.3}, data), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_lone_offset_is_simulated():
    model = jc.Model(None, "exponential", formulas={"rate": "offset(log(dose))"})
    data = jc.simulate(model, {"rate[Intercept]": 0.0}, 4000, censoring=0, covariates={"dose": "uniform(1, 9)"}, seed=1)
    assert (data.time * data.covariates["dose"]).mean() == pytest.approx(1, abs=4 / 4000**0.5)


def test_strata_are_flexsurvs_ancillary_factors(deaths):
    data = jc.Data(deaths.time / 1000, deaths.event, deaths.covariates)
    fit = jc.mle(jc.Model(None, "weibull", formulas={"rate": "strata(node4) + obstruct + strata(sex)"}), data)
    table = fit.summary()
    expected = {
        "shape[Intercept]": 0.0310562,
        "shape[strata(node4, sex)[T.0, 1]]": 0.0754460,
        "rate[strata(node4, sex)[T.1, 0]]": 1.1096431,
        "rate[obstruct]": 0.2885491,
    }
    np.testing.assert_allclose(table["estimate"][list(expected)], list(expected.values()), atol=1e-5)
    assert [name for name in table.index if "ratio" in name] == ["hazard_ratio[obstruct]"]


def test_strata_are_the_combinations_that_occur():
    known = encode_all({"a": ["x", "y", "y", None, "x"], "b": [10, 2, 10, 2, 10], "z": np.arange(5)})
    columns = formula.lay_out("z * strata(a) + strata(b)", known)
    assert [name for k, name in enumerate(columns.names) if columns.is_stratum(k)] == [
        "strata(a, b)[T.y, 2]",
        "strata(a, b)[T.y, 10]",
    ]
    assert columns.stratum_count == 3
    assert columns.strata(known, 0, 5).tolist() == jax.jit(lambda x: columns.strata(x, 0, 5))(known).tolist()
    assert columns.strata(known, 0, 5).tolist() == [0, 1, 2, -1, 0]
    assert formula.lay_out("z", known).strata(known, 0, 5).tolist() == [0] * 5
    with pytest.raises(jc.InputError, match="stratum.*'x, 2'"):
        columns.matrix(encode_all({"a": ["x"], "b": [2], "z": [0]}), 0, 1)


def test_strata_reach_every_free_parameter_of_their_own_margin():
    model = jc.Model("clayton", "weibull", cure="mixture", formulas={"rate_1": "strata(type)"}, fixed={"shape": 1})
    of_strata = [f"{x}_1[{column}]" for x in ("rate", "cured") for column in ("Intercept", "strata(type)[T.juvenile]")]
    assert model.parameter_names(EYES) == (*of_strata, "rate_2", "cured_2", "dependence")


def test_strata_of_the_members_undo_sharing():
    shared = jc.Model("clayton", "weibull", shared="all", formulas={"rate": "strata(trt)"})
    logs = dict(zip(shared.parameter_names(EYES), [-0.2, 0.1, -3.0, -0.8, 1.0], strict=True))
    apart = dict(zip(("shape_1", "rate_1", "shape_2", "rate_2"), np.exp([-0.1, -3.8, -0.2, -3.0]), strict=True))
    expected = jc.Model("clayton", "weibull").log_likelihood(apart | {"dependence": 1.0}, EYES)
    np.testing.assert_allclose(shared.log_likelihood(logs, EYES), expected, rtol=1e-5)


def test_sharing_all_follows_the_margins():
    model = jc.Model("clayton", "weibull", shared="all")
    assert model == jc.Model(**model.to_dict())
    changed = model.replace(margins="lognormal", cure="mixture")
    assert changed.parameter_names() == ("meanlog", "sdlog", "cured", "dependence")


def stratified(by):
    frame = pd.DataFrame({"a": by})
    return jc.mle(jc.Model(None, "weibull", formulas={"rate": "strata(a)"}), jc.Data(X, X < 10, frame))


REFUSED = {
    "one margin for both": lambda: jc.Model("amh", ["weibull", "gamma"], shared="all"),
    "one lifetime": lambda: jc.Model(None, "weibull", shared="all"),
    "'dependence' cannot have": lambda: jc.Model("amh", "weibull", formulas={"dependence": "strata(a)"}),
    "different strata": lambda: jc.Model("amh", "weibull", formulas={"rate_1": "strata(a)"}, shared="shape"),
    "has strata": lambda: jc.Model(None, "weibull", formulas={"rate": "strata(a)"}, priors={"shape": "gamma(1, 1)"}),
    "'1' of strata.a. has no events": lambda: stratified(X > 12),
    "only one stratum": lambda: stratified(X > 0),
    "'a' is missing.*row 9.*--complete": lambda: stratified(np.where(X > 20, np.nan, X % 2 > 0)),
    "added with": lambda: formula.parse("a:offset(b)"),
    "added with .": lambda: formula.parse("a - offset(b)"),
    "term of its own": lambda: formula.parse("log(offset(b))"),
    "no coefficient": lambda: formula.parse("0 + offset(b)"),
    "must list covariates": lambda: formula.parse("strata(a, sep='-')"),
    "outermost": lambda: formula.parse("scale(ns(a, 2))"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(jc.InputError, match=message):
        REFUSED[message]()
