"""The priors of one number, against SciPy's."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.core.parameters import Range
from jaxcop.priors import BY_NAME, resolve
from tests.support import assert_posterior

EXACT = {
    "gamma(2.5, 2)": stats.gamma(2.5, scale=0.5),
    "normal(1, 2)": stats.norm(1, 2),
    "lognormal(0.3, 0.7)": stats.lognorm(0.7, scale=np.exp(0.3)),
    "uniform(-1, 4)": stats.uniform(-1, 5),
    "beta(2, 3, 0, 4)": stats.beta(2, 3, 0, 4),
    "exponential(1.5)": stats.expon(scale=1 / 1.5),
    "inverse_gamma(3, 2)": stats.invgamma(3, scale=2),
    "student_t(1.5, 1, 2)": stats.t(1.5, 1, 2),
    "cauchy(1, 2)": stats.cauchy(1, 2),
}


@dataclass(frozen=True)
class Laplace(jc.priors.Prior):
    support = Range()

    def log_density(self, x):
        return -jnp.abs(x) - np.log(2)

    def draw(self, key, shape):
        return jax.random.laplace(key, shape)


def test_every_prior_is_checked():
    assert {text.partition("(")[0] for text in EXACT} == BY_NAME.keys()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("text", EXACT)
def test_a_prior_has_its_density_its_mass_and_its_draws(text):
    prior, exact, x = resolve(text), EXACT[text], np.array([0.2, 1.1, 3.5])
    assert str(prior) == text
    density, of_log, draws = jax.jit(
        lambda key: (prior.log_density(x), prior.log_kernel_of_log(jnp.log(x)), prior.draw(key, (4000,)))
    )(jax.random.key(0))
    np.testing.assert_allclose([density, of_log + prior.log_constant()], [exact.logpdf(x)] * 2)
    lower, upper = np.array([-np.inf, -np.inf, 0.5, 3]), np.array([np.inf, 0.4, 2, np.inf])
    np.testing.assert_allclose(np.exp(prior.log_mass(lower, upper)), exact.cdf(upper) - exact.cdf(lower))
    assert stats.kstest(draws, exact.cdf).pvalue > 0.001


def test_the_mass_of_a_far_tail_and_of_a_users_prior():
    assert resolve("normal(0, 1)").log_mass(50, np.inf) == pytest.approx(stats.norm.logsf(50))
    masses = np.exp(Laplace().log_mass(np.array([1, -1]), np.array([np.inf, 2])))
    np.testing.assert_allclose(masses, stats.laplace.cdf([np.inf, 2]) - stats.laplace.cdf([1, -1]), rtol=1e-7)


@pytest.mark.parametrize("text", ["cauchy(1, 2)", *(pytest.param(x, marks=pytest.mark.slow) for x in list(EXACT)[5:8])])
def test_a_lifetime_model_takes_it_cut_to_its_range(text):
    times, rate = np.array([0.5, 1.0, 2.5]), np.linspace(1e-4, 12, 20_000)
    weights = EXACT[text].pdf(rate) * rate**3 * np.exp(-4 * rate)
    mean = np.average(rate, weights=weights)
    sd = np.average((rate - mean) ** 2, weights=weights) ** 0.5
    post = jc.fit(jc.Model(None, "exponential", priors={"rate": text}), jc.Data(times, times > 0))
    assert_posterior(post, {"mean": {"rate": mean}, "sd": {"rate": sd}}, 0)


@pytest.mark.slow
def test_a_lifetime_model_is_calibrated_under_them():
    model = jc.Model(None, "weibull", priors={"shape": "inverse_gamma(8, 12)", "rate": "student_t(4, 0, 1)"})
    assert jc.study.calibrate(model, "auto(200)", n=20, replicates=200).passed
