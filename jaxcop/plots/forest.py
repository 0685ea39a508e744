"""The forest plot of a fit's effects, and the words that go with them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jaxcop.errors import InputError, check_level
from jaxcop.fitting.base import Fit
from jaxcop.plots import style

# The axis ends here at the latest, so that one loose ratio cannot squeeze the others.
_WIDEST = 100.0


def effects(fit: Fit, level: float = 0.95) -> Figure:
    """A forest plot: each ratio of `fit.effects(level)` with its interval, on a log axis, and in figures beside it.

    A coefficient that is both a hazard ratio and a time ratio is shown once, as the first. An arrow marks an
    interval that leaves the axis.

    Example:
        `jc.plots.effects(fit).savefig("forest.png")`
    """
    style.expect(fit, Fit, "jc.fit or jc.mle")
    table = in_words(fit, level)
    if table.empty:
        raise InputError("This fit has no ratios to show. They come from formulas, as in formulas={'rate': 'age'}.")
    has_headings = table["heading"].nunique() > 1
    blocks = pd.factorize(table["heading"])[0]
    lines = np.arange(len(table)) + (blocks + 1) * has_headings
    labels = (table["covariate"] + ": " + table["comparison"]).map(style.plain)
    widths = [0.2 + 0.068 * max(labels.str.len().max(), table["heading"].str.len().max() * has_headings), 3.2, 2.3]
    figure, axes = style.grid(1, 3, sum(widths) / 3, 0.24 * lines[-1] + 0.8, sharey=True, width_ratios=widths)
    left, panel, right = axes[0]
    _intervals(panel, table, lines, [style.colour(block) for block in blocks])
    measures = table["measure"].unique()
    name = measures[0].capitalize() if len(measures) == 1 else "Ratio"
    panel.set(xlabel=name, ylim=(lines[-1] + 0.7, -1.5), yticks=[])

    def write(side: Axes, x: float, line: float, text: str, weight: str = "normal", align: str = "left") -> None:
        side.text(x, line, text, fontsize=9, weight=weight, ha=align, va="center")

    write(right, 0, -1, f"Ratio ({100 * level:g}% interval)", "bold")
    write(right, 1, -1, "p" if "p_value" in table else "P(>1)", "bold", "right")
    for line, label, ratio, chance in zip(lines, labels, table["ratio"], table["chance"], strict=True):
        write(left, 0.04 * has_headings, line, label)
        write(right, 0, line, ratio)
        write(right, 1, line, chance, align="right")
    for first in np.unique(blocks, return_index=True)[1] if has_headings else ():
        write(left, 0, lines[first] - 1, style.plain(table["heading"][first]), "bold")
    left.set_axis_off()
    right.set_axis_off()
    return figure


def in_words(fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """The leading effects, and as text their `heading`, `comparison`, `ratio` with its interval, and `chance`."""
    table = fit._leading_effects(check_level(level))
    if table.empty:
        return table
    table["member"] = [member_name(fit, member) for member in table["member"]]
    table["measure"] = table["measure"].str.replace("_", " ")
    parts = [name for name in ("member", "measure") if table[name].nunique() > 1] or ["measure"]
    table["heading"] = table[parts].agg(", ".join, axis=1)
    table["comparison"] = table["level"] + table["reference"].map(lambda x: x and f" vs {x}")
    table["ratio"] = [with_interval(*row) for row in table[["estimate", "lower", "upper"]].to_numpy()]
    table["chance"] = table["p_value" if "p_value" in table else "p_above_one"].map(chance)
    return table.iloc[pd.factorize(table["heading"])[0].argsort(kind="stable")].reset_index(drop=True)


def member_name(fit: Fit, member: int | str) -> str:
    return "both members" if member == "both" else fit.data.member_names[int(member) - 1]


def chance(p: float) -> str:
    """A probability as journals print it."""
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else ">0.999" if p > 0.999 else f"{p:.3f}"


def with_interval(estimate: float, lower: float, upper: float) -> str:
    """With two decimals, or with more if the interval is narrow, as that of one year of age is."""
    width = upper - lower
    decimals = int(np.clip(np.ceil(-np.log10(width)) + 1, 2, 6)) if 0 < width < np.inf else 2
    texts = (f"{x:.{decimals}f}" if 0.01 <= abs(x) < 1000 else f"{x:.2g}" for x in (estimate, lower, upper))
    return "{} ({} to {})".format(*texts)


def _intervals(panel: Axes, table: pd.DataFrame, lines: np.ndarray, colours: list[str]) -> None:
    values = table[["estimate", "lower", "upper"]].to_numpy()
    known = np.append(values[~np.isnan(values)], 1.0).clip(1 / _WIDEST, _WIDEST)
    least, most = known.min(), known.max()
    margin = max(most / least, 1.0001) ** 0.06
    for line, (estimate, *ends), colour in zip(lines, values, colours, strict=True):
        panel.plot(np.clip(ends, least, most), [line, line], color=colour, linewidth=1.4)
        marks = {"s": (estimate, least <= estimate <= most), "<": (least, ends[0] < least), ">": (most, ends[1] > most)}
        for marker, (x, is_shown) in marks.items():
            if is_shown:
                panel.plot(x, line, marker, color=colour, markersize=4.5)
    panel.axvline(1, **style.GUIDE)
    panel.set(xscale="log", xlim=(least / margin, most * margin))
    panel.spines["left"].set_visible(False)
    steps = (1,) if most / least > 200 else (1, 2, 5) if most / least > 8 else (1, 1.5, 2, 3, 5, 7)
    panel.xaxis.set_major_locator(
        LogLocator(subs=steps) if most / least > 2.5 else MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    )
    panel.xaxis.set_minor_locator(NullLocator())
    panel.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
