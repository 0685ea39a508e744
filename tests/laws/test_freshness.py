"""After a value that a user's code reads has changed, a new result is the new one, and an old one is as it was."""

import copy
import multiprocessing
import pickle
import types
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.engine import program

pytestmark = pytest.mark.filterwarnings("ignore::jaxcop.errors.ConvergenceWarning")
EXPONENTIAL = jc.Model(None, "exponential")
Y = np.random.default_rng(0).exponential(size=(40, 2))
SETTING = 1.0


class Holder:
    """A value of 1 or 2, kept in one of the places from which code may read it."""

    def __init__(self, place):
        self.place, self.module, self.table = place, types.ModuleType("settings"), np.ones(3000)
        self.set(1.0)

    def set(self, value):
        globals()["SETTING"] = self.module.value = self._private = self.table[1500] = value

    def __call__(self):
        if self.place == "table":
            return jnp.asarray(self.table).max()
        return {"global": SETTING, "module": self.module.value, "private": self._private}[self.place]


def margin(read):
    class Scaled(jc.margins.Exponential):
        def log_cumulative_hazard(self, log_t, params):
            return super().log_cumulative_hazard(log_t, params) + jnp.log(read()) * log_t

    return {"model": jc.Model(None, Scaled()), "truth": {"rate": 1}}


def copula(read):
    class Damped(jc.copulas.FGM):
        def log_cdf(self, log_u, log_v, params):
            return super().log_cdf(log_u, log_v, {"dependence": params["dependence"] / read()})

    model = jc.Model(jc.copulas.Rotated(Damped()), "exponential", shared=["rate"], fixed={"dependence": 0.9})
    return {"model": model, "truth": {"rate": 1}}


def prior(read):
    class Falling(jc.priors.Prior):
        support = jc.Parameter(0)

        def log_density(self, x):
            return -20 * read() * x

        def draw(self, key, shape):
            return jax.random.exponential(key, shape) / (20 * read())

    return {"model": EXPONENTIAL.replace(priors={"rate": Falling()}), "truth": {"rate": 1}, "methods": "auto(ess=50)"}


def target(read):
    def simulate(key, params, n):
        return params["mean"] + read() * jax.random.normal(key, (n,))

    model = jc.Target({"mean": jc.Parameter()}, lambda p, y: -(((y - p["mean"]) / read()) ** 2) / 2, simulate=simulate)
    return {"model": model, "truth": {"mean": 1}}


def derived(read):
    model = target(lambda: 1.0)["model"].replace(derived=lambda p, y: {"scaled": read() * p["mean"]})
    return {"model": model, "truth": {"mean": 1}}


def covariates(read):
    model = EXPONENTIAL.replace(formulas={"rate": "0 + x"})
    return {
        "model": model,
        "truth": {"rate[x]": 1},
        "covariates": lambda key, n: {"x": read() * jax.random.normal(key, (n,))},
    }


def with_method(method):
    return {"model": EXPONENTIAL, "truth": {"rate": 1}, "methods": {"own": method}}


def estimator(read):
    return with_method(jc.study.Estimator(lambda data: {"rate": read() / data.time.mean()}, compiled=True))


def python(read):
    return with_method(jc.study.Estimator(lambda data: {"rate": float(read()) / data.time.mean()}))


def kernel(read):
    return with_method(jc.samplers.FromKernel(lambda f: jc.kernels.RandomWalk(f, read()), 50, 0, whiten=False))


def function(read):
    return with_method(jc.samplers.FromFunction(lambda key, f, x: read() * jax.random.normal(key, (len(x), 50, 1))))


def sweep(read):
    method = jc.samplers.Sweep(lambda f: jc.kernels.RandomWalk(f, read()), 60, 10, 1)
    return with_method(method) | {"model": EXPONENTIAL.replace(priors={"rate": "lognormal(0, 1)"})}


PLACES = ("global", "module", "private", "table")
CODE = (margin, copula, prior, target, derived, covariates, estimator, python, kernel, function, sweep)


def each(code, quick):
    """Each kind of code with each place. The quick tests take the places in turn."""
    for k, make in enumerate(code):
        for j, place in enumerate(PLACES):
            is_quick = j == k % len(PLACES) and make in quick
            yield pytest.param(make, place, id=f"{make.__name__}-{place}", marks=[pytest.mark.slow] * (not is_quick))


def run(arguments, **more):
    return jc.study.run(**{"n": 20, "methods": "mle", "replicates": 2} | arguments | more)


@pytest.mark.parametrize(("make", "place"), list(each(CODE, (margin, covariates, python))))
def test_a_study_is_fresh_and_never_mixes_two_versions(make, place, tmp_path, monkeypatch):
    holder = Holder(place)
    arguments = make(holder)
    own = [
        arguments["model"],
        *arguments["model"]._own_parts,
        *dict(arguments.get("methods", {}) if make in CODE[6:] else {}).values(),
    ]
    first = run(arguments, out=tmp_path).replicates
    holder.set(2.0)
    with pytest.raises(jc.InputError, match="different study.*has changed"):
        run(arguments, out=tmp_path, replicates=3)
    with pytest.raises(jc.InputError, match="does not give the values|Functions are not saved"):
        jc.load(tmp_path, own).replay()
    changed = run(arguments).replicates
    assert not changed.equals(first)
    pd.testing.assert_frame_equal(changed, run(make(lambda: 2.0)).replicates, rtol=1e-5)

    holder.set(1.0)
    built, build = [], program.Program._build
    monkeypatch.setattr(program.Program, "_build", lambda *x: built.append(x[0]._function.__name__) or build(*x))
    pd.testing.assert_frame_equal(run(arguments).replicates, first)
    assert "run_packed" not in built
    pd.testing.assert_frame_equal(run(arguments, out=tmp_path).replicates, first)


def later_answers(fit, make):
    answers = [pd.Series(fit.criteria())]
    if isinstance(fit, jc.MLEFit):
        answers += [fit.summary(interval="profile")]
    elif make is prior:
        answers += [pd.Series(fit._log_prior())]
    return answers + ([] if make in (target, derived) else [fit.predict("quantile"), fit.residuals()])


@pytest.mark.parametrize(("make", "place"), list(each(CODE[:5], CODE[:5])))
def test_a_fit_answers_as_it_would_have_at_the_time(make, place, tmp_path):
    holder, fitter = Holder(place), jc.fit if make in (prior, target) else jc.mle
    data = (
        Y[:, 0] if make in (target, derived) else jc.Data(Y, Y > 0) if make is copula else jc.Data(Y[:, 0], Y[:, 0] > 0)
    )
    model = make(holder)["model"]
    old = fitter(model, data)
    assert old.model == model
    holder.set(2.0)
    found, new = later_answers(old, make), fitter(model, data)
    old.save(tmp_path)
    with pytest.raises(jc.InputError, match="does not give the values"):
        jc.load(tmp_path, model._own_parts)
    for value, fit, answers in ((1.0, old, found), (2.0, new, later_answers(new, make))):
        expected = fitter(make(lambda value=value: value)["model"], data)
        assert fit.estimates == pytest.approx(expected.estimates)
        for a, b in zip(answers, later_answers(expected, make), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-6)
    holder.set(1.0)
    assert jc.load(tmp_path, model._own_parts).criteria() == pytest.approx(found[0].to_dict())


def scaled_terms(params, y):
    return -(((y - params["mean"]) / SETTING) ** 2) / 2


def normal_draws(key, params, n):
    return params["mean"] + jax.random.normal(key, (n,))


def test_a_value_that_a_worker_lacks_is_refused(monkeypatch):
    """The worker imports this module afresh."""
    model = jc.Target({"mean": jc.Parameter()}, scaled_terms, simulate=normal_draws)
    monkeypatch.setitem(globals(), "SETTING", 3.0)
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.raises(jc.InputError, match="log_likelihood of target behaves differently"):
        run({"model": model, "truth": {"mean": 0}}, executor=pool)


def test_a_fit_of_ones_own_code_can_be_copied():
    fit = jc.mle(jc.Target({"mean": jc.Parameter()}, scaled_terms), Y[:, 0])
    for twin in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        pd.testing.assert_frame_equal(twin.summary(interval="profile"), fit.summary(interval="profile"))


def test_a_table_that_is_closed_over_serves_both_precisions():
    weights = np.linspace(0.5, 1.5, 40)
    model = jc.Target({"mean": jc.Parameter()}, lambda p, y: -weights * (y - p["mean"]) ** 2 / 2)
    post = jc.fit(model, Y[:, 0], precision="float32")
    assert post.estimates["mean"] == pytest.approx(np.average(Y[:, 0], weights=weights), abs=0.02)
    assert np.isfinite(post.criteria()["loo"])


@pytest.mark.slow
def test_numpys_random_numbers_are_refused_in_a_study():
    generator = np.random.default_rng(0)
    model = jc.Target({"mean": jc.Parameter()}, scaled_terms, simulate=lambda _, p, n: p["mean"] + generator.random(n))
    with pytest.raises(jc.InputError, match="other values at each call"):
        run({"model": model, "truth": {"mean": 0}})
    with pytest.raises(jc.InputError, match="other values at each call"):
        run(covariates(lambda: 1.0) | {"covariates": lambda _, n: {"x": generator.random(n)}})


def test_a_replay_says_that_a_plain_estimator_has_changed(tmp_path):
    factor = [1.0]

    def rate(data):
        return {"rate": factor[0] / data.time.mean()}

    result = run({"model": jc.Model(None, "exponential"), "truth": {"rate": 1}, "methods": {"e": rate}}, out=tmp_path)
    assert jc.load(tmp_path, [rate]).replay().fit["rate"] == pytest.approx(result.replicates["estimate"][0])
    factor[0] = 2.0
    with pytest.warns(jc.ConvergenceWarning, match="other estimates"):
        result.replay()
