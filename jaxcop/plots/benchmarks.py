"""Plots of benchmarks."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcop.bench import Benchmark
from jaxcop.plots import style

_RUN_TITLES = {
    "compile_seconds": "Compilation (s)",
    "sweeps_per_second": "Sweeps a second",
    "evaluations_per_second": "Evaluations a second",
    "ess_per_second": "Worst ESS a second",
    "error": "Error (posterior sds)",
    "peak_megabytes": "Peak memory (MB)",
}
_SUITE_TITLES = {
    "ess_per_second": "Worst ESS a second",
    "ess_per_evaluation": "Worst ESS an evaluation",
    "error": "Error of a mean (posterior sds)",
    "compile_seconds": "Compilation (s)",
}


def bench(result: Benchmark) -> Figure:
    """A benchmark's figures, on log scales. A run that is biased or has not mixed is marked.

    For `bench.run` there is a bar for each run. For `bench.suite` there is a row for each target, and a
    point for each method.
    """
    style.expect(result, Benchmark, "jc.bench.run or jc.bench.suite")
    return _of_suite(result.table) if "target" in result.table else _of_runs(result.table)


def _fault(biased: object, status: object) -> str:
    if biased:
        return " (biased)"
    return f" ({status})" if status in ("not_mixed", "failed") else ""


def _of_runs(table: pd.DataFrame) -> Figure:
    labels = [
        style.plain(f"{r.method}, n = {r.n}, batch {r.batch}, {r.precision}{_fault(r.biased, r.status)}")
        for r in table.itertuples()
    ]
    figure, axes = style.grid(1, len(_RUN_TITLES), 2.3, 0.6 + 0.28 * len(table), sharey=True)
    colours = [style.colour(k) for k in table["method"].factorize()[0]]
    for panel, (column, title) in zip(axes[0], _RUN_TITLES.items(), strict=True):
        values = table[column].astype(float).where(table[column] > 0)
        bars = panel.barh(range(len(table)), values, color=colours, log=bool(values.notna().any()))
        for bar, fault in zip(bars, map(_fault, table["biased"], table["status"]), strict=True):
            bar.set(hatch="///" if fault else None, alpha=0.4 if fault else 1.0)
        panel.bar_label(bars, [f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in values], padding=2, fontsize=7)
        if values.notna().any():
            panel.set_xlim(values.min() / 10, values.max() * 30)
        panel.set_xticks([], minor=True)
        panel.set_title(title, fontsize=10)
    axes[0, 0].set_yticks(range(len(table)), labels)
    axes[0, 0].invert_yaxis()
    return figure


def _of_suite(table: pd.DataFrame) -> Figure:
    (places, targets), (numbers, methods) = table["target"].factorize(), table["method"].factorize()
    heights = places + np.linspace(-0.45, 0.45, len(methods) + 2)[1:-1][numbers]
    is_biased, is_ok = table["biased"].eq(True).to_numpy(), (table["status"] == "ok").to_numpy()
    row_inches = max(0.3, 0.1 * len(methods))
    figure, axes = style.grid(1, len(_SUITE_TITLES), 2.6, 0.7 + row_inches * len(targets), sharey=True)
    for panel, (column, title) in zip(axes[0], _SUITE_TITLES.items(), strict=True):
        values = table[column].astype(float).to_numpy()
        for row in np.flatnonzero(values > 0):
            colour = style.colour(numbers[row])
            marker, fill = "x" if is_biased[row] else "o", colour if is_ok[row] else "white"
            panel.plot(values[row], heights[row], marker, color=colour, markerfacecolor=fill, markersize=5)
        for place in range(0, len(targets), 2):
            panel.axhspan(place - 0.5, place + 0.5, color="0.95", linewidth=0, zorder=0)
        if (values > 0).any():
            panel.set(xscale="log", xlim=(min(values[values > 0]) / 3.2, max(values[values > 0]) * 3.2))
        panel.set_xticks([], minor=True)
        panel.grid(axis="x", color="0.87", linewidth=0.6)
        panel.set_title(title, fontsize=10)
    first = axes[0, 0]
    for row in np.flatnonzero(~(table["ess"] > 0)):
        look = {"color": style.colour(numbers[row]), "fontsize": 7, "verticalalignment": "center"}
        first.text(0.02, heights[row], table["status"].iloc[row], transform=first.get_yaxis_transform(), **look)
    first.set_yticks(range(len(targets)), list(map(style.plain, targets)))
    first.set_ylim(len(targets) - 0.5, -0.5)
    keys = [(name, style.colour(k), "o", style.colour(k)) for k, name in enumerate(methods)]
    keys += [("not mixed", "0.3", "o", "white"), ("biased", "0.3", "x", "0.3")]
    handles = [Line2D([], [], linestyle="", color=c, marker=m, markerfacecolor=fill) for _, c, m, fill in keys]
    style.legend(figure, handles, [key[0] for key in keys], most_columns=10)
    return figure
