"""The laws that tie the layouts to each other: one lifetime, pairs, clusters and a `Target`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from tests.laws import kinds, results
from tests.laws.kinds import Crossing

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "features",
    [
        "weights fixed formulas two_steps",
        *(pytest.param(x, marks=slow) for x in ("", "cure", "weights cure fixed formulas two_steps")),
    ],
)
def test_a_cluster_of_two_is_a_pair(features):
    pairs, clusters = Crossing(f"pair shared {features}"), Crossing(f"cluster {features}")
    data = pairs.data
    covariates = {name: x.ravel() for name, x in data.covariates.items()}
    flat = jc.Data(data.time.ravel(), data.event.ravel(), covariates, cluster=data.ids.repeat(2), weights=data.weights)
    first, second = pairs.fit(jc.mle), jc.mle(clusters.model, flat, two_step="two_steps" in pairs)
    pd.testing.assert_frame_equal(first.summary(), second.summary(), rtol=1e-5)
    assert first.criteria() == pytest.approx(second.criteria())
    for name, ask in results.OF_EITHER.items():
        is_asked_of_both = not (results.refusal(name, pairs) or results.refusal(name, clusters))
        # A pair's first member is always treated, so its average is over other covariates.
        if name.startswith("predict") and is_asked_of_both and "averaged" not in name:
            pd.testing.assert_frame_equal(ask(first, pairs), ask(second, clusters), rtol=1e-5, obj=name)


def test_a_missing_member_leaves_its_partners_margin():
    crossing = Crossing("pair weights formulas")
    data, model = crossing.data, crossing.model.replace(copula="independence")
    missing = np.c_[np.zeros(data.n, bool), np.arange(data.n) % 3 == 0]
    x = np.where(missing, np.nan, data.covariates["x"])
    paired = jc.mle(model, jc.Data(data.time, data.event, {"x": x}, missing=missing, weights=data.weights))
    for j, rows in enumerate(~missing.T):
        own = jc.Data(data.time[rows, j], data.event[rows, j], {"x": x[rows, j]}, weights=data.weights[rows])
        expected = jc.mle(model.replace(copula=None), own).predict("quantile", average=True)
        found = paired.predict("quantile", member=j + 1, average=True)
        pd.testing.assert_frame_equal(found.drop(columns="member"), expected, rtol=1e-5)


@pytest.mark.parametrize(("of_model", "of_data"), list(itertools.permutations(kinds.LAYOUTS, 2)))
def test_a_model_of_one_layout_refuses_the_data_of_another(of_model, of_data):
    for fitter in (jc.mle, jc.fit):
        with pytest.raises(jc.InputError, match="The (data hold|model is clustered)"):
            fitter(Crossing(of_model).model, Crossing(of_data).data)


def weibull_terms(params, data):
    log_hazard = jnp.log(params["rate"]) + params["shape"] * jnp.log(data["time"])
    return data["event"] * (log_hazard + jnp.log(params["shape"] / data["time"])) - jnp.exp(log_hazard)


def uncensored(key, params, n):
    return {"time": (jax.random.exponential(key, (n,)) / params["rate"]) ** (1 / params["shape"]), "event": jnp.ones(n)}


PRIORS = {"shape": "gamma(4, 3)", "rate": "gamma(3, 3)"}
WEIBULL = jc.Target(dict.fromkeys(PRIORS, jc.Parameter(0)), weibull_terms, priors=PRIORS, simulate=uncensored)


def test_a_target_is_the_model_that_it_spells_out_in_any_order_and_unit(tmp_path):
    data = Crossing("single").data
    model, order = jc.Model(None, "weibull", priors=PRIORS), np.random.default_rng(0).permutation(data.n)
    arrays = {"time": data.time[order], "event": data.event[order]}
    jc.mle(WEIBULL, arrays).save(tmp_path / "best")
    best, expected = jc.load(tmp_path / "best", [WEIBULL]), jc.mle(model, data)
    for interval in ("link", "profile"):
        pd.testing.assert_frame_equal(
            best.summary(interval=interval), expected.summary(interval=interval)[:2], rtol=1e-5
        )
    assert best.criteria() == pytest.approx(expected.criteria())
    in_seconds = jc.mle(WEIBULL, arrays | {"time": 86_400 * arrays["time"]}).summary().loc["shape"]
    pd.testing.assert_series_equal(in_seconds, best.summary().loc["shape"], rtol=1e-4)
    # 200 refits give a standard error to within 5%.
    np.testing.assert_allclose(best.bootstrap(200)["se"], best.summary()["se"], rtol=0.2)

    post, expected = jc.fit(WEIBULL, arrays), jc.fit(model, data)
    ours, theirs = post.summary(), expected.summary()[:2]
    assert (abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])).all()
    assert post.criteria() == pytest.approx(expected.criteria(), abs=0.5)
    np.testing.assert_allclose(post.influence()["cpo"], expected.influence()["cpo"][order], rtol=0.05)
    for name in ("predict", "frailties", "residuals", "kaplan_meier_rmse", "check_dependence"):
        with pytest.raises(jc.InputError, match="model of lifetimes"):
            getattr(post, name)()


def test_a_study_of_a_target_keeps_its_level_and_replays():
    result = jc.study.run(WEIBULL, {"shape": 1.3, "rate": 1}, 100, methods="mle", replicates=400)
    table = result.summary()
    assert (abs(table["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 400)).all()
    data, fit = result.replay(replicate=1)
    for estimates in (fit.estimates, jc.mle(WEIBULL, data).estimates):
        np.testing.assert_allclose([*estimates.values()], result.replicates["estimate"][2:4], rtol=1e-6)


@pytest.mark.parametrize(
    "feature",
    [{"terminal": 2}, {"entry": 0.1}, {"censoring": 0.2}, {"cluster_size": 2}, {"covariates": {"x": 1}}],
    ids=lambda x: next(iter(x)),
)
def test_a_target_refuses_the_features_of_lifetimes(feature):
    truth = {"shape": 1, "rate": 1}
    for call in (
        lambda: jc.simulate(WEIBULL, truth, 9, **feature),
        lambda: jc.study.run(WEIBULL, truth, 9, **feature),
        lambda: jc.study.calibrate(WEIBULL, **feature),
        lambda: jc.mle(WEIBULL, {}, two_step=True),
    ):
        with pytest.raises(jc.InputError, match="model of lifetimes"):
            call()
