"""Plots of studies and calibrations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom, norm

from jaxcop.errors import check_choice
from jaxcop.plots import style
from jaxcop.study import Calibration, SampleSize, StudyResult

_TITLES = {"rmse": "RMSE", "ess": "ESS", "mse": "MSE", "iat": "IAT", "mbias": "MBias"}
_MOST_SIZES_WITH_BARS = 12


def study(
    result: StudyResult,
    measures: Sequence[str] = ("bias", "rmse", "coverage", "ess"),
    parameters: Sequence[str] | None = None,
    truth: str | None = None,
    censoring: object = None,
) -> Figure:
    """Measures against size, with two Monte Carlo standard errors each way: bars, or a shade if sizes are many.

    There is a row a measure and a column a parameter. Coverage is shown against the band in
    which a right interval's falls 95 times in 100. `truth` and `censoring` choose among the cells;
    without them each has its own line.
    """
    style.expect(result, StudyResult, "jc.study.run")
    table = result.summary()
    for name, label in (
        ("truth", truth),
        ("censoring", None if censoring is None else result._label_of(censoring)),
    ):
        if label is not None:
            check_choice(name, label, table[name].unique().tolist())
            table = table[table[name] == label]
    measures = [measures] if isinstance(measures, str) else measures
    for measure in measures:
        check_choice("measure", measure, [name.removesuffix("_mcse") for name in table if str(name).endswith("_mcse")])
    measures = [measure for measure in measures if table[measure].notna().any()] or measures
    free = list(dict.fromkeys(name for priors in result.record["priors"].values() for name in priors))
    parameters = [parameters] if isinstance(parameters, str) else parameters or free
    for parameter in parameters:
        check_choice("parameter", parameter, table["parameter"].unique())

    varying = [name for name in ("truth", "censoring", "model") if name in table and table[name].nunique() > 1]
    lines = list(table.groupby([*varying, "method"], sort=False))
    sizes, level = np.sort(table["n"].unique()), result.record["settings"]["level"]
    # Lines are nudged apart, so that their bars do not hide each other.
    nudges = np.linspace(-1, 1, len(lines) + 2)[1:-1] * 0.15 * np.diff(np.log(sizes)).min(initial=1.0)
    figure, axes = style.grid(len(measures), len(parameters), max(1.9, 4 / len(parameters)), 1.7, sharex=True)
    handles: dict[str, Any] = {}
    for row, measure in zip(axes, measures, strict=True):
        row[0].set_ylabel(_TITLES.get(measure, measure.capitalize()))
        for panel, parameter in zip(row, parameters, strict=True):
            for k, (labels, line) in enumerate(lines):
                points = line[line["parameter"] == parameter].sort_values("n")
                values, errors = points[measure], 2 * points[f"{measure}_mcse"].fillna(0).abs()
                look = {"color": style.colour(k), "marker": style.MARKERS[k % 7], "markersize": 3.5, "linewidth": 0.9}
                if sizes.size <= _MOST_SIZES_WITH_BARS:
                    handle: Any = panel.errorbar(points["n"] * np.exp(nudges[k]), values, errors, **look)
                else:
                    [handle] = panel.plot(points["n"], values, markevery=0.25, **look)
                    panel.fill_between(
                        points["n"], values - errors, values + errors, color=style.colour(k), alpha=0.12, linewidth=0
                    )
                handles[", ".join(map(str, labels))] = handle
            if measure == "bias":
                panel.axhline(0, **style.GUIDE)
            if measure == "coverage":
                half = 1.96 * np.sqrt(level * (1 - level) / result.record["replicates"])
                panel.axhspan(level - half, min(level + half, 1), color="0.9", zorder=0)
                panel.axhline(level, **style.GUIDE)
    ticks = (
        sizes
        if sizes.size <= 5
        else sizes[np.unique(np.searchsorted(sizes, np.geomspace(sizes[0], sizes[-1] - 0.5, 4)))]
    )
    for top, bottom, parameter in zip(axes[0], axes[-1], parameters, strict=True):
        top.set_title(style.plain(parameter), fontsize=10)
        bottom.set(xscale="log", xlabel="n", xlim=(sizes[0] / 1.25, sizes[-1] * 1.25))
        bottom.set_xticks(ticks, list(map(str, ticks)))
        bottom.set_xticks([], minor=True)
    style.legend(figure, list(handles.values()), list(handles))
    return figure


def power(result: SampleSize) -> Figure:
    """The simulated power against size, with two Monte Carlo errors each way; its fitted curve; and the needed size."""
    style.expect(result, SampleSize, "jc.study.sample_size")
    figure, axes = style.grid(1, 1, 4.6, 3.0)
    panel, curve = axes[0, 0], result.curve
    sizes = np.linspace(0.7 * curve["n"].min(), 1.2 * curve["n"].max())
    panel.plot(sizes, norm.cdf(result.line[0] + result.line[1] * np.sqrt(sizes)), color=style.colour(0), linewidth=1)
    panel.errorbar(curve["n"], curve["power"], 2 * curve["power_mcse"], fmt="o", markersize=4, color=style.colour(0))
    panel.axhline(result.power, **style.GUIDE)
    panel.axvline(result.n, **style.GUIDE)
    panel.axvspan(*result.interval, color="0.9", zorder=0)
    panel.set(xlabel="n", ylabel="Power")
    panel.set_title(f"n = {result.n} ({result.interval[0]} to {result.interval[1]})", fontsize=10)
    return figure


def calibration(result: Calibration, kind: str = "histogram") -> Figure:
    """Plot the ranks of `jc.study.calibrate`, over the band that a right sampler's keep to 99 times in 100.

    Args:
        kind: `"histogram"`, whose band is for each bin; or `"ecdf"` for the difference of their ECDF
            from the uniform one, whose band is for the whole curve at once.
    """
    style.expect(result, Calibration, "jc.study.calibrate")
    check_choice("kind", kind, ("histogram", "ecdf"))
    if kind == "ecdf":
        table = result.ecdf()
        figure, panels = style.panels(list(result.ranks), "Share of the ranks' range", "ECDF less uniform")
        for panel, name in zip(panels, result.ranks, strict=True):
            panel.fill_between(table.index, table["lower"], table["upper"], step="post", color="0.88", linewidth=0)
            panel.step(table.index, table[name], where="post", color=style.colour(0), linewidth=1)
        return figure
    counts = result.counts()
    figure, panels = style.panels(list(counts), "Rank", "Replicates")
    edges = np.linspace(0, result.draws + 1, len(counts) + 1)
    for panel, (_, column) in zip(panels, counts.items(), strict=True):
        panel.axhspan(*binom.interval(0.99, len(result.ranks), 1 / len(counts)), color="0.88", zorder=0)
        panel.bar(edges[:-1], column, width=0.94 * edges[1], align="edge", color=style.colour(0), alpha=0.8)
    return figure
