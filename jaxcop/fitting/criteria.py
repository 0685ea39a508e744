"""Criteria for comparing models. Fits and compiled studies share these functions.

They are DIC (Spiegelhalter and others, 2002), the conditional predictive ordinate and LPML (Geisser
and Eddy, 1979), WAIC (Watanabe, 2010), and Pareto-smoothed leave-one-out (Vehtari, Gelman and Gabry, 2017).
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

from jaxcop.core.density import Likelihood, central_point
from jaxcop.core.drivers import Scalar, Tensor, namespace
from jaxcop.diagnostics import pareto
from jaxcop.diagnostics.pareto import log_sum_exp

NAMES = ("aic", "bic", "dic", "eaic", "ebic", "lpml", "waic", "loo", "evidence")
#: The criteria that need single observations, or their number.
POINTWISE = ("bic", "ebic", "lpml", "waic", "loo")
SUMMED = "The Target's log_likelihood gives one number: let it give one for each observation, without their sum."
Value = TypeVar("Value", float, Tensor)


class Terms(NamedTuple):
    """What the criteria need of each observation's log-likelihood over the draws, of shape (observations,)."""

    mean: Tensor
    at_means: Tensor
    log_cpo: Tensor
    waic: Tensor
    loo: Tensor
    pareto_k: Tensor


def terms(density: Likelihood, draws: Tensor, ess: Tensor) -> Terms:
    """From points of shape (parameters, draws), and their ESS. Memory does not grow with pairs times draws."""
    xp, log_count = namespace(draws), math.log(draws.shape[1])
    efficiency = ess.mean() / draws.shape[1]

    def reduce(with_means: Tensor) -> Terms:
        loglik = with_means[..., :-1]
        log_weights, shape = pareto.smooth(-loglik, efficiency)
        return Terms(
            loglik.mean(-1),
            with_means[..., -1],
            log_count - log_sum_exp(-loglik),
            log_sum_exp(loglik) - log_count - loglik.var(-1, ddof=1),
            log_sum_exp(loglik + log_weights),
            shape,
        )

    means = central_point(draws, density.geometry.is_logged, reach=math.inf)
    return density.by_observation(reduce, xp.concatenate([draws, means[:, None]], axis=1))


def totals(terms: Terms, parameters: int, weights: Tensor | None = None) -> dict[str, Scalar]:
    sums = Terms(*(x.sum() if weights is None else x @ weights for x in terms))
    log_n, deviance = math.log(terms.mean.size if weights is None else weights.sum()), -2 * sums.mean
    return {
        "dic": 2 * deviance + 2 * sums.at_means,
        "eaic": deviance + 2 * parameters,
        "ebic": deviance + parameters * log_n,
        "lpml": sums.log_cpo,
        "waic": -2 * sums.waic,
        "loo": -2 * sums.loo,
    }


def penalised(loglik: Value, parameters: int, n: float) -> dict[str, Value]:
    return {"aic": -2 * loglik + 2 * parameters, "bic": -2 * loglik + parameters * math.log(n)}


def where_defined(density: Likelihood, criteria: Mapping[str, Scalar]) -> dict[str, Scalar]:
    """With NaN for those that need single observations, if the density has only their sum."""
    return {
        name: x + (math.nan if density.observations == 1 and name in POINTWISE else 0) for name, x in criteria.items()
    }


def as_loss(name: str, value: Any) -> Any:
    """A criterion turned so that lower is better."""
    return -value if name in ("lpml", "evidence") else value
