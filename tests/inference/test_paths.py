"""Predictions along a covariate's path, and over fixed values of Kendall's tau."""

import numpy as np
import pytest
from scipy import integrate

import jaxcop as jc

PATH = {0: 0, 12: 1, 30: 0}


@pytest.fixture(scope="module")
def fit(eyes):
    return jc.mle(jc.Model("clayton", "weibull", shared="all", formulas={"rate": "trt"}), eyes)


def test_a_path_adds_up_the_hazards_of_its_spells(fit):
    shape, intercept, slope, theta = fit.estimates.values()

    def hazard(t):
        treated = np.clip(t, 12, 30) ** shape - 12**shape
        return np.exp(intercept) * (t**shape + np.expm1(slope) * treated)

    def ours(quantity, at, **more):
        return fit.predict(quantity, at, {"trt": PATH}, **more)["estimate"].to_numpy()

    times = np.array([5, 12, 20, 50.0])
    np.testing.assert_allclose(ours("cumulative_hazard", times, member=1), hazard(times))
    np.testing.assert_allclose(ours("hazard", times, member=1), (hazard(times) - hazard(times - 1e-6)) / 1e-6, 1e-5)
    np.testing.assert_allclose(ours("quantile", None, member=1, p=-np.expm1(-hazard(times))), times)
    np.testing.assert_allclose(ours("joint_survival", times), (2 * np.exp(theta * hazard(times)) - 1) ** (-1 / theta))
    area = integrate.quad(lambda t: np.exp(-hazard(t)), 0, 50, points=[12, 30])[0]
    assert ours("restricted_mean", 50, member=1) == pytest.approx(area)
    gap = fit.contrast("cumulative_hazard", 50, {"trt": PATH}, {"trt": 0}, member=2)
    assert gap["estimate"][0] == pytest.approx(hazard(50) - np.exp(intercept) * 50**shape)
    assert gap["trt_first"][0] == "0 from 0, 1 from 12, 0 from 30"


def test_a_path_begins_at_zero(fit):
    with pytest.raises(jc.InputError, match="begins at 0"):
        fit.predict("survival", 1, {"trt": {3: 1}})


def test_a_sensitivity_analysis_is_the_fits_at_those_dependences(fit):
    table = fit.sensitivity(taus=[0, 0.5]).query("measure == 'hazard_ratio'")
    # Clayton's tau is dependence / (dependence + 2).
    models = fit.model.replace(copula="independence"), fit.model.replace(fixed={"dependence": 2})
    expected = [np.exp(jc.mle(model, fit.data).estimates["rate[trt]"]) for model in models]
    assert table[["kendall_tau", "estimate"]].to_numpy() == pytest.approx(np.c_[[0, 0.5], expected])
    with pytest.raises(jc.InputError, match="fixed kendall_tau is -0.5, but the clayton"):
        fit.sensitivity(taus=[-0.5])
