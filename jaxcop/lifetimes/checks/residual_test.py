"""Observed against expected events along the Cox-Snell residuals, after Akritas (1988).

Under a true model a residual's hazard is 1, so a stretch of that scale expects as many events as the time spent in it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.core import weighted

_MOST_STRETCHES, _LEAST_EVENTS = 5, 15


class ResidualTest(NamedTuple):
    """Each stretch's observed over its expected events. The test takes the model as given, so it is conservative."""

    ratios: np.ndarray
    p_value: float


def residual_test(residuals: pd.DataFrame) -> ResidualTest | None:
    """For one member's rows of `fit.residuals()`, in stretches with equally many events. None if events are too few."""
    lower, upper, entry, weights = (
        residuals[name].to_numpy(float) if name in residuals else np.full(len(residuals), default)
        for name, default in (("residual", 0.0), ("upper", np.inf), ("entry", 0.0), ("weight", 1.0))
    )
    is_exact, is_interval = residuals["event"].to_numpy() == 1, np.isfinite(upper) & (upper > lower)
    has_event, upper = is_exact | is_interval, np.where(is_interval, upper, lower)
    units, _ = pd.factorize(residuals["cluster" if "cluster" in residuals else "pair"])
    unit_weights = np.bincount(units, weights) / np.bincount(units)
    count = int(min(_MOST_STRETCHES, unit_weights[np.unique(units[has_event])].sum() // _LEAST_EVENTS))
    if count < 2 or not np.isfinite(lower).all():
        return None
    cuts = weighted.quantile(((lower + upper) / 2)[has_event], weights[has_event], np.arange(1, count) / count)
    edges = np.r_[0.0, np.unique(cuts), np.inf][:, None]

    def within(begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.diff(np.clip(edges, begin, end), axis=0)

    # An event in an interval is spread over it as the model says.
    chance = np.where(is_interval, -np.expm1(lower - upper), 1.0)
    spread = -np.diff(np.exp(lower - np.clip(edges, lower, upper)), axis=0) / chance
    observed = spread + is_exact * ((edges[:-1] < lower) & (lower <= edges[1:]))
    expected = within(entry, lower) + spread - within(lower, upper) * (1 / chance - 1)
    terms = np.array([np.bincount(units, row) for row in observed - expected])
    score, variance = terms @ unit_weights, (terms * unit_weights) @ terms.T
    statistic = score @ np.linalg.pinv(variance, hermitian=True) @ score
    ratios = observed @ weights / np.maximum(expected @ weights, 1e-300)
    return ResidualTest(ratios, float(special.chdtrc(score.size, statistic)))
