"""Maxima that run off or are badly scaled, the rows of a summary, and two steps."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from tests.support import clayton_hazards, simulated_eyes

pytestmark = pytest.mark.filterwarnings("ignore::jaxcop.errors.ConvergenceWarning")
EXPONENTIAL = jc.Model(None, "exponential")


SHARED = jc.Model("clayton", "weibull", shared=["shape", "rate"], formulas={"rate": "trt"})


@pytest.mark.slow
def test_a_generalised_gamma_that_runs_off_is_not_ok():
    t = np.random.default_rng(5).weibull(1.5, 15)
    best = jc.mle(jc.Model(None, "generalised_gamma"), jc.Data(t, np.ones(15)))
    # As q grows without bound, log(max) - log T becomes exponential. That limit is higher than the "maximum".
    limit = -15 * np.log(np.log(t.max() / t).mean()) - np.log(t).sum() - 15
    assert best.status != "ok" or best.loglik > limit, best


def test_a_rare_level_with_no_events_has_no_maximum():
    table = jc.Data([1.0, 2.0, 2.0], [1, 0, 0], {"exposed": [0, 0, 1]}, weights=[200_000, 800_000, 2])
    best = jc.mle(EXPONENTIAL.replace(formulas={"rate": "exposed"}), table)
    assert best.status == "no_maximum", best.summary().loc["rate[exposed]"].to_dict()


def test_a_shared_cure_fraction_averages_over_both_members():
    r, trt = np.random.default_rng(0), np.tile([1.0, 0.0], (240, 1))
    t = np.where(r.random(trt.shape) < np.where(trt == 1, 0.7, 0.2), np.inf, r.exponential(size=trt.shape))
    model = jc.Model("independence", "exponential", cure="mixture", shared=["rate", "cured"], formulas={"cured": "trt"})
    tables = [
        jc.mle(model, jc.Data(np.minimum(t, 10)[:, s], (t < 10)[:, s], {"trt": trt[:, s]})).summary()
        for s in ([0, 1], [1, 0])
    ]
    first, swapped = (x["estimate"].filter(like="cure_fraction").mean() for x in tables)
    assert first == pytest.approx(swapped, abs=1e-4)


def treated_pairs(unit=1.0):
    hazards, _ = clayton_hazards(np.random.default_rng(3), 200, 2, 4.0)
    time = unit * hazards ** [1 / 1.3, 1.0] * [1.5, 1]
    return jc.Data(time, np.ones((200, 2), bool), {"trt": np.tile([1.0, 0.0], (200, 1))})


def test_no_hazard_ratio_depends_on_the_unit_of_time():
    model = jc.Model("clayton", "weibull", shared=["rate"], formulas={"rate": "trt"})
    years, days = (
        jc.mle(model, treated_pairs(unit)).summary()["estimate"].filter(like="hazard_ratio") for unit in (1, 365)
    )
    np.testing.assert_allclose(years, days, rtol=1e-4)


def test_a_later_pieces_hazard_has_a_positive_interval():
    t = np.array([0.3, 0.5, 0.9, 1.2, 1.4, 1.9, 2.5, 3, 4, 4])
    assert jc.mle(jc.Model(None, "piecewise(cuts=[2])"), jc.Data(t, t < 4)).summary()["lower"]["rate2"] > 0


def test_independence_has_a_rho_of_zero():
    time = np.random.default_rng(9).exponential(size=100)
    data = jc.Data(np.c_[np.sort(time), np.sort(time)[::-1]], np.ones((100, 2), bool))
    with pytest.warns(jc.ConvergenceWarning):
        assert jc.mle(jc.Model("clayton", "weibull"), data).summary().loc["spearman_rho", "estimate"] == 0


def test_two_steps_with_a_fixed_dependence_fit_the_margins_as_if_independent():
    t, d, trt = simulated_eyes()
    data = jc.Data(t, d, {"trt": trt})
    expected = jc.mle(SHARED, data, two_step=True).estimates["shape"]
    found = jc.mle(SHARED.replace(fixed={"dependence": 8}), data, two_step=True).estimates["shape"]
    assert found == pytest.approx(expected, rel=1e-4)


def test_two_steps_under_independence_give_sandwich_errors():
    t, d, trt = simulated_eyes()
    data = jc.Data(t, d, {"trt": trt})
    expected = jc.mle(SHARED, data, two_step=True).summary()["se"]["rate[trt]"]
    found = jc.mle(SHARED.replace(copula="independence"), data, two_step=True).summary()["se"]["rate[trt]"]
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_ratio_between_unlike_members_is_left_out():
    model = jc.Model("clayton", "weibull", shared=["rate"], formulas={"rate": "trt"})
    assert not jc.mle(model, treated_pairs()).summary().index.str.contains("ratio").any()
    assert "hazard_ratio_1[trt]" in jc.mle(model.replace(fixed={"shape": 1}), treated_pairs()).summary().index


def test_shared_true_is_refused_in_words():
    with pytest.raises(jc.InputError, match="shared must list"):
        jc.Model("clayton", "spline", shared=True)


def test_a_posterior_in_two_steps_with_a_fixed_dependence_is_that_of_the_margins():
    data = jc.Data(*simulated_eyes()[:2], {"trt": simulated_eyes()[2]})
    fixed = jc.fit(SHARED.replace(fixed={"dependence": 8}), data, two_step=True)
    assert fixed.estimates == pytest.approx(jc.fit(SHARED.replace(copula="independence"), data).estimates)


@pytest.mark.parametrize("unit", [1e-9, 3e7, 1e11])
def test_a_targets_maximum_is_judged_alike_in_any_unit(unit):
    def terms(params, data):
        score = params["a"] + params["b"] * data["x"]
        return data["y"] * score - jnp.logaddexp(0, score)

    target, x = jc.Target({"a": jc.Parameter(), "b": jc.Parameter()}, terms), np.repeat([1.0, 2.0], 100)
    best = jc.mle(target, {"x": unit * x, "y": np.repeat([1.0, 0, 1, 0], [20, 80, 60, 40])})
    assert best.status == "ok"
    log_odds_ratio, se = np.log(60 / 40 * 80 / 20), np.sqrt(1 / 20 + 1 / 80 + 1 / 60 + 1 / 40)
    np.testing.assert_allclose(unit * best.summary().loc["b", ["estimate", "se"]], [log_odds_ratio, se], rtol=1e-5)
    assert jc.mle(target, {"x": unit * x, "y": x - 1}).status == "no_maximum"
