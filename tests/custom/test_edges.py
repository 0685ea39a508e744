"""Maxima on the edge of a constrained array, or towards an open end of a range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import jaxcop as jc

P, slow = jc.Parameter, pytest.mark.slow
CUT = stats.chi2(1).ppf(0.95)


def shares(size):
    return jc.Target(
        {"w": P(size=size, constraint="simplex")},
        lambda p, y: jnp.log(p["w"][y]),
        simulate=lambda key, p, n: jax.random.choice(key, size, (n,), p=p["w"]),
    )


def on_boundary(target, data, words):
    with pytest.warns(jc.ConvergenceWarning, match=f"boundary, at {words}"):
        fit = jc.mle(target, data)
    assert fit.status == "boundary"
    return fit


@pytest.mark.parametrize("counts", [(10, 20, 30, 0), pytest.param((0, 60, 0, 0), marks=slow)])
def test_a_zero_count_is_on_the_boundary(counts):
    fit, right = on_boundary(shares(4), np.repeat(range(4), counts), "a share of 0 in w"), np.array(counts) / 60
    np.testing.assert_allclose(fit.summary()["estimate"], right, atol=1e-6)
    np.testing.assert_allclose(fit.summary()["se"], np.sqrt(right * (1 - right) / 60), atol=1e-5)
    ends = fit.summary(interval="profile").loc["w[3]", ["lower", "upper"]]
    np.testing.assert_allclose(ends, [0, -np.expm1(-CUT / 120)], atol=1e-4)


@slow
@pytest.mark.parametrize("ends", [{}, {"lower": -5}, {"upper": 5}, {"lower": -5, "upper": 5}])
def test_a_tie_is_on_the_boundary(ends):
    means, y = np.array([0, 1, 0.9]), np.random.default_rng(0).normal(size=(30, 3))
    target = jc.Target({"m": P(size=3, constraint="ordered", **ends)}, lambda p, y: norm.logpdf(y, p["m"]).sum(1))
    fit = on_boundary(target, y - y.mean(0) + means, "a tie in m")
    np.testing.assert_allclose(fit.summary()["estimate"], [0, 0.95, 0.95], atol=1e-6)
    # Above 1, the last mean parts from the second.
    upper = optimize.brentq(lambda x: 30 * ((x - 0.9) ** 2 - 2 * 0.05**2) - CUT, 1, 3)
    assert fit.summary(interval="profile").loc["m[2]", "upper"] == pytest.approx(upper, abs=1e-4)


@slow
def test_an_edge_does_not_hide_shares_that_the_data_cannot_part():
    target = shares(4).replace(log_likelihood=lambda p, y: jnp.log(jnp.stack([p["w"][:2].sum(), p["w"][2]])[y]))
    with pytest.warns(jc.ConvergenceWarning, match="is flat"):
        assert jc.mle(target, np.repeat([0, 1], 10)).status == "no_maximum"


@slow
def test_a_study_keeps_replicates_with_a_zero_count():
    result = jc.study.run(shares(3), {"w": [0.05, 0.35, 0.6]}, n=20, methods="mle")
    assert set(result.runs["status"]) == {"ok", "boundary"}
    assert (abs(result.summary()["bias"]) < 4 * result.summary()["bias_mcse"]).all()


def test_an_open_end_names_the_remedy():
    target = jc.Target({"w": P(lower=0, upper=1)}, lambda p, y: y * jnp.log1p(-p["w"]))
    with pytest.warns(jc.ConvergenceWarning, match="towards w = 0,.*closed="):
        assert jc.mle(target, np.ones(20)).status == "no_maximum"
