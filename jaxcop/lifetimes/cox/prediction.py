"""Predictions from Cox margins. Their curves are step functions, so integrals are sums and quantiles are steps."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.errors import DataWarning, InputError
from jaxcop.fitting.uncertainty import DeltaMethod, Scale
from jaxcop.lifetimes.cox.baseline import Baseline
from jaxcop.lifetimes.likelihood.records import STRATA
from jaxcop.lifetimes.prediction.curves import Curve
from jaxcop.lifetimes.prediction.distribution import LOG_NEVER, Lifetime, Pair, changes_in
from jaxcop.lifetimes.prediction.grid import Grid, mean
from jaxcop.lifetimes.prediction.predictor import Predictor
from jaxcop.optimise.intervals import critical_value

# The edges that are taken at once, and those that stand for a whole curve.
_MOST_EDGES, _EDGES_OF_A_CURVE = 128, 32
# A sum's derivatives are taken over this many steps. Its estimate has them all.
_ROUGH_STEPS = 128


@dataclass(frozen=True)
class CoxPredictor(Predictor):
    """Its intervals count the error of the baseline, beside that of the parameters."""

    uncertainty: DeltaMethod
    baseline: Baseline

    def curve(self, grid: Grid, lifetime: Lifetime, typical_time: float) -> "StepCurve":
        return StepCurve(**vars(super().curve(grid, lifetime, typical_time)))

    def summary(
        self,
        lifetime: Lifetime,
        grids: Sequence[Grid],
        scale: Scale,
        level: float,
        combine: Callable[..., np.ndarray] = np.asarray,
    ) -> np.ndarray:
        question, baseline = self.question, self.baseline
        is_quantile, each = question.name == "quantile", max(_MOST_EDGES // self.structure.baseline_count, 1)
        more = min(_EDGES_OF_A_CURVE, max(each, 4)) * (is_quantile or self.quantity(lifetime).is_integral)
        conditions = [*question.alive_at, *[question.given_time] * (lifetime.given_event is not None)]
        self._warn(lifetime, grids, max(np.append(() if is_quantile else self.at, conditions), default=0.0))
        strips = []
        for run in np.array_split(np.arange(len(self.at)), math.ceil(len(self.at) / each)):
            at = self.at.iloc[run]
            edges = baseline.edges(
                np.append(() if is_quantile else at, conditions), more or 4 * (question.rest is not None)
            )
            errors, form = baseline.with_errors(self.uncertainty, edges), baseline.form(self.structure.form, edges)
            points = self.structure.whole_points(errors.points)
            moved = [replace(grid, form=form, points=_with_more_columns(points, form.size)) for grid in grids]
            if is_quantile and len(grids) == 1:
                curves = [self.curve(part, lifetime, 1.0) for part in moved[0].parts(2**16)]
                strips.append(np.concatenate([x.quantile_band(at["p"].to_numpy(), level) for x in curves], axis=1))
            else:
                own = replace(self, uncertainty=errors, at=at)
                strips.append(
                    Predictor.summary(own, lifetime, moved, scale._replace(never_falls=False), level, combine)
                )
        return np.concatenate(strips, axis=2)

    def _warn(self, lifetime: Lifetime, grids: Sequence[Grid], last: float) -> None:
        members = [j for j in self.question.parts(self.data, lifetime) if j is not None]
        designs = [
            x for grid in grids for x in (grid.designs, *(change.designs for change in changes_in(grid.designs)))
        ]
        ends = self.baseline.ends[
            np.unique([int(k) for x in designs for j in members for k in np.unique(x[STRATA][j])]).astype(int)
        ]
        if ends.size and last > ends.min() * (1 + 1e-9):
            where = f" in {(ends < last).sum()} of the {ends.size} strata asked about, the first" * (ends.size > 1)
            warnings.warn(
                f"The follow-up ends before {last:g}{where} at {ends.min():g}. A Cox margin knows nothing beyond that, "
                "so its curve stays level there, and is too high.",
                DataWarning,
                stacklevel=2,
            )
        if self.question.name == "cumulative_incidence" and self.data.terminal in (1, 2) and len(members) == 2:
            warnings.warn(
                "This incidence takes the terminal event to be as likely before the other event as after it. For one "
                "that does not, fit each subject's first event as competing risks.",
                DataWarning,
                stacklevel=2,
            )


class StepCurve(Curve):
    """The first of the grid's points is the estimate, and the others are those of the delta method."""

    def cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        """It is exactly 0 before the first event."""
        hazards = super().cumulative_hazard(times)
        return np.where(hazards < 1e-290, 0.0, hazards)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        raise _refusal("hazard, since its baseline rises in steps")

    def cure_fraction(self) -> np.ndarray:
        raise _refusal("cure fraction, since its baseline ends with the follow-up")

    def restricted_mean(self, times: np.ndarray) -> np.ndarray:
        if np.isinf(times).any():
            raise _refusal("mean, since its baseline ends with the follow-up")
        return self._sums(lambda curve, edges: np.exp(-curve.cumulative_hazard(edges[:-1])) * np.diff(edges), times)

    def incidence(self, times: np.ndarray) -> np.ndarray:
        start = max(self.alive_at, default=0.0)

        def rises(curve: Curve, edges: np.ndarray) -> np.ndarray:
            ends = np.clip(np.log(np.maximum([edges[:-1], edges[1:]], start)), -LOG_NEVER, LOG_NEVER).T
            free = np.exp(-replace(curve, lifetime=Lifetime("first"), alive_at=()).cumulative_hazard(np.array([start])))
            return curve.grid.evaluator(_first_event, (self.lifetime,), mean, len(ends))(ends[None, None])[0] / free

        return np.clip(self._sums(rises, times), 0.0, 1.0)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """A step has no derivative, so the error is taken from the width of the band (Woodruff, 1952)."""
        estimate, lower, upper = self.quantile_band(p, 0.95)
        se = np.where(np.isinf(upper), estimate - lower, (upper - lower) / 2) / critical_value(0.95)
        logs = self._log_hazards(estimate)
        return estimate - np.nan_to_num((logs - logs[0]) / DeltaMethod.errors(logs) * se)

    @np.errstate(all="ignore")
    def quantile_band(self, p: np.ndarray, level: float) -> np.ndarray:
        """When the curve, and each side of its band, reaches the share `p` (Brookmeyer and Crowley, 1982)."""
        jumps, wanted = np.append(self.grid.form.jump_times, np.inf), np.tile(np.log(-np.log1p(-p)), 3)
        sides = critical_value(level) * np.repeat([0, 1, -1], len(p))
        low = np.full((self.grid.shape[1], len(wanted)), -1)
        high = low + len(jumps)
        while (high - low > 1).any():
            middle = (low + high + 1) // 2
            logs = self._log_hazards(jumps[middle])
            is_reached = (logs[0] + sides * np.nan_to_num(DeltaMethod.errors(logs)) >= wanted) | (middle == high)
            low, high = np.where(is_reached, low, middle), np.where(is_reached, middle, high)
        estimate, lower, upper = np.split(jumps[high], 3, axis=1)
        return np.stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def _log_hazards(self, times: np.ndarray) -> np.ndarray:
        """At times of shape (rows, columns)."""
        return np.log(0.0 - self._evaluator(times.shape[1])(np.minimum(np.log(times), LOG_NEVER)[None])[0])

    def _sums(self, terms: Callable[[Curve, np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
        """Up to each time, of terms that lie between successive edges."""

        def total(curve: Curve, jumps: np.ndarray) -> np.ndarray:
            edges = np.union1d(np.append(jumps, [0.0, 1e-100, *self.alive_at]), times)
            return np.pad(terms(curve, edges).cumsum(-1), ((0, 0), (0, 0), (1, 0)))[..., np.searchsorted(edges, times)]

        jumps = self.grid.form.jump_times[self.grid.form.jump_times < times.max()]
        rough = total(self, jumps[:: math.ceil((len(jumps) + 1) / _ROUGH_STEPS)])
        return rough - rough[:1] + total(replace(self, grid=replace(self.grid, points=self.grid.points[:1])), jumps)


def _first_event(lifetime: Lifetime, pair: Pair, log_ends: Array) -> Array:
    """The chance that the member fails first, and between two times. The members are independent."""
    rises = [pair.log_margin(j, log_ends[:, 0]) - pair.log_margin(j, log_ends[:, 1]) for j in (0, 1)]
    free, either = jnp.exp(sum(pair.log_margin(j, log_ends[:, 0]) for j in (0, 1))), rises[0] + rises[1]
    return jnp.where(either > 0, free * -jnp.expm1(-either) * rises[int(lifetime.member) - 1] / either, 0.0)[None]


def _with_more_columns(points: np.ndarray, size: int) -> np.ndarray:
    """With the errors padded to a number that like questions share, and with it their programs."""
    count = points.shape[1] - size
    return np.pad(points, ((0, 0), (0, max(16, 1 << count.bit_length()) - count)))


def _refusal(what: str) -> InputError:
    return InputError(
        f"A Cox margin has no {what}. Ask for survival, cumulative_hazard or a restricted_mean, "
        "or fit the margin 'piecewise(pieces=20)' or 'spline'."
    )
