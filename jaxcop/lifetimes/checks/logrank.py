"""The log-rank test of equal hazards in several groups."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.data import Data
from jaxcop.errors import DataWarning, InputError
from jaxcop.lifetimes.checks import estimators
from jaxcop.lifetimes.checks.estimators import Records
from jaxcop.lifetimes.checks.groups import Groups, Names, groups_of
from jaxcop.lifetimes.checks.nonparametric import check_data, records_of

# The test holds a number for each record and group.
_MOST_GROUPS = 200
# A direction with less than this share of the largest variance has none, but for rounding.
_NO_VARIANCE = 1e-10


def logrank(data: Data, by: Names, *, strata: Names | None = None) -> pd.DataFrame:
    """The log-rank test (Mantel, 1966) that the hazard is the same at every level of a covariate.

    The table has a row a member, with its chi-squared `statistic`, `df` and `p_value`. The statistic is
    `U' V^-1 U`, where `U` holds each group's observed less its expected events. For independent records `V`
    is hypergeometric, as in R's `survdiff`. With clusters or repeated events it is the robust variance of
    Lin and Wei (1989), which needs a few dozen clusters. Interval-censored records get Sun's (1996) scores, with
    that variance.

    If `by` differs within every pair, as the treatment of two eyes does, the members are compared with each
    other. There is then one row, for the member `"both"`, and the pairs are the clusters. For a member whose
    follow-up a terminal event ends, the test is of its cause-specific hazard.

    Args:
        data: The lifetimes. Weights count as repeated rows, and a member is at risk from its entry.
        by: A covariate's name, or a list of names, whose levels are the groups.
        strata: Covariates within whose levels the groups are compared, such as a trial's centre.

    Example:
        >>> data = Data([1, 2, 3, 4, 5, 6], [1, 1, 1, 1, 1, 0], {"arm": list("aababb")})
        >>> logrank(data, "arm").round(3)
           member  statistic  df  p_value
        0       1      2.557   1     0.11
    """
    check_data(data)
    groups, layers = groups_of(data, by), groups_of(data, strata, "strata")
    _check_groups(data, groups)
    is_used = groups.is_known & layers.is_known
    doubts = [doubt for x in (groups, layers) for doubt in x.missing("The test leaves them out.")]
    if groups.tells_members_apart:
        tests: dict[int | str, tuple[float, int]] = {"both": _test(data, is_used, groups, layers)}
    else:
        members = np.arange(data.time.ndim)
        tests = {j + 1: _test(data, is_used & (members == j), groups, layers) for j in members.tolist()}
    table = pd.DataFrame([(member, *test) for member, test in tests.items()], columns=["member", "statistic", "df"])
    if not table["df"].any():
        raise InputError("The groups cannot be compared: no event happened while two of them were at risk together.")
    doubts += [
        f"Member {member} has no test: none of its events happened while two groups were at risk together."
        for member in table["member"][table["df"] == 0]
    ]
    for doubt in doubts + data._undeclared_terminal():
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return table.assign(p_value=special.chdtrc(table["df"], table["statistic"]))


def _check_groups(data: Data, groups: Groups) -> None:
    if groups.levels.columns.empty:
        raise InputError("by must name the covariate whose levels are to be compared.")
    if not 2 <= (count := len(groups.levels.dropna())) <= _MOST_GROUPS:
        names = ", ".join(map(repr, groups.levels))
        raise InputError(f"The test compares from 2 to {_MOST_GROUPS} groups, but {names} gives {count}.")
    if data.terminal and groups.tells_members_apart:
        raise InputError(
            "These groups are a pair's two members, which cannot be compared when one ends the other's follow-up. "
            "Use a covariate that they share."
        )


def _test(data: Data, is_used: np.ndarray, groups: Groups, strata: Groups) -> tuple[float, int]:
    """The statistic and its degrees of freedom, for the records that `is_used` marks."""
    rows, members = np.nonzero(is_used)
    if not rows.size:
        return np.nan, 0
    records, upper = records_of(data, rows, members)
    found, codes = np.unique(groups.codes[is_used], return_inverse=True)
    residuals, variance = np.zeros((rows.size, found.size)), np.zeros((found.size, found.size))
    is_exact = upper is None or not np.isfinite(upper).any()
    for _, own in Groups(strata.levels, strata.codes[is_used][:, None]).of_member(0):
        if upper is None or is_exact:
            hazard = _nelson_aalen(records.subset(own))
            at_risk = hazard.at_risk(records.weights[own], codes[own], found.size)
            residuals[own] = hazard.residuals(codes[own], at_risk)
            variance += _hypergeometric(hazard.jumps, at_risk)
            continue
        for run, curve in estimators.turnbull_runs(records.subset(own), upper[own]):
            part = own[run]
            hazard = _of_turnbull(records.subset(part), upper[part], curve)
            at_risk = hazard.at_risk(records.weights[part], codes[part], found.size)
            residuals[part] = hazard.residuals(codes[part], at_risk)

    score = records.weights @ residuals
    if is_exact and data._clusters is None and not (groups.tells_members_apart or data._has_repeats):
        return _quadratic_form(score, variance)
    clusters = data._units[rows]
    totals = np.column_stack([np.bincount(clusters, column, data.n) for column in residuals.T])
    weights = np.ones(data.n) if data.weights is None else data.weights
    if (count := weights[np.unique(clusters)].sum()) <= found.size:
        raise InputError(f"{count:g} {data._unit} are too few to compare {found.size} groups.")
    return _quadratic_form(score, totals.T @ (weights[:, None] * totals))


class _Hazard(NamedTuple):
    """The hazard of all groups together, as jumps at some times, and each record's places among those.

    Attributes:
        entered, first, last: A record outlived the times from `entered` up to `first`. Its event, if it had
            one, was at a time from `first` up to `last`. Neither range includes its end.
        odds: The odds of outliving that second range, or 0 without an event.
    """

    jumps: np.ndarray
    entered: np.ndarray
    first: np.ndarray
    last: np.ndarray
    odds: np.ndarray

    def at_risk(self, weights: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
        """At each time, how many of each of `count` groups had entered and were not known to have left."""
        size = (self.jumps.size + 1) * count
        come, gone = (np.bincount(x * count + codes, weights, size) for x in (self.entered, self.last))
        return np.maximum((come - gone).reshape(-1, count).cumsum(0)[:-1], 0.0)

    def residuals(self, codes: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
        """Each record's term of the score: the integral of `group - its share of those at risk` over its martingale."""
        residuals = -self._integrals(_shares(at_risk))
        residuals[np.arange(codes.size), codes] -= residuals.sum(1)
        return residuals

    def _integrals(self, values: np.ndarray) -> np.ndarray:
        so_far = np.vstack([np.zeros(values.shape[1]), np.cumsum(values * self.jumps[:, None], 0)])
        at_first = so_far[self.first]
        return self.odds[:, None] * (so_far[self.last] - at_first) - (at_first - so_far[self.entered])


def _nelson_aalen(records: Records) -> _Hazard:
    counts, _ = records.risk_sets()
    times, events, at_risk = (counts[name][counts["events"] > 0] for name in ("time", "events", "at_risk"))
    jumps, last = np.minimum(events / at_risk, 1.0), np.searchsorted(times, records.time, "right")
    first = last - records.event
    odds = records.event * np.append(1 / jumps - 1, 0.0)[first]
    return _Hazard(jumps, _entered(records, times), first, last, odds)


def _of_turnbull(records: Records, upper: np.ndarray, curve: estimators.Curve) -> _Hazard:
    times, survival = curve["time"], np.append(1.0, curve["survival"])
    jumps = -np.diff(survival) / np.maximum(survival[:-1], 1e-300)
    first = np.searchsorted(times, records.time, "right") - records.event
    last = np.searchsorted(times, np.where(upper < np.inf, upper, records.time), "right")
    mass = survival[first] - survival[last]
    odds = np.divide(survival[last], mass, out=np.zeros(mass.size), where=mass > 0)
    return _Hazard(jumps, _entered(records, times), first, last, odds)


def _entered(records: Records, times: np.ndarray) -> np.ndarray:
    return np.zeros(records.time.size, int) if records.entry is None else np.searchsorted(times, records.entry, "right")


def _shares(at_risk: np.ndarray) -> np.ndarray:
    return at_risk / np.maximum(at_risk.sum(1, keepdims=True), 1e-300)


def _hypergeometric(jumps: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """The sum over times of `d (n - d) / (n - 1) * (diag(p) - p p')`, for `d` events among `n` with shares `p`."""
    total, shares = at_risk.sum(1), _shares(at_risk)
    events = jumps * total
    # Weights below 1 would take the correction for ties above 1.
    spread = events * np.divide(total - events, total - 1, out=np.ones(total.size), where=events > 1)
    return np.diag(spread @ shares) - shares.T @ (spread[:, None] * shares)


def _quadratic_form(score: np.ndarray, variance: np.ndarray) -> tuple[float, int]:
    sizes, directions = np.linalg.eigh(variance)
    is_kept = sizes > _NO_VARIANCE * max(sizes[-1], 1e-3)
    statistic = ((score @ directions)[is_kept] ** 2 / sizes[is_kept]).sum()
    return float(statistic) if is_kept.any() else np.nan, int(is_kept.sum())
