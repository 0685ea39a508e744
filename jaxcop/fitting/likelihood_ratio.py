"""The likelihood-ratio test of two nested models (Wilks, 1938)."""

import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.errors import InputError
from jaxcop.fitting.comparison import are_same

if TYPE_CHECKING:
    from jaxcop.fitting.likelihood_fit import MLEFit

# The searches find each maximum to far better than this.
_TOLERANCE = 1e-4
_DIRECTIONS = 2**16


class Nesting(NamedTuple):
    """How the smaller model lies in the larger's coordinates.

    Attributes:
        directions: Those in which the smaller model can move, a column each.
        held: For each coordinate, 1 if the smaller model holds it at its lower end, -1 at its upper, or else 0.
        touched: The same for the other coordinates, where one of the two estimates happens to lie at an end.
    """

    directions: np.ndarray
    held: np.ndarray
    touched: np.ndarray


def likelihood_ratio(smaller: "MLEFit", larger: "MLEFit") -> pd.Series:
    """Test a model against a larger one that holds it, from their two `mle` fits.

    `statistic` is twice the gain in log-likelihood, and `df` the number of further parameters.
    The `p_value` is chi-squared's. Where the smaller model lies at the end of a parameter's range,
    as independence does for Clayton, it is that of a mixture of chi-squares (Self and Liang, 1987).
    Where the estimate of a parameter that both models have lies at an end too, the data cannot say whether
    its true value does. The `p_value` is then the larger of the two that those cases give.

    Example:
        `likelihood_ratio(mle(model.replace(fixed={"rate[trt]": 0}), data), mle(model, data))`
    """
    from scipy.special import chdtrc

    for name, fit in (("smaller", smaller), ("larger", larger)):
        if not hasattr(fit, "loglik"):
            raise InputError(f"likelihood_ratio takes two results of jc.mle, but {name} is a {type(fit).__name__}.")
        if fit.record["two_step"] or fit.status not in ("ok", "boundary"):
            why = "is a two-step fit" if fit.record["two_step"] else f"has the status {fit.status}"
            raise InputError(f"The {name} fit {why}, so its log-likelihood is not a maximum.")
    if not are_same(smaller._problem, larger._problem):
        raise InputError("The two fits are of different data.")
    if smaller.record.get("partial") != larger.record.get("partial"):
        raise InputError("One fit has a Cox margin, whose partial likelihood cannot be set beside a full one.")
    if (df := larger._dimension - smaller._dimension) < 1:
        raise InputError(
            f"The models are not nested, or are in the wrong order: the smaller has {smaller._dimension} "
            f"parameters and the larger {larger._dimension}. jc.compare ranks any models."
        )
    nested = smaller._problem.nesting(smaller._search, larger._problem, larger._search)
    statistic = 2 * (larger.loglik - smaller.loglik)
    if statistic < -_TOLERANCE:
        raise InputError(
            f"The larger model's log-likelihood is the lower, by {-statistic / 2:.3g}. So the models are not nested, "
            "or its search missed the maximum: give it a start= near the smaller fit."
        )
    if statistic <= 1e-8:
        p_value = 1.0
    else:
        p_value = chdtrc(df, statistic) if nested is None else tail(statistic, df, nested, larger._search[1])
    return pd.Series({"statistic": max(statistic, 0.0), "df": df, "p_value": float(p_value)})


def tail(statistic: float, df: int, nested: Nesting, covariance: np.ndarray) -> float:
    """The chance of a larger statistic under the smaller model, given the covariance of the larger's estimate."""
    from scipy.special import chdtrc

    ends = np.flatnonzero(nested.held)
    if ends.size > 2:
        p_value = _between_cones(statistic, nested._replace(touched=0 * nested.touched), covariance)
    else:
        shares = _shares(nested.held[ends], covariance[np.ix_(ends, ends)])
        p_value = sum(share * chdtrc(df - k, statistic) for k, share in enumerate(shares) if k < df)
    return max(p_value, _between_cones(statistic, nested, covariance)) if nested.touched.any() else p_value


def _shares(signs: np.ndarray, covariance: np.ndarray) -> list[float]:
    """Those of the chi-squares with df, df - 1, ... degrees of freedom, for up to two parameters at their ends."""
    if signs.size < 2:
        return [0.5, 0.5] if signs.size else [1.0]
    correlation = signs.prod() * covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1])
    both_inside = 0.25 + math.asin(np.clip(correlation, -1, 1)) / (2 * math.pi)
    return [both_inside, 0.5, 0.5 - both_inside]


def _between_cones(statistic: float, nested: Nesting, covariance: np.ndarray) -> float:
    """The statistic is a normal estimate's squared distance from the smaller model, less that from the larger.

    Near the truth each model is a cone (Chernoff, 1954), so the statistic is the estimate's squared length,
    a chi-square, times a function of its direction. The mean over directions is taken on Sobol's points.
    """
    from scipy.special import chdtrc, ndtri
    from scipy.stats import qmc

    root, signs = np.linalg.cholesky(covariance), nested.held + nested.touched
    inside = np.linalg.qr(np.linalg.solve(root, nested.directions), mode="complete")[0]
    # A model is given by the functions of the whitened estimate that it holds at zero, and that it keeps positive.
    zero, positive = inside[:, nested.directions.shape[1] :].T, signs[:, None] * root
    _, sizes, axes = np.linalg.svd(np.vstack([zero, positive / np.linalg.norm(root, axis=1)[:, None]]))
    span = axes[: (sizes > 1e-4).sum()].T
    directions = ndtri(qmc.Sobol(span.shape[1], seed=0).random(_DIRECTIONS))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    gain = _squared_distance(directions, zero @ span, positive[nested.touched != 0] @ span)
    gain -= _squared_distance(directions, zero[:0] @ span, positive[signs != 0] @ span)
    return float(chdtrc(span.shape[1], statistic / np.maximum(gain, 1e-300)).mean())


def _squared_distance(points: np.ndarray, zero: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """From each point to the cone of `x` with `zero @ x = 0` and `positive @ x >= 0`, by trying each of its faces."""
    least, positive = np.full(len(points), np.inf), positive / np.linalg.norm(positive, axis=1)[:, None]
    for is_active in itertools.product([False, True], repeat=len(positive)):
        normals = np.vstack([zero, positive[np.array(is_active, bool)]])
        offsets = points @ np.linalg.pinv(normals, 1e-6) @ normals
        is_inside = ((points - offsets) @ positive.T > -1e-6).all(1)
        least = np.where(is_inside, np.minimum(least, (offsets**2).sum(1)), least)
    return least
