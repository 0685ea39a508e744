"""The suite's known answers are right, and each of its rows says what happened."""

import json

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxcop as jc
from jaxcop.bench import TARGETS, Posterior
from tests.support import ROOT

SHIFTED = jc.Target({"x": jc.Parameter(size=2)}, log_prior=lambda p: norm.logpdf(p["x"], 3, 2).sum(), name="shifted")


def scaled(factor):
    """Exact draws of a normal posterior, if the factor is 1."""
    return jc.samplers.FromFunction(lambda key, f, starts: factor * jax.random.normal(key, (4, 1000, starts.shape[1])))


@pytest.mark.slow
def test_a_row_for_each_target_and_method_whatever_happens():
    def only_in_the_plane(key, logdensity_fn, starts):
        return jax.random.normal(key, (4, 1000, 2)) @ np.eye(starts.shape[1])

    methods = {"wide": scaled(1.2), "plane": jc.samplers.FromFunction(only_in_the_plane)}
    result = jc.bench.suite(methods, {"ours": "normal", "mine": Posterior(SHIFTED, moments={"x": ([3, 3], 2)})})
    table = result.table.set_index(["target", "method"])
    assert table["status"].to_dict() == {
        ("ours", "wide"): "ok",
        ("ours", "plane"): "failed",
        ("mine", "wide"): "ok",
        ("mine", "plane"): "ok",
    }
    assert table["biased"].tolist() == [True, None, True, False]
    assert table["sd_error"]["mine", "wide"] == pytest.approx(0.2, abs=4 * 1.2 / 8000**0.5)
    right = table.loc["mine", "plane"]
    assert 3000 < right["ess"] < 4500
    assert right["ess_per_second"] == pytest.approx(right["ess"] / right["seconds"])
    assert min(right["compile_seconds"], right["seconds"]) > 0
    assert "plane on ours: " in repr(result)
    assert len(json.loads(result.to_json())["results"]) == 4
    panel = jc.plots.bench(result).axes[0]
    assert [line.get_marker() for line in panel.lines] == ["x", "x", "o"]
    assert [text.get_text() for text in panel.texts] == ["failed"]


@pytest.mark.slow
def test_a_target_without_moments_gets_a_reference_run():
    table = jc.bench.suite({"exact": scaled(1), "narrow": scaled(0.8)}, [SHIFTED], device="cpu").table
    assert table[["target", "biased"]].to_numpy().tolist() == [["shifted", False], ["shifted", True]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.bench.suite("auto", ["bananna"]), "Did you mean 'banana'"),
        (lambda: jc.bench.suite(jc.MLE()), "races samplers"),
        (lambda: jc.bench.suite("auto", []), "empty"),
        (lambda: jc.bench.suite("auto", {"mine": 3}), "A target is"),
        (lambda: jc.bench.suite("auto", chains=0), "chains"),
        (lambda: jc.bench.suite("auto", [Posterior(SHIFTED, moments={"y": (0, 1)})]), "row in moments"),
        (lambda: Posterior(SHIFTED, moments={"x": 3}), r"must be \(mean, sd\)"),
        (lambda: Posterior(SHIFTED, moments={"x": ([0, 0], [1, 0])}), r"sd of x\[1\]"),
    ],
)
def test_mistakes_are_refused_before_the_race(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("name", [name for name in TARGETS if name not in ("banana", "funnel", "mixture")])
def test_a_long_run_finds_the_known_answer(name):
    row = jc.bench.suite("nuts(draws=5000)" if name == "hierarchical" else "auto(ess=10000)", name).table.iloc[0]
    assert (row["status"], row["biased"]) == ("ok", False)
    assert row["error_mcse"] < 0.02


@pytest.mark.parametrize("name", ["banana", "mixture"])
def test_answers_in_the_plane_agree_with_quadrature(name, x64):
    grid = np.reshape(np.meshgrid(np.linspace(-8, 8, 401), np.linspace(-8, 52, 601)), (2, -1)).T
    weights = np.exp(jax.vmap(TARGETS[name].model.log_prior)({"x": grid}))
    mean = np.average(grid, 0, weights)
    sd = np.average((grid - mean) ** 2, 0, weights) ** 0.5
    np.testing.assert_allclose(list(TARGETS[name].moments.values()), np.c_[mean, sd], atol=1e-6)


def test_the_retinopathy_answer_is_the_reference():
    fits = json.loads((ROOT / "tests" / "reference" / "fits.json").read_text())
    known = fits["retinopathy, months, member 1 treated; Weibull margins"]
    known = known["amh posterior, gamma(0.01, 0.01) and uniform priors"]
    assert TARGETS["retinopathy"].moments == {name: (mean, known["sd"][name]) for name, mean in known["mean"].items()}
