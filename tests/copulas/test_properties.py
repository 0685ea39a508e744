"""The properties that every copula must have."""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxcop as jc
from jaxcop.copulas import BY_NAME, Copula, resolve

pytestmark = pytest.mark.usefixtures("x64")
EVENTS = np.array([[0.0, 1, 0, 1], [0, 0, 1, 1]])


def gumbel(u, v, power):
    return mp.exp(-(((-mp.log(u)) ** power + (-mp.log(v)) ** power) ** (1 / power)))


def joe(u, v, t):
    a, b = (1 - u) ** t, (1 - v) ** t
    return 1 - (a + b - a * b) ** (1 / t)


def bb1(u, v, t, power):
    return (1 + ((u**-t - 1) ** power + (v**-t - 1) ** power) ** (1 / power)) ** (-1 / t)


def frank(u, v, t):
    return -mp.log1p(mp.expm1(-t * u) * mp.expm1(-t * v) / mp.expm1(-t)) / t if t else u * v


def plackett(u, v, t):
    t = mp.mpf(t)
    s = 1 + (t - 1) * (u + v)
    return (s - mp.sqrt(s * s - 4 * u * v * t * (t - 1))) / (2 * (t - 1)) if t != 1 else u * v


# Each copula's textbook formula, a moderate value of its parameters, and the ends of their range.
CASES = {
    "amh": (lambda u, v, t: u * v / (1 - t * (1 - u) * (1 - v)), (0.6,), [(-1,), (0,), (1,)]),
    "fgm": (lambda u, v, t: u * v * (1 + t * (1 - u) * (1 - v)), (-0.7,), [(-1,), (1,)]),
    "clayton": (lambda u, v, t: (u**-t + v**-t - 1) ** (-1 / t), (2.0,), [(1e-10,), (50,)]),
    "frank": (frank, (-3.0,), [(0,), (-40,), (40,)]),
    "positive_stable": (lambda u, v, t: gumbel(u, v, 1 / t), (0.4,), [(0.02,), (1,)]),
    "gumbel": (gumbel, (1.7,), [(1,), (50,)]),
    "joe": (joe, (2.0,), [(1,), (50,)]),
    "bb1": (bb1, (0.8, 1.5), [(1e-10, 1), (10, 10)]),
    "plackett": (plackett, (4.0,), [(1e-3,), (1,), (1 + 1e-9,), (1e3,)]),
    "gaussian": (None, (-0.5,), [(-0.99,), (0,), (0.99,)]),
    "independence": (lambda u, v: u * v, (), [()]),
}
for base in ("clayton", "gumbel"):
    formula, moderate, ends = CASES[base]
    turned = lambda u, v, *t, c=formula: u + v - 1 + c(1 - u, 1 - v, *t)  # noqa: E731
    CASES[f"rotated_{base}"] = (turned, moderate, ends)
every_copula = pytest.mark.parametrize("name", CASES)


def params(name, values):
    return dict(zip(resolve(name).parameters, map(np.float64, values), strict=True))


@cache
def forms(name):
    """At one point and all four pairs of flags: the closed form, autodiff, and the factor twice."""
    copula = resolve(name)

    def evaluate(a, b, p):
        a, b = jnp.full(4, a), jnp.full(4, b)
        logs = [f(copula, a, b, *EVENTS, p) for f in (type(copula).log_partial, Copula.log_partial)]
        factors = (type(copula).factor, Copula.factor)
        return *logs, *(f(copula, jnp.exp(a), jnp.exp(b), *EVENTS, p) for f in factors)

    return jax.jit(evaluate)


def test_every_copula_has_a_case():
    assert set(BY_NAME) <= set(CASES)


@every_copula
@given(u=st.floats(0.01, 0.99), v=st.floats(0.01, 0.99))
def test_closed_forms_equal_autodiff_within_the_bounds(name, u, v):
    p = params(name, CASES[name][1])
    closed, autodiff, factor, default_factor = forms(name)(np.log(u), np.log(v), p)
    np.testing.assert_allclose(closed, autodiff, atol=1e-8)
    np.testing.assert_allclose(factor, default_factor, rtol=1e-10)
    assert max(u + v - 1, 0) <= np.exp(closed[0]) <= min(u, v)
    assert forms(name)(np.log(u), np.float64(-1e-14), p)[0][0] == pytest.approx(np.log(u), abs=1e-9)


@every_copula
def test_simulation_has_the_stated_tau_and_rho(name):
    copula, p = resolve(name), params(name, CASES[name][1])
    log_u, log_p = np.log(np.random.default_rng(0).random((2, 20, 1000)))
    log_v = jax.jit(copula.invert_conditional)(log_u, log_p, p)
    reached = jax.jit(lambda: copula.log_partial(log_u, log_v, 1, 0, p))()
    np.testing.assert_allclose(reached, log_p, rtol=1e-7)

    measures = jax.jit(
        lambda p: [
            copula.kendall_tau(p),
            copula.spearman_rho(p),
            Copula.kendall_tau(copula, p),
            Copula.spearman_rho(copula, p),
        ]
    )(p)
    np.testing.assert_allclose(measures[:2], measures[2:], atol=2e-6)
    for stated, statistic in zip(measures, (stats.kendalltau, stats.spearmanr), strict=False):
        found = [statistic(a, b).statistic for a, b in zip(log_u, log_v, strict=True)]
        assert abs(np.mean(found) - stated) < 4 * stats.sem(found)


def exact_logs(formula, x, y, values):
    """The four log-derivatives by differences at 800 digits; NaN where even those cannot resolve one."""
    with mp.workdps(800):
        u, v, step = mp.exp(-mp.mpf(x)), mp.exp(-mp.mpf(y)), mp.mpf(10) ** -70
        c, cu, cv, cuv = (
            formula(u * (1 + i * step), v * (1 + j * step), *map(mp.mpf, values)) for j in (0, 1) for i in (0, 1)
        )
        parts = [(c, 1), (cu - c, u * step), (cv - c, v * step), (cuv - cu - cv + c, u * v * step**2)]
        return [mp.log(rise / run) if rise > mp.mpf(10) ** -780 else mp.nan for rise, run in parts]


@every_copula
def test_values_and_gradients_hold_at_the_ends(name):
    copula, (formula, _, ends) = resolve(name), CASES[name]

    def logs(a, b, p):
        return copula.log_partial(jnp.full(4, a), jnp.full(4, b), *EVENTS, p)

    # Reverse mode, as that is where an unused branch's NaN would leak.
    evaluate = jax.jit(lambda *point: (logs(*point), jax.jacrev(logs, (0, 1, 2))(*point)))
    for values, (x, y) in itertools.product(
        ends, itertools.combinations_with_replacement((1e-30, 0.7, 30.0, 700.0), 2)
    ):
        found, slopes = evaluate(np.float64(-x), np.float64(-y), params(name, values))
        where = f"{values} at hazards {x}, {y}"
        assert np.isfinite(found).all(), where
        assert not np.isnan(jax.tree.leaves(slopes)).any(), where
        if formula is None:
            continue
        exact = exact_logs(formula, x, y, values)
        expected = np.array(exact, dtype=float)
        # A rotation goes through 1 - u, and so cannot tell probabilities below float64's least.
        is_known = expected > (-690 if name.startswith("rotated") else -np.inf)
        np.testing.assert_allclose(found[is_known], expected[is_known], 1e-7, 1e-7, err_msg=where)
        if values and not name.startswith("rotated") and 1e-30 < x <= y < 700:
            with mp.workdps(800):
                nudge = mp.mpf(10) ** -60
                moved = exact_logs(formula, x, y, (values[0] + nudge, *values[1:]))
                slope = np.array([(b - a) / nudge for a, b in zip(exact, moved, strict=True)], dtype=float)
            found_slope = slopes[2]["dependence"][is_known]
            # A slope that is the difference of two huge ones is only as exact as their last bits.
            rounding = 1e-15 * np.abs(slope[is_known]).max()
            np.testing.assert_allclose(found_slope, slope[is_known], 1e-6, 1e-7 + rounding, err_msg=where)


@pytest.mark.parametrize("name", [name for name in CASES if resolve(name).float32_safe and CASES[name][1]])
def test_a_copula_marked_safe_holds_in_float32(name):
    copula, (_, moderate, _) = resolve(name), CASES[name]
    x, y = np.float32(np.meshgrid(*[[1e-25, 1e-6, 0.01, 0.5, 0.7, 2, 10, 40]] * 2)).reshape(2, -1, 1)

    def logs(x, y, p):
        evaluate = lambda p: copula.log_partial(-x, -y, *EVENTS, p)  # noqa: E731
        return evaluate(p), jax.jacrev(lambda p: evaluate(p).sum())(p)

    exact = jax.jit(logs)(np.float64(x), np.float64(y), params(name, moderate))[0]
    with jax.enable_x64(False):
        found, slopes = jax.jit(logs)(x, y, params(name, moderate))
    np.testing.assert_allclose(np.array(found), exact, rtol=2e-5, atol=2e-5)
    assert np.isfinite(np.array(jax.tree.leaves(slopes))).all()


@pytest.mark.parametrize("rho", [-0.99, -0.4, 0.3, 0.99])
def test_gaussian_distribution_function_matches_quadrature(rho):
    log_cdf = jax.jit(resolve("gaussian").log_cdf)
    for x, y in [(-3, -2), (-0.1, 0.1), (0.5, 2), (-30, 1), (-12, -12), (-1, 1.001), (-6, 5.9)]:

        def log_integrand(s, y=y):
            return stats.norm.logpdf(s) + special.log_ndtr((y - rho * s) / np.sqrt(1 - rho**2))

        grid = x - np.geomspace(1e-9, 12, 40_001)[::-1]
        top = log_integrand(grid).max()
        expected = top + np.log(integrate.simpson(np.exp(log_integrand(grid) - top), x=grid))
        found = log_cdf(special.log_ndtr(float(x)), special.log_ndtr(float(y)), {"dependence": rho})
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-5), (x, y)


def test_pearson_rho_of_fgm_weibull():
    data = jc.simulate(
        jc.Model("fgm", "weibull"), {"shape_1": 1, "rate_1": 2, "shape_2": 3, "rate_2": 1, "dependence": 0.9}, 100_000
    )
    found = [np.corrcoef(part.T)[0, 1] for part in np.split(data.time, 20)]
    fgm = jc.copulas.FGM()
    assert abs(np.mean(found) - fgm.pearson_rho({"dependence": 0.9}, 1.0, 3.0)) < 4 * stats.sem(found)
    assert fgm.pearson_rho({"dependence": 0.8}, 1.0, 1.0) == pytest.approx(0.2)
