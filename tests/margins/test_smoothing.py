"""`piecewise(pieces=...)`: its cuts, and the prior that smooths it."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxcop as jc
from jaxcop.margins import Piecewise, knots
from tests.support import FROM_R

RNG = np.random.default_rng(4)
TIMES = RNG.weibull(1.5, 60)
DATA = jc.Data(TIMES, np.ones(60), {"g": np.arange(60) % 3, "x": RNG.normal(size=60)})
LOGS = np.array([0.3, 0.1, -0.2, 0.4])
RATIOS = {f"ratio{k + 2}": x for k, x in enumerate(np.exp(LOGS))}
#: Four steps whose variance is inverse_gamma(2, 0.16).
WALK = stats.multivariate_t(np.zeros(4), 0.08 * np.minimum.outer(np.arange(1, 5), np.arange(1, 5)), df=4)
RATE = {"rate": "normal(0, 1)"}


@pytest.fixture(autouse=True)
def in_double_precision():
    with jax.enable_x64(True):
        yield


def log_prior(params, data=DATA, copula=None, **settings):
    model = jc.Model(copula, "piecewise(pieces=5)", **settings).adapted_to(data)
    return model.log_posterior(params, data) - model.log_likelihood(params, data).sum()


def test_the_prior_is_a_multivariate_t():
    found = log_prior({"rate": 0.7} | RATIOS, priors={"rate": "exponential(1)"})
    assert found == pytest.approx(-0.7 + WALK.logpdf(LOGS) - LOGS.sum())


def test_the_walk_passes_over_a_ratio_that_has_its_own_prior_or_is_fixed():
    rest = [0, 2, 3]
    marginal = stats.multivariate_t(np.zeros(3), WALK.shape[np.ix_(rest, rest)], df=4)
    expected = -0.7 + marginal.logpdf(LOGS[rest]) - LOGS[rest].sum()
    params, priors = {"rate": 0.7} | RATIOS, {"rate": "exponential(1)"}
    assert log_prior(params, priors=priors, fixed={"ratio3": RATIOS["ratio3"]}) == pytest.approx(expected)
    found = log_prior(params, priors=priors | {"ratio3": "exponential(1)"})
    assert found == pytest.approx(expected - RATIOS["ratio3"])


def test_each_stratum_has_its_own_walk():
    logs, columns = np.stack([LOGS, -LOGS, LOGS**2]), ("Intercept", "strata(g)[T.1]", "strata(g)[T.2]")
    params = {f"rate[{x}]": 0.0 for x in columns}
    for name, (first, *others) in zip(RATIOS, logs.T, strict=True):
        params |= dict(zip((f"{name}[{x}]" for x in columns), [first, *(others - first)], strict=True))
    found = log_prior(params, formulas={"rate": "strata(g)"}, priors=RATE)
    assert found == pytest.approx(3 * stats.norm.logpdf(0) + WALK.logpdf(logs).sum())


def test_a_ratio_with_a_formula_walks_at_the_covariates_means():
    x, params = DATA.covariates["x"], {"rate": 0.7} | RATIOS
    params |= {"ratio2[Intercept]": np.log(params.pop("ratio2")) - 0.5 * x.mean(), "ratio2[x]": 0.5}
    found = log_prior(params, formulas={"ratio2": "x"}, priors={"rate": "exponential(1)"})
    assert found == pytest.approx(-0.7 + WALK.logpdf(LOGS) - LOGS[1:].sum() + stats.norm.logpdf(0.5, 0, 2.5 / x.std()))


def test_cuts_are_weighted_quantiles_and_the_name_keeps_the_prior():
    weights = np.arange(60) % 4
    model = jc.Model(None, "piecewise(pieces=5)").adapted_to(jc.Data(TIMES, np.ones(60), weights=weights))
    np.testing.assert_allclose(model.margins[0].cuts, np.quantile(np.repeat(TIMES, weights), [0.2, 0.4, 0.6, 0.8]))
    assert jc.Model(**model.to_dict()) == model != model.replace(margins=Piecewise(model.margins[0].cuts))


@given(st.lists(st.integers(1, 12), min_size=12, max_size=12), st.integers(2, 4))
def test_every_piece_has_an_event_and_a_study_cuts_alike(times, pieces):
    times = np.array(times) / 10
    cuts = Piecewise(pieces=pieces).adapted_to(times).cuts
    assert np.bincount(np.searchsorted(cuts, times * (1 - 1e-12)), minlength=len(cuts) + 1).all()
    traced = knots.log_knots(knots.at_quantiles(Piecewise(pieces=pieces), np.append(times, np.nan)))
    np.testing.assert_allclose(np.exp(traced), cuts if len(cuts) == pieces - 1 else np.nan)


def test_many_pieces_have_the_closed_form():
    cuts, ratios, t = np.arange(1.0, 9), RNG.uniform(0.2, 3, (9, 5)), np.array([1e-200, 1, 3.5, 8, 1e200])
    ratios[0] = 1
    params, margin = {"rate": 2.0} | {f"ratio{k + 1}": ratios[k] for k in range(1, 9)}, Piecewise(cuts)
    spent = np.diff(np.minimum(np.r_[0, cuts, np.inf][:, None], t), axis=0)
    np.testing.assert_allclose(margin.cumulative_hazard(np.log(t), params), 2 * (ratios * spent).sum(0))
    np.testing.assert_allclose(np.exp(margin.log_hazard(np.log(t), params)), 2 * ratios[[0, 0, 3, 7, 8], range(5)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (Piecewise, "Give the cuts or"),
        (lambda: Piecewise([1], 5), "make 2 pieces"),
        (lambda: Piecewise(pieces=0), "pieces"),
        (lambda: jc.simulate(jc.Model(None, "piecewise(pieces=5)"), {"rate": 1} | RATIOS, 9), "no cuts yet"),
        (lambda: jc.mle(jc.Model(None, "piecewise(pieces=5)"), jc.Data([1, 2], [0, 0])), "there are none"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


@pytest.mark.slow
def test_it_smooths_and_is_saved(tmp_path):
    data = jc.Data(np.log1p(np.random.default_rng(1).exponential(size=300)), np.ones(300))  # The log hazard is t.
    model = jc.Model(None, "piecewise(pieces=20)")
    fit, best = jc.fit(model, data, seed=1), jc.mle(model, data)
    ends = np.array([0, *fit.model.margins[0].cuts, data.time.max()])
    middles, names = (ends[:-1] + ends[1:]) / 2, ["rate", *(f"rate{k}" for k in range(2, 21))]
    smooth, rough = np.log(fit.summary()["median"][names]), np.log(best.summary()["estimate"][names])
    assert np.diff(smooth).std() < np.diff(rough).std() / 2
    assert np.abs(smooth - middles).mean() < np.abs(rough - middles).mean()
    fit.save(tmp_path / "fit")
    opened = jc.load(tmp_path / "fit")
    assert (opened.model, opened.priors) == (fit.model, fit.priors)
    assert "random walk" in fit.priors["ratio2"]


@pytest.mark.slow
def test_its_hazard_ratios_are_coxs():
    frame = pd.read_csv(jc.datasets.path("colon"))
    model = jc.Model(None, "piecewise(pieces=20)", formulas={"rate": "C(rx, 'Obs') + sex + age + obstruct + node4"})
    fit = jc.fit(model, jc.read(frame, "time", "status", where={"etype": 2}), seed=1)
    cox, ours = pd.DataFrame(FROM_R["wald_tests"]["coefficients"]), fit.summary().iloc[1:7]
    assert fit.status == "ok"
    np.testing.assert_array_less(np.abs(ours["mean"].to_numpy() - cox["coef"]), 0.15 * cox["se(coef)"])
    np.testing.assert_allclose(ours["sd"], cox["se(coef)"], rtol=0.07)


@pytest.mark.slow
def test_the_evidence_is_the_mean_likelihood_under_the_prior():
    fit = jc.fit(jc.Model(None, "piecewise(pieces=5)", priors={"rate": "gamma(4, 4)"}), DATA, seed=1)
    cuts, rng, count = fit.model.margins[0].cuts, np.random.default_rng(0), 500_000
    spent = np.diff(np.minimum(np.r_[0, cuts, np.inf][:, None], TIMES), axis=0).sum(1)
    logs = np.c_[np.zeros(count), WALK.rvs(count, rng)] + np.log(rng.gamma(4, 1 / 4, (count, 1)))
    log_likelihoods = logs @ np.bincount(np.searchsorted(cuts, TIMES)) - np.exp(logs) @ spent
    with pytest.warns(jc.ConvergenceWarning, match="default priors"):
        found = fit.log_evidence()
    error = np.hypot(found["mcse"], np.linalg.norm(special.softmax(log_likelihoods)))
    assert found["estimate"] == pytest.approx(special.logsumexp(log_likelihoods) - np.log(count), abs=4 * error)
