"""A model with Cox margins, laid out for its data."""

from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from jaxcop.core.problem import Problem, Search
from jaxcop.data import Data
from jaxcop.errors import InputError
from jaxcop.lifetimes.cox.likelihood import CoxLikelihood
from jaxcop.lifetimes.cox.risk_sets import within_strata
from jaxcop.lifetimes.likelihood.records import STRATA
from jaxcop.lifetimes.problem import LifetimeProblem
from jaxcop.lifetimes.structure import Structure

if TYPE_CHECKING:
    import pandas as pd

    from jaxcop.fitting.uncertainty import Uncertainty
    from jaxcop.lifetimes.cox.baseline import Baseline
    from jaxcop.lifetimes.prediction.predictor import Predictor
    from jaxcop.lifetimes.prediction.questions import Question

_SMOOTH = "the margin 'piecewise(pieces=20)', whose baseline is free too"
# At about twice this share of ties, Gumbel's tau of 0.5 is estimated as 0.52.
_HEAVY_TIES = 0.07


class CoxProblem(LifetimeProblem):
    is_partial = True

    @property
    def takes_two_steps(self) -> bool:
        """Independent competing risks have a partial likelihood together, and so need no sandwich."""
        return self.structure.form.copula is not None and self.data.terminal != "both"

    def likelihood(self, correlations: bool = False) -> CoxLikelihood:
        return CoxLikelihood.of(self.structure, self.data, correlations)

    def prior_arguments(self) -> NoReturn:
        raise InputError(
            f"A Cox margin has only a partial likelihood. Use jc.mle (--method mle), or for a posterior {_SMOOTH}."
        )

    def prior_words(self) -> dict[str, str]:
        return {}

    def check_intervals(self) -> NoReturn:
        raise InputError(f"A Cox margin needs exact or right-censored times. For intervals, use {_SMOOTH}.")

    def check_method(self, is_sampler: bool) -> None:
        if is_sampler:
            self.prior_arguments()
        if not self.structure.names:
            raise InputError(
                "This model has nothing to estimate but its baseline. Give its rate a formula, or use jc.kaplan_meier. "
                "To test its only coefficient, read the p_value of effects()."
            )
        if self.data.upper is not None:
            self.check_intervals()
        try:
            self.check_two_step()
        except InputError as error:
            cause = str(error).partition(". ")[0]
            raise InputError(
                f"Cox margins take two steps. {cause}. Use the independence copula, or {_SMOOTH}."
            ) from None

    def doubts_before(self, has_prior: bool, is_two_step: bool) -> list[str]:
        for member, columns in enumerate(self.structure.baselines):
            is_lacking = columns.strata(self.data.encoded, member, self.data._rows) < 0
            if (rows := np.flatnonzero(is_lacking & np.isfinite(self.data.column("time", member)))).size:
                raise InputError(
                    f"The stratum of {self.data._place(rows[0], member)} is missing. "
                    "Correct it, or leave such records out with data.complete(columns) (--complete)."
                )
        doubts = super().doubts_before(has_prior, is_two_step)
        for group, columns in self.structure.columns.items():
            if group.members:
                kept = within_strata(*self._pooled(group.name, group.members))[1]
                if lost := [name for k, name in enumerate(columns.names) if k not in kept]:
                    raise InputError(
                        f"In the formula of {group.name!r}, {lost[0]!r} is constant within each stratum, or follows "
                        "from other terms there. The baseline absorbs it, so its effect cannot be estimated."
                    )
        return doubts + self._doubts_about_ties()

    def _doubts_about_ties(self) -> list[str]:
        """Ties blur the ranks, which are all that the copula sees."""
        data, share = self.data, 0.0
        for member in range(data.time.ndim if self.structure.form.is_coupled else 0):
            times, weights = data.event_times(member), data._event_weights(member)
            weights = np.ones(len(times)) if weights is None else weights
            tied = np.unique(times, return_inverse=True)[1]
            others = (np.bincount(tied, weights)[tied] - weights) @ weights / max(weights.sum(), 1e-300)
            share = max(share, others / (data._row_counts @ data._last_rows.reshape(data._rows, -1)[:, member]))
        if share < _HEAVY_TIES:
            return []
        return [
            f"The times are coarse: on average {share:.0%} of the lifetimes end at the same time as an event. That "
            "biases the dependence under Cox margins. Give rounded times as intervals, with another margin."
        ]

    def nesting(self, search: Search, larger: Problem, larger_search: Search) -> None:
        """Each of the smaller's columns must follow from the larger's, over the same risk sets."""
        assert isinstance(larger, CoxProblem)
        is_nested = self.structure.form.margins == larger.structure.form.margins
        for member in range(self.data.time.ndim):
            (own, strata), (other, others) = (x._of_member(member) for x in (self, larger))
            is_nested &= np.unique([strata, others], axis=1).shape[1] == len(set(strata)) == len(set(others))
            # The last columns are the offsets, whose difference must follow too.
            both = np.column_stack([other[:, :-1], own[:, :-1], own[:, -1] - other[:, -1]])
            is_nested &= bool((within_strata(both, strata)[1] < other.shape[1] - 1).all())
        if not is_nested:
            raise InputError(
                "The models are not nested: Cox margins need the same strata and rule for ties, and each term of the "
                "smaller in the larger."
            )

    def structure_at(self, point: np.ndarray) -> Structure:
        return replace(self.structure, form=self._baseline(point).form(self.structure.form))

    def residuals(self, point: np.ndarray) -> "pd.DataFrame":
        return self._on_baseline(point).residuals(point)

    def frailties(self, uncertainty: "Uncertainty", level: float) -> "pd.DataFrame":
        """The margins are held at their estimates."""
        points, size = uncertainty.points.copy(), sum(g.size for g in self.structure.free_groups if g.members)
        points[:, :size] = points[0, :size]
        return self._on_baseline(points[0]).frailties(replace(uncertainty, points=points), level)  # type: ignore[type-var]

    def predictor(self, uncertainty: "Uncertainty", question: "Question", at: "pd.DataFrame") -> "Predictor":
        from jaxcop.lifetimes.cox.prediction import CoxPredictor

        fields = vars(super().predictor(uncertainty, question, at))
        return CoxPredictor(**fields, baseline=self._baseline(uncertainty.points[0]))

    def _baseline(self, point: np.ndarray) -> "Baseline":
        from jaxcop.lifetimes.cox.baseline import Baseline

        return Baseline(self.structure, self.data, point)

    def _on_baseline(self, point: np.ndarray) -> LifetimeProblem:
        problem = LifetimeProblem(self.model, self._baseline(point).on_its_scale())
        problem.structure = self.structure
        return problem

    def _pooled(self, name: str, members: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """A group's design and the strata, over the records of its members."""
        designs = self.structure.designs(self.data.encoded, self.data._rows)
        is_seen = np.concatenate([np.isfinite(self.data.column("time", j)) for j in members])
        return np.concatenate(designs[name])[is_seen], np.concatenate([designs[STRATA][j] for j in members])[is_seen, 0]

    def _of_member(self, member: int) -> tuple[np.ndarray, np.ndarray]:
        """A member's design, with its offset as a last column, and its strata."""
        data: Data = self.data
        columns, is_seen = self.structure.baselines[member], np.isfinite(data.column("time", member))
        offset = columns.offset(data.encoded, member, data._rows) if columns.fixed else np.zeros((data._rows, 1))
        design = [columns.matrix(data.encoded, member, data._rows)] if columns.names else []
        return np.hstack([*design, offset])[is_seen], np.asarray(columns.strata(data.encoded, member, data._rows))[
            is_seen
        ]
