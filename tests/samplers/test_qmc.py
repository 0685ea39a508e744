"""Importance sampling on lattices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcop as jc
from jaxcop.core import random
from jaxcop.core.density import as_reported
from jaxcop.diagnostics.shifts import Weighted
from jaxcop.engine.hosted import Hosted
from jaxcop.engine.program import Program
from jaxcop.samplers import QMC, Auto, lattice
from tests.custom.test_targets import COUNTS, EXACT, POISSON
from tests.samplers import test_sweeps
from tests.samplers.test_hard import FUNNEL, hierarchical, mixture
from tests.support import D1, PAPER_MODEL, SINGLE, SINGLE_TRUTH, assert_posterior, doubts_allowed

slow = pytest.mark.slow
MODEL = SINGLE.replace(priors={"shape": "gamma(8, 4)", "rate": "gamma(4, 4)"})


@pytest.mark.parametrize("calls", [8, 32])
def test_each_doubling_of_the_calls_is_a_whole_lattice(calls):
    base, offsets = lattice._lattice(4, calls)
    for used in (1, 2, calls):
        points = (base[:, None, :64] + offsets[:used].T[..., None]).reshape(4, -1)
        np.testing.assert_array_equal(np.sort(points) / 2**32, np.tile(np.arange(64 * used) / (64 * used), (4, 1)))


@given(st.integers(0, 1000), st.floats(0.1, 3), st.floats(0.01, 0.99))
def test_estimates_are_those_of_the_weights(seed, spread, p):
    rng = np.random.default_rng(seed)
    logs, weights = spread * rng.normal(size=2048), rng.gamma(2, size=2048)
    blocks = np.stack([logs, np.exp(logs)]).reshape(2, 2, -1).swapaxes(0, 1), weights.reshape(2, -1)
    found = Weighted(*blocks, 2).estimates(np.array([True, False]), np.array([p]), 1e-3)
    mean = np.average(np.exp(logs), weights=weights)
    np.testing.assert_allclose(found.mean, mean)
    np.testing.assert_allclose(found.sd**2, np.average((np.exp(logs) - mean) ** 2, weights=weights))
    below = (np.exp(logs) <= found.quantiles) @ weights / weights.sum()
    assert (abs(below - p) <= 1e-3 + weights.max() / weights.sum()).all()


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
@np.errstate(all="ignore")
def test_quantiles_of_a_quantity_that_spans_many_powers_of_ten(unit):
    values = unit * np.exp(20 * stats.norm.ppf((np.arange(2048) + 0.5) / 2048))
    weighted = Weighted(values[None, None], np.ones((1, 2048)), 1)
    found = weighted.estimates(np.array([False]), np.array([0.025, 0.5, 0.975]), 1e-3)
    np.testing.assert_allclose((values <= found.quantiles.T).mean(1), [0.025, 0.5, 0.975], atol=1.5e-3)
    np.testing.assert_allclose([found.mean[0], found.sd[0]], [values.mean(), unit * (values / unit).std()])
    logs = Weighted(np.log(values / unit)[None, None], np.ones((1, 2048)), 1)
    assert logs.estimates(np.array([True]), np.array([0.5]), 1e-3).mean == pytest.approx((values / unit).mean())


@pytest.mark.parametrize("method", [pytest.param(x, marks=slow) for x in ("qmc", "auto")])
def test_one_study_in_two_precisions_and_units(method):
    truths = {"plain": {"shape": 5, "rate": 1}, "tiny": {"shape": 5, "rate": 1e-30}}
    with doubts_allowed():
        result = jc.study.run(SINGLE, truths, 20, methods=method, replicates=2)
    assert set(result.runs["precision"]) == {"float32", "float64"}
    row = result.replicates.query("truth == 'tiny' and parameter == 'rate'").iloc[0]
    draws = result.replay("tiny").fit.draws["rate"]
    np.testing.assert_allclose([(draws <= row[end]).mean() for end in ("lower", "upper")], [0.025, 0.975], atol=0.005)


def test_a_conjugate_posterior_its_blanks_and_its_file(tmp_path):
    post = jc.fit(POISSON, COUNTS, "qmc")
    assert (post.status, post.ran) == ("ok", "qmc")
    assert_posterior(post, EXACT, share=0)
    mean, sd = EXACT["mean"]["mean"], EXACT["sd"]["mean"]
    law, table = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean), post.summary(0.9, extra=["ess_tail", "coda_ess"])
    np.testing.assert_allclose(law.cdf(table.loc["mean", ["lower", "median", "upper"]]), [0.05, 0.5, 0.95], atol=2e-3)
    assert table[["iat", "rhat", "coda_ess"]].isna().all(axis=None)
    assert post.estimates["mean"] == pytest.approx(table["mean"]["mean"])
    assert stats.kstest(post.draws["mean"].ravel(), law.cdf).pvalue > 0.01
    post.save(tmp_path)
    assert jc.load(tmp_path).summary().equals(post.summary())


@pytest.mark.slow
def test_two_steps_of_a_model_with_one():
    data = jc.simulate(MODEL, SINGLE_TRUTH, 20, 0.2)
    one, two = (jc.fit(MODEL, data, "qmc", two_step=x).summary() for x in (False, True))
    assert (abs(two["mean"] - one["mean"]) < 4 * two["mcse"]).all()


@pytest.mark.slow
def test_the_reference_posterior(eyes):
    post = jc.fit(PAPER_MODEL, eyes, "qmc")
    assert (post.status, post.ran) == ("ok", "qmc")
    assert_posterior(post, test_sweeps.TestRetinopathy.EXPECTED)


@pytest.mark.slow
def test_it_doubles_its_points_until_it_has_the_asked_ess():
    skewed = jc.Target({"x": jc.Parameter(size=16)}, log_prior=lambda p: p["x"] - jnp.exp(p["x"]))
    post = jc.fit(skewed, sampler=QMC(1000))
    assert (post.status, post.ran) == ("ok", "qmc")
    assert len(post._tables["weights"]) > 4096
    assert post.summary()["ess"].min() >= 1000


@pytest.mark.parametrize(
    ("target", "data", "ran", "status"),
    [
        (jc.Target({"x": jc.Parameter(size=17)}, priors={"x": "normal(0, 1)"}), None, "auto", "ok"),
        pytest.param(*hierarchical(12)[:2], "hmc", None, marks=slow),
        pytest.param(FUNNEL, None, "hmc", "not_mixed", marks=slow),
        (mixture(9), None, None, "not_mixed"),
    ],
)
def test_it_hands_over_what_it_cannot_do(target, data, ran, status):
    with doubts_allowed():
        post = jc.fit(target, data, "qmc")
    assert (post.status, post.ran) == (status or post.status, ran or post.ran)


@pytest.mark.parametrize(
    "settings", [{}, pytest.param({"estimate": "median", "level": 0.8, "criteria": True}, marks=slow)]
)
def test_a_study_gives_what_its_replay_does(settings):
    result = jc.study.run(MODEL, SINGLE_TRUTH, 20, 0.2, "qmc", replicates=3, **settings)
    assert result.runs[["ran", "status"]].drop_duplicates().to_numpy().tolist() == [["qmc", "ok"]]
    rows, table = (
        result.replicates[-3:].set_index("parameter"),
        result.replay(replicate=2).fit.summary(settings.get("level", 0.95)),
    )
    assert rows[["iat", "rhat", "acceptance"]].isna().all(axis=None)
    for ours, theirs in {
        "estimate": settings.get("estimate", "mean"),
        "sd": "sd",
        "lower": "lower",
        "upper": "upper",
    }.items():
        assert (abs(rows[ours] - table[theirs]) < 0.02 * table["sd"]).all()


@slow
def test_it_passes_calibration():
    assert jc.study.calibrate(MODEL, "qmc", n=15, censoring=0.2).passed


def posterior_for(case):
    clayton = jc.Model("clayton", "weibull")
    if case == "regression":
        model, x = clayton.replace(formulas={"rate": "a + b"}), {"a": "normal(0, 1)", "b": "normal(0, 1)"}
        names = model.parameter_names(jc.Data(np.ones((3, 2)), np.ones((3, 2)), {"a": [1, 2, 4], "b": [1, 5, 2]}))
        return model._problem(jc.simulate(model, {k: D1.get(k, 0.3) for k in names}, 100, 0.2, covariates=x))
    if case == "ridge":
        model, truth = jc.Model(None, "weibull", cure="mixture"), {"shape": 1.5, "rate": 1, "cured": 0.3}
        return model._problem(jc.simulate(model, truth, 150, "type1(time=1.5)"))
    return PAPER_MODEL._problem(jc.simulate(PAPER_MODEL, D1, {"regular": 100, "small": 15}[case], 0.2))


@slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("case", ["regular", "small", "regression", "ridge"])
def test_its_errors_are_the_spread_of_reruns(case):
    problem, reruns = posterior_for(case), 300

    def run(keys, density):
        def once(key):
            chains = QMC().sample(key, density, 1)
            weighted, found = chains.weighted
            tails = [
                weighted.estimates(density.geometry.is_logged, np.array([p]), 1e-3).ess_tail for p in (0.025, 0.975)
            ]
            return found, jnp.stack(tails, 1), chains.is_trusted

        return jax.lax.map(once, random.as_key(keys))

    keys = np.random.default_rng(0).integers(2**32, size=(reruns, 2), dtype=np.uint32)
    found, tails, is_ok = Program(run)(keys, density := problem.posterior(problem.prior_arguments()))
    assert is_ok.mean() > 0.9
    found, tails = jax.tree.map(lambda x: x[is_ok], (found, tails))
    of_means = found.mean.std(0) / np.mean(found.sd**2 / found.ess_mean, 0) ** 0.5
    # An end's error is its probability's, over the density there, which a long run's nearby quantiles give.
    with np.errstate(all="ignore"):
        long = Auto(50_000).sample(keys[0], Hosted(density, problem.work), 1)
    draws = as_reported(long.draws[:, 0], density.geometry.is_logged)
    chances = np.array(
        [
            np.searchsorted(np.sort(x), ends) / x.size
            for x, ends in zip(draws, found.quantiles.swapaxes(0, 1), strict=True)
        ]
    )
    of_ends = chances.std(1) / np.mean(0.025 * 0.975 / tails, 0) ** 0.5
    # The log of an sd has the error 1 / sqrt(2 * reruns), and the errors of an importance sampler have long tails.
    assert np.abs(np.log(np.append(of_means, of_ends))).max() < 2 * 4 / (2 * reruns) ** 0.5
