"""Criteria for comparing models. Fits and compiled studies share these pure functions."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp

from jaxcop.data import Data
from jaxcop.diagnostics import pareto
from jaxcop.model.likelihood import pointwise
from jaxcop.model.sample import observe
from jaxcop.model.structure import Structure


class Terms(NamedTuple):
    """What the criteria need of each pair's log-likelihood over the draws."""

    mean: Any
    at_means: Any
    log_cpo: Any
    waic: Any
    loo: Any
    pareto_k: Any


def terms(structure: Structure, draws: Array, data: Data) -> Terms:
    """For draws of shape (parameters, draws). Memory does not grow with pairs times draws."""

    def reduce(with_means: Array) -> Terms:
        loglik, log_count = with_means[:-1], math.log(with_means.size - 1)
        log_weights, shape = pareto.smooth(-loglik)
        return Terms(
            loglik.mean(),
            with_means[-1],
            log_count - logsumexp(-loglik),
            logsumexp(loglik) - log_count - loglik.var(ddof=1),
            logsumexp(loglik + log_weights),
            shape,
        )

    return _over_pairs(structure, jnp.concatenate([draws, draws.mean(1, keepdims=True)], 1), data, reduce)


def by_draw(structure: Structure, draws: Array, data: Data) -> Array:
    """The log-likelihoods, of shape (pairs, draws)."""
    return _over_pairs(structure, draws, data, jnp.asarray)


def totals(terms: Terms, parameters: int) -> dict[str, Any]:
    deviance = -2 * terms.mean.sum()
    return {
        "dic": 2 * deviance + 2 * terms.at_means.sum(),
        "eaic": deviance + 2 * parameters,
        "ebic": deviance + parameters * math.log(terms.mean.size),
        "lpml": terms.log_cpo.sum(),
        "waic": -2 * terms.waic.sum(),
        "loo": -2 * terms.loo.sum(),
    }


def penalised(loglik: Any, parameters: int, n: int) -> dict[str, Any]:
    return {"aic": -2 * loglik + 2 * parameters, "bic": -2 * loglik + parameters * math.log(n)}


def as_loss(name: str, value: Any) -> Any:
    """A criterion turned so that lower is better."""
    return -value if name == "lpml" else value


def _over_pairs(structure: Structure, draws: Array, data: Data, reduce: Callable[[Array], Any]) -> Any:
    values = structure.unpack(draws)
    return jax.lax.map(
        lambda row: reduce(jax.vmap(lambda v: pointwise(structure, v, row))(values)), observe(structure, data)
    )
