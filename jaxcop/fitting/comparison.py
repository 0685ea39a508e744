"""A ranked table of fits."""

import warnings
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np
import pandas as pd

from jaxcop.core.problem import Problem
from jaxcop.errors import ConvergenceWarning, InputError, check_choice
from jaxcop.fitting import criteria, evidence


@runtime_checkable
class Fit(Protocol):
    """What a result needs, to be compared."""

    data: object

    def criteria(self) -> dict[str, float]: ...


def compare(*fits: Any, criterion: str | None = None) -> pd.DataFrame:
    """Rank fits of the same data, the best first.

    Args:
        fits: The fits, a list of them, or a mapping from labels to them. They must be all
            Bayesian or all maximum likelihood.
        criterion: What to rank by: `loo` or `aic` unless another is named. `evidence`, the log marginal
            likelihood, is computed only if it is named.

    Returns:
        A table with a row for each fit, of its rank, every criterion, and its `difference_from_best`. For `loo`,
        `waic` and `lpml`, `difference_se` is that difference's standard error over the pairs. For `evidence`,
        the difference is the log Bayes factor for the best fit, and `difference_mcse` its Monte Carlo error.
    """
    labelled = _labelled(fits[0] if len(fits) == 1 and not isinstance(fits[0], Fit) else fits)
    first = next(iter(labelled.values()))
    for label, fit in labelled.items():
        if type(fit) is not type(first):
            raise InputError("Bayesian and maximum likelihood fits have different criteria; compare each kind apart.")
        if not are_same(fit._problem, first._problem):
            raise InputError(f"The fit {label!r} is of other data, so its criteria are not comparable.")
    table = pd.DataFrame([fit.criteria() for fit in labelled.values()], pd.Index(labelled, name="model"))
    criterion = criterion or ("aic" if "aic" in table else "loo")
    if criterion == "evidence":
        if "aic" in table:
            raise InputError("The evidence needs priors and posteriors: compare results of jc.fit, or rank by bic.")
        table[["evidence", "evidence_mcse"]] = [_evidence_of(label, fit) for label, fit in labelled.items()]
    check_choice("criterion", criterion, [*table.columns, *["evidence"] * ("loo" in table)])

    if criterion in criteria.POINTWISE:
        for fit in labelled.values():
            fit._check_pointwise(f"Ranking by {criterion}")
    loss = criteria.as_loss(criterion, table[criterion])
    if "aic" in table:
        table.insert(0, "loglik", [fit.loglik for fit in labelled.values()])
    table.insert(0, "parameters", [fit._dimension for fit in labelled.values()])
    table["difference_from_best"] = loss - loss.min()
    if criterion in ("loo", "waic", "lpml"):
        column, factor = ("log_cpo", 1) if criterion == "lpml" else (criterion, 2)
        best = labelled[loss.idxmin()]._terms[column]
        gaps = [fit._terms[column] - best for fit in labelled.values()]
        table["difference_se"] = [factor * _error_of_sum(gap.to_numpy(), first._problem.weights) for gap in gaps]
    if criterion == "evidence":
        errors = np.hypot(table["evidence_mcse"], table["evidence_mcse"].iloc[loss.argmin()])
        table["difference_mcse"] = np.where(np.arange(len(table)) == loss.argmin(), 0.0, errors)
    table["status"] = [fit.status for fit in labelled.values()]
    table = table.sort_values("difference_from_best", kind="stable")
    table.insert(0, "rank", range(1, len(table) + 1))
    return table


def _labelled(fits: Any) -> dict[Any, Any]:
    given = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(given, list | tuple) or not given or not all(isinstance(f, Fit) for f in given):
        raise InputError("compare takes results of jc.fit or jc.mle: several, a list, or a dict of them.")
    if isinstance(fits, Mapping):
        return dict(fits)
    labels = [fit.record["model"]["label"] for fit in given]
    unique = [x if labels.count(x) == 1 else f"{x} ({k + 1})" for k, x in enumerate(labels)]
    return dict(zip(unique, given, strict=True))


def _evidence_of(label: object, fit: Any) -> tuple[float, float]:
    """A fit's log evidence and its error. Its refusal and its warnings say which fit they are of."""
    try:
        estimate, mcse, doubts = evidence.with_doubts(fit)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    for message in doubts:
        warnings.warn(f"{label}: {message}", ConvergenceWarning, stacklevel=4)
    return estimate, mcse


def _error_of_sum(terms: np.ndarray, weights: np.ndarray | None) -> float:
    weights = np.ones(terms.size) if weights is None else weights
    squares = weights @ (terms - np.average(terms, weights=weights)) ** 2
    return float(np.sqrt(squares * weights.sum() / (weights.sum() - 1))) if weights.sum() > 1 else np.nan


def are_same(a: Problem, b: Problem) -> bool:
    """Whether two fits are of the same records."""
    first, second = jax.tree.leaves(a.records), jax.tree.leaves(b.records)
    return len(first) == len(second) and all(
        np.array_equal(x, y, equal_nan=not isinstance(x, str)) for x, y in zip(first, second, strict=True)
    )
