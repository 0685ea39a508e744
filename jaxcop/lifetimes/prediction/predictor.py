"""The table that answers a question. It is computed a few rows and columns at a time, so that memory is bounded."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from jaxcop.data import Data
from jaxcop.errors import ConvergenceWarning
from jaxcop.fitting.uncertainty import Scale, Uncertainty
from jaxcop.lifetimes import concordance
from jaxcop.lifetimes.prediction import averages, covariates
from jaxcop.lifetimes.prediction.covariates import Rows
from jaxcop.lifetimes.prediction.curves import Curve
from jaxcop.lifetimes.prediction.distribution import Lifetime
from jaxcop.lifetimes.prediction.grid import Grid
from jaxcop.lifetimes.prediction.questions import Quantity, Question, grid_of, typical_time
from jaxcop.lifetimes.structure import Structure

# The curves, and the values of them, that are held at once.
_CURVES_AT_ONCE, _VALUES_AT_ONCE = 2**20, 2**21
_INTEGRALS_AT_ONCE = 2**12


@dataclass(frozen=True)
class Predictor:
    """A question put to a fit, at the times or the probabilities in `at`."""

    structure: Structure
    data: Data
    uncertainty: Uncertainty
    question: Question
    at: pd.DataFrame

    @classmethod
    def of(
        cls, structure: Structure, data: Data, uncertainty: Uncertainty, question: Question, at: pd.DataFrame
    ) -> Self:
        is_of_two = structure.form.joint.is_exchangeable and not question.lifetimes[0].is_marginal
        return cls(structure.as_pairs() if is_of_two else structure, data, uncertainty, question, at)

    def table(self, given: object, average: bool, level: float, most_rows: int | None = None) -> pd.DataFrame:
        """The table of `Fit.predict`. An average takes only `most_rows` of its rows, evenly spread, if given."""
        tables = []
        for lifetime in self.question.lifetimes:
            rows = self.rows(lifetime, given, average)
            summary = self.summary(lifetime, [self.grid(rows, most_rows)], self.quantity(lifetime).scale, level)
            if self.question.name == "kendall_tau":
                summary[1:] = np.clip(summary[1:], *concordance.reach(self.structure))
            if self.question.name == "restricted_mean":
                summary[2] = np.minimum(summary[2], np.maximum(self.at["time"].to_numpy(), summary[0]))
            tables.append(self.labelled(lifetime, rows.shown, summary))
        table = pd.concat(tables, ignore_index=True)
        if self.question.name == "hazard" and table["estimate"].isna().any():
            message = "Some times lie so far out, or so near 0, that the survival rounds off there"
            warnings.warn(f"{message}, so the hazard is blank.", ConvergenceWarning, stacklevel=4)
        return table

    def quantity(self, lifetime: Lifetime) -> Quantity:
        return self.question.quantity(self.data, lifetime)

    def rows(self, lifetime: Lifetime, given: object, average: bool) -> Rows:
        return covariates.rows_for(self.structure, self.data, self.question.parts(self.data, lifetime), given, average)

    def grid(self, rows: Rows, most_rows: int | None = None) -> Grid:
        points = self.structure.whole_points(self.uncertainty.points)
        return grid_of(self.structure, points, rows, self.question.rest, most_rows)

    def curve(self, grid: Grid, lifetime: Lifetime, typical_time: float) -> Curve:
        question = self.question
        return Curve(grid, lifetime, typical_time, question.given_time, question.rest, question.alive_at)

    def summary(
        self,
        lifetime: Lifetime,
        grids: Sequence[Grid],
        scale: Scale,
        level: float,
        combine: Callable[..., np.ndarray] = np.asarray,
    ) -> np.ndarray:
        """The estimates and intervals, of shape (3, rows, columns), of a function of the quantity on each grid."""
        quantity, at, time = self.quantity(lifetime), self.at.to_numpy(float), typical_time(self.data)
        most = _INTEGRALS_AT_ONCE if quantity.is_integral else _CURVES_AT_ONCE // len(at)

        def compute(run: np.ndarray, part: Grid) -> np.ndarray:
            return quantity.compute(self.curve(part, lifetime, time), run)

        def values(run: np.ndarray, part: Grid) -> np.ndarray:
            if quantity.is_integral:
                return averages.over_draws(partial(compute, run), part, run[:, 0])
            return compute(run, part)

        strips = []
        with np.errstate(all="ignore"):
            for parts in zip(*(grid.parts(most) for grid in grids), strict=True):
                count = min(math.ceil(math.prod(parts[0].shape) * len(at) / _VALUES_AT_ONCE), len(at))
                found = (combine(*(values(run, part) for part in parts)) for run in np.array_split(at, count))
                blocks = [self.uncertainty.summarise(x, scale, level) for x in found]
                strips.append(self.uncertainty.as_band(np.concatenate(blocks, axis=2), scale, at))
        return np.concatenate(strips, axis=1)

    def labelled(self, lifetime: Lifetime, shown: pd.DataFrame, summary: np.ndarray) -> pd.DataFrame:
        """A summary as a table, beside its member, the covariates that are `shown`, and its times."""
        shown = shown.rename(columns={name: f"{name}_covariate" for name in ("estimate", "lower", "upper")})
        table = shown.merge(self.at, how="cross", suffixes=("_covariate", ""))
        if self.data.is_paired and not self.quantity(lifetime).is_of_pair:
            table.insert(0, "member", lifetime.member, allow_duplicates=True)
        ends = pd.DataFrame(summary.reshape(3, -1).T, columns=["estimate", "lower", "upper"])
        return pd.concat([table, ends], axis=1)
