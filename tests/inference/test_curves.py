"""Predictions that are averaged, conditional, steep or far out."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from tests.support import clayton_hazards, simulated_eyes

SHARED = jc.Model("clayton", "weibull", shared=["shape", "rate"], formulas={"rate": "trt"})


CLUSTERED = jc.Model("clayton", "weibull", clustered=True, formulas={"rate": "trt"})


def relapse_and_death(n=300):
    hazards, _ = clayton_hazards(np.random.default_rng(1), n, 2, 2.0)
    relapse, death = hazards[:, 0], 1.5 * hazards[:, 1]
    end = np.minimum(death, 3.0)
    return jc.Data(np.c_[np.minimum(relapse, end), end], np.c_[relapse < end, death < 3.0], terminal=2)


def test_a_patient_seen_to_relapse_was_alive_then():
    fit = jc.mle(jc.Model("clayton", "weibull"), relapse_and_death())
    assert fit.predict("survival", 1.0, member=2, failed_at=1.0)["estimate"][0] == pytest.approx(1)


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(2)
    x = rng.normal(size=400)
    return jc.mle(
        jc.Model(None, "weibull", formulas={"rate": "x"}),
        jc.Data(rng.exponential(np.exp(-x)), np.ones(400, bool), {"x": x}),
    )


def test_the_standardised_median_is_where_the_standardised_curve_is_a_half(mixed):
    median = mixed.predict("quantile", p=0.5, average=True)["estimate"][0]
    assert mixed.predict("survival", median, average=True)["estimate"][0] == pytest.approx(0.5, abs=1e-4)


def test_the_standardised_hazard_is_that_of_the_standardised_curve(mixed):
    before, after = np.log(mixed.predict("survival", [0.999, 1.001], average=True)["estimate"])
    hazard = mixed.predict("hazard", 1.0, average=True)["estimate"][0]
    assert hazard == pytest.approx((before - after) / 0.002, rel=1e-3)


@pytest.mark.parametrize(
    "question", [{"quantity": "joint_survival"}, {"member": 1, "failed_at": 0.5}], ids=["joint", "given"]
)
def test_a_clusters_prediction_uses_both_members_covariates(question):
    t, d, trt = simulated_eyes()
    paired = jc.mle(SHARED, jc.Data(t, d, {"trt": trt}))
    clustered = jc.mle(CLUSTERED, jc.Data(t.ravel(), d.ravel(), {"trt": trt.ravel()}, cluster=np.arange(200).repeat(2)))
    asked = {"times": [1.0], "covariates": {"trt": [[1, 0]]}, **question}
    expected = paired.predict(**asked)["estimate"][0]
    assert clustered.predict(**asked)["estimate"][0] == pytest.approx(expected, rel=1e-4)


def test_a_dependence_that_needs_no_covariate_is_not_asked_for_it():
    rng = np.random.default_rng(6)
    hazards, _ = clayton_hazards(rng, 200, 2, 2.0)
    data = jc.Data(hazards, np.ones((200, 2), bool), {"age": rng.normal(size=200), "mz": np.arange(200) % 2})
    fit = jc.mle(jc.Model("clayton", "weibull", formulas={"rate": "age", "dependence": "mz"}), data)
    assert len(fit.predict("kendall_tau", covariates={"mz": [0, 1]})) == 2


def test_averaging_sets_the_named_covariate_and_keeps_the_rest():
    rng = np.random.default_rng(7)
    table = pd.DataFrame(
        {"t": rng.exponential(size=100), "d": 1, "age": rng.normal(size=100), "trt": np.arange(100) % 2}
    )
    fit = jc.mle(jc.Model(None, "weibull", formulas={"rate": "age + trt"}), jc.read(table, "t", "d"))
    long_way = fit.predict("survival", 1.0, table.assign(trt=1), average=True)["estimate"][0]
    assert fit.predict("survival", 1.0, {"trt": 1}, average=True)["estimate"][0] == pytest.approx(long_way)


def test_the_restricted_mean_of_a_steep_curve():
    time = 1000 * np.random.default_rng(2).weibull(40, 500)
    fit = jc.mle(jc.Model(None, "weibull"), jc.Data(time, np.ones(500)))
    shape, scale = fit.summary()["estimate"][["shape", "scale"]]
    got = fit.predict("restricted_mean", [1500, 1900])["estimate"].tolist()
    assert got == pytest.approx([scale * special.gamma(1 + 1 / shape)] * 2, rel=1e-4)


def test_the_restricted_mean_at_a_huge_horizon_is_the_mean():
    time = np.random.default_rng(2).exponential(1e5, 30)
    fit = jc.mle(jc.Model(None, "exponential"), jc.Data(time, np.ones(30)))
    assert fit.predict("restricted_mean", 1e20)["estimate"][0] == pytest.approx(time.mean(), rel=1e-4)


def test_a_far_hazard_is_not_zero():
    time = 10 * np.random.default_rng(3).weibull(3, 80)
    fit = jc.mle(jc.Model(None, "weibull"), jc.Data(time, np.ones(80)))
    shape, rate = fit.estimates["shape"], fit.estimates["rate"]
    assert fit.predict("hazard", 1e6)["estimate"][0] == pytest.approx(rate * shape * 1e6 ** (shape - 1), rel=1e-6)


def test_residuals_name_pairs_by_their_ids():
    table = pd.DataFrame(
        {"id": np.repeat(np.arange(101, 151), 2), "t": stats.expon.rvs(size=100, random_state=8), "d": 1}
    )
    fit = jc.mle(jc.Model("frank", "weibull"), jc.read(table, "t", "d", pair="id"))
    assert set(fit.residuals().reset_index()["id"]) == set(table["id"])


def test_competing_risks_are_called_out():
    latent = np.random.default_rng(4).exponential(size=(300, 2))
    first = latent.min(1, keepdims=True)
    for terminal in (None, 1, 2):
        with pytest.warns(jc.DataWarning, match="competing risks"):
            jc.Data(np.tile(first, 2), latent == first, terminal=terminal)


@pytest.mark.parametrize("shape", [0.8, 1.05, 3])
def test_the_mean_of_a_heavy_tail(shape):
    fit = jc.mle(jc.Model(None, "loglogistic", fixed={"shape": shape}), jc.Data([1.0, 2, 5], [1, 1, 1]))
    expected = fit.estimates["scale"] * np.pi / shape / np.sin(np.pi / shape) if shape > 1 else np.inf
    assert fit.predict("restricted_mean", np.inf)["estimate"][0] == pytest.approx(expected, rel=1e-7)


def test_the_restricted_mean_of_a_piecewise_hazard():
    time = np.random.default_rng(0).weibull(2, 80)
    fit = jc.mle(jc.Model(None, "piecewise(cuts=[0.7])"), jc.Data(time, np.ones(80)))
    early, late = fit.summary()["estimate"][["rate", "rate2"]]
    expected = (
        -np.expm1(-0.7 * early) / early + np.exp(-0.7 * early) * -np.expm1(-late * np.array([0.5, np.inf])) / late
    )
    np.testing.assert_allclose(fit.predict("restricted_mean", [1.2, np.inf])["estimate"], expected, rtol=1e-8)


def test_the_incidence_of_a_steep_lifetime_before_a_terminal_event():
    """Relapse comes within a few percent of time 1, between any two nodes of a coarse rule."""
    rng = np.random.default_rng(0)
    relapse, death = rng.weibull(150, 200), 3 * rng.exponential(size=200)
    data = jc.Data(np.c_[np.minimum(relapse, death), death], np.c_[relapse < death, death > 0], terminal=2)
    fit = jc.mle(jc.Model("independence", ["weibull", "exponential"]), data)
    law = stats.weibull_min(fit.estimates["shape_1"], scale=fit.summary()["estimate"]["scale_1"])
    expected = law.expect(lambda t: np.exp(-fit.estimates["rate_2"] * t), lb=0.8, ub=1.1)
    np.testing.assert_allclose(fit.predict("cumulative_incidence", [50, np.inf], member=1)["estimate"], expected, 1e-7)


def test_a_hazard_beyond_a_copulas_reach_is_blank():
    fit = jc.mle(jc.Model("gaussian", "exponential"), jc.Data(*simulated_eyes()[:2]))
    with pytest.warns(jc.ConvergenceWarning, match="hazard is blank"):
        assert fit.predict("hazard", [1, 1e6], member="first")["estimate"].isna().tolist() == [False, True]


def test_a_band_of_joint_survival_never_rises_in_either_time():
    rng = np.random.default_rng(3)
    fit = jc.mle(jc.Model("frank", "weibull"), jc.Data(rng.exponential(size=(9, 2)), rng.random((9, 2)) < 0.5))
    times = np.exp(2 * rng.normal(size=(37, 2)))
    alone = pd.concat([fit.predict("joint_survival", [x]) for x in times])
    is_later = (times[:, None] >= times).all(2)
    table = fit.predict("joint_survival", times)
    np.testing.assert_allclose(table["upper"], np.where(is_later, alone["upper"], 1).min(1))
    np.testing.assert_allclose(table["lower"], np.where(is_later.T, alone["lower"], 0).max(1))
    assert (table["upper"] < alone["upper"].to_numpy()).any()


@pytest.mark.parametrize(
    ("model", "covariates", "message"),
    [
        (jc.Model(None, "weibull", formulas={"rate": "x"}), {"x": [[0, 1]]}, "of one lifetime"),
        (jc.Model("frank", "weibull", formulas={"dependence": "x", "rate": "x"}), {"x": [[0, 1]]}, "same value"),
    ],
)
def test_a_value_for_each_member_is_refused_where_it_has_no_meaning(model, covariates, message):
    t, d, _ = simulated_eyes(60)
    members = slice(None) if model.copula else 0
    fit = jc.mle(model, jc.Data(t[:, members], d[:, members], {"x": np.arange(60) % 2}))
    with pytest.raises(jc.InputError, match=message):
        fit.predict("survival", 1, covariates)


def test_a_hazard_at_and_near_time_zero(best):
    e, times = best.estimates, np.array([0, 1e-100, 1e-30, 1e-12, 1e-8])
    power = e["shape_1"] + e["shape_2"]
    expected = (1 + e["dependence"]) * e["rate_1"] * e["rate_2"] * power * times ** (power - 1)
    np.testing.assert_allclose(best.predict("hazard", times, member="last")["estimate"], expected, rtol=1e-5)
    assert e["shape_1"] < 1
    assert best.predict("hazard", 0, member=1)["estimate"][0] == np.inf


def test_a_users_formula_that_rounds_near_zero_still_has_a_hazard_there(eyes):
    class Lomax(jc.Margin):
        parameters = {"scale": jc.Parameter(0, time_power=-1)}

        def log_cumulative_hazard(self, log_t, params):
            return jnp.log(jnp.log(1 + jnp.exp(log_t) / params["scale"]))

    fit = jc.mle(jc.Model(None, Lomax()), jc.Data(eyes.time[:, 0], eyes.event[:, 0]))
    assert fit.predict("hazard", 0)["estimate"][0] == pytest.approx(1 / fit.estimates["scale"])


def test_an_infinite_quantiles_interval_does_not_depend_on_the_others(eyes):
    fit = jc.mle(jc.Model(None, "gompertz"), jc.Data(eyes.time[:, 0], eyes.event[:, 0]))
    assert fit.predict("quantile", p=[0.1, 0.5]).iloc[1].tolist() == [0.5, np.inf, 0, np.inf]
