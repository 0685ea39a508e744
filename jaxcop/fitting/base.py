"""What Bayesian and maximum likelihood fits have in common."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxcop.checking import dependence, goodness
from jaxcop.data import Data
from jaxcop.display import Displayed
from jaxcop.engine.hosted import HostedLikelihood
from jaxcop.errors import check_level
from jaxcop.fitting import targets
from jaxcop.model import Model
from jaxcop.model.structure import Structure
from jaxcop.prediction import questions
from jaxcop.prediction.distribution import Asked
from jaxcop.saving import descriptions, folders


class Fit(Displayed):
    """A fitted model.

    Attributes:
        data: The data set.
        record: How it was made: `method`, what `ran` in the end, `seed`, `precision`, `versions`.
        status: `ok`, `not_mixed`, `boundary`, `no_maximum` or `failed`.
        warnings: What is doubtful about it, in plain words.
        parameter_names: The free parameters.
    """

    _kind: ClassVar[str]

    def __init__(
        self, model: Model | None, data: Data, record: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]
    ) -> None:
        self._model, self.data, self.record, self._tables = model, data, dict(record), dict(tables)
        self.status: str = record["status"]
        self.warnings = tuple(record["warnings"])
        self.parameter_names = tuple(record["parameters"])

    @property
    def model(self) -> Model:
        """The model, with anything that it took from the data, such as a spline's knots."""
        if self._model is None:
            raise descriptions.needs_families(self.record["model"])
        return self._model

    @property
    def ran(self) -> str:
        """The algorithm that gave the result, which may be the method's fallback."""
        return str(self.record["ran"])

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """A row for each free parameter and derived quantity."""

    @abstractmethod
    def criteria(self) -> dict[str, float]:
        """Criteria for comparing models of the same data."""

    @property
    @abstractmethod
    def estimates(self) -> dict[str, float]:
        """The free parameters' posterior means, or their maximum likelihood estimates."""

    def predict(
        self,
        quantity: str = "survival",
        times: Any = None,
        covariates: Any = None,
        *,
        member: int | str | None = None,
        p: Any = 0.5,
        failed_at: float | None = None,
        survived_to: float | None = None,
        average: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimates and intervals, in a table with a row for each member, covariate row and time.

        Args:
            quantity: At `times`: `survival`, `hazard`, `cumulative_hazard`, `restricted_mean`, or
                `joint_survival`, for which a time may be a pair. At probabilities `p`: `quantile`.
                At neither: `cure_fraction` and `kendall_tau`.
            covariates: A mapping or a DataFrame of values for the formulas' covariates. A value of
                shape (rows, 2) differs between members.
            member: 1, 2, or `"first"` or `"last"` for the time to the pair's first or last event.
                By default both members.
            failed_at, survived_to: Condition on the other member's having failed at, or having
                survived to, this time.
            average: Average over the rows of `covariates`, or without them over the data's.

        Example:
            `fit.predict("survival", [12, 24], member=1, failed_at=6)`
        """
        question = questions.Question.checked(self.data, quantity, member, failed_at, survived_to, average)
        return questions.predict(
            self._structure, self.data, question, times, p, covariates, self._summarise, check_level(level)
        )

    def residuals(self) -> pd.DataFrame:
        """Cox-Snell residuals: each record's cumulative hazard at `estimates`.

        If the margins fit, they are a sample of standard exponentials, censored as the data are.
        Under delayed entry the hazard is that given the partner's survival to its own entry.
        """
        return goodness.cox_snell(self._structure, self.data, self._point)

    def kaplan_meier_rmse(self) -> float:
        """The distance between the fitted and the Kaplan-Meier distribution functions.

        It is `sqrt(sum over members and records of (fitted - Kaplan-Meier)**2 / n)`, at the
        recorded times and at `estimates`. Under delayed entry the fitted curve is the one that
        the model expects of those at risk.
        """
        return goodness.kaplan_meier_rmse(self._structure, self.data, self._point)

    def check_dependence(self, draws: int = 200, seed: int = 0) -> dependence.DependenceCheck:
        """A posterior predictive check of the copula; see `DependenceCheck`."""
        return dependence.check_dependence(self._structure, self.data, self._plausible(draws), seed)

    def save(self, path: folders.PathLike) -> None:
        """Write a folder that `jc.load` opens, in this and every later release."""
        table, description = descriptions.data_to_table(self.data)
        content = {"record": self.record, "data": description}
        folders.save(path, self._kind, content, {"data": table, **self._tables_to_save()})

    @classmethod
    def _load(cls, manifest: Mapping[str, Any], tables: dict[str, pd.DataFrame], families: Sequence[Any]) -> Self:
        data, record = descriptions.data_from_table(tables.pop("data"), manifest["data"]), manifest["record"]
        return cls(descriptions.rebuild_model(record["model"], families), data, record, tables)

    @staticmethod
    def _base_record(model: Model, structure: Structure) -> dict[str, Any]:
        return {
            "model": descriptions.describe_model(model),
            "parameters": structure.names,
            "versions": folders.versions(),
        }

    @cached_property
    def _structure(self) -> Structure:
        return self.model.structure_for(self.data)

    def _likelihood(self) -> HostedLikelihood:
        return targets.likelihood(self._structure, self.data)

    @property
    @abstractmethod
    def _point(self) -> np.ndarray:
        """The estimates, as a point of the model's target."""

    def _tables_to_save(self) -> dict[str, pd.DataFrame]:
        return self._tables

    @abstractmethod
    def _plausible(self, count: int) -> np.ndarray:
        """Points for a predictive check, of shape (count, parameters)."""

    @abstractmethod
    def _summarise(self, asked: Asked, inputs: Any, level: float) -> np.ndarray:
        """The estimate and the interval of a prediction, stacked."""

    def _main_table(self) -> pd.DataFrame:
        return self.summary()

    def _first_line(self) -> str:
        unit = "pairs" if self.data.is_paired else "lifetimes"
        return f"{self.record['model']['label']}, {self.data.n} {unit}"

    def _range_note(self) -> list[str]:
        """A line for the heading, if a parameter is too large or too small for a table to show."""
        if not (names := self.record.get("beyond_range")):
            return []
        return [f"In this unit of time, {', '.join(names)} cannot be shown in full; all other results are exact."]
