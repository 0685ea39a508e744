"""Knots and cuts are arguments of a program."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.engine.program import Program

pytestmark = pytest.mark.filterwarnings("ignore::jaxcop.errors.ConvergenceWarning")
TRUE = jc.Model("clayton", "weibull", shared=["shape", "rate"])
TRUTH = {"shape": 1.5, "rate": 1, "dependence": 1}
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("fitter", "margins", "cure"),
    [
        (jc.mle, ["spline(df=2)"] * 2, None),
        (jc.fit, ["piecewise(cuts=[0.5])", "piecewise(cuts=[0.8])"], None),
        pytest.param(partial(jc.fit, sampler="nuts"), ["spline(df=2)"] * 2, None, marks=SLOW),
        pytest.param(jc.mle, ["piecewise(cuts=[0.5])", "piecewise(cuts=[0.8])"], "mixture", marks=SLOW),
    ],
)
def test_other_knots_compile_nothing_and_are_used(fitter, margins, cure, monkeypatch):
    times = np.random.default_rng(0).weibull(1.5, (2, 150))
    data_sets = [jc.Data(np.minimum(x, 1.5), x < 1.5) for x in times]
    models = [jc.Model(None, margin, cure=cure) for margin in margins]
    fitter(models[0], data_sets[0])
    with monkeypatch.context() as patch:
        patch.setattr(Program, "_build", lambda *_: pytest.fail("A program was compiled."))
        second = fitter(models[1], data_sets[1])
    best = jc.mle(models[1], data_sets[1])
    assert best.loglik == pytest.approx(float(best.model.log_likelihood(best.estimates, data_sets[1]).sum()), rel=1e-5)
    if fitter in (jc.mle, jc.fit):
        assert second.estimates == pytest.approx(best.estimates, rel=0.1)
    else:
        # The posterior of a spline's rate is so skewed that its mean is twice its maximum.
        ours, theirs = second.summary(), jc.fit(models[1], data_sets[1], "qmc").summary()
        assert (abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])).all()


@pytest.mark.parametrize(
    ("fitted", "censoring"),
    [
        (jc.Model("independence", ["spline(df=2)", "weibull"]), 0.2),
        pytest.param(jc.Model("clayton", "spline(df=2)"), 0.2, marks=SLOW),
        pytest.param(
            jc.Model("clayton", "spline(df=3)", shared=["shape", "rate", "weight1", "weight2"]), 0, marks=SLOW
        ),
        pytest.param(jc.Model("clayton", ["spline(df=2)", "weibull"]), "visits(gap=0.2, count=10)", marks=SLOW),
    ],
)
def test_a_study_takes_each_replicates_knots_as_a_single_fit_does(fitted, censoring):
    result = jc.study.run(TRUE, TRUTH, 100, censoring, "mle", fit={"spline": fitted}, replicates=3)
    replay = result.replay(replicate=2)
    alone = jc.mle(fitted, replay.data)
    assert replay.fit.model == alone.model
    rows = result.replicates.query("replicate == 2").set_index("parameter")
    assert rows["estimate"][list(alone.estimates)].to_dict() == pytest.approx(alone.estimates, rel=1e-4)


@SLOW
def test_a_replicate_with_too_few_events_for_its_knots_fails_and_gives_its_data():
    true, fitted = jc.Model(None, "exponential"), jc.Model(None, "spline(df=2)")
    result = jc.study.run(true, {"rate": 1}, 10, "type2(failures=1)", "mle", fit={"spline": fitted}, replicates=2)
    assert set(result.runs["status"]) == {"failed"}
    assert result.replicates["estimate"].isna().all()
    with pytest.warns(jc.ConvergenceWarning, match="too few distinct values"):
        data, fit = result.replay()
    assert (data.event.sum(), fit) == (1, None)


@jax.enable_x64(True)
def test_a_splines_shape_moves_along_the_ridge_of_its_posterior():
    """In the coordinates, another shape leaves the slope beyond the third knot as it is."""
    data = jc.Data(np.random.default_rng(0).weibull(1.4, 60), np.ones(60))
    problem = jc.mle(jc.Model(None, "spline(knots=[0.01, 0.5, 0.8, 1.2, 3])"), data)._problem
    posterior, x = problem.posterior(problem.prior_arguments()), np.log([0.8, 1.0, 2.0, 5.0])
    for shape in (0.3, 4.0):
        z = np.array([np.log(shape), 0, 0, 0, 0])
        point = posterior.point(z)
        params = posterior.form.params(0, posterior.form.unpack(point), {})
        slopes = np.diff(posterior.form.margins[0].log_cumulative_hazard(x, params)) / np.diff(x)
        np.testing.assert_allclose([params["shape"], *slopes], [shape, 1, 1, 1], rtol=1e-10)
        np.testing.assert_allclose(posterior.position(point), z, atol=1e-10)
