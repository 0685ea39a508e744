"""How a fit's uncertainty reaches a prediction: by a posterior's draws, or by the delta method.

Either names the parameter vectors at which the prediction is needed, and then turns its values there, of
shape (points, rows, columns), into an estimate and an interval.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxcop.core.parameters import Range
from jaxcop.optimise.intervals import wald_ends

# Derivatives are central differences over this share of a standard error.
_STEP = 1e-4
_SCENARIOS = 200


class Scale(NamedTuple):
    """What is known of a computed quantity.

    Attributes:
        allowed: Its range. A Wald interval is made on the log or logit scale of that.
        never_falls: Whether it cannot fall as the time, or the probability, grows.
        reported_as: For a cumulative hazard `H`: `"survival"` for `exp(-H)`, or `"failure"` for one less that.
            A Weibull's band is then made on a straight line (Kalbfleisch and Prentice, 1980).
    """

    allowed: Range
    never_falls: bool = False
    reported_as: str | None = None

    def reported(self, values: np.ndarray) -> np.ndarray:
        if self.reported_as is None:
            return values
        return np.exp(-values) if self.reported_as == "survival" else -np.expm1(-values)


class Uncertainty(Protocol):
    @property
    def points(self) -> np.ndarray:
        """The parameter vectors, of shape (points, free parameters)."""

    def summarise(self, values: np.ndarray, scale: Scale, level: float) -> np.ndarray:
        """The estimates and the two ends of their intervals, of shape (3, rows, columns), on the reported scale."""

    def as_band(self, summary: np.ndarray, scale: Scale, at: np.ndarray) -> np.ndarray:
        """The summaries of whole curves, made consistent. `at` has a row of times, or a probability, a column."""

    def centre(self, values: np.ndarray) -> np.ndarray:
        """The estimates alone, from values with a row for each point."""

    def against_zero(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """A named column that sets each quantity against 0, from values with a row for each point."""

    def scenarios(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weighted values that stand for the joint law of two quantities, given with shape (points, 2, ...)."""


@dataclass(frozen=True)
class Draws:
    """A posterior's prediction is its mean, with equal-tailed ends."""

    points: np.ndarray

    def summarise(self, values: np.ndarray, scale: Scale, level: float) -> np.ndarray:
        values = np.ascontiguousarray(np.moveaxis(scale.reported(values), 0, -1))
        shares = [0.5, (1 - level) / 2, (1 + level) / 2]
        median, lower, upper = np.quantile(values, shares, axis=-1, method="inverted_cdf")
        # A mean outside the interval rests on a few draws, and one that is infinite says nothing.
        mean = values.mean(-1)
        return np.stack([np.where(np.isfinite(mean) & (lower <= mean) & (mean <= upper), mean, median), lower, upper])

    def as_band(self, summary: np.ndarray, scale: Scale, at: np.ndarray) -> np.ndarray:
        return summary

    def centre(self, values: np.ndarray) -> np.ndarray:
        return values.mean(0)

    def against_zero(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {"p_above_zero": (values > 0).mean(0)}

    def scenarios(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        some = values[:: math.ceil(len(values) / _SCENARIOS)]
        return some, np.full(len(some), 1 / len(some))


@dataclass(frozen=True)
class DeltaMethod:
    """A maximum's prediction, with the variance `gradient' covariance gradient`.

    `points` are the estimate, and then a short step each way along each axis of its covariance.
    `influence` has each observation's on the estimate, a row each, if the fit has kept that.
    """

    points: np.ndarray
    influence: np.ndarray | None = None

    @classmethod
    def around(cls, point: np.ndarray, covariance: np.ndarray, ranges: Sequence[Range]) -> "DeltaMethod":
        sds = np.sqrt(np.diag(covariance))
        if not np.isfinite(covariance).all() or np.isnan(sds).any():
            return cls(np.stack([point, point + np.nan, point + np.nan]))
        # Correlations, since the parameters' units may differ by many powers of ten.
        variances, axes = np.linalg.eigh(np.nan_to_num(covariance / sds / sds[:, None]))
        steps = _STEP * (sds[:, None] * axes * np.sqrt(np.maximum(variances, 0.0))).T
        # On a boundary the steps are taken just inside it.
        lower, upper = np.array([(x.lower, x.upper) for x in ranges]).T
        centre = np.clip(point, lower + 1.001 * _STEP * sds, upper - 1.001 * _STEP * sds)
        return cls(np.concatenate([point[None], centre + steps, centre - steps]))

    def summarise(self, values: np.ndarray, scale: Scale, level: float) -> np.ndarray:
        estimate, se = values[0], self.errors(values)
        ends = wald_ends(scale.allowed, estimate, se, level, on_link=True)
        # Rounding on the link scale must not put an end on the wrong side.
        ends = np.stack([np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)])
        if scale.reported_as is None:
            # Where a quantile or a mean is infinite, the delta method says nothing.
            ends = np.where(np.isinf(values).any(0), np.reshape([scale.allowed.lower, np.inf], (2, 1, 1)), ends)
        else:
            ends = np.where(np.isinf(values).any(0), estimate, ends)
        return scale.reported(np.stack([estimate, *(ends[::-1] if scale.reported_as == "survival" else ends)]))

    def as_band(self, summary: np.ndarray, scale: Scale, at: np.ndarray) -> np.ndarray:
        """For a curve that cannot fall, a lower end holds for later times too, and an upper end for earlier ones.

        That changes a band only where the data are so few that its error grows faster than the curve.
        """
        if not scale.never_falls:
            return summary
        estimate, lower, upper = summary
        earlier = -at if scale.reported_as == "survival" else at
        ends = _greatest_so_far(lower, earlier), -_greatest_so_far(-upper, -earlier)
        band = np.stack([estimate, np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)])
        return np.where(np.isinf(estimate), summary, band)

    def centre(self, values: np.ndarray) -> np.ndarray:
        return values[0]

    def against_zero(self, values: np.ndarray) -> dict[str, np.ndarray]:
        from scipy.special import ndtr

        return {"p_value": 2 * ndtr(-np.abs(values[0]) / self.errors(values))}

    @classmethod
    def errors(cls, values: np.ndarray) -> np.ndarray:
        """The standard errors, from values with a row for each point."""
        return np.hypot.reduce(cls._gradients(values), axis=0, initial=0.0)

    @property
    def covariance(self) -> np.ndarray:
        return self._gradients(self.points).T @ self._gradients(self.points)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivatives of some values by the parameters, a row for each parameter."""
        sds = np.where(self.errors(self.points) > 0, self.errors(self.points), 1.0)
        steps, changes = np.nan_to_num(self._gradients(self.points) / sds), np.nan_to_num(self._gradients(values))
        return np.linalg.lstsq(steps, changes)[0] / sds[:, None]

    def scenarios(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gauss-Hermite nodes of their normal approximation."""
        first, second = np.moveaxis(self._gradients(values), 1, 0)
        sd = np.sqrt((first**2).sum(0))
        along = np.nan_to_num((first * second).sum(0) / sd)
        across = np.sqrt(np.maximum((second**2).sum(0) - along**2, 0.0))
        nodes, weights = np.polynomial.hermite_e.hermegauss(7)
        shifts = [np.stack([a * sd, a * along + b * across]) for a in nodes for b in nodes]
        return values[0] + np.array(shifts), np.outer(weights, weights).ravel() / weights.sum() ** 2

    @staticmethod
    def _gradients(values: np.ndarray) -> np.ndarray:
        forward, backward = np.split(values[1:], 2)
        return (forward - backward) / (2 * _STEP)


def _greatest_so_far(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """For each column, the greatest of the columns whose `at`, of one or two entries, is nowhere later. NaN stays."""
    order = np.lexsort(at.T[::-1])
    found, second = values[:, order].T, at[order, -1]
    if (np.diff(second) >= 0).all():
        found = np.fmax.accumulate(found)
    else:
        # In order of the first entry, each half of a run passes its values on to the next half, by the second entry.
        for level in range(len(order).bit_length()):
            runs, is_later = np.divmod(np.arange(len(order)) >> level, 2)
            within = np.lexsort((is_later, second, runs))
            passed = np.where(is_later[within, None] | np.isnan(found[within]), -np.inf, found[within])
            greatest = pd.DataFrame(passed).groupby(runs[within]).cummax().to_numpy()
            found[within] = np.where(is_later[within, None], np.fmax(found[within], greatest), found[within])
    return np.where(np.isnan(values), np.nan, found[order.argsort()].T)
