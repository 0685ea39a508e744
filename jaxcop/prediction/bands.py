"""Confidence bands for the predictions of a maximum likelihood fit."""

import numpy as np

from jaxcop.core.parameters import Range
from jaxcop.optimise.intervals import wald_ends
from jaxcop.prediction.questions import RANGES

_SURVIVALS = ("survival", "joint_survival")
_RISING = ("cumulative_hazard", "restricted_mean", "quantile")


def wald(quantity: str, at: np.ndarray, value: np.ndarray, se: np.ndarray, level: float) -> np.ndarray:
    """The lower and upper ends, stacked. `at` has a row of times, or a probability, for each column of `value`.

    They are Wald intervals on the log or logit scale, and for a survival on that of `log(-log S)`
    (Kalbfleisch and Prentice, 1980), where a Weibull's is a straight line.
    """
    with np.errstate(all="ignore"):
        if quantity in _SURVIVALS:
            hazards = wald_ends(Range(0), -np.log(value), np.where(value > 0, se / value, 0.0), level, on_link=True)
            return np.exp(-_never_falling(hazards, at))[::-1]
        if quantity == "cumulative_incidence":
            return 1 - wald("survival", at, 1 - value, se, level)[::-1]
        ends = wald_ends(RANGES[quantity], value, se, level, on_link=True)
    return _never_falling(ends, at) if quantity in _RISING else ends


def _never_falling(ends: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The band of a curve that cannot fall. A lower end holds for later times too, and an upper end for earlier ones.

    It changes a band only where the data are so few that its error grows faster than the curve.
    """
    lower, upper = ends
    columns = [
        (np.fmax.reduce(lower[:, (at <= x).all(1)], axis=1), np.fmin.reduce(upper[:, (at >= x).all(1)], axis=1))
        for x in at
    ]
    return np.where(np.isnan(ends), np.nan, np.moveaxis(np.array(columns), 0, -1))
