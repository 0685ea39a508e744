"""Performance measures with their Monte Carlo errors.

Each measure carries its influence on every replicate. The spread of that gives its standard error,
and the spread of the difference between two methods' gives the error of a paired comparison.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Measure(NamedTuple):
    value: float
    influence: np.ndarray

    @property
    def mcse(self) -> float:
        count = self.influence.size
        return float(self.influence.std(ddof=1) / np.sqrt(count)) if count > 1 else np.nan

    def root(self) -> "Measure":
        root = np.sqrt(self.value)
        return Measure(root, self.influence / (2 * root) if root else 0 * self.influence)

    def minus(self, other: "Measure") -> "Measure":
        return Measure(self.value - other.value, self.influence - other.influence)


def mean(values: np.ndarray) -> Measure:
    return Measure(float(values.mean()) if values.size else np.nan, values)


def of_parameter(columns: Mapping[str, np.ndarray], true: float) -> dict[str, Measure]:
    """The measures of one quantity, from its rows of the table of replicates."""
    estimate, lower, upper = columns["estimate"], columns["lower"], columns["upper"]
    error, count = estimate - true, estimate.size
    # A quantity that is constant must cover its true value despite float32's rounding.
    slack = 1e-7 * abs(true)
    covers = np.where(np.isnan(lower + true), np.nan, (lower - slack <= true) & (true <= upper + slack))
    spread = (estimate - mean(estimate).value) ** 2 * (count / (count - 1) if count > 1 else np.nan)
    return {
        "mean": mean(estimate),
        "bias": mean(error),
        "empirical_sd": mean(spread).root(),
        "mean_sd": mean(columns["sd"]),
        "mse": mean(error**2),
        "rmse": mean(error**2).root(),
        "mbias": mean(np.abs(error)),
        "coverage": mean(covers),
        "width": mean(upper - lower),
        **{name: mean(columns[name]) for name in ("acceptance", "ess", "iat")},
    }


def overall(errors: np.ndarray) -> dict[str, Measure]:
    """From errors of shape (replicates, free parameters), the papers' two totals."""
    return {"rmse": mean((errors**2).sum(1)).root(), "mbias": mean(np.abs(errors).sum(1))}


def as_columns(measures: Mapping[str, Measure]) -> dict[str, float]:
    return {name + tail: x for name, m in measures.items() for tail, x in (("", m.value), ("_mcse", m.mcse))}
