"""The laws, over the kinds of a `Target`'s parameter, each crossed with derived quantities and with one another."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from pandas.testing import assert_frame_equal

import jaxcop as jc

P, INF, slow = jc.Parameter, np.inf, pytest.mark.slow
ROWS = 120


class Kind(NamedTuple):
    """A parameter, its true value, and how it sets the law of one column of the data."""

    declared: jc.Parameter
    truth: list
    dimension: int
    log_likelihood: Callable
    simulate: Callable


def as_means(declared, truth):
    shape = np.shape(truth)
    return Kind(
        declared,
        truth,
        np.size(truth),
        lambda x, y: norm.logpdf(y, x).reshape(len(y), -1).sum(1),
        lambda key, x, n: x + jax.random.normal(key, (n, *shape)),
    )


def as_spread(constraint, truth, dimension):
    return Kind(
        P(size=2, constraint=constraint),
        truth,
        dimension,
        lambda x, y: multivariate_normal.logpdf(y, jnp.zeros(2), x),
        lambda key, x, n: jax.random.multivariate_normal(key, jnp.zeros(2), x, (n,)),
    )


KINDS = {
    "array": as_means(P(size=(2, 1)), [[1.0], [-1.0]]),
    "bounds": as_means(P([0, -1], [INF, 3]), [2.0, 1.0]),
    "ordered": as_means(P(0, size=2, constraint="ordered"), [1.0, 3.0]),
    "simplex": Kind(
        P(size=3, constraint="simplex"),
        [0.2, 0.3, 0.5],
        2,
        lambda x, y: jnp.log(x)[y],
        lambda key, x, n: jax.random.categorical(key, jnp.log(x), shape=(n,)),
    ),
    "correlation": as_spread("correlation", [[1, 0.4], [0.4, 1]], 1),
    "covariance": as_spread("covariance", [[2, -0.5], [-0.5, 1]], 3),
}
#: Every pair of kinds meets in the first crossing, and in a slow one of its own.
CROSSINGS = [
    pytest.param(tuple(KINDS), id="all"),
    *(pytest.param(pair, marks=slow, id=" ".join(pair)) for pair in itertools.combinations(KINDS, 2)),
]


def crossed(names):
    """Independent parts as one target, and its true values."""
    target = jc.Target(
        {name: KINDS[name].declared for name in names},
        lambda p, data: sum(KINDS[name].log_likelihood(p[name], data[name]) for name in sorted(names)),
        simulate=lambda key, p, n: {
            name: KINDS[name].simulate(jax.random.fold_in(key, list(KINDS).index(name)), p[name], n) for name in names
        },
        derived=lambda p, data: {f"squared {name}": p[name] ** 2 for name in names},
    )
    return target, {name: KINDS[name].truth for name in names}


@pytest.mark.parametrize("names", CROSSINGS)
def test_relabelling_and_reduction(names):
    """The order of the rows and of the parameters is nothing, and independent parts have the maxima they have alone."""
    target, truth = crossed(names)
    data = jc.simulate(target, truth, ROWS)
    best = jc.mle(target, data)
    table = best.summary()
    assert best.aic == pytest.approx(-2 * best.loglik + 2 * sum(KINDS[name].dimension for name in names))
    other = jc.mle(crossed(names[::-1])[0], {name: x[::-1] for name, x in data.items()}, start=truth).summary()
    assert_frame_equal(other.loc[table.index], table, rtol=1e-4, atol=1e-6)
    alone = jc.mle(crossed(names[-1:])[0], data).summary()
    assert_frame_equal(alone, table.loc[alone.index], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("names", CROSSINGS[:1])
def test_a_saved_posterior_answers_the_same(names, tmp_path):
    target, truth = crossed(names)
    post = jc.fit(target, jc.simulate(target, truth, ROWS), "auto(200)", start=truth)
    post.save(tmp_path)
    for loaded in (jc.load(tmp_path), jc.load(tmp_path, [target])):
        assert (str(loaded), loaded.criteria()) == (str(post), post.criteria())
        np.testing.assert_allclose(loaded.draws["squared covariance[1,0]"], post.draws["covariance[0,1]"] ** 2)
    with pytest.raises(jc.InputError, match="does not have the saved"):
        jc.load(tmp_path, [target.replace(parameters=target.parameters | {"bounds": P([0, -1], [INF, 4])})])


@slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_study_agrees_with_single_fits_and_keeps_its_level(precision, tmp_path):
    target, truth = crossed(tuple(KINDS))
    methods = ["auto(200)", "mle"] if precision == "float64" else ["auto(200)"]
    settings = {"replicates": 100, "criteria": True, "precision": precision}
    result = jc.study.run(target, truth, ROWS, methods=methods, out=tmp_path, **settings)
    table = result.summary()
    squares = table[table["parameter"].str.startswith("squared")]["true"]
    np.testing.assert_allclose(squares, np.tile(np.hstack([np.ravel(x) for x in truth.values()]) ** 2, len(methods)))
    assert (table["coverage"] > 0.95 - 4 * (0.95 * 0.05 / 100) ** 0.5).all()
    loaded = jc.load(tmp_path, [target])
    assert_frame_equal(loaded.summary(), table)
    assert "<img" in jc.report.html(loaded)
    assert "Default priors" in jc.report.html(loaded.replay(method="auto").fit)
    if "mle" in methods:
        best = jc.mle(target, jc.simulate(target, truth, ROWS))
        first = result.replicates.query("method == 'mle' and replicate == 0")
        np.testing.assert_allclose(first[["estimate", "sd"]], best.summary()[["estimate", "se"]], rtol=1e-4, atol=1e-6)
        assert result.runs.query("method == 'mle'")["aic"].iloc[0] == pytest.approx(best.aic)


def test_a_special_case_is_the_simpler_declaration():
    assert P([0, 0], size=(2,)) == P(0, size=2)
    y = np.array([0, 0, 1, 0, 1])
    shares = jc.Target({"p": P(size=2, constraint="simplex")}, lambda p, y: jnp.log(p["p"])[y])
    chance = jc.Target({"p": P(0, 1)}, lambda p, y: jnp.log(jnp.where(y, 1 - p["p"], p["p"])))
    first, second = jc.mle(shares, y), jc.mle(chance, y)
    np.testing.assert_allclose(first.summary().iloc[0], second.summary().iloc[0], rtol=1e-5)
    assert first.criteria() == pytest.approx(second.criteria())


@slow
def test_a_calibration_draws_from_the_prior_as_it_is_now():
    scale = [1.0]
    target = jc.Target(
        {"mu": P()},
        lambda p, y: norm.logpdf(y, p["mu"]),
        lambda p: norm.logpdf(p["mu"]),
        simulate=lambda key, p, n: p["mu"] + jax.random.normal(key, (n,)),
        draw_prior=lambda key: {"mu": scale[0] * jax.random.normal(key)},
    )
    assert jc.study.calibrate(target, "auto(100)", n=1, replicates=200).passed
    scale[0] = 5.0
    assert not jc.study.calibrate(target, "auto(100)", n=1, replicates=200).passed
