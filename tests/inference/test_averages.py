"""The control variate of an averaged integral, against the average at every draw."""

import numpy as np
import pytest

import jaxcop as jc
from jaxcop.lifetimes.prediction import averages
from jaxcop.lifetimes.prediction.grid import Grid

TIMES = np.array([2.0, 0.0, 0.3])


def averaged(spread, draws=2000):
    """Exponential restricted means over 400 rows: those found, the exact ones, and the share of the work done."""
    rng, work = np.random.default_rng(0), []
    x = np.column_stack([np.ones(400), rng.random(400) < 0.3, rng.normal(size=(400, 2))])
    points = np.append([0, 0.8, 0.3, -0.2] + spread * rng.normal(size=(draws, 4)), np.ones((draws, 1)), axis=1)
    grid = Grid(None, points, {"rate": (x,)}, 400, rng.dirichlet(np.full(400, 5.0)))

    def compute(grid):
        work.append(len(grid.points) * grid.rows)
        rates = np.exp(grid.points[:, :4] @ grid.designs["rate"][0].T)[..., None]
        return (grid.shares @ (-np.expm1(-rates * TIMES) / rates))[:, None]

    with np.errstate(all="ignore"):
        return averages.over_draws(compute, grid, TIMES), compute(grid), sum(work[:-1]) / work[-1]


@pytest.mark.parametrize("spread", [0.05, 0.15, 1.0])
def test_the_error_is_far_below_the_monte_carlo_error(spread):
    found, exact, work = averaged(spread)
    assert work < 0.25 or spread > 0.1
    assert (np.sqrt(((found - exact) ** 2).mean(0)) <= 0.05 * exact.std(0)).all()
    assert (abs(found.mean(0) - exact.mean(0)) <= 0.01 * exact.std(0)).all()
    ends = [np.quantile(x, [0.025, 0.975], axis=0) for x in (found, exact)]
    assert (abs(ends[0] - ends[1]) <= 0.05 * exact.std(0)).all()


def test_little_work_is_done_whole():
    found, exact, _ = averaged(0.05, draws=300)
    np.testing.assert_array_equal(found, exact)


def test_a_posterior_predicts_as_it_does_from_every_row(monkeypatch):
    rng = np.random.default_rng(1)
    x = rng.normal(size=300)
    data = jc.Data(rng.weibull(1.4, 300) * np.exp(0.4 * x), rng.random(300) < 0.8, {"x": x})
    post = jc.fit(jc.Model(None, "weibull", formulas={"rate": "x"}), data)

    def predicted():
        table = post._problem.predict(post._uncertainty(600), "restricted_mean", [1.0], None, average=True)
        return table.loc[0, ["estimate", "lower", "upper"]].to_numpy(float)

    found = predicted()
    monkeypatch.setattr(averages, "_MOST_CURVES", np.inf)
    exact = predicted()
    assert 0 < abs(found - exact).max() < 0.05 * (exact[2] - exact[1]) / 4
