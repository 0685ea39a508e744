import jax
import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given
from hypothesis import strategies as st

import jaxcop as jc
from jaxcop.data.covariates import encode_all
from jaxcop.lifetimes.formulas import formula

RNG = np.random.default_rng(0)
X, KIND = RNG.uniform(1, 9, 40), np.array(["a", "b^c", "d"])[np.arange(40) % 3]
FRAME = pd.DataFrame({"x": X, "kind": KIND, "ph.ecog": X % 2, "class": X - 1, "it's ~ 5%, (odd)": 2 * X})


def columns(text, frame=FRAME):
    return formula.lay_out(text, encode_all(frame)).matrix(encode_all(frame), 0, len(frame))[:, 1:]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(x^2 + 1)", X**2 + 1),
        ("I(2^(x / 10))", 2 ** (X / 10)),
        ("I(-x^2)", -(X**2)),
        ("I(kind == 'b^c')", KIND == "b^c"),
        ('I("a" != kind)', KIND != "a"),
        ("I(kind %in% c('a', 'd'))", KIND != "b^c"),
        ("I(x * kind %in% c('a', 'd'))", X * (KIND != "b^c")),
        ("I(1 + x / 2 * kind %in% 'a' * 3)", 1 + 1.5 * X * (KIND == "a")),
        ("I((0 * x) %in% 0 + x)", 1 + X),
        ("I(x * -x^0 %in% -1)", X),
        ("I(!kind %in% 'a')", KIND != "a"),
        ("I(x > 3 & x < 6 | !(x < 8))", (X > 3) & (X < 6) | (X >= 8)),
        ("as.factor(x > 5)", X > 5),
        ("relevel(factor(kind), ref = 'd')", np.c_[KIND == "a", KIND == "b^c"]),
        ("Surv(t, d) ~ sqrt(ph.ecog) + exp(class)", np.c_[np.sqrt(X % 2), np.exp(X - 1)]),
        ("`it's ~ 5%, (odd)` + log(`it's ~ 5%, (odd)`)", np.c_[2 * X, np.log(2 * X)]),
        ("I(scale(log(x))^2)", ((np.log(X) - np.log(X).mean()) / np.log(X).std(ddof=1)) ** 2),
        ("scale(x, scale = FALSE)", X - X.mean()),
        ("poly(x, 2, raw = TRUE)", np.c_[X, X**2]),
    ],
)
def test_a_formula_means_what_it_does_in_r(text, expected):
    np.testing.assert_allclose(columns(text), expected.reshape(40, -1))


@pytest.mark.parametrize("text", ["scale(x)", "poly(x, 3)", "bs(x)", "bs(x, df=6)", "bs(x, knots=[3, 4], degree=2)"])
def test_bases_are_formulaics(text):
    np.testing.assert_allclose(columns(text), model_matrix(text, FRAME).to_numpy()[:, 1:], atol=1e-12)


SMALL = encode_all({"k": [1, 2, 3] * 2, "z": np.arange(6.0), "x": np.arange(6.0) ** 2, "a": list("pqrpqr")})


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("z %in% a", "Intercept, z:a[p], z:a[q], z:a[r]"),
        ("z %in% (x + k)", "Intercept, z:x:k"),
        ("(z + x) %in% k", "Intercept, z:k, x:k"),
        ("z * x %in% k", "Intercept, z, x:k, z:x:k"),
        ("I(k > 1)", "Intercept, I(k > 1)"),
        ("I(k > 1) * z", "Intercept, I(k > 1), z, I(k > 1):z"),
        ("I(k > 1):z", "Intercept, I(k > 1)[FALSE]:z, I(k > 1):z"),
        ("I(k > 1) / z", "Intercept, I(k > 1), I(k > 1)[FALSE]:z, I(k > 1):z"),
        ("0 + I(k > 1)", "I(k > 1)[FALSE], I(k > 1)"),
        ("x:z + z:I(k > 1)", "Intercept, x:z, z:I(k > 1)"),
        ("as.numeric(k > 1):z", "Intercept, as.numeric(k > 1):z"),
    ],
)
def test_a_formula_has_the_columns_that_r_gives_it(text, names):
    """The columns are those of R's `model.matrix`, in its order. A comparison's TRUE has the comparison's name."""
    assert ", ".join(formula.lay_out(text, SMALL).names) == names


def test_a_comparison_without_its_margin_has_a_slope_on_each_side():
    np.testing.assert_array_equal(columns("I(x > 5):x"), np.c_[X * (X <= 5), X * (X > 5)])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("I(k > 1):z", "Intercept, I(k > 1):z"),
        ("z %in% x", "Intercept, x, x:z"),
        ("I(z * k %in% c(1, 2))", "Intercept, I(z * k in c(1, 2))"),
    ],
)
def test_a_formula_of_the_first_release_can_keep_its_columns(text, names):
    legacy = formula.as_legacy(text)
    assert ", ".join(formula.lay_out(legacy, SMALL).names) == names
    assert formula.as_legacy(legacy) == legacy


@pytest.mark.parametrize("text", ["z * a", "I(k > 1) * z", "I(k %in% c(1, 2))"])
def test_a_formula_whose_columns_never_changed_keeps_its_text(text):
    assert formula.as_legacy(text) == text


@given(st.lists(st.tuples(st.sampled_from("+-*/"), st.booleans()), min_size=1, max_size=4))
def test_in_binds_more_tightly_than_any_arithmetic(steps):
    """R's table of precedence puts `%in%` above `*`, so brackets around it change nothing."""
    bare, bracketed = (
        "I(x" + "".join(f" {op} {test if is_test else 'x'}" for op, is_test in steps) + ")"
        for test in ("kind %in% 'a'", "as.numeric(kind == 'a')")
    )
    np.testing.assert_array_equal(columns(bare), columns(bracketed))


def test_a_covariate_named_intercept_is_refused_beside_the_intercept():
    covariates = encode_all({"Intercept": X})
    with pytest.raises(jc.InputError, match="called 'Intercept'. Rename"):
        formula.lay_out("Intercept", covariates)
    assert formula.lay_out("0 + Intercept", covariates).names == ("Intercept",)


def test_a_comparison_keeps_a_missing_value_missing():
    assert np.isnan(columns("I(x > 1)", pd.DataFrame({"x": [0, np.nan, 2]}))[:, 0]).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I(kind == 'e')", "Unknown level"),
        ("I(x == 'a')", "categorical"),
        ("poly(x, 99)", "distinct"),
        ("x y", "no \\+"),
        ("I(x @ c(1, 2))", "not a whole expression"),
        ("x %in%", "Cannot read"),
        ("(x - x) / kind", "Cannot read"),
    ],
)
def test_a_slip_is_named(text, message):
    with pytest.raises(jc.InputError, match=message):
        columns(text)


PIECES = ["x", "kind", "I(", "poly(", "bs(", "scale(", "factor(", "`", "'a'", "==", "%in%", "c(", *"()+-*:^,~{}2&!=. "]


@given(st.lists(st.sampled_from(PIECES), max_size=8))
def test_any_text_gives_columns_or_an_input_error(pieces):
    try:
        assert len(columns("".join(pieces))) == 40
    except jc.InputError:
        return


def test_predictions_and_saved_fits_use_the_fitted_centres_and_knots(tmp_path):
    data = jc.Data(RNG.exponential(size=40), np.ones(40), {"x": X})
    fits = [
        jc.mle(jc.Model(None, "exponential", formulas={"rate": text}), data)
        for text in ("x + I(x^2) + I(x^3)", "poly(x, 3)", "bs(scale(x))")
    ]
    fits[2].save(tmp_path)
    tables = [fit.predict("survival", 1, {"x": [2, 3, 10]}) for fit in (*fits, jc.load(tmp_path))]
    np.testing.assert_allclose(tables[1:], [tables[0]] * 3, rtol=1e-5)
    with jax.enable_x64(True):
        some = jax.jit(fits[1].model.log_likelihood)(
            fits[1].estimates, jc.Data(data.time[:5], np.ones(5), {"x": X[:5]})
        )
        np.testing.assert_allclose(some, fits[0].model.log_likelihood(fits[0].estimates, data)[:5], rtol=1e-6)


@pytest.mark.slow
def test_a_replay_keeps_its_studys_centres():
    model = jc.Model(None, "exponential", formulas={"rate": "scale(x)"})
    truth = {"rate[Intercept]": 0, "rate[scale(x)]": 0.5}
    result = jc.study.run(model, truth, 40, methods="mle", replicates=1, covariates={"x": "normal(50, 10)"})
    np.testing.assert_allclose([*result.replay().fit.estimates.values()], result.replicates["estimate"][:2], rtol=1e-6)
