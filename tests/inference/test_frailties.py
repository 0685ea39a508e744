"""A frailty's interval, against the frailty's own law given its cluster's records."""

import numpy as np
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.copulas import frailties

SHARES = np.array([0.025, 0.975])


def given(function, *arguments, events):
    return function(*(np.array([[x]]) for x in arguments), np.array([events]), np.ones(1), SHARES)[:, 0]


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize(("s", "events"), [(1e-3, 0), (0.05, 3), (2.0, 0), (4.0, 5), (900.0, 170)])
def test_the_stable_frailty_of_index_a_half_is_generalised_inverse_gaussian(s, events):
    law = stats.geninvgauss(events - 0.5, s**0.5, scale=0.5 / s**0.5)
    np.testing.assert_allclose(given(frailties.stable, 0.5, np.log(s), events=events), law.ppf(SHARES), rtol=0.01)


@pytest.mark.parametrize(("alpha", "s", "events"), [(0.2, 0.5, 1), (0.8, 1.5, 2), (0.97, 3.0, 4)])
def test_the_stable_frailty_against_weighted_draws(alpha, s, events):
    w = stats.levy_stable.rvs(alpha, 1, scale=np.cos(np.pi * alpha / 2) ** (1 / alpha), size=400_000, random_state=0)
    weights = w**events * np.exp(-s * w)
    weights /= weights.sum()
    for end, share in zip(given(frailties.stable, alpha, np.log(s), events=events), SHARES, strict=True):
        assert abs(weights @ (w < end) - share) < 4 * np.linalg.norm(weights * ((w < end) - share)) + 5e-4


@pytest.mark.parametrize(("s", "events"), [(2.0, 0), (1e-3, 0), (0.01, 1), (0.3, 40)])
def test_the_logarithmic_frailty_is_its_series(s, events):
    k = np.arange(1, 100_000)
    expected = k[np.searchsorted(special.softmax((events - 1) * np.log(k) - s * k).cumsum(), SHARES)]
    np.testing.assert_array_equal(given(frailties.logarithmic, np.log(s), events=events), expected)


@pytest.mark.parametrize("fitter", [jc.mle, jc.fit])
@pytest.mark.slow
def test_frailty_intervals_cover_the_frailties(fitter):
    rng = np.random.default_rng(5)
    frailty = rng.gamma(1, 1, (400, 1))
    hazards = np.log1p(rng.exponential(size=(400, 3)) / frailty)
    data = jc.Data(hazards.ravel(), np.ones(1200), cluster=np.arange(400).repeat(3))
    table = fitter(jc.Model("clayton", "weibull", clustered=True), data).frailties()
    covered = (table["lower"] < frailty[:, 0]) & (frailty[:, 0] < table["upper"])
    assert stats.binomtest(covered.sum(), 400, 0.95).pvalue > 1e-3


@pytest.mark.parametrize("copula", ["gumbel", "positive_stable", "frank"])
def test_a_fits_intervals_are_those_of_its_clusters_exposure(copula):
    """The dependence is fixed, and the weights leave no doubt about the margin."""
    model = jc.Model(copula, "exponential", clustered=True, fixed={"dependence": 0.5 if "stable" in copula else 2})
    data = jc.Data([0.2, 0.5, 1.1, 2.0, 0.9], [1, 1, 0, 1, 1], cluster=[0, 0, 0, 1, 1], weights=[1e7, 1e7])
    fit = jc.mle(model, data)
    hazards, row = fit.estimates["rate"] * data.time[:3], fit.frailties().iloc[0]
    if copula == "frank":
        k, z = np.arange(1, 500), -np.expm1(-2) * np.prod(np.expm1(-2 * np.exp(-hazards)) / np.expm1(-2))
        law = stats.rv_discrete(values=(k, special.softmax(np.log(k) + k * np.log(z))))
    else:
        law = stats.geninvgauss(1.5, np.linalg.norm(hazards), scale=0.5 / np.linalg.norm(hazards))
    np.testing.assert_allclose(row[["estimate", "lower", "upper"]], [law.mean(), *law.ppf(SHARES)], rtol=0.01)
