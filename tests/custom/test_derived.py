"""What a `Target` reports beside its parameters: derived quantities, default priors, and its export to ArviZ."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import jaxcop as jc

P = jc.Parameter
Y = 1 + np.random.default_rng(0).normal(size=25)
MEAN = jc.Target(
    {"mu": P()},
    lambda p, y: norm.logpdf(y, p["mu"]),
    simulate=lambda key, p, n: p["mu"] + jax.random.normal(key, (n,)),
)
DERIVED = MEAN.replace(derived=lambda p, y: {"ratio": jnp.exp(p["mu"]), "gaps": y[:2] - p["mu"], "count": len(y)})


def test_derived_draws_and_the_delta_method():
    post, table = jc.fit(DERIVED, Y), jc.mle(DERIVED, Y).summary()
    assert list(post.summary().index) == list(table.index) == ["mu", "ratio", "gaps[0]", "gaps[1]", "count"]
    np.testing.assert_allclose(post.derived["gaps[1]"], Y[1] - post.draws["mu"])
    np.testing.assert_allclose(table.loc["ratio", ["estimate", "se"]], np.exp(Y.mean()) * np.array([1, 0.2]), rtol=1e-6)
    profiled = jc.mle(DERIVED, Y).summary(interval="profile")[["lower", "upper"]]
    np.testing.assert_allclose(profiled.loc["ratio"], np.exp(table.loc["mu", ["lower", "upper"]]), rtol=1e-5)
    assert profiled.loc["count"].tolist() == [25, 25]


def test_a_derived_quantity_has_a_true_value_unless_the_data_move_it():
    table = jc.study.run(DERIVED, {"mu": 1}, [5, 8], methods="mle", replicates=4).summary()
    np.testing.assert_allclose(table["true"], [1, np.e, np.nan, np.nan, 5, 1, np.e, np.nan, np.nan, 8])


def test_a_renamed_quantity_is_another_function():
    first, second = (MEAN.replace(derived=lambda p, y, k=k: {k: p["mu"]})._snapshot(Y) for k in "ab")
    assert first != second


def test_a_default_prior_is_shown_and_doubted_only_where_it_matters():
    assert "Default priors: mu ~ normal(0, 10)" in str(jc.fit(MEAN, Y + 20))
    assert "Default" not in str(jc.fit(MEAN.replace(priors={"mu": "normal(0, 10)"}), Y + 500))
    with pytest.warns(jc.ConvergenceWarning, match=r"default prior moves the answer \(mu ~ normal"):
        jc.fit(MEAN, Y + 500)
    with pytest.warns(jc.ConvergenceWarning, match=r"\(idle ~ lognormal\(0, 2.5\)\)"):
        jc.fit(MEAN.replace(parameters={"mu": P(), "idle": P(0), "flat": P(0, 1)}), Y)


def groups(spread):
    def draw_prior(key):
        first, second = jax.random.split(key)
        tau = jnp.exp(0.3 * jax.random.normal(first))
        return {"tau": tau, "a": spread * tau * jax.random.normal(second, (3,))}

    return jc.Target(
        {"tau": P(0), "a": P(size=3)},
        lambda p, y: norm.logpdf(y, p["a"]),
        lambda p: norm.logpdf(p["a"], 0, p["tau"]),
        priors={"tau": "lognormal(0, 0.3)"},
        simulate=lambda key, p, n: p["a"] + jax.random.normal(key, (n, 3)),
        draw_prior=draw_prior,
    )


@pytest.mark.slow
def test_a_hierarchical_model_is_calibrated_by_its_own_draws():
    passed = [jc.study.calibrate(groups(x), "auto(200)", n=2, replicates=200).passed for x in (1, 3)]
    assert passed == [True, False]


def test_arviz_gets_arrays_odd_names_and_the_samplers_statistics():
    pytest.importorskip("arviz")
    parameters = {"draw": P(), "w": P(size=(1, 2)), "R": P(size=2, constraint="correlation")}
    post = jc.fit(jc.Target(parameters, lambda p, y: norm.logpdf(y, p["draw"]), priors={"w": "normal(0, 1)"}), Y)
    post.sample_stats = {"diverging": post.draws["draw"] > 1}
    flat, whole = post.to_arviz(), post.to_arviz(arrays=True)["posterior"]
    assert len(flat["posterior"].data_vars) == 7
    np.testing.assert_array_equal(flat["sample_stats"]["diverging"], flat["posterior"]["draw_"] > 1)
    assert {name: x.shape[2:] for name, x in whole.data_vars.items()} == {"draw_": (), "w": (1, 2), "R": (2, 2)}
    np.testing.assert_array_equal(whole["R"][..., 1, 0], post.draws["R[0,1]"])


def test_arviz_gets_a_formulas_coefficients_by_their_labels():
    pytest.importorskip("arviz")
    data = jc.Data(np.exp(Y), Y > 0, covariates=pd.DataFrame({"x": np.sin(np.arange(25))}))
    post = jc.fit(jc.Model(None, "exponential", formulas={"rate": "x"}), data)
    np.testing.assert_array_equal(
        post.to_arviz(arrays=True)["posterior"]["rate"].sel(rate_dim_0="x"), post.draws["rate[x]"]
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: MEAN.replace(derived={"a": 1}), "must be a function"),
        (lambda: jc.fit(MEAN.replace(derived=lambda p, y: p["mu"]), Y), "must return a mapping"),
        (lambda: jc.fit(MEAN.replace(derived=lambda p, y: p), Y), "name of a parameter"),
        (lambda: jc.mle(MEAN.replace(derived=lambda p, y: {"a": p["nu"]}), Y), "derived.* failed"),
        (lambda: jc.mle(MEAN.replace(derived=lambda p, y: {"a": np.exp(p["mu"])}), Y), "NumPy"),
        (lambda: jc.study.calibrate(groups(1).replace(draw_prior=lambda key: {"tau": 1})), "each of"),
        (lambda: jc.study.calibrate(MEAN.replace(draw_prior=lambda key: {"mu": jnp.ones(2)})), "the shape"),
        (lambda: jc.study.calibrate(groups(1).replace(draw_prior=lambda _: {"tau": -1, "a": Y[:3]})), "must lie in"),
    ],
)
def test_a_mistake_is_named(ask, message):
    with pytest.raises(jc.InputError, match=message):
        ask()
