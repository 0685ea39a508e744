"""Each observation's influence on an estimate, from which its covariance follows whether or not the model is true.

An estimate that solves `sum of scores = 0` moves by `inverse curvature @ score` for each observation. The sum of
the outer products of those is the sandwich (Huber, 1967; Godambe, 1960).
"""

from jaxcop.core.density import Likelihood
from jaxcop.core.drivers import Tensor, driver_of
from jaxcop.optimise.newton import Stencil


def scores(density: Likelihood, stencil: Stencil, points: Tensor) -> Tensor:
    """The gradient of each observation's log-likelihood, a row each. `points` are those of the stencil."""
    return density.by_observation(lambda x: stencil.derivative(x.T).T.reshape(*x.shape[:-1], -1), points)


def influence(curvature: Tensor, scores: Tensor) -> Tensor:
    """Of shape (observations, coordinates)."""
    return driver_of(curvature).solve(curvature, scores.T).T


def covariance(influence: Tensor, weights: Tensor | None) -> Tensor:
    """An observation of weight 2 counts as two that are independent."""
    return (influence.T if weights is None else influence.T * weights) @ influence
