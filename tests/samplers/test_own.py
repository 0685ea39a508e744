"""A user's own samplers, and many chains."""

from dataclasses import dataclass
from functools import partial

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.core import counting
from jaxcop.samplers import FromFunction, FromKernel, Sweep
from tests.custom.test_targets import COUNTS, EXACT, POISSON
from tests.engine.test_drivers import compilations
from tests.samplers import test_sweeps
from tests.support import PAPER_MODEL, SINGLE, SINGLE_TRUTH, assert_moments, assert_posterior, doubts_allowed

slow = pytest.mark.slow
MODEL = SINGLE.replace(priors={"shape": "gamma(8, 4)", "rate": "gamma(4, 4)"})


@dataclass(frozen=True)
class Walk(jc.kernels.Kernel):
    """Metropolis, which is right only with a `heat` of 1."""

    heat: float = 1.0

    def step(self, key, state):
        first, second = jax.random.split(key)
        trial = self.init(state.position + 1.5 * jax.random.normal(first, state.position.shape))
        moves = self.heat * jnp.log(jax.random.uniform(second)) < trial.logdensity - state.logdensity
        return jax.tree.map(partial(jnp.where, moves), trial, state), jc.kernels.Info(moves, 1)


@pytest.mark.parametrize(
    "build",
    [
        lambda f: blackjax.mala(f, 0.5),
        pytest.param(lambda f: blackjax.hmc(f, 0.4, jnp.ones(5), 4), marks=slow),
        pytest.param(lambda f: blackjax.barker(f, 0.9), marks=slow),
    ],
    ids=["mala", "hmc", "barker"],
)
def test_blackjax_kernels_give_the_reference_posterior(build, eyes):
    post = jc.fit(PAPER_MODEL, eyes, FromKernel(build, draws=2000))
    assert post.status == "ok"
    assert_posterior(post, test_sweeps.TestRetinopathy.EXPECTED)


def whole_run(key, logdensity_fn, starts):
    kernel = Walk(logdensity_fn)

    def step(states, key):
        states = jax.vmap(kernel.step)(jax.random.split(key, len(starts)), states)[0]
        return states, states.position

    return jax.lax.scan(step, jax.vmap(kernel.init)(starts), jax.random.split(key, 1200))[1][200:].swapaxes(0, 1)


@pytest.mark.parametrize(
    ("sampler", "evaluations"),
    [
        (FromKernel(Walk, 500, 200, thin=2, whiten=False), 1201),
        (FromFunction(whole_run, whiten=False), 1201),
        (Sweep(Walk, 3000, 200, 1), 9000),
        (Sweep(lambda f: jc.kernels.RandomWalk(f, 0.5), 3000, 200, 1), 3000),
    ],
    ids=["kernel", "function", "sweep", "sweep_of_ours"],
)
def test_each_form_is_exact_and_counted(sampler, evaluations, tmp_path):
    post = jc.fit(POISSON, COUNTS, sampler)
    assert_posterior(post, EXACT, share=0)
    post.save(tmp_path)
    assert jc.load(tmp_path).record["evaluations"] == 4 * evaluations


def test_the_search_that_whitens_is_counted():
    laplace = FromFunction(lambda key, logdensity_fn, starts: jax.random.normal(key, (len(starts), 500, 1)))
    assert 16 < jc.fit(POISSON, COUNTS, laplace).record["evaluations"] < 1000


ONE = jnp.ones(2)
BLACKJAX = {
    "mclmc": lambda f: blackjax.mclmc(f, 1.5, 0.3),
    "ghmc": lambda f: blackjax.ghmc(f, 0.5, ONE, 0.5, 0.2),
    "dynamic_hmc": lambda f: blackjax.dynamic_hmc(f, 0.5, ONE),
    "dmhmc": lambda f: blackjax.dmhmc(f, 0.5, ONE),
    "mhmc": lambda f: blackjax.mhmc(f, 0.5, ONE, 6),
    "nuts": lambda f: blackjax.nuts(f, 0.5, ONE),
    "rmhmc": lambda f: blackjax.rmhmc(f, 0.4, ONE, 4),
    "orbital_hmc": lambda f: blackjax.orbital_hmc(f, 0.5, ONE, 6),
    "adjusted_mclmc": lambda f: blackjax.adjusted_mclmc(f, 0.7, num_integration_steps=3),
    "adjusted_mclmc_dynamic": lambda f: blackjax.adjusted_mclmc_dynamic(f, 0.7),
    "elliptical_slice": lambda f: blackjax.elliptical_slice(lambda x: f(x) + x @ x / 4, mean=0 * ONE, cov=2 * ONE),
    "mgrad_gaussian": lambda f: blackjax.mgrad_gaussian(lambda x: f(x) + x @ x / 4, 2 * jnp.eye(2)),
    "slice_sampling": lambda f: blackjax.slice_sampling(f),
    "coordinate_slice": lambda f: blackjax.coordinate_slice(f),
    "gist_step_size": lambda f: blackjax.gist_step_size(f, ONE, 1.0),
    "gist_trajectory_length": lambda f: blackjax.gist_trajectory_length(f, ONE, 0.4),
}
TWO_MEANS = jc.Target(
    {"mu": jc.Parameter(size=2)},
    lambda p, y: -((y - p["mu"]) ** 2).sum(1) / 2,
    priors={"mu": "normal(0, 0.5)"},
    simulate=lambda key, p, n: p["mu"] + jax.random.normal(key, (n, 2)),
)


@pytest.mark.parametrize("name", [x if x in ("ghmc", "orbital_hmc") else pytest.param(x, marks=slow) for x in BLACKJAX])
def test_each_of_blackjaxs_kernels_runs(name):
    post = jc.fit(TWO_MEANS, np.ones((12, 2)), FromKernel(BLACKJAX[name]))
    assert post.status == "ok"
    assert_moments(post, {"mu[0]": (0.75, 0.25), "mu[1]": (0.75, 0.25)})


@pytest.mark.slow
def test_a_grid_of_settings_compiles_once(tmp_path):
    def run(*widths, **more):
        build = lambda f, width: jc.kernels.RandomWalk(f, width)  # noqa: E731
        methods = {f"{k}": FromKernel(build, 6000, settings={"width": x}) for k, x in enumerate(widths)}
        return jc.study.run(TWO_MEANS, {"mu": 0.0}, 12, methods=methods, replicates=8, **more)

    with compilations() as seen:
        result = run(0.5, 1.0, 2.0, out=tmp_path)
    assert seen.count("jit(run_packed)") == 1
    # In two dimensions a step of sd s is accepted with the chance 1 - s / sqrt(s**2 + 4).
    found = result.summary().groupby("method")["acceptance"].mean()
    np.testing.assert_allclose(found, [1 - s / np.hypot(s, 2) for s in (0.5, 1, 2)], atol=4 * (0.5 / 48_000) ** 0.5)
    assert result.replay(method="2").fit.acceptance["mu[0]"] == pytest.approx(found["2"], abs=0.04)
    with pytest.raises(jc.InputError, match="0.7|changed"):
        run(0.7, out=tmp_path)


def test_a_function_takes_settings_in_a_fit():
    def shifted(key, logdensity_fn, starts, by):
        return by + jax.random.normal(key, (len(starts), 2000, 2))

    for by in ([0, 0], [0.0, 4.0], [0.0, 8.0]):
        post = jc.fit(TWO_MEANS, np.ones((12, 2)), FromFunction(shifted, settings={"by": by}))
        assert_moments(post, {f"mu[{k}]": (0.75 + x / 4, 0.25) for k, x in enumerate(by)})


@pytest.mark.parametrize(
    ("settings", "message"), [({"sd": "wide"}, "'sd' must be a number"), ({"ds": 1}, "ds"), (3, "map")]
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(jc.InputError, match=message):
        FromKernel(jc.kernels.RandomWalk, settings=settings)


def test_evaluations_are_counted_through_loops_branches_and_gradients():
    density = counting.marked(lambda x: -x @ x / 2)
    nuts = blackjax.nuts(density, 0.3, jnp.ones(2))

    def chain(key):
        steps = jax.lax.scan(lambda state, k: nuts.step(k, state), nuts.init(jnp.ones(2)), jax.random.split(key, 20))[1]
        return steps.num_integration_steps.sum()

    steps, count = jax.jit(partial(counting.counted, jax.vmap(chain)))(jax.random.split(jax.random.key(0), 3))
    assert float(count) == pytest.approx(float(steps.sum() + 3))


@pytest.mark.slow
def test_a_wrong_kernel_fails_calibration_and_its_twin_passes():
    right, wrong = (jc.study.calibrate(MODEL, FromKernel(partial(Walk, heat=x), 99, 100, 15), n=15) for x in (1.0, 2.0))
    assert (right.passed, wrong.passed) == (True, False)
    for check, stays in ((right, True), (wrong, False)):
        table = check.ecdf()
        assert table["log_likelihood"].between(table["lower"], table["upper"]).all() == stays
    assert len(jc.plots.calibration(wrong, "ecdf").axes) == 3


@pytest.mark.slow
def test_bench_marks_a_wrong_kernel_and_not_its_twin():
    methods = {"right": FromKernel(Walk, 4000), "wrong": FromKernel(partial(Walk, heat=1.3), 4000)}
    result = jc.bench.run(methods, n=20, batch=8, model=MODEL, truth=SINGLE_TRUTH)
    assert result.table["biased"].tolist() == [False, True]
    assert result.table["ess_per_evaluation"].between(0.03, 0.3).all()
    assert "(biased)" in jc.plots.bench(result).axes[0].get_yticklabels()[1].get_text()


def test_a_study_refuses_to_resume_after_an_edit(tmp_path):
    def run(width, replicates=4, build=None):
        sampler = FromKernel(build or (lambda f: jc.kernels.RandomWalk(f, width)), 2000)
        return jc.study.run(MODEL, SINGLE_TRUTH, 20, methods={"mine": sampler}, replicates=replicates, out=tmp_path)

    first = run(1.5)
    assert run(1.5, replicates=6).runs["seconds"][:4].equals(first.runs["seconds"])
    assert first.replay().fit.estimates["shape"] == pytest.approx(first.replicates["estimate"][0], rel=1e-4)
    with pytest.raises(jc.InputError, match="sampler kernel has changed"):
        run(1.0)
    with pytest.raises(jc.InputError, match="sampler kernel has changed"):
        run(1.5, build=lambda f: jc.kernels.Slice(f))


def test_many_short_chains_are_judged_by_nested_rhat():
    post = jc.fit(POISSON, COUNTS, FromKernel(Walk, draws=2, warmup=100), chains=1024)
    assert (post.status, post.draws["mean"].shape) == ("ok", (1024, 2))
    assert_posterior(post, EXACT, share=0)
    crawl = FromKernel(lambda f: jc.kernels.RandomWalk(f, 0.05), draws=2, warmup=100)
    with pytest.warns(jc.ConvergenceWarning, match="nested R-hat"):
        jc.fit(POISSON, COUNTS, crawl, chains=1024)
    assert_posterior(jc.fit(POISSON, COUNTS, chains=256), EXACT, share=0)


@slow
def test_a_kernel_runs_on_dask():
    distributed = pytest.importorskip("distributed")
    sampler = FromKernel(lambda f: jc.kernels.RandomWalk(f, 1.5), 300)
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client, doubts_allowed():
        tables = [jc.study.run(POISSON, {"mean": 2}, 9, 0, sampler, 40, executor=x).replicates for x in (client, None)]
    assert tables[0].equals(tables[1])


class NoPosition:
    def __init__(self, logdensity_fn):
        self.init, self.step = lambda x: (x,), lambda key, state: (state, None)


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (FromKernel(NoPosition), "`position`"),
        (FromKernel(lambda f: f), r"init\(position\)"),
        (FromKernel(lambda f: jc.kernels.RandomWalk(f, np.ones(3))), "shape"),
        (FromFunction(lambda key, f, starts: starts), r"\(4, draws, 1\), not \(4, 1\)"),
        (FromFunction(lambda key, f, starts: np.tile(starts, 3)), "NumPy"),
    ],
    ids=range(5),
)
def test_a_mistake_is_named(sampler, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(POISSON, COUNTS, sampler)
