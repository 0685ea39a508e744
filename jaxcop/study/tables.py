"""A study's tables, from its replicates."""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.fitting import criteria
from jaxcop.study import measures
from jaxcop.study.measures import Measure

COUNTED = ("ok", "not_mixed", "boundary")
#: A value this near an end of its range is at that end.
END = 1e-12
# For each measure, the direction that is better.
_BETTER = {"rmse": -1, "mbias": -1, "ess": 1}
_COMPARED = ("bias", "rmse", "mbias", "coverage", "width", "ess")


@dataclass(frozen=True, eq=False)
class CellResult:
    """One cell's results: `fields` of shape (replicates, quantities), `runs` of (replicates,)."""

    labels: dict[str, Any]
    names: Sequence[str]
    true_values: np.ndarray
    free: int
    fields: Mapping[str, np.ndarray]
    runs: Mapping[str, np.ndarray]

    @property
    def counts_in(self) -> np.ndarray:
        """Which replicates the averages include."""
        return np.isin(self.runs["status"], COUNTED)

    def counts(self) -> dict[str, int]:
        by_kind = {kind: int((self.runs["status"] == kind).sum()) for kind in (*COUNTED, "no_maximum")}
        return by_kind | {"failed": int((~self.counts_in).sum())}

    def measures(self, name: str | None, rows: np.ndarray) -> dict[str, Measure]:
        """Of one quantity, or with None of all the free parameters together."""
        if name is None:
            return measures.overall((self.fields["estimate"][rows] - self.true_values)[:, : self.free])
        k = self.names.index(name)
        return measures.of_parameter({field: x[rows, k] for field, x in self.fields.items()}, self.true_values[k])

    def without(self, label: str) -> dict[str, Any]:
        return {key: value for key, value in self.labels.items() if key != label}


def summary(results: Sequence[CellResult]) -> pd.DataFrame:
    rows = []
    for result in results:
        counted, counts = result.counts_in, result.counts()
        for name, true in zip(result.names, result.true_values, strict=True):
            columns = measures.as_columns(result.measures(name, counted))
            rows.append(result.labels | {"parameter": name, "true": true} | columns | counts)
    return pd.DataFrame(rows)


def overall(results: Sequence[CellResult]) -> pd.DataFrame:
    winners = {id(_winner(rivals)) for rivals in _grouped(results, "method")}
    return pd.DataFrame(
        o.labels | measures.as_columns(o.measures(None, o.counts_in)) | o.counts() | {"best": id(o) in winners}
        for o in results
    )


def efficiency(results: Sequence[CellResult]) -> pd.DataFrame:
    rows = []
    for result in results:
        counted = result.counts_in
        worst = measures.mean(result.fields["ess"][counted, : result.free].min(1))
        seconds = result.runs["seconds"].mean()
        sweeps, evaluations = (
            measures.mean(result.runs.get(name, np.full(counted.size, np.nan))[counted])
            for name in ("sweeps", "evaluations")
        )
        rates = {"ess_per_sweep": np.divide(worst.value, sweeps.value), "ess_per_second": worst.value / seconds}
        rates["ess_per_evaluation"] = np.divide(worst.value, evaluations.value)
        rows.append(result.labels | measures.as_columns({"ess": worst}) | {"seconds": seconds} | rates)
    return pd.DataFrame(rows)


def compare(results: Sequence[CellResult], by: str, a: str, b: str) -> pd.DataFrame:
    """Paired differences between two methods, or two models, on the replicates that both count."""
    rows = []
    for rivals in _grouped(results, by):
        by_label = {result.labels[by]: result for result in rivals}
        if a not in by_label or b not in by_label:
            continue
        first, second = by_label[a], by_label[b]
        both = first.counts_in & second.counts_in
        for name in [None, *(name for name in first.names if name in second.names)]:
            of_a, of_b = first.measures(name, both), second.measures(name, both)
            for measure in (m for m in _COMPARED if m in of_a):
                difference = of_a[measure].minus(of_b[measure])
                lead = _BETTER.get(measure, 0) * difference.value
                winner = (a if lead > 0 else b) if abs(lead) > _threshold(2) * difference.mcse else None
                row = {
                    "parameter": name or "overall",
                    "measure": measure,
                    "a": of_a[measure].value,
                    "b": of_b[measure].value,
                }
                row |= measures.as_columns({"difference": difference}) | {
                    "winner": winner,
                    "replicates": int(both.sum()),
                }
                if not np.isnan(difference.value):
                    rows.append(first.without(by) | row)
    return pd.DataFrame(rows)


def power(results: Sequence[CellResult], null: Mapping[str, float], at_ends: Sequence[str]) -> pd.DataFrame:
    """`at_ends` are the null's names whose value ends a range, which an interval reaches only to within rounding."""
    rows, slack = [], END * np.isin(list(null), at_ends)
    for result in [result for result in results if set(null) <= set(result.names)]:
        columns, values = [result.names.index(name) for name in null], np.array([*null.values()])
        lower, upper = (result.fields[end][result.counts_in][:, columns] for end in ("lower", "upper"))
        is_outside = (values < lower - slack) | (values > upper + slack)
        rejects = np.where(np.isnan([lower, upper]).any((0, 2)), np.nan, is_outside.all(1))
        counts = {"replicates": rejects.size, "failed": result.counts()["failed"]}
        rows.append(result.labels | measures.as_columns({"power": measures.mean(rejects)}) | counts)
    return pd.DataFrame(rows)


def selection(results: Sequence[CellResult]) -> pd.DataFrame:
    """How often each criterion picks each model, among the replicates that every model counts."""
    rows = []
    for rivals in _grouped(results, "model"):
        for criterion in (name for name in criteria.NAMES if name in rivals[0].runs):
            losses = np.array([criteria.as_loss(criterion, o.runs[criterion]) for o in rivals])
            usable = np.all([o.counts_in for o in rivals], axis=0) & ~np.isnan(losses).any(0)
            if not usable.any():
                continue
            picks = losses[:, usable].argmin(0)
            for k, result in enumerate(rivals):
                share = measures.as_columns({"share": measures.mean(1.0 * (picks == k))})
                row = {"criterion": criterion, "model": result.labels["model"], **share, "replicates": picks.size}
                rows.append(result.without("model") | row)
    return pd.DataFrame(rows)


def _grouped(results: Sequence[CellResult], by: str) -> Iterator[list[CellResult]]:
    """Sets of results that differ only in one label."""
    groups: dict[Hashable, list[CellResult]] = {}
    for result in results:
        groups.setdefault(tuple(result.without(by).values()), []).append(result)
    return iter(groups.values())


def _threshold(rivals: int) -> float:
    """Standard errors that a difference must exceed: 5% over all the pairs, by Bonferroni's rule."""
    return NormalDist().inv_cdf(1 - 0.05 / (rivals * (rivals - 1)))


def _winner(rivals: Sequence[CellResult]) -> CellResult | None:
    """The method whose overall RMSE is below each other's by more than noise, if there is one."""
    wins = dict.fromkeys(rivals, 0)
    for first, second in itertools.permutations(rivals, 2):
        both = first.counts_in & second.counts_in
        gap = second.measures(None, both)["rmse"].minus(first.measures(None, both)["rmse"])
        wins[first] += gap.value > _threshold(len(rivals)) * gap.mcse
    return next((rival for rival, count in wins.items() if count and count == len(rivals) - 1), None)
