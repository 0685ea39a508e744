import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxcop import InputError, priors
from jaxcop.core import random

KEY = jax.random.key(0)


def test_bits_are_jax_threefry():
    assert (random.bits(KEY, (5, 7)) == jax.random.bits(KEY, (5, 7), jnp.uint32)).all()


def test_derived_keys_are_distinct_and_independent():
    def descendants(key):
        children = jnp.concatenate([random.split(key, 50), random.split(key, 50, stream=1)])
        return jax.vmap(lambda child: jax.vmap(random.fold, (None, 0))(child, jnp.arange(200)))(children)

    keys = jax.jit(descendants)(KEY)
    assert len(np.unique(jax.random.key_data(keys).reshape(-1, 2), axis=0)) == keys.size
    draws = np.asarray(jax.jit(jax.vmap(jax.vmap(lambda key: random.uniform(key, ()))))(keys))
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    for a, b in ((draws[1:], draws[:-1]), (draws[:, 1:], draws[:, :-1])):
        assert stats.pearsonr(a.ravel(), b.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("concentration", [0.01, 0.7, 1.0, 80.0, 1e5])
def test_log_gamma_is_right_where_draws_underflow(concentration):
    draws = jax.jit(lambda a: random.log_gamma(KEY, a, (20_000,)))(concentration)
    assert stats.kstest(np.asarray(draws, float), stats.loggamma(concentration).cdf).pvalue > 1e-3


def test_extreme_words_stay_finite():
    words = jnp.array([0, 1, 2**31 - 1, 2**31, 2**32 - 1], jnp.uint32)
    assert (np.asarray(random.to_uniform(words)) % 1 > 0).all()
    assert np.isfinite([random.to_normal(words), np.log(random.to_exponential(words))]).all()


@pytest.mark.parametrize(
    ("text", "peer"),
    [
        ("gamma(2.5, 4)", stats.gamma(2.5, scale=0.25)),
        ("normal(-1, sd=3)", stats.norm(-1, 3)),
        ("lognormal(0.5, 0.7)", stats.lognorm(0.7, scale=np.exp(0.5))),
        ("uniform(-2, 5)", stats.uniform(-2, 7)),
        ("beta(2, 0.5, -1, 1)", stats.beta(2, 0.5, -1, 2)),
    ],
)
def test_priors_match_scipy(text, peer, x64):
    prior, points = priors.resolve(text), peer.ppf([0.01, 0.4, 0.9])
    np.testing.assert_allclose(prior.log_density(jnp.asarray(points)), peer.logpdf(points), 1e-9)
    assert stats.kstest(jax.jit(lambda: prior.draw(KEY, (20_000,)))(), peer.cdf).pvalue > 1e-3
    assert priors.resolve(str(prior)) == prior


@given(st.sampled_from(["gamma", "beta", "x", ""]), st.text("()0123456789,.-e =abn'_", max_size=12))
def test_any_text_gives_a_prior_or_an_input_error(name, rest):
    try:
        prior = priors.resolve(name + rest)
    except InputError:
        return
    assert priors.resolve(str(prior)) == prior
