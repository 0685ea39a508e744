"""What must hold for every family: no result depends on the unit of time, and the best mode is found."""

from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import betainc
from scipy import optimize, stats

import jaxcop as jc
from jaxcop.engine.hosted import Hosted
from jaxcop.engine.program import compiled
from jaxcop.margins import BY_NAME
from tests.support import doubts_allowed

NAMES = [name for name in BY_NAME if name not in ("piecewise", "log_logistic", "generalized_gamma")]
SPLINE = jc.margins.Spline(knots=[0.2, 0.7, 1, 4])


def hazards(margin, log_t, params):
    return margin.log_cumulative_hazard(log_t, params), margin.log_hazard(log_t, params)


@pytest.mark.parametrize(
    "margin", [SPLINE, jc.margins.Piecewise([0.5, 2]), *(BY_NAME[x]() for x in NAMES if x != "spline")], ids=str
)
@given(st.lists(st.floats(-4, 4), min_size=4, max_size=4))
def test_survival_never_rises(margin, links):
    values = (
        p.unlink(np.array(x * (8 if p.is_real_line else 1)))
        for p, x in zip(margin.parameters.values(), links, strict=False)
    )
    params = dict(zip(margin.parameters, values, strict=True))
    log_h, log_hazard = compiled(hazards, margin)(np.linspace(-6, 3, 400), params)
    assert not np.isnan([log_h, log_hazard]).any()
    assert (log_h[1:] >= log_h[:-1] - 1e-11 * (1 + np.nan_to_num(abs(log_h[:-1])))).all()


@given(st.floats(-40, 40), st.floats(-40, 40))
def test_a_levelled_splines_hazard_is_its_slope(first, second):
    log_t = np.linspace(-3, 3, 20_001)
    log_h, log_hazard = compiled(hazards, SPLINE)(
        log_t, {"shape": 1.0, "rate": 1.0, "weight1": first, "weight2": second}
    )
    np.testing.assert_allclose(np.exp(log_hazard + log_t - log_h), np.gradient(log_h, log_t), atol=0.01)


@pytest.mark.parametrize("steepness", [1.5, 60])
@pytest.mark.parametrize("name", [x for x in NAMES if x != "cox"])  # It needs covariates, which the laws give it.
def test_results_do_not_depend_on_the_unit(name, steepness):
    life = np.random.default_rng(1).weibull(steepness, 50)
    found = []
    for unit in (1, 1e-9, 1e9):
        with doubts_allowed():
            best = jc.mle(jc.Model(None, name), jc.Data(unit * life, np.arange(50) % 5 > 0))
        assert best.status in ("ok", "boundary")
        curve = best.predict("survival", unit * np.median(life)).iloc[0]
        found.append([best.loglik + 40 * np.log(unit), *curve[["estimate", "lower", "upper"]]])
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-4)


def frank_exponential(x, life):
    """Minus the log-likelihood."""
    rates, theta = np.exp(x[:2]), x[2]
    u, v = np.exp(-rates * life).T
    below = np.exp(-theta * u) + np.exp(-theta * v) - np.exp(-theta) - np.exp(-theta * (u + v))
    copula = np.log(-theta * np.expm1(-theta) / below**2) - theta * (u + v)
    return -(copula.sum() + stats.expon(scale=1 / rates).logpdf(life).sum())


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_no_ok_result_lies_at_a_mode_that_scipy_beats():
    true, flat = jc.Model("independence", "weibull", shared=["shape", "rate"]), jc.Model("frank", "exponential")

    def by_scipy(data):
        starts = [[rate, rate, theta] for rate in (-0.5, 0.3) for theta in (-15, -3, 3, 15)]
        with np.errstate(all="ignore"):
            ends = [
                optimize.minimize(frank_exponential, x, (data.time,), bounds=[(-3, 3)] * 2 + [(-30, 30)])
                for x in starts
            ]
        end = min(ends, key=lambda end: np.nan_to_num(end.fun, nan=np.inf))
        assert jc.mle(flat, data).loglik > -end.fun - 1e-4
        post = jc.fit(flat, data, jc.samplers.Auto(200))
        assert post.status != "ok" or post.draws["dependence"].min() < end.x[2] < post.draws["dependence"].max()
        return {"dependence": end.x[2]}

    with doubts_allowed():
        result = jc.study.run(true, {"shape": 3, "rate": 1}, 200, methods=["mle", "auto", by_scipy], fit=[flat])
    rows = result.replicates.query("parameter == 'dependence'").pivot(index="replicate", columns="method")
    best = rows["estimate"]["by_scipy"]
    assert (rows["status"][["mle", "by_scipy"]] == "ok").all(axis=None)
    np.testing.assert_allclose(rows["estimate"]["mle"], best, atol=0.02)
    is_ok = rows["status"]["auto"] == "ok"
    assert is_ok.mean() > 0.5
    assert (abs(rows["estimate"]["auto"] - best) < 2 * rows["sd"]["auto"])[is_ok].all()


def test_the_search_wastes_no_turns_on_a_cliff():
    """Some scattered starts have log-likelihoods below -1e8, and from there a restart would take all its 60 turns."""
    model = jc.Model("fgm", "modified_weibull")
    truth = {"shape_1": 0.6, "rate_1": 0.4, "acceleration_1": 0.2, "dependence": 0.3}
    truth |= {"shape_2": 0.5, "rate_2": 0.6, "acceleration_2": 0.1}
    data = jc.simulate(model, truth, 200, "exponential(0.3)", seed=1)
    with mock.patch.object(Hosted, "gradients", autospec=True, side_effect=Hosted.gradients) as gradients:
        assert jc.mle(model, data).status == "ok"
    assert gradients.call_count < 40


def test_a_start_is_checked_and_changes_no_answer(best, eyes):
    assert jc.mle(best.model, eyes, start={"shape": 3, "dependence": 8}).loglik == pytest.approx(best.loglik)
    with pytest.raises(jc.InputError, match="start of dependence"):
        jc.mle(best.model, eyes, start={"dependence": -1})


def test_no_maximum_names_the_parameter_that_runs_away():
    group = np.arange(30) % 2
    data = jc.Data(1e6 * np.arange(1, 31), group, {"age": np.arange(30) % 7 * 1e-6, "treated": 1 - group})
    with pytest.warns(jc.ConvergenceWarning, match=r"pin down rate\[treated\]\."):
        jc.mle(jc.Model(None, "weibull", formulas={"rate": "age + treated"}), data)


class BetaPrime(jc.Margin):
    parameters = {"tail": jc.Parameter(0)}

    def log_cumulative_hazard(self, log_t, params):
        return jnp.log(-jnp.log(betainc(params["tail"], 1.0, 1 / (1 + jnp.exp(log_t)))))


def test_a_family_with_no_gradient_is_told_what_works():
    model, data = jc.Model(None, BetaPrime()), jc.Data(np.arange(1, 21) / 10, np.ones(20))
    with pytest.raises(jc.InputError, match="custom_jvp.*rwm"):
        jc.mle(model, data)
    assert jc.fit(model, data, "rwm(600, 100, 1)", chains=2).status == "ok"
