"""Criteria for comparing models. Fits and compiled studies share these functions.

They are DIC (Spiegelhalter and others, 2002), the conditional predictive ordinate and LPML (Geisser
and Eddy, 1979), WAIC (Watanabe, 2010), and Pareto-smoothed leave-one-out (Vehtari, Gelman and Gabry, 2017).
"""

import math
from typing import Any, NamedTuple

from jaxcop.core.density import Likelihood, central_point
from jaxcop.core.drivers import Tensor, namespace
from jaxcop.diagnostics import pareto
from jaxcop.diagnostics.pareto import log_sum_exp

#: The criteria that need single observations, or their number.
POINTWISE = ("bic", "ebic", "lpml", "waic", "loo")
SUMMED = "The Target's log_likelihood gives one number: let it give one for each observation, without their sum."


class Terms(NamedTuple):
    """What the criteria need of each pair's log-likelihood over the draws."""

    mean: Any
    at_means: Any
    log_cpo: Any
    waic: Any
    loo: Any
    pareto_k: Any


def terms(target: Likelihood, draws: Tensor, ess: Tensor) -> Terms:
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

    means = central_point(draws, target.geometry.is_logged, reach=math.inf)
    return target.by_observation(reduce, xp.concatenate([draws, means[:, None]], axis=1))


def totals(terms: Terms, parameters: int, weights: Any = None) -> dict[str, Any]:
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


def penalised(loglik: Any, parameters: int, n: float) -> dict[str, Any]:
    return {"aic": -2 * loglik + 2 * parameters, "bic": -2 * loglik + parameters * math.log(n)}


def of_target(target: Likelihood, criteria: dict[str, Any]) -> dict[str, Any]:
    """With NaN for those that need single observations, if the target has only their sum."""
    return {
        name: x + (math.nan if target.observations == 1 and name in POINTWISE else 0) for name, x in criteria.items()
    }


def as_loss(name: str, value: Any) -> Any:
    """A criterion turned so that lower is better."""
    return -value if name == "lpml" else value
