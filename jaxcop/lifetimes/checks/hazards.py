"""The test of proportional hazards (Grambsch and Therneau, 1994).

In Cox's model each coefficient is let change with time, as `beta + gamma * g(t)`, and `gamma = 0` gets a score test.
`g` is one less the Kaplan-Meier curve. So the test is of the data, and a wrong baseline in the fit cannot set it off.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.data import Data
from jaxcop.errors import InputError
from jaxcop.lifetimes import effects
from jaxcop.lifetimes.cox.risk_sets import RiskSets, within_strata
from jaxcop.lifetimes.form import Group
from jaxcop.lifetimes.structure import Structure
from jaxcop.margins import Cox
from jaxcop.optimise import sandwich

_STEP, _MOST_STEPS = 1e-5, 40


class _Sample(NamedTuple):
    """The records of one or both members, a row each. `units` numbers the independent observations."""

    risk_sets: RiskSets
    design: np.ndarray
    offset: np.ndarray
    weights: np.ndarray
    units: np.ndarray

    def terms(self, beta: np.ndarray, factors: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Each row's part in the log partial likelihood, and its residual, if each event time counts for a factor."""
        sets, predictor = self.risk_sets, self.design @ beta + self.offset
        predictor = predictor - predictor.max()
        steps = sets.steps(np.exp(predictor), self.weights, sets.ties(self.weights))
        events = sets.event * np.broadcast_to(factors, sets.size)[sets.last]
        expected = np.exp(predictor) * sets.baseline_at_risk(steps.scaled(np.asarray(factors)))
        return events * (predictor - steps.log_risk[sets.last]) - expected, events - expected

    def score(self, beta: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray:
        return self.weights * self.terms(beta, factors)[1] @ self.design

    def information(self, beta: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray:
        return -_derivative(lambda x: self.score(x, factors), beta)

    def scores(self, beta: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """Those of the independent observations, a row each."""
        return _derivative(lambda x: np.bincount(self.units, self.terms(x, factors)[0]), beta)

    def maximum(self) -> np.ndarray:
        beta = np.zeros(self.design.shape[1])
        for _ in range(_MOST_STEPS):
            step = np.linalg.lstsq(self.information(beta), self.score(beta), 1e-9)[0]
            beta = beta + step / max(np.abs(step).max(), 1.0)
            if np.abs(step).max() < 1e-7:
                break
        return beta


def table(structure: Structure, data: Data) -> pd.DataFrame:
    """The table of `Fit.check_hazards`."""
    if data.upper is not None:
        raise InputError("The test of proportional hazards needs exact or right-censored times, not intervals.")
    if structure.form.is_coupled and data._is_truncated:
        raise InputError(
            "Under delayed entry the copula changes the hazards of those who are seen, so they cannot be tested for "
            "being proportional. Test a fit with the independence copula."
        )
    if structure.form.is_coupled and data.terminal == "both":
        raise InputError(
            "The hazards that are seen of competing risks are not the margins', unless the risks are independent. "
            "Test a fit with the independence copula."
        )
    # The hazard that is seen before a terminal event is not the margin's, unless the two are independent.
    members = [j for j in range(data.time.ndim) if not structure.form.is_coupled or data.terminal in (None, j + 1)]
    groups = {j: group for j in members if (group := _tested(structure, j)) is not None}
    rows = []
    for group in dict.fromkeys(groups.values()):
        own = [j for j in groups if groups[j] == group]
        with np.errstate(all="ignore"):
            rows += [("both" if len(own) == 2 else own[0] + 1, *row) for row in _tests(structure, data, group, own)]
    if not rows:
        raise InputError("The test of proportional hazards needs covariates in a margin's formula, and events.")
    return pd.DataFrame(rows, columns=["member", "covariate", "statistic", "df", "p_value"])


def _tested(structure: Structure, member: int) -> Group | None:
    """The group whose covariates multiply the hazard, or else the first that has any."""
    groups = [g for g, x in structure.columns.items() if member in g.members and x.variables_within_strata()]
    return min(groups, key=lambda group: group.base != structure.form.margins[member].proportional, default=None)


def _tests(structure: Structure, data: Data, group: Group, members: list[int]) -> list[tuple[str, float, int, float]]:
    from scipy.special import chdtrc, fdtrc

    sample, kept, times = _sample(structure, data, group, members)
    if not (kept.size and sample.risk_sets.size > 2):
        return []
    beta, size = sample.maximum(), kept.size
    score, across = sample.score(beta, times), sample.information(beta, times)
    # What is left of gamma's score, once beta has been estimated.
    slopes = np.linalg.lstsq(sample.information(beta), across, 1e-9)[0]
    if is_clustered := len(members) == 2 or data._clusters is not None or data._has_repeats:
        left = sample.scores(beta, times) - sample.scores(beta) @ slopes
        variance = sandwich.covariance(left, None if data.weights is None else data.weights[: len(left)])
    else:
        variance = sample.information(beta, times**2) - across @ slopes

    terms: dict[str, list[int]] = {}
    for place, column in enumerate(kept):
        terms.setdefault(effects.term(structure.columns[group].factors[column]), []).append(place)
    rows = []
    for name, places in [*terms.items(), ("all", list(range(size)))]:
        solved, _, df, _ = np.linalg.lstsq(variance[np.ix_(places, places)], score[places], 1e-9)
        statistic, spare = float(score[places] @ solved), data._total_weight - size - df
        # A variance that comes from few clusters is too small and unsure, for which Hotelling's F allows.
        p_value = (
            fdtrc(df, spare, statistic * spare / data._total_weight / df) if is_clustered else chdtrc(df, statistic)
        )
        rows.append((name, statistic, int(df), float(p_value)))
    return rows


def _sample(
    structure: Structure, data: Data, group: Group, members: list[int]
) -> tuple[_Sample, np.ndarray, np.ndarray]:
    """The records, the numbers of the formula's columns that vary within strata, and `g` at each event time."""
    columns, n = structure.columns[group], data._rows
    is_seen = np.concatenate([np.isfinite(data.column("time", j)) for j in members])

    def pooled(of_member: Callable[[int], object]) -> np.ndarray:
        return np.concatenate([np.asarray(of_member(j)) for j in members])[is_seen]

    has_own_baselines = any(len(other.members) == 1 for other in structure.free_groups)
    strata = pooled(lambda j: 2 * columns.strata(data.encoded, j, n) + j * has_own_baselines)
    stop, event = pooled(lambda j: data.column("time", j)), pooled(lambda j: data.column("event", j))
    start = None if data.entry is None else pooled(lambda j: data.column("entry", j))
    sets = RiskSets.of(
        start, stop, event, strata, 2 * columns.stratum_count, structure.form.margins[0] != Cox("breslow")
    )
    weights = pooled(lambda _: data._row_counts).astype(float)

    design, kept = within_strata(pooled(lambda j: columns.matrix(data.encoded, j, n)), strata)
    offset = pooled(lambda j: columns.offset(data.encoded, j, n)[:, 0]) if columns.fixed else np.zeros(len(stop))
    units = pooled(lambda _: data._units)

    together = RiskSets.of(start, stop, event, 0 * strata, 1, is_efron=False)
    failed = 1 - np.cumprod(np.append(1.0, 1 - together.steps(np.ones(len(stop)), weights, weights).jumps))
    times = np.zeros(sets.size)
    times[sets.last[event > 0]] = failed[together.last[event > 0]]
    times -= np.average(times, weights=sets.of_events(weights)) if event.any() else 0.0
    return _Sample(sets, design[:, kept] / design[:, kept].std(0), offset, weights, units), kept, times


def _derivative(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """By central differences, with a column for each entry of `at`."""
    return np.stack([function(at + step) - function(at - step) for step in _STEP * np.eye(len(at))], 1) / (2 * _STEP)
