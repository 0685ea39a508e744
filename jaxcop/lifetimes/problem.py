"""A model of lifetimes laid out for its data, as fits, studies, files and reports see it."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jax.typing import ArrayLike

from jaxcop.core.problem import Problem, Quantities, Search
from jaxcop.data import Data
from jaxcop.data.spells import REPEATS
from jaxcop.errors import InputError, check_level
from jaxcop.lifetimes import quantities
from jaxcop.lifetimes.checks import identification
from jaxcop.lifetimes.likelihood import prior
from jaxcop.lifetimes.likelihood.densities import ModelLikelihood, Posterior
from jaxcop.lifetimes.structure import Structure
from jaxcop.margins import knots
from jaxcop.priors import Prior

if TYPE_CHECKING:
    import pandas as pd

    from jaxcop.copulas import Copula
    from jaxcop.engine.hosted import HostedLikelihood
    from jaxcop.fitting.likelihood_ratio import Nesting
    from jaxcop.fitting.uncertainty import Uncertainty
    from jaxcop.lifetimes.checks.dependence import DependenceCheck
    from jaxcop.lifetimes.model import Model
    from jaxcop.lifetimes.prediction.predictor import Predictor
    from jaxcop.lifetimes.prediction.questions import Question


class LifetimeProblem(Problem):
    """What follows a fit is imported when it is first asked for, so that a fit does not wait for it."""

    data: Data

    if TYPE_CHECKING:

        @property
        def model(self) -> "Model": ...

    @cached_property
    def structure(self) -> Structure:
        return self.model._structure_of(self.data)

    def given(self, data: Data) -> Self:
        if isinstance(data.time, np.ndarray) and any(map(knots.awaits_knots, self.structure.form.margins)):
            return type(self)(self.model.adapted_to(data), data)
        problem = copy.copy(self)
        problem.data, problem.structure = data, self.structure
        return problem

    def __getstate__(self) -> dict[str, object]:
        # A structure holds the families' lambdas, which cannot be pickled.
        return {name: value for name, value in vars(self).items() if name != "structure"}

    # Parameters

    def quantities(self, correlations: bool = False) -> Quantities:
        return quantities.of(self.structure, correlations)

    @property
    def aliases(self) -> list[tuple[str, ...]]:
        """A name without its suffix stands for both members, and one without a column for all its coefficients."""
        return [
            (name, group.base + name.removeprefix(group.name), group.name, group.base)
            for group in self.structure.free_groups
            for name in self.structure.names_of(group)
        ]

    @property
    def released_names(self) -> tuple[str, ...]:
        return quantities.of(replace(self.structure, member_contrasts=())).names

    def by_name(self, params: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
        """A fixed parameter may be given too, at its value."""
        fixed = dict(self.structure.fixed)
        if not (fixed and isinstance(params, Mapping)):
            return super().by_name(params)
        if moved := [name for name, x in params.items() if isinstance(x, int | float) and fixed.get(name, x) != x]:
            raise InputError(f"{moved[0]} is fixed at {fixed[moved[0]]:g}, so it cannot be {params[moved[0]]!r}.")
        return super().by_name({name: x for name, x in params.items() if name not in fixed})

    # Densities

    def likelihood(self, correlations: bool = False) -> ModelLikelihood:
        return ModelLikelihood.of(self.structure, self.data, correlations)

    def posterior(self, priors: Any, wide: bool = False) -> Posterior:
        return Posterior.of(self.structure, priors, self.data, wide)

    def prior_arguments(self) -> prior.Priors:
        return prior.as_arguments(self.structure, self.model.priors)

    def prior_words(self) -> dict[str, str]:
        return prior.describe(self.structure, self.model.priors)

    def prior_laws(self) -> list[Prior]:
        given = prior.given(self.structure, self.model.priors)
        from_data = [
            name
            for group in self.structure.free_groups
            for name, own in zip(self.structure.names_of(group), given[group.name], strict=True)
            if own is None and (group.width or group.parameter.prior_has_time_unit)
        ]
        if from_data:
            raise InputError(
                f"Calibration needs priors that do not depend on the data, but the default priors of "
                f"{', '.join(from_data)} do. Give them priors, such as 'gamma(4, 4)' or 'normal(0, 0.5)'."
            )
        return [x.snapshot() for x in prior.each(self.structure, self.model.priors)]

    def log_prior_constant(self) -> float:
        return prior.log_constant(self.structure, self.model.priors)

    # What can be said against a fit

    def check_intervals(self) -> None:
        """Refuse interval-censored times, if this model cannot take them."""

    def check_two_step(self) -> None:
        if self.structure.form.is_coupled and self.data._is_truncated:
            unit = "clusters" if self.model.clustered else "pairs"
            cause = f"under delayed entry, because which {unit} are seen depends on the copula"
        elif self.structure.form.is_coupled and self.data.terminal == "both":
            cause = "under competing risks, because each member's censoring depends on its lifetime"
        elif self.structure.form.is_coupled and self.data.terminal:
            cause = "with a terminal event, because the other member's censoring depends on its lifetime"
        else:
            return
        raise InputError(f"Two-step estimation is biased {cause}. Fit the model in one step.")

    def doubts_before(self, has_prior: bool, is_two_step: bool) -> list[str]:
        doubts = identification.before_fit(self.structure, self.data, has_prior) + self.doubts_of_design(is_two_step)
        families = dict.fromkeys(x for x in (self.model.copula, *self.model.margins) if x)
        doubts += [doubt for family in families for doubt in family.doubts()]
        return doubts + (self.data._undeclared_terminal() if is_two_step else [])

    def doubts_of_design(self, is_two_step: bool) -> list[str]:
        return identification.of_design(self.structure, self.data, is_two_step)

    def doubts_about_errors(self, is_robust: bool) -> list[str]:
        return (identification.of_weights if is_robust else identification.of_repeats)(self.data)

    def doubts_about(self, values: Mapping[str, np.ndarray]) -> list[str]:
        return identification.dependence_limits(self.structure.form, values)

    def doubts_about_first_step(self, likelihood: "HostedLikelihood") -> list[str]:
        from jaxcop.lifetimes.checks import margins_alone

        return margins_alone.narrow_intervals(self.structure, self.data, likelihood)

    def cross_checks(
        self, likelihood: "HostedLikelihood", position: np.ndarray | None
    ) -> tuple[dict[str, "pd.DataFrame"], list[str]]:
        from jaxcop.lifetimes.checks import margins_alone

        with np.errstate(all="ignore"):
            found = margins_alone.table(self.structure, self.data, likelihood, position)
        return ({}, []) if found is None else ({"alone": found}, margins_alone.doubts(self.structure, self.data, found))

    def loosest(self, covariance: np.ndarray) -> list[str]:
        return identification.loosest(self.structure, self.data, covariance)

    def nesting(self, search: Search, larger: Problem, larger_search: Search) -> "Nesting | None":
        from jaxcop.lifetimes.checks.nesting import Maximum, nesting

        other = larger.of_lifetimes()
        return nesting(
            Maximum(self.structure, self.data, *search), Maximum(other.structure, other.data, *larger_search)
        )

    # The data

    @property
    def work(self) -> int:
        return self.data._rows

    @property
    def observations(self) -> float:
        return self.data._total_weight

    @property
    def weights(self) -> np.ndarray | None:
        return self.data.weights

    @property
    def unit(self) -> str:
        return self.data._unit

    @property
    def arviz_names(self) -> tuple[str, str]:
        return "lifetimes", "pair"

    @property
    def records(self) -> object:
        """Two fits' covariates may differ."""
        return self.data.arrays(), self.data.weights, self.data._grouping, self.data._spells

    def data_table(self) -> tuple["pd.DataFrame", dict[str, Any]]:
        from jaxcop.lifetimes import saving

        return saving.to_table(self.data)

    # Reports and further results. Points are those of the free parameters, a row each.

    def data_summary(self) -> tuple["pd.DataFrame", tuple[str, ...]]:
        return self.data.summary(), self.data.notes

    def figures(self) -> dict[str, str]:
        data = self.data
        observed = "Kaplan-Meier curve" if data.upper is None else "nonparametric curve, by Turnbull's method"
        fitted = "the fitted curve with its 95% band"
        whose = "Each member's" if data.is_paired else "The"
        if data.entry is not None:
            fitted = "the curve that the fit expects of those at risk"
        captions = {
            "survival": f"{whose} {observed}, and {fitted}.",
            "residuals": "Cox-Snell residuals. They follow the diagonal if the margins fit.",
        }
        if data.terminal == "both":
            captions["survival"] = f"Each cause's cumulative incidence, by Aalen and Johansen's method, and {fitted}."
        elif data.terminal:
            captions["survival"] += f" For {data._ended_names} they are one less the cumulative incidence."
        if data._has_repeats:
            captions["survival"] += f" {REPEATS}"
        if data.is_paired and data.terminal != "both":
            captions["joint_survival"] = "The fitted chance that both members outlive the given times."
        return captions

    def effects(self) -> "pd.DataFrame":
        from jaxcop.lifetimes import effects

        return effects.labels(self.structure, self.data, self.quantities().names)

    def of_lifetimes(self) -> Self:
        return self

    def predict(
        self,
        uncertainty: "Uncertainty",
        quantity: str,
        times: object,
        covariates: object,
        p: object = 0.5,
        average: bool = False,
        level: float = 0.95,
        most_rows: int | None = None,
        **lifetime: Any,
    ) -> "pd.DataFrame":
        """The table of `Fit.predict`. `lifetime` holds its `member` and its conditions."""
        from jaxcop.lifetimes.prediction import questions

        question = questions.Question.checked(self.structure, self.data, quantity, **lifetime)
        at, level = questions.columns_at(self.data, quantity, times, p), check_level(level)
        return self.predictor(uncertainty, question, at).table(covariates, bool(average), level, most_rows)

    def contrast(
        self,
        uncertainty: "Uncertainty",
        quantity: str,
        times: object,
        sides: tuple[object, object],
        is_ratio: bool,
        covariates: object = None,
        p: object = 0.5,
        average: bool = False,
        level: float = 0.95,
        **lifetime: Any,
    ) -> "pd.DataFrame":
        """The table of `Fit.contrast`."""
        from jaxcop.lifetimes.prediction import contrasts, questions

        question = questions.Question.checked(self.structure, self.data, quantity, **lifetime)
        at = questions.columns_at(self.data, quantity, times, p)
        predictor = self.predictor(uncertainty, question, at)
        return contrasts.table(predictor, sides, covariates, bool(average), is_ratio, check_level(level))

    def predictor(self, uncertainty: "Uncertainty", question: "Question", at: "pd.DataFrame") -> "Predictor":
        from jaxcop.lifetimes.prediction.predictor import Predictor

        return Predictor.of(self.structure, self.data, uncertainty, question, at)

    def structure_at(self, point: np.ndarray) -> Structure:
        """The structure with all that a distribution at that point needs beside the parameters."""
        return self.structure

    def at_taus(self, taus: object, copula: "Copula | str | None") -> Iterable[tuple[float, "Model"]]:
        from jaxcop.lifetimes import sensitivity

        return sensitivity.models(self.model._as_given(), taus, copula)

    def frailties(self, uncertainty: "Uncertainty", level: float) -> "pd.DataFrame":
        from jaxcop.lifetimes.prediction import frailties

        return frailties.table(self.structure, self.data, uncertainty, check_level(level))

    def residuals(self, point: np.ndarray) -> "pd.DataFrame":
        from jaxcop.lifetimes.checks import goodness

        return goodness.cox_snell(self.structure, self.data, self.structure.whole_points(point))

    def kaplan_meier_rmse(self, point: np.ndarray) -> float:
        from jaxcop.lifetimes.checks import goodness

        return goodness.kaplan_meier_rmse(self.structure_at(point), self.data, self.structure.whole_points(point))

    def check_hazards(self) -> "pd.DataFrame":
        from jaxcop.lifetimes.checks import hazards

        return hazards.table(self.structure, self.data)

    def check_dependence(self, points: np.ndarray, seed: int) -> "DependenceCheck":
        from jaxcop.lifetimes.checks import dependence

        structure = self.structure_at(points[0])
        return dependence.check_dependence(structure, self.data, structure.whole_points(points), seed)
