"""A fit compiles only densities, and computes what a study's traced program does."""

from contextlib import contextmanager

import jax
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.core import random, stages
from jaxcop.engine import program
from jaxcop.engine.hosted import Hosted, HostedLikelihood
from jaxcop.engine.program import Program
from jaxcop.lifetimes.likelihood import prior
from jaxcop.lifetimes.likelihood.densities import ModelLikelihood, Posterior

MODEL = jc.Model("clayton", "weibull", formulas={"rate": "a"}, priors={"shape": "gamma(2, 1)"})


def pairs(n):
    rng = np.random.default_rng(n)
    time = rng.weibull(2, (n, 2)) / rng.gamma(3, size=(n, 1)) ** 0.5
    return jc.Data(time, rng.random((n, 2)) < 0.8, dict(zip("abc", rng.normal(size=(3, n)), strict=True)))


@contextmanager
def compilations():
    seen = []

    def listen(event, _seconds, **details):
        seen.extend([details.get("fun_name")] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.filterwarnings("ignore:.*so influential")
def test_a_like_fit_compiles_nothing():
    def analyse(model, data, seed=0):
        post, best = jc.fit(model, data, seed=seed), jc.mle(model, data)
        return post.summary(), post.criteria(), best.summary(interval="profile")

    program.compiled.cache_clear()
    with compilations() as first:
        analyse(MODEL, pairs(200))
    # Two of them are for the margins fitted alone.
    assert 0 < len(first) <= 10
    with compilations() as later:
        analyse(MODEL.replace(priors={"shape": "gamma(3, 2)"}), pairs(200), seed=1)
        analyse(MODEL.replace(formulas={"rate": "a * b + c"}), pairs(170))
    assert later == []


def hosted_posterior(data):
    problem = MODEL._problem(data)
    return Hosted(problem.posterior(problem.prior_arguments()), problem.work)


def test_both_drivers_give_the_same_chains_and_maximum(monkeypatch):
    monkeypatch.setattr(Posterior, "prefers_values", False)
    data, key, sampler = pairs(60), np.array([1, 2], np.uint32), jc.samplers.Auto(300)
    structure = MODEL.structure_for(data)

    def traced(key, data):
        posterior = Posterior.of(structure, prior.as_arguments(structure, MODEL.priors), data)
        return sampler.sample(random.as_key(key), posterior, 2), jc.MLE().maximise(ModelLikelihood.of(structure, data))

    chains, maximum = Program(traced)(key, data)
    with np.errstate(all="ignore"):
        on_host = sampler.sample(key, hosted_posterior(data), 2)
        host_maximum = jc.MLE().maximise(HostedLikelihood(MODEL._problem(data).likelihood(), data.n))
    np.testing.assert_allclose(on_host.draws, chains.draws, atol=1e-5)
    assert on_host.evaluations == chains.evaluations
    np.testing.assert_allclose(host_maximum.position, maximum.position, atol=1e-8)
    np.testing.assert_allclose(host_maximum.covariance, maximum.covariance, atol=1e-8)


@pytest.mark.usefixtures("x64")
def test_differences_of_gradients_give_autodiffs_hessian():
    data = pairs(60)
    best = jc.mle(MODEL, data)

    def total(x):
        return MODEL.log_likelihood(dict(zip(best.parameter_names, x, strict=True)), data).sum()

    hessian = jax.jit(jax.hessian(total))(np.array([*best.estimates.values()]))
    np.testing.assert_allclose(best.covariance, np.linalg.inv(-hessian), rtol=1e-6, atol=1e-9)


def test_a_fit_names_its_stages():
    data, heard = pairs(60), set()
    target = hosted_posterior(data)
    with stages.watched_by(lambda stage, _share: heard.add(stage)), np.errstate(all="ignore"):
        jc.samplers.Auto(100).sample(np.array([1, 2], np.uint32), target, 1)
    assert {"finding the mode", "fitting the proposal", "sampling"} <= heard
