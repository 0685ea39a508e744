"""What Bayesian and maximum likelihood fits have in common."""

import inspect
import warnings
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxcop.core import snapshots
from jaxcop.core.drivers import Tensor
from jaxcop.core.problem import Problem
from jaxcop.display import Displayed
from jaxcop.engine.hosted import HostedLikelihood
from jaxcop.errors import ConvergenceWarning, InputError, check_choice, check_level
from jaxcop.fitting import hypotheses
from jaxcop.fitting.criteria import POINTWISE, SUMMED
from jaxcop.fitting.uncertainty import Uncertainty
from jaxcop.saving import descriptions, folders

if TYPE_CHECKING:
    from jaxcop.copulas import Copula
    from jaxcop.custom.target import Target
    from jaxcop.data.container import Data
    from jaxcop.lifetimes.checks.dependence import DependenceCheck
    from jaxcop.lifetimes.model import Model

PREDICTION_DRAWS, _FRAILTY_DRAWS = 4000, 1000
# A variance is a square, so it leaves float64's range where the log of its parameter passes this.
_LARGEST_LOG = 300


class Fit(Displayed):
    """A fitted model.

    Attributes:
        data: The data set: a `Data`, or for a `Target` any tree of arrays.
        record: How it was made: `method`, what `ran` in the end, `seed`, `precision`, `versions`.
        status: `ok`, `not_mixed`, `boundary`, `no_maximum` or `failed`.
        warnings: What is doubtful about it, in plain words.
        parameter_names: The free parameters.
    """

    _kind: ClassVar[str]
    data: "Data | Any"

    def __init__(self, problem: Problem, record: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
        self._problem, self.data, self.record, self._tables = problem, problem.data, dict(record), dict(tables)
        self.status: str = record["status"]
        self.warnings = tuple(record["warnings"])
        self.parameter_names = tuple(record["parameters"])
        #: The degrees of freedom, which are fewer than the names if some parameters are a simplex.
        self._dimension: int = record.get("dimension", len(self.parameter_names))

    @property
    def model(self) -> "Model | Target":
        """The model, with anything that it took from the data, such as a spline's knots."""
        return cast("Model | Target", self._problem.model._as_given())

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
        times: ArrayLike | Sequence[float | Sequence[float]] | None = None,
        covariates: Mapping[str, object] | pd.DataFrame | None = None,
        *,
        member: int | str | None = None,
        p: float | Sequence[float] | np.ndarray = 0.5,
        failed_at: float | None = None,
        survived_to: float | None = None,
        average: bool = False,
        level: float = 0.95,
        cluster: "Hashable | Data" = None,
        alive_at: float | Sequence[float | None] | None = None,
    ) -> pd.DataFrame:
        """Estimates and intervals, in a table with a row for each member, covariate row and time.

        Args:
            quantity: At `times`: `survival`, `hazard`, `cumulative_hazard`, `restricted_mean`,
                `cumulative_incidence`, which allows for a terminal event, or
                `joint_survival`, for which a time may be a pair. At probabilities `p`: `quantile`.
                A restricted mean at an infinite time is the mean. At neither: `cure_fraction` and `kendall_tau`.
            covariates: A mapping or a DataFrame of values for the formulas' covariates. A value of
                shape (rows, 2) differs between members. A value such as `{0: "off", 12: "on"}` is a path: it
                changes at those times.
            member: 1, 2, or `"first"` or `"last"` for the time to the pair's first or last event.
                By default both members.
            failed_at, survived_to: Condition on the other member's having failed at, or having
                survived to, this time. A terminal member was then alive too.
            average: Predict for the mixture of the rows of `covariates`. Covariates that are not given
                keep their values in the data. A quantile or a hazard is that of the averaged curve.
            cluster: Predict for a new member given the rest of its cluster: a label in the data, or a
                `Data` of the other members' records.
            alive_at: Condition on survival so far. A number says that the lifetime in question has outlasted it,
                so the survival is `S(t) / S(alive_at)`. Two numbers say that each member has outlived its own.
                Times, quantiles and restricted means still count from 0.

        Example:
            `fit.predict("survival", [12, 24], member=1, failed_at=6)`
        """
        self._warn_if_failed()
        lifetime = {"member": member, "failed_at": failed_at, "survived_to": survived_to, "cluster": cluster}
        return self._problem.of_lifetimes().predict(
            self._uncertainty(), quantity, times, covariates, p, average, level, None, **lifetime, alive_at=alive_at
        )

    def contrast(
        self,
        quantity: str,
        times: ArrayLike | Sequence[float | Sequence[float]] | None,
        first: Mapping[str, object] | pd.DataFrame,
        second: Mapping[str, object] | pd.DataFrame,
        ratio: bool = False,
        **as_in_predict: Any,
    ) -> pd.DataFrame:
        """A predicted quantity at the covariates `first`, less that at `second`, with its interval.

        Args:
            quantity, times: As in `predict`. `times` is None for a quantity that needs none.
            first, second: Values of the same covariates.
            ratio: Divide the first by the second. A maximum's interval is then made on the log scale.
            as_in_predict: Any keyword of `predict`. `covariates` holds the values that both sides share, and
                `average=True` standardises each side over the data's values of those that are not given.

        Example:
            `fit.contrast("survival", 1826, {"rx": "Lev+5FU"}, {"rx": "Obs"}, average=True)`
        """
        self._check_keywords(as_in_predict)
        self._warn_if_failed()
        problem = self._problem.of_lifetimes()
        return problem.contrast(self._uncertainty(), quantity, times, (first, second), bool(ratio), **as_in_predict)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The covariates' effects as a paper prints them: a row for each ratio, in plain labels.

        `measure` is `hazard_ratio`, `time_ratio` or `cure_odds_ratio`. It compares a subject at `level` of the
        `covariate` with one at `reference`, or for a number with one who has a unit less. `member` is 1, 2, or
        "both" if they share the effect. After `estimate`, `lower` and `upper`, a maximum has the `p_value` of Wald's
        test that the coefficient is 0, and a posterior has `p_above_one`, the chance that the ratio exceeds 1.

        An interaction's row is a ratio of such ratios, and the row of one of its covariates then holds where the other
        is 0 or at its reference. A covariate that enters by a spline or by several terms, an offset among
        them, or that acts on two parameters of a margin, has no one ratio: compare its values with `contrast`.
        """
        return self._effects(check_level(level)).drop(columns="holds")

    def hypothesis(self, expression: str | Sequence[str], level: float = 0.95) -> pd.DataFrame:
        """Arithmetic on the rows of `summary()`, with `estimate`, `lower`, `upper` and a test against 0.

        A maximum has the delta method's interval and Wald's `p_value`. A posterior has its mean, its equal-tailed
        interval and `p_above_zero`. An expression may use numbers, `+ - * / ^`, `exp`, `log` and `sqrt`, and
        `a = b` stands for `a - b`. A list gives a row for each.

        Example:
            `fit.hypothesis("rate_1[age] - rate_2[age]")`
        """
        return hypotheses.table(expression, *self._for_hypotheses(), check_level(level))

    def sensitivity(
        self,
        quantity: str = "effects",
        times: ArrayLike | Sequence[float | Sequence[float]] | None = None,
        *,
        taus: Sequence[float] = (0.0, 0.25, 0.5, 0.75),
        copula: "Copula | str | None" = None,
        **as_in_predict: Any,
    ) -> pd.DataFrame:
        """How an answer moves as the model is fitted again with Kendall's tau fixed at each of `taus`.

        It is meant for competing risks, whose data cannot tell the dependence. The table is that of `effects` or of
        `predict`, between the columns `kendall_tau` and `status`.

        Args:
            quantity, times, as_in_predict: `"effects"`, or the arguments of `predict`.
            copula: By default the model's own, or Frank's if the model has independent members.

        Example:
            `fit.sensitivity("survival", [120, 240], member=1, taus=[0, 0.3, 0.6])`
        """
        self._check_keywords(as_in_predict)
        if quantity == "effects" and (times is not None or as_in_predict.keys() - {"level"}):
            raise InputError("The effects take no times or covariates. Name a quantity to predict, such as 'survival'.")

        def answer(fit: Fit) -> pd.DataFrame:
            return (
                fit.effects(**as_in_predict) if quantity == "effects" else fit.predict(quantity, times, **as_in_predict)
            )

        models = self._problem.of_lifetimes().at_taus(taus, copula)
        if answer(self).empty:
            raise InputError("This model has no effects. Name a quantity to predict, such as 'survival', and times.")
        fits = [(tau, self._refitted(model)) for tau, model in models]
        table = pd.concat(
            [answer(fit).assign(kendall_tau=tau, status=fit.status) for tau, fit in fits], ignore_index=True
        )
        table.insert(0, "kendall_tau", table.pop("kendall_tau"))
        return table

    def frailties(self, level: float = 0.95) -> pd.DataFrame:
        """A row a cluster: its size, its events, and its frailty given its records.

        Given the frailty `W`, members are independent, with survival `exp(-W * phi(S(t)))`. Under Clayton
        it has a mean of 1. `estimate` is the mean of `W` given the cluster's records. `lower` and `upper` hold
        `W` itself with the chance `level`, and allow for the parameters' uncertainty too.
        """
        return self._problem.of_lifetimes().frailties(self._uncertainty(_FRAILTY_DRAWS), level)

    def residuals(self) -> pd.DataFrame:
        """Cox-Snell residuals: each record's cumulative hazard at `estimates`.

        If the margins fit, they are a sample of standard exponentials, censored as the data are.
        Under delayed entry the hazard is that given the partner's survival to its own entry.
        Where a terminal event ends a member's follow-up, it is that member's cause-specific hazard.
        """
        return self._problem.of_lifetimes().residuals(self._point)

    def kaplan_meier_rmse(self) -> float:
        """The distance between the fitted and the Kaplan-Meier distribution functions.

        It is `sqrt(sum over members and records of (fitted - Kaplan-Meier)**2 / n)`, at the
        recorded times and at `estimates`. Under delayed entry the fitted curve is the one that
        the model expects of those at risk.
        """
        return self._problem.of_lifetimes().kaplan_meier_rmse(self._point)

    def check_hazards(self) -> pd.DataFrame:
        """A test of proportional hazards for each covariate of a margin, and for `all` of them together.

        The columns are `member`, `covariate`, `statistic`, `df` and `p_value`. A small `p_value` says that the
        covariate's hazard ratio changes with time. It is Grambsch and Therneau's (1994) score test in Cox's model,
        as R's `cox.zph` makes it, so it does not rest on the fitted baseline. Where members share their
        coefficients, or lie in clusters, its variance allows for their dependence.
        """
        return self._problem.of_lifetimes().check_hazards()

    def check_dependence(self, draws: int = 200, seed: int = 0) -> "DependenceCheck":
        """Check the copula, by setting Kendall's tau of the data against that of pairs simulated from the fit.

        Each of the `draws` fills in the censored lifetimes from the model, and simulates as many new pairs. The
        result's `summary()` has the `observed` and the `replicated` tau of all pairs, and of the early and the late
        half. A `p_value` near 0 says that the data are more dependent there than the model, and one near 1 that they
        are less.
        """
        return self._problem.of_lifetimes().check_dependence(self._plausible(draws), seed)

    def save(self, path: folders.PathLike) -> None:
        """Write a folder that `jc.load` opens, in this and every later release."""
        table, description = self._problem.data_table()
        code = self._problem.model._own_code if self._problem.has_code else {}
        record = self.record | ({"code": {name: x.evidence for name, x in code.items()}} if code else {})
        folders.save(
            path, self._kind, {"record": record, "data": description}, {"data": table, **self._tables_to_save()}
        )

    @classmethod
    def _load(cls, manifest: Mapping[str, Any], tables: Mapping[str, pd.DataFrame], families: Sequence[object]) -> Self:
        record = manifest["record"]
        model, saved = descriptions.rebuild_model(record["model"], families), record.get("code", {})
        problem = descriptions.codec_for(record["model"]).problem_from(manifest, model, tables["data"])
        if saved and problem.has_code:
            now = {name: x.evidence for name, x in problem.model._own_code.items() if name in saved}
            if (changed := snapshots.difference(saved, now, is_strict=False)) is not None:
                raise InputError(f"{changed} does not give the values that it gave when the fit was saved.")
        return cls(problem, record, {name: table for name, table in tables.items() if name != "data"})

    @staticmethod
    def _base_record(problem: Problem, likelihood: HostedLikelihood, points: Tensor) -> dict[str, object]:
        """`beyond_range` names the parameters that only their logs can hold, at points that are a column each."""
        is_beyond = problem.is_logged & (np.abs(points) > _LARGEST_LOG).any(1)
        return {
            "model": problem.description,
            "parameters": problem.names,
            "dimension": problem.dimension,
            "observations": likelihood.observations,
            "versions": folders.versions(),
        } | ({"beyond_range": np.array(problem.names)[is_beyond].tolist()} if is_beyond.any() else {})

    def _warn_if_failed(self) -> None:
        if self.status == "failed":
            warnings.warn("This fit has failed, so its predictions mean nothing.", ConvergenceWarning, stacklevel=3)

    def _check_keywords(self, as_in_predict: Mapping[str, object]) -> None:
        for name in as_in_predict:
            check_choice("keyword of predict:", name, list(inspect.signature(self.predict).parameters)[2:])

    @abstractmethod
    def _refitted(self, model: "Model") -> "Fit":
        """Another model of the same data, by the same method."""

    def _check_pointwise(self, what: str) -> None:
        if self._problem.is_summed:
            raise InputError(f"{what} needs single observations. {SUMMED}")

    def _with_blanks(self, criteria: dict[str, float]) -> dict[str, float]:
        """Criteria, with NaN and a warning for those that need single observations if there are none."""
        if not self._problem.is_summed:
            return criteria
        blank = [name for name in criteria if name in POINTWISE]
        warnings.warn(f"{', '.join(blank)} cannot be given. {SUMMED}", ConvergenceWarning, stacklevel=3)
        return criteria | dict.fromkeys(blank, np.nan)

    def _likelihood(self, gradients: int = 0) -> HostedLikelihood:
        """`gradients` is about how many will be asked of it; 0 stands for those of a search."""
        return HostedLikelihood(self._problem.likelihood(correlations=True), self._problem.work, gradients=gradients)

    @property
    @abstractmethod
    def _point(self) -> np.ndarray:
        """The estimates as a point, in which the parameters that can overflow are logs."""

    def _tables_to_save(self) -> dict[str, pd.DataFrame]:
        return self._tables

    @abstractmethod
    def _plausible(self, count: int) -> np.ndarray:
        """Points for a predictive check, a row each."""

    @abstractmethod
    def _uncertainty(self, draws: int = PREDICTION_DRAWS) -> Uncertainty:
        """How the fit's uncertainty reaches a prediction. A posterior uses at most `draws`, evenly spaced."""

    @abstractmethod
    def _for_hypotheses(self) -> tuple[dict[str, np.ndarray], Uncertainty]:
        """Each row of the summary at some points, and what turns values at those points into intervals."""

    @abstractmethod
    def _ratios(self, names: pd.Series, level: float) -> pd.DataFrame:
        """The numbers of `effects`, for the summary's rows in the index of `names`, which holds their coefficients."""

    def _main_table(self) -> pd.DataFrame:
        return self.summary()

    def _effects(self, level: float) -> pd.DataFrame:
        labels = self._problem.of_lifetimes().effects()
        return labels.join(self._ratios(labels.pop("coefficient"), level)).reset_index(drop=True)

    def _leading_effects(self, level: float = 0.95) -> pd.DataFrame:
        """`effects` as they are shown: the first measure of each coefficient, and beside a covariate where it holds."""
        table = self._effects(level).drop_duplicates(["member", "covariate", "level", "reference"], ignore_index=True)
        names = [
            f"{name} (at {x})" if x else name for name, x in zip(table["covariate"], table.pop("holds"), strict=True)
        ]
        return table.assign(covariate=names)

    def _shown(self) -> list[tuple[str, pd.DataFrame]]:
        """The effects lead, and the summary follows without their rows."""
        labels = self._problem.effects() if self._problem.has_code else None
        if labels is None or labels.empty or self.status in ("failed", "no_maximum"):
            return super()._shown()
        effects = self._leading_effects()
        if (names := self.data.members) and self.data.is_paired:
            effects["member"] = [x if x == "both" else names[x - 1] for x in effects["member"]]
        effects["measure"] = effects["measure"].str.replace("_", " ")
        effects = effects if self.data.is_paired else effects.drop(columns="member")
        table = self.summary()
        is_ratio = table.index.str.contains("[", regex=False) & ~table.index.isin(self.parameter_names)
        return [("Effects", effects), ("Parameters", table[~is_ratio])]

    def _first_line(self) -> str:
        if self._problem.is_summed:
            return self.record["model"]["label"]
        return f"{self.record['model']['label']}, {self._problem.observations:.10g} {self._problem.unit}"

    def _range_note(self) -> list[str]:
        """A line for the heading, if a parameter is too large or too small for a table to show."""
        if not (names := self.record.get("beyond_range")):
            return []
        return [f"In this unit of time, {', '.join(names)} cannot be shown in full; all other results are exact."]
