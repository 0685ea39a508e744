"""Whole weights give the results of repeated rows."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcop as jc
from tests.support import doubts_allowed

FRAME = jc.datasets.retinopathy().to_frame()[:70].drop(columns="pair").assign(count=np.arange(70) % 4)
COLUMNS = {"time": ["time_1", "time_2"], "event": ["event_1", "event_2"]}
MODELS = [
    jc.Model("amh", "weibull", formulas={"rate": "scale(age)"}),
    pytest.param(
        jc.Model(
            "clayton", "spline(df=2)", shared=["shape", "rate", "weight1"], formulas={"rate": "poly(age, 2) + trt"}
        ),
        marks=pytest.mark.slow,
    ),
]


@pytest.fixture(scope="module")
def both():
    return jc.read(FRAME, **COLUMNS, weights="count"), jc.read(FRAME.loc[FRAME.index.repeat(FRAME["count"])], **COLUMNS)


def assert_same(ask, *results, rtol=1e-5):
    assert_frame_equal(*(pd.DataFrame(ask(x)) for x in results), rtol=rtol, check_dtype=False)


def test_data_and_curves(both):
    assert_same(jc.Data.summary, *both)
    assert_same(jc.kaplan_meier, *both)
    lower, upper, weights = np.array([0, 1, 1, 2.0]), np.array([2, 3, np.inf, 3]), [3, 1, 2, 4]
    life_table = jc.Data.from_intervals(lower, upper, weights=weights)
    assert_same(jc.kaplan_meier, life_table, jc.Data.from_intervals(lower.repeat(weights), upper.repeat(weights)))


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("two_step", [False, True])
def test_maxima(model, two_step, both, tmp_path):
    with doubts_allowed():
        fits = [jc.mle(model, data, two_step=two_step) for data in both]
    fits[0].save(tmp_path)
    fits[0] = jc.load(tmp_path)
    assert_same(lambda fit: fit.summary(), *fits)
    assert_same(lambda fit: [fit.criteria() | {"distance": fit.kaplan_meier_rmse()}], *fits)
    assert_same(lambda fit: fit.predict("survival", [20], average=True), *fits)


@pytest.mark.parametrize("sampler", ["auto", pytest.param("rwm(2000, 500, 1)", marks=pytest.mark.slow)])
def test_posteriors(sampler, both):
    with doubts_allowed():
        fits = [jc.fit(jc.Model("amh", "weibull"), data, sampler) for data in both]
    assert_same(lambda fit: fit.summary()[["mean", "sd"]], *fits, rtol=1e-4)
    assert_same(lambda fit: [fit.criteria()], *fits)
    assert_same(lambda fit: fit.check_dependence(20).summary(), *fits, rtol=1e-3)
    assert fits[0].to_arviz()["log_likelihood"]["lifetimes"].shape[-1] == both[1].n


def test_a_negative_weight_is_named():
    with pytest.raises(jc.InputError, match="Row 2, column 'count'.*negative"):
        jc.read(FRAME.assign(count=1 - 2 * (FRAME.index == 1)), **COLUMNS, weights="count")
