"""Semi-competing risks."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxcop as jc
from jaxcop.lifetimes.checks import goodness
from tests.support import shared_file

MODEL = jc.Model("clayton", "weibull")
TRUTH = {"shape_1": 0.7, "rate_1": 1, "shape_2": 1.5, "rate_2": 0.8, "dependence": 3}


@pytest.fixture(scope="module")
def data():
    return jc.simulate(MODEL, TRUTH, 3000, 0.2, terminal=2)


def test_the_bone_marrow_data_give_the_reference():
    best = jc.mle(MODEL, jc.read(shared_file("bmt.csv"), ["T2", "T1"], ["delta2", "delta1"], terminal=2))
    assert (best.loglik, best.estimates["dependence"]) == pytest.approx((-967.605, 8.661), abs=0.002)


@pytest.mark.parametrize("entry", [None, pytest.param("uniform(0, 0.3)", marks=pytest.mark.slow)])
def test_a_true_model_passes_its_own_checks(entry):
    best = jc.mle(MODEL, jc.simulate(MODEL, TRUTH | {"shape_1": 1}, 3000, 0.2, terminal=2, entry=entry))
    table = best.summary()[:5]
    assert (abs(table["estimate"] - [*(TRUTH | {"shape_1": 1}).values()]) < 4 * table["se"]).all()
    assert best.kaplan_meier_rmse() < (0.05 if entry else 0.015)
    residuals = best.residuals().query("member == 1")
    exposure = (residuals["residual"] - residuals.get("entry", 0)).sum()
    assert abs(residuals["event"].sum() - exposure) < 4 * exposure**0.5
    x, hazard = goodness.residual_hazards(best.residuals())[0]
    assert np.interp(0.8, x, hazard) - np.interp(0.2, x, hazard) == pytest.approx(0.6, abs=0.08)
    assert best.check_dependence(50).summary()["p_value"].between(0.01, 0.99).all()


def test_cumulative_incidence_is_its_integral_and_aalen_johansens(data, tmp_path):
    jc.mle(MODEL, data).save(tmp_path)
    best = jc.load(tmp_path)
    a, b, c, d, theta = best.estimates.values()

    def density(t):
        total = np.exp(theta * b * t**a) + np.exp(theta * d * t**c) - 1
        return a * b * t ** (a - 1) * np.exp(theta * b * t**a) * total ** (-1 / theta - 1)

    found = best.predict("cumulative_incidence", [0.1, 1, 6], member=1)
    np.testing.assert_allclose(found["estimate"], [integrate.quad(density, 0, t)[0] for t in (0.1, 1, 6)], atol=1e-6)
    with pytest.warns(jc.DataWarning, match="cumulative incidence"):
        curve = jc.kaplan_meier(data, 0.9999).query("member == 1").set_index("time").asof(1.0)
    assert curve["lower"] < 1 - found["estimate"][1] < curve["upper"]
    assert "<img" in jc.report.html(best)


@pytest.mark.filterwarnings("ignore::jaxcop.errors.DataWarning")
def test_uncensored_incidence_is_a_binomial_share():
    data = jc.simulate(MODEL, TRUTH, 400, terminal=2)
    row = jc.kaplan_meier(data).query("member == 1").set_index("time").asof(0.5)
    left = 1 - np.mean((data.time[:, 0] <= 0.5) & (data.event[:, 0] == 1))
    spread = np.exp(stats.norm.ppf(0.975) * np.sqrt((1 - left) / left / 400) / -np.log(left))
    assert row[["survival", "lower"]].tolist() == pytest.approx([left, left**spread])


def test_what_would_be_biased_is_refused_or_pointed_out(data):
    with pytest.raises(jc.InputError, match="Two-step.*terminal"):
        jc.mle(MODEL, data, two_step=True)
    with pytest.raises(jc.InputError, match="Two-step.*terminal"):
        jc.study.run(MODEL, TRUTH, 50, methods="two_step_auto", terminal=2)
    with pytest.warns(jc.DataWarning, match="terminal=2"):
        jc.Data(data.time, data.event)
    with pytest.raises(jc.InputError, match="after the terminal event"):
        jc.Data([[3, 2]], [[0, 1]], terminal=2)


@pytest.mark.parametrize("theta", [0.5, 12.0])
def test_cause_specific_residuals_are_their_integrals(data, theta):
    """Under Clayton the hazard is the member's own, times `(S(t, t) / S1(t))**theta`."""
    structure = jc.mle(MODEL, data)._problem.structure
    table = goodness.cox_snell(structure, data, np.array([0.7, 0.0, 1.5, np.log(0.8), theta])).query("member == 1")

    def hazard(own):
        other = 0.8 * own ** (1.5 / 0.7)
        return 1 / (1 + np.exp(-theta * own) * np.expm1(theta * other))

    rows = [data.time[:, 0].argmin(), data.time[:, 0].argmax(), *range(0, data.n, 150)]
    expected = [integrate.quad(hazard, 0, t**0.7, epsabs=0, epsrel=1e-11)[0] for t in data.time[rows, 0]]
    np.testing.assert_allclose(table["residual"].to_numpy()[rows], expected, rtol=1e-7)
