"""What Bayesian and maximum likelihood fits have in common."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxcop.checking import dependence, goodness
from jaxcop.checking.criteria import POINTWISE, SUMMED
from jaxcop.core import snapshots
from jaxcop.core.outline import Outline, Specification
from jaxcop.display import Displayed
from jaxcop.engine.hosted import HostedLikelihood
from jaxcop.errors import ConvergenceWarning, InputError, check_level
from jaxcop.fitting import targets
from jaxcop.fitting.targets import prepared
from jaxcop.model.structure import Structure
from jaxcop.prediction import frailties, questions
from jaxcop.prediction.uncertainty import Uncertainty
from jaxcop.saving import data_sets, descriptions, folders

PREDICTION_DRAWS, _FRAILTY_DRAWS = 4000, 1000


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

    def __init__(self, model: Any, data: Any, record: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
        self._model, self.data, self.record, self._tables = model, data, dict(record), dict(tables)
        self.status: str = record["status"]
        self.warnings = tuple(record["warnings"])
        self.parameter_names = tuple(record["parameters"])

    @property
    def model(self) -> Any:
        """The model, with anything that it took from the data, such as a spline's knots."""
        return self._snapshot._as_given()

    @property
    def _snapshot(self) -> Any:
        """The model with its user's code as it behaved at the time of the fit."""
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
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Estimates and intervals, in a table with a row for each member, covariate row and time.

        Args:
            quantity: At `times`: `survival`, `hazard`, `cumulative_hazard`, `restricted_mean`,
                `cumulative_incidence`, which allows for a terminal event, or
                `joint_survival`, for which a time may be a pair. At probabilities `p`: `quantile`.
                A restricted mean at an infinite time is the mean. At neither: `cure_fraction` and `kendall_tau`.
            covariates: A mapping or a DataFrame of values for the formulas' covariates. A value of
                shape (rows, 2) differs between members.
            member: 1, 2, or `"first"` or `"last"` for the time to the pair's first or last event.
                By default both members.
            failed_at, survived_to: Condition on the other member's having failed at, or having
                survived to, this time. A terminal member was then alive too.
            average: Predict for the mixture of the rows of `covariates`. Covariates that are not given
                keep their values in the data. A quantile or a hazard is that of the averaged curve.
            cluster: Predict for a new member given the rest of its cluster: a label in the data, or a
                `Data` of the other members' records.

        Example:
            `fit.predict("survival", [12, 24], member=1, failed_at=6)`
        """
        structure, data = self._structure, self.data
        question = questions.Question.checked(structure, data, quantity, member, failed_at, survived_to, cluster)
        at = questions.columns_at(data, quantity, times, p)
        return questions.predict(
            structure, data, self._uncertainty(), question, at, covariates, bool(average), check_level(level)
        )

    def frailties(self, level: float = 0.95) -> pd.DataFrame:
        """A row a cluster: its size, its events, and its frailty given its records.

        Given the frailty `W`, members are independent, with survival `exp(-W * phi(S(t)))`. Under Clayton
        it has a mean of 1. `estimate` is the mean of `W` given the cluster's records. `lower` and `upper` hold
        `W` itself with the chance `level`, and allow for the parameters' uncertainty too.
        """
        return frailties.table(self._structure, self.data, self._uncertainty(_FRAILTY_DRAWS), check_level(level))

    def residuals(self) -> pd.DataFrame:
        """Cox-Snell residuals: each record's cumulative hazard at `estimates`.

        If the margins fit, they are a sample of standard exponentials, censored as the data are.
        Under delayed entry the hazard is that given the partner's survival to its own entry.
        Where a terminal event ends a member's follow-up, it is that member's cause-specific hazard.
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
        table, description = data_sets.to_table(self.data)
        code = {name: x.evidence for name, x in self._model._own_code.items()} if self._model else {}
        content = {"record": self.record | ({"code": code} if code else {}), "data": description}
        folders.save(path, self._kind, content, {"data": table, **self._tables_to_save()})

    @classmethod
    def _load(cls, manifest: Mapping[str, Any], tables: dict[str, pd.DataFrame], families: Sequence[Any]) -> Self:
        data, record = data_sets.from_table(tables.pop("data"), manifest["data"]), manifest["record"]
        if (model := descriptions.rebuild_model(record["model"], families)) is not None and model._own_parts:
            model, data = prepared(model, data)
            now = {name: x.evidence for name, x in model._own_code.items() if name in record.get("code", {})}
            if (changed := snapshots.difference(record.get("code", {}), now, is_strict=False)) is not None:
                raise InputError(f"{changed} does not give the values that it gave when the fit was saved.")
        return cls(model, data, record, tables)

    @staticmethod
    def _base_record(model: Specification, outline: Outline, likelihood: HostedLikelihood) -> dict[str, Any]:
        return {
            "model": descriptions.describe_model(model),
            "parameters": outline.names,
            "observations": likelihood.observations,
            "versions": folders.versions(),
        }

    @property
    def _has_lifetimes(self) -> bool:
        return not descriptions.is_of_target(self.record["model"])

    @property
    def _is_summed(self) -> bool:
        """Whether a `Target`'s log-likelihood gives one number, and not one for each observation."""
        return not self._has_lifetimes and self.record["observations"] == 1

    def _check_pointwise(self, what: str) -> None:
        if self._is_summed:
            raise InputError(f"{what} needs single observations. {SUMMED}")

    def _with_blanks(self, criteria: dict[str, float]) -> dict[str, float]:
        """Criteria, with NaN and a warning for those that need single observations if there are none."""
        if not self._is_summed:
            return criteria
        blank = [name for name in criteria if name in POINTWISE]
        warnings.warn(f"{', '.join(blank)} cannot be given. {SUMMED}", ConvergenceWarning, stacklevel=3)
        return criteria | dict.fromkeys(blank, np.nan)

    @property
    def _weights(self) -> Any:
        return self.data.weights if self._has_lifetimes else None

    @property
    def _total_weight(self) -> float:
        return self.data._total_weight if self._has_lifetimes else self.record["observations"]

    @property
    def _unit(self) -> str:
        return self.data._unit if self._has_lifetimes else "observations"

    @cached_property
    def _outline(self) -> Any:
        return self._snapshot._outline_for(self.data)

    @property
    def _structure(self) -> Structure:
        if not self._has_lifetimes:
            raise InputError("Predictions, residuals and survival curves need a model of lifetimes, not a Target.")
        return self._outline.structure

    def _likelihood(self) -> HostedLikelihood:
        return targets.likelihood(self._outline, self.data)

    @property
    def _point(self) -> np.ndarray:
        """The estimates as a point of the model's form, with any fixed parameters."""
        return self._structure.whole_points(self._free_point)

    @property
    @abstractmethod
    def _free_point(self) -> np.ndarray:
        """The estimates, as a point of the model's target."""

    def _tables_to_save(self) -> dict[str, pd.DataFrame]:
        return self._tables

    @abstractmethod
    def _plausible(self, count: int) -> np.ndarray:
        """Points for a predictive check, a row each, with any fixed parameters."""

    @abstractmethod
    def _uncertainty(self, draws: int = PREDICTION_DRAWS) -> Uncertainty:
        """How the fit's uncertainty reaches a prediction. A posterior uses at most `draws`, evenly spaced."""

    def _main_table(self) -> pd.DataFrame:
        return self.summary()

    def _first_line(self) -> str:
        if self._is_summed:
            return self.record["model"]["label"]
        return f"{self.record['model']['label']}, {self._total_weight:.10g} {self._unit}"

    def _range_note(self) -> list[str]:
        """A line for the heading, if a parameter is too large or too small for a table to show."""
        if not (names := self.record.get("beyond_range")):
            return []
        return [f"In this unit of time, {', '.join(names)} cannot be shown in full; all other results are exact."]
