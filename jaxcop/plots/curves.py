"""Survival curves, nonparametric and fitted, above the numbers at risk."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxcop.data import Data
from jaxcop.errors import InputError, check_level
from jaxcop.fitting.base import Fit
from jaxcop.lifetimes.checks import goodness, nonparametric
from jaxcop.lifetimes.checks.estimators import Curve
from jaxcop.lifetimes.checks.groups import Groups, Names, groups_of, rows_of
from jaxcop.lifetimes.checks.nonparametric import is_competed
from jaxcop.lifetimes.prediction import covariates, curves, questions
from jaxcop.lifetimes.prediction.distribution import Lifetime
from jaxcop.lifetimes.structure import Structure
from jaxcop.plots import style

#: A fitted curve is averaged over at most this many of the data's covariate rows.
MAX_ROWS = 200
#: A panel holds at most this many curves.
MAX_CURVES = len(style.COLOURS) * 2
_MAX_DRAWS = 1000
_BAND = {"alpha": 0.15, "linewidth": 0}


class _Series(NamedTuple):
    """One member's records in one group."""

    member: int
    rows: np.ndarray
    steps: Curve
    label: str
    colour: str


def survival(fit: Fit | Data, level: float = 0.95, *, by: Names | None = None, start: float | None = None) -> Figure:
    """Kaplan-Meier curves, the fitted curves with their bands, and the numbers at risk.

    A fitted curve is what its Kaplan-Meier curve estimates if the model is true. So it is averaged over the
    covariates of the same records, and with delayed entry or spells it is the curve that the model expects of those
    at risk, which has no band. A member whose follow-up a terminal event ends is shown by one less its cumulative
    incidence. Competing risks are shown by their cumulative incidences, which rise from 0.

    Args:
        fit: A fit, or a `Data` for the nonparametric curves alone, with their own bands.
        level: Of the bands.
        by: A covariate's name, or a list of names. Each level gets a curve, and each member a panel.
            It need not be in the model.
        start: Gives the curves of those who survive to this time.

    Example:
        `jc.plots.survival(fit, by="rx").savefig("arms.png")`
    """
    if not isinstance(fit, Data):
        style.expect(fit, Fit, "jc.fit, jc.mle or jc.read")
    data = fit if isinstance(fit, Data) else fit._problem.of_lifetimes().data
    level, start = check_level(level), nonparametric.check_start(start)
    panels = _panels(data, groups_of(data, by), level, start)
    end = max(_last(data, x) for own in panels.values() for x in own)
    if end <= start:
        raise InputError(f"There is no curve to draw: no record goes beyond {start:g}.")
    ticks = np.array(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(start, end))
    ticks = np.append(start, ticks[(ticks > start + 0.08 * (end - start)) & (ticks <= end)])

    lines = max(map(len, panels.values()))
    heights = [3.0, 0.17 * lines + 0.05]
    width = 5.2 if len(panels) == 2 else 6.0
    figure, axes = style.grid(2, len(panels), width, sum(heights) / 2 + 0.4, height_ratios=heights)
    for (panel, table), (title, series) in zip(axes.T, panels.items(), strict=True):
        has_band = False
        for x in series:
            begun = {name: np.append(start if name == "time" else 1, values) for name, values in x.steps.items()}
            steps = _as_shown(data, pd.DataFrame(begun))
            panel.step(steps["time"], steps["survival"], where="post", linewidth=1.1, color=x.colour)
            if isinstance(fit, Data):
                band = steps
            else:
                times = start + np.linspace(0, 1, 81) ** 1.5 * (_last(data, x) - start)
                band = _as_shown(data, _fitted(fit, x, times, level, start)).assign(time=times)
                panel.plot(times, band["estimate"], linestyle="--", linewidth=1.1, color=x.colour)
            if "lower" in band and band["lower"][1:].notna().any():
                has_band, step = True, "post" if isinstance(fit, Data) else None
                panel.fill_between(band["time"], band["lower"], band["upper"], step=step, color=x.colour, **_BAND)
        panel.set_title(style.plain(title), fontsize=10)
        panel.set(xlabel="Time", ylabel=_height(data, series, start), ylim=(0, 1.02), xticks=ticks)
        panel.set_xlim(start, end + 0.02 * (end - start))
        _legend(panel, data, series, isinstance(fit, Fit), f"{100 * level:g}% band" if has_band else None)
        _numbers_at_risk(table, data, series, ticks)
        table.set_xlim(panel.get_xlim())
    return figure


def _panels(data: Data, groups: Groups, level: float, start: float) -> dict[str, list[_Series]]:
    """By title. The members share a panel unless one of them has several curves."""
    members = [groups.of_member(j) for j in range(data.time.ndim)]
    if (most := max(map(len, members))) > MAX_CURVES:
        raise InputError(f"A panel holds at most {MAX_CURVES} curves, not {most}. Merge some of the groups.")
    found, panels = nonparametric.curves_by_group(data, groups, level, start), dict[str, list[_Series]]()
    for j, (name, own) in enumerate(zip(data.member_names, members, strict=True)):
        for group, rows in own:
            if most > 1:
                title, label, colour = name * data.is_paired, groups.name(group), group
            else:
                title, label, colour = (
                    "",
                    groups.name(group) if groups.tells_members_apart else name * data.is_paired,
                    j,
                )
                label += " (1 - incidence)" * (is_competed(data, j) and data.terminal != "both")
            if found[j, group]["time"].size or not start:
                panels.setdefault(title, []).append(_Series(j, rows, found[j, group], label, style.colour(colour)))
    return panels


def _as_shown(data: Data, curve: pd.DataFrame) -> pd.DataFrame:
    heights = curve.columns.intersection(["survival", "estimate", "lower", "upper"])
    return curve.assign(**(1 - curve[heights])) if data.terminal == "both" else curve


def _last(data: Data, series: _Series) -> float:
    """Where its follow-up ends."""
    return float(series.steps["time"].max(initial=data.column("time", series.member)[series.rows].max()))


def _fitted(fit: Fit, series: _Series, times: np.ndarray, level: float, start: float) -> pd.DataFrame:
    """The `estimate` at these times, and where there is a band its `lower` and `upper`."""
    problem, member = fit._problem.of_lifetimes(), series.member
    structure, own = problem.structure_at(fit._point), rows_of(problem.data, series.rows)
    is_incidence = is_competed(problem.data, member)
    point = structure.whole_points(fit._point)
    if own.entry is not None or (start and is_incidence):
        return pd.DataFrame(
            {"estimate": goodness.expected_curve(structure, problem.data, point, member, times, start, series.rows)}
        )
    own = _representative(structure, own, point, member)
    quantity = "cumulative_incidence" if is_incidence else "survival"
    question = questions.Question.checked(structure, own, quantity, member=2 if member else 1, alive_at=start or None)
    predictor = problem.predictor(fit._uncertainty(_MAX_DRAWS), question, pd.DataFrame({"time": times}))
    line = replace(predictor, data=own).table(None, True, level, MAX_ROWS)[["estimate", "lower", "upper"]]
    return 1 - line if is_incidence else line


def _representative(structure: Structure, data: Data, point: np.ndarray, member: int) -> Data:
    """At most `MAX_ROWS` rows of equal weight, at even quantiles of risk, so that their mean curve is that of all."""
    rows = covariates.rows_for(structure, data, (member,), None, average=True)
    if questions.grid_of(structure, point[None], rows).rows <= MAX_ROWS:
        return data
    grid, time = questions.grid_of(structure, point[None], rows._replace(shares=None)), questions.typical_time(data)
    with np.errstate(all="ignore"):
        order = curves.Curve(grid, Lifetime.of(member), time).survival_at_many(np.array([time])).ravel().argsort()
    shares = data._row_counts[order].cumsum() / data._row_counts.sum()
    chosen = rows_of(data, order[np.searchsorted(shares, (np.arange(MAX_ROWS) + 0.5) / MAX_ROWS)])
    chosen.weights = None
    return chosen


def _height(data: Data, series: Sequence[_Series], start: float) -> str:
    name = "1 - cumulative incidence" if all(is_competed(data, x.member) for x in series) else "Survival"
    name = "Cumulative incidence" if data.terminal == "both" else name
    name = "exp(-mean number of events)" if data._has_repeats else name
    return f"{name}, from {start:g}" if start else name


def _legend(panel: Axes, data: Data, series: Sequence[_Series], is_fitted: bool, band: str | None) -> None:
    estimator = "Kaplan-Meier" if data.upper is None else "Turnbull"
    estimator = "Aalen-Johansen" if all(is_competed(data, x.member) for x in series) else estimator
    entries: list[tuple[Line2D | Patch, str]] = []
    if len(series) > 1:
        entries += [(Line2D([], [], color=x.colour, linewidth=3), style.plain(x.label)) for x in series]
    entries.append((Line2D([], [], color="0.3", linewidth=1.1), estimator))
    if is_fitted:
        name = "Fit" if data.entry is None else "Fit, for those at risk"
        entries.append((Line2D([], [], color="0.3", linewidth=1.1, linestyle="--"), name))
    if band:
        entries.append((Patch(color="0.85", linewidth=0), band))
    panel.legend(*zip(*entries, strict=True), frameon=False, fontsize=8, labelspacing=0.3)


def _numbers_at_risk(table: Axes, data: Data, series: Sequence[_Series], times: np.ndarray) -> None:
    for line, x in enumerate(series):
        for time, count in zip(times, nonparametric.numbers_at_risk(data, x.rows, x.member, times), strict=True):
            text = f"{count:.0f}" if count % 1 == 0 else f"{count:.1f}"
            table.text(time, line, text, ha="center", va="center", fontsize=8, color=x.colour)
    table.set_title("Number at risk" if data.upper is None else "Known to be event-free", fontsize=9, loc="left", pad=3)
    table.set(xticks=[], ylim=(len(series) - 0.5, -0.5), frame_on=False)
    table.set_yticks(range(len(series)), [style.plain(x.label) for x in series])
    table.tick_params(length=0, pad=18)
