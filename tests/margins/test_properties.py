"""The properties that every margin must have."""

from functools import cache

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from scipy import stats

from jaxcop.margins import BY_NAME, CURES, Cox, Margin, resolve

pytestmark = pytest.mark.usefixtures("x64")
WEIBULL = stats.weibull_min(1.7, scale=0.4 ** (-1 / 1.7))
SHAPE_RATE = {"shape": 1.7, "rate": 0.4}


def spline_hazard(t):
    x, (first, knot, last) = np.log(t), np.log([0.2, 1, 4])
    cubes = [np.maximum(x - k, 0) ** 3 for k in (first, knot, last)]
    share = (last - knot) / (last - first)
    return 0.4 * t**1.7 * np.exp(0.5 * (cubes[1] - share * cubes[0] - (1 - share) * cubes[2]) / (last - first) ** 2)


# Each margin, values of its parameters, and its survival function from elsewhere.
CASES = {
    "weibull": (SHAPE_RATE, WEIBULL.sf),
    "exponential": ({"rate": 0.4}, stats.expon(scale=2.5).sf),
    "rayleigh": ({"rate": 0.5}, stats.rayleigh.sf),
    "modified_weibull": (SHAPE_RATE | {"acceleration": 0.2}, lambda t: WEIBULL.sf(t) ** np.exp(0.2 * t)),
    "lognormal": ({"meanlog": 0.3, "sdlog": 0.8}, stats.lognorm(0.8, scale=np.exp(0.3)).sf),
    "loglogistic": ({"shape": 2.5, "scale": 1.4}, stats.fisk(2.5, scale=1.4).sf),
    "gompertz": ({"shape": 0.5, "rate": 0.1}, stats.gompertz(0.2, scale=2).sf),
    "spline(knots=[0.2, 1, 4])": (SHAPE_RATE | {"weight1": 0.5}, lambda t: np.exp(-spline_hazard(t))),
    "gamma": (SHAPE_RATE, stats.gamma(1.7, scale=2.5).sf),
    "generalised_gamma": (
        {"mu": 0.3, "sigma": 0.8, "q": 0.5},
        stats.gengamma(4, 0.625, scale=np.exp(0.3) * 0.25**1.6).sf,
    ),
    "piecewise(cuts=[0.7, 3])": (
        {"rate": 0.4, "ratio2": 2.0, "ratio3": 0.5},
        lambda t: np.exp(-np.interp(t, [0, 0.7, 3, 1003], [0, 0.28, 2.12, 202.12])),
    ),
    "promotion": (SHAPE_RATE | {"causes": 1.3}, lambda t: np.exp(-1.3 * WEIBULL.cdf(t))),
    "mixture": (SHAPE_RATE | {"cured": 0.3}, lambda t: 0.3 + 0.7 * WEIBULL.sf(t)),
}
LOG_HAZARD = jax.jit(resolve("generalised_gamma").log_cumulative_hazard)
every_margin = pytest.mark.parametrize("name", CASES)


def margin_of(name):
    return CURES[name](resolve("weibull")) if name in CURES else resolve(name)


@cache
def forms(name):
    margin, p = margin_of(name), CASES[name][0]

    def evaluate(log_t):
        log_h = margin.log_cumulative_hazard(log_t, p)
        hazards = margin.log_hazard(log_t, p), Margin.log_hazard(margin, log_t, p)
        inverses = margin.log_time(log_h, p), Margin.log_time(margin, log_h, p)
        return jnp.exp(log_h), margin.cumulative_hazard(log_t, p), *hazards, *inverses

    return jax.jit(evaluate)


@given(st.floats(-12, 12), st.floats(-30, 30))
@example(0.0, 1.0)
@example(1e-9, -30.0)
@example(0.01, 20.0)
@example(10.0, -0.01)
def test_the_generalised_gamma_is_exact_in_its_tails_and_through_zero(q, w):
    assume(q * w < 100)
    with mp.workdps(60):
        if abs(q) < 0.01:
            # The incomplete gamma function of so large a shape is out of reach. Its limit, with one correction, is not.
            assume(abs(q) < 1e-8)
            lower, upper = mp.ncdf(w) + q * mp.npdf(w) * (w * w + 2) / 6, mp.ncdf(-w) - q * mp.npdf(w) * (w * w + 2) / 6
        else:
            a = 1 / mp.mpf(q) ** 2
            x = a * mp.exp(mp.mpf(q) * w)
            lower, upper = (
                mp.gammainc(a, *ends, regularized=True) for ends in ((0, x), (x, mp.inf))[:: 1 if q > 0 else -1]
            )
        expected = float(mp.log(-mp.log1p(-lower) if lower < 0.5 else -mp.log(upper)))
    assert float(LOG_HAZARD(w, {"mu": 0.0, "sigma": 1.0, "q": q})) == pytest.approx(expected, rel=1e-8, abs=1e-8)


def test_every_margin_has_a_case():
    """Cox's has no law until it is fitted."""
    assert {type(margin_of(name)) for name in CASES} == {*BY_NAME.values(), *CURES.values()} - {Cox}


@every_margin
@given(t=st.floats(0.05, 5))
def test_closed_forms_equal_the_defaults_and_the_peer(name, t):
    hazard, direct, closed, autodiff, inverse, solved = map(float, forms(name)(np.log(t)))
    np.testing.assert_allclose(np.exp([-hazard, -direct]), CASES[name][1](t), rtol=1e-10)
    assert closed == pytest.approx(autodiff, abs=1e-8)
    np.testing.assert_allclose([inverse, solved], np.log(t), atol=1e-8)


@every_margin
def test_values_and_gradients_hold_in_both_tails(name):
    margin, p = margin_of(name), CASES[name][0]
    log_h = np.log([1e-30, 1e-8, 0.5, 30, 700])
    log_t = np.asarray(jax.jit(margin.log_time)(log_h, p))
    is_reached = np.isfinite(log_t)
    assert is_reached.sum() == (3 if name in CURES else 5)

    def logs(x, p):
        direct = jnp.log(margin.cumulative_hazard(x, p))
        return jnp.stack([margin.log_cumulative_hazard(x, p), margin.log_hazard(x, p), direct])

    values, slopes = jax.jit(lambda x, p: (logs(x, p), jax.jacrev(logs, (0, 1))(x, p)))(log_t[is_reached], p)
    np.testing.assert_allclose(values[::2], [log_h[is_reached]] * 2, atol=1e-7)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((values, slopes)))
    # d log H / d log t is t * h / H.
    expected = np.exp(log_t[is_reached] + values[1] - values[0])
    np.testing.assert_allclose([np.diag(x) for x in slopes[0][::2]], [expected] * 2, rtol=1e-5)
