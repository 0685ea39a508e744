"""Benchmarks and plots of draws that are resampled, and of whole arrays."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxcop as jc
from jaxcop.bench import scoring

TARGET = jc.Target({"x": jc.Parameter(size=2)}, priors={"x": "normal(4, 2)"})


@pytest.fixture(scope="module")
def fit():
    return jc.fit(TARGET, sampler="qmc")


@pytest.mark.parametrize("plot", ["trace", "autocorrelation", "ergodic_mean", "gelman_rubin"])
def test_draws_with_no_order_have_no_plot_of_it(fit, plot):
    with pytest.raises(jc.InputError, match="no order"):
        getattr(jc.plots, plot)(fit)


def test_a_plot_takes_a_whole_array(fit):
    assert [x.get_xlabel() for x in jc.plots.pairs(fit, ["x"]).axes[1:]] == ["x[0]", "x[1]"]


@pytest.mark.slow
def test_the_suite_takes_the_samplers_own_ess_and_one_pair_for_an_array(fit):
    posteriors = {
        "right": jc.bench.Posterior(TARGET, moments={"x": (4, 2)}),
        "wrong": jc.bench.Posterior(TARGET, moments={"x[1]": (6, 2), "x": (4, 2)}),
    }
    table = jc.bench.suite("qmc", posteriors).table
    assert list(table["biased"]) == [False, True]
    np.testing.assert_allclose(table["ess"], fit.summary()["ess"].min())


@pytest.mark.slow
def test_a_timed_batch_takes_the_samplers_own_ess(monkeypatch):
    monkeypatch.setattr(scoring, "least_ess", lambda draws: 1.0)
    target = TARGET.replace(
        log_likelihood=lambda p, y: norm.logpdf(y, p["x"]),
        simulate=lambda k, p, n: p["x"] + jax.random.normal(k, (n, 2)),
    )
    row = jc.bench.run("qmc", 10, 8, model=target, truth={"x": 4}).table.iloc[0]
    own = jc.study.run(target, {"x": 4}, 10, methods="qmc", replicates=8).replicates.groupby("replicate")["ess"].min()
    assert row["ess_per_second"] / row["fits_per_second"] == pytest.approx(own.mean())
    assert not row["biased"]
