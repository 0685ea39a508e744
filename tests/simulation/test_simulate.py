import jax
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.lifetimes.simulation.pairs import Pairs
from tests.support import D1, PAPER_MODEL, SINGLE, SINGLE_TRUTH

N = 40_000


def assert_share(flags, share):
    assert np.abs(flags.mean(0) - share).max() < 4 * np.sqrt(share * (1 - share) / len(flags))


def test_margins_dependence_and_the_uniform_bound():
    data = jc.simulate(PAPER_MODEL, D1, N)
    assert data.event.all()
    for j, shape in enumerate((2, 3)):
        assert stats.kstest(data.time[:, j], stats.weibull_min(shape).cdf).pvalue > 1e-3
    assert_share((data.time > 1).all(1), np.exp(-2) / (1 - 0.5 * (1 - np.exp(-1)) ** 2))
    for share in (0.05, 0.7):
        assert_share(1 - jc.simulate(PAPER_MODEL, D1, N, share).event, share)


def test_the_bound_is_the_yardsticks(x64):
    population = Pairs(PAPER_MODEL, 10)
    bounds = jax.jit(population.solve)(np.array([*D1.values()], float), jc.censoring.Uniform(0.2))
    np.testing.assert_allclose(bounds, [4.4311, 4.4649], atol=2e-4)


@pytest.mark.parametrize(
    ("scheme", "share"),
    [("exponential(0.3)", 0.3), ("type1(0.3)", 0.3), ("type1(time=1)", np.exp(-1)), ("type2(0.3)", 0.3)],
)
def test_schemes_censor_their_share(scheme, share):
    data = jc.simulate(SINGLE, SINGLE_TRUTH, N, scheme)
    assert_share(1 - data.event, share)
    if scheme.startswith("type"):
        assert (data.time[data.event == 0] == data.time.max()).all()
    if scheme.startswith("type2"):
        assert data.event.sum() == 0.7 * N


def test_cured_subjects_follow_their_covariates():
    model = jc.Model(None, "exponential", cure="promotion", formulas={"causes": "x"})
    truth = {"rate": 1, "causes[Intercept]": 0, "causes[x]": 0.7}

    def generator(key, n):
        return {"x": jax.random.bernoulli(key, 0.4, (n,))}

    data = jc.simulate(model, truth, N, jc.censoring.TypeI(time=50), covariates=generator)
    x = data.covariates["x"]
    assert_share(x, 0.4)
    for value in (0, 1):
        assert_share(1 - data.event[x == value], np.exp(-np.exp(0.7 * value)))


def test_delayed_entry_keeps_only_pairs_that_outlive_it():
    data = jc.simulate(PAPER_MODEL, D1, N, entry=(0.5, 1.0))

    def joint(t1, t2):
        u, v = np.exp(-(t1**2)), np.exp(-(t2**3))
        return u * v / (1 - 0.5 * (1 - u) * (1 - v))

    assert (data.entry == [0.5, 1.0]).all()
    assert_share(data.time[:, 0] > 1, joint(1, 1) / joint(0.5, 1))


def test_visits_bracket_the_lifetimes():
    data = jc.simulate(SINGLE, SINGLE_TRUTH, N, "visits(gap=0.5, count=1)")
    assert not data.event.any()
    assert (np.isfinite(data.upper) == (data.time == 0)).all()
    assert_share(data.time == 0, stats.uniform(0.25, 0.5).expect(stats.weibull_min(2).cdf))


def test_outliers_move_by_seven_standard_deviations(eyes):
    moved = jc.Outliers([99], members=[2]).apply(eyes).time - eyes.time
    assert np.count_nonzero(moved) == 1
    assert moved[99, 1] == pytest.approx(7 * eyes.time[:, 1].std(ddof=1))
