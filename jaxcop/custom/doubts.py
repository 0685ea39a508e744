"""What can be said against a `Target` and its data, before a fit."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import checkify

from jaxcop.core.snapshots import frozen, thawed
from jaxcop.custom.targets import Code, CustomLikelihood, called
from jaxcop.engine.program import compiled
from jaxcop.errors import InputError


def before_fit(code: Code, data: Any) -> list[str]:
    """A warning if an index lies past the end of its array, where JAX takes the last entry without a word."""
    if not any(x is not None and x.has_indexing for x in (code.log_likelihood, code.log_prior)):
        return []
    error = compiled(_index_error, is_brief=True)(CustomLikelihood.of(code, data))
    if (message := error.get()) is None:
        return []
    return [
        f"Your code has an index past the end of its array ({message.strip().rstrip('.')}). JAX then reads the last "
        "entry, and drops a write. Indices count from 0, so groups that are numbered from 1 need 1 taken off."
    ]


def check_float32(code: Code, data: Any) -> None:
    """Refuse float32 where its 32-bit whole numbers change the log-likelihood, by overflowing."""
    if not any(np.asarray(x).dtype.kind == "i" for x in jax.tree.leaves(frozen(data))):
        return
    likelihood = CustomLikelihood.of(code, data)
    wide, narrow = (compiled(_terms, is_brief=True)(likelihood, precision=x) for x in ("float64", "float32"))
    if not np.allclose(narrow, wide, rtol=1e-2, atol=1e-3 * np.abs(wide).mean(), equal_nan=True):
        raise InputError(
            "The log-likelihood is not the same in float32, where whole numbers have 32 bits and may overflow. "
            "Use precision='float64'."
        )


def _point(likelihood: CustomLikelihood) -> dict[str, Array]:
    """Near the start, but with no coefficient at zero."""
    return likelihood.code.split(likelihood.point(likelihood.usual + 0.1))


def _terms(likelihood: CustomLikelihood) -> Array:
    return likelihood.code.terms(_point(likelihood), thawed(likelihood.data))


def _index_error(likelihood: CustomLikelihood) -> checkify.Error:
    def evaluate() -> Any:
        log_prior = likelihood.code.log_prior
        return _terms(likelihood), log_prior and called("log_prior(params)", log_prior, _point(likelihood))

    return checkify.checkify(evaluate, checkify.index_checks)()[0]
