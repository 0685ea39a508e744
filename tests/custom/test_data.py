"""A Target's data: whole numbers, indices, sums and copies."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc

Y = np.random.default_rng(0).normal(size=100)


def test_integer_data_do_not_overflow():
    rng = np.random.default_rng(2)
    km = rng.integers(40_000, 90_000, 100)
    wear = 1 + km**2 / 1e10 + 0.05 * rng.normal(size=100)
    target = jc.Target(
        {"a": jc.Parameter(), "b": jc.Parameter()},
        lambda p, d: -200 * (d["wear"] - p["a"] - p["b"] * (d["km"] ** 2 / 1e10)) ** 2,
    )
    right = np.polyfit(km**2 / 1e10, wear, 1)[0]
    assert jc.mle(target, {"km": km, "wear": wear}).estimates["b"] == pytest.approx(right, rel=1e-4)


def test_float32_is_refused_where_whole_numbers_overflow():
    target = jc.Target({"b": jc.Parameter()}, lambda p, km: -((p["b"] - km**2 / 1e10) ** 2))
    with pytest.raises(jc.InputError, match="overflow"):
        jc.fit(target, np.array([50_000, 80_000]), precision="float32")


def test_whole_numbers_beyond_a_float_keep_their_digits():
    target = jc.Target({"m": jc.Parameter()}, lambda p, stamp: -((p["m"] - (stamp - stamp[0])) ** 2))
    assert jc.mle(target, 2**60 + np.arange(5)).estimates["m"] == pytest.approx(2)


def test_an_index_past_the_end_gets_a_warning():
    group = np.repeat([1, 2, 3], 30)
    target = jc.Target({"level": jc.Parameter(size=3)}, lambda p, d: -((d["y"] - p["level"][d["group"]]) ** 2) / 2)
    assert not jc.mle(target, {"group": group - 1, "y": Y[:90]}).warnings
    target = target.replace(priors={"level": "normal(0, 10)"})
    with pytest.warns(jc.ConvergenceWarning, match="index 3 is out of bounds"):
        assert jc.fit(target, {"group": group, "y": Y[:90]}).warnings


def test_a_summed_log_likelihood_fits_and_refuses_only_what_needs_observations():
    target = jc.Target({"m": jc.Parameter()}, lambda p, y: -jnp.sum((y - p["m"]) ** 2) / 2)
    best, post = jc.mle(target, Y), jc.fit(target, Y)
    np.testing.assert_allclose(best.summary().loc["m", ["estimate", "se"]], [Y.mean(), 0.1])
    assert f"AIC {np.sum((Y - Y.mean()) ** 2) + 2:.2f};" in repr(best)
    for fit, kept in ((best, ["aic"]), (post, ["dic", "eaic"])):
        with pytest.warns(jc.ConvergenceWarning, match="one for each observation"):
            assert pd.Series(fit.criteria()).dropna().index.tolist() == kept
    for call in (best.bootstrap, post.influence):
        with pytest.raises(jc.InputError, match="one for each observation"):
            call()
    assert "<img" in jc.report.html(post)


def test_a_fit_keeps_its_own_copy_of_the_data():
    y = Y.copy()
    best = jc.mle(jc.Target({"m": jc.Parameter()}, lambda p, y: -((y - p["m"]) ** 2) / 2), y)
    y += 10
    np.testing.assert_array_equal(best.data, Y)
