"""Plots of a fit against its data."""

import numpy as np
from matplotlib.figure import Figure

from jaxcop.errors import InputError
from jaxcop.fitting.base import Fit
from jaxcop.fitting.bayes import BayesFit
from jaxcop.lifetimes.checks import dependence, goodness
from jaxcop.plots import style
from jaxcop.plots.curves import MAX_ROWS


def joint_survival(fit: Fit) -> Figure:
    """Plot a fit's contours of the chance that both members outlive two times, over the pairs' recorded times."""
    style.expect(fit, Fit, "jc.fit or jc.mle")
    structure, data = fit._problem.of_lifetimes().structure_at(fit._point), fit.data
    if not data.is_paired:
        raise InputError("This plot needs pairs. For two members of a cluster, use predict('joint_survival').")
    time, event, upper, *_ = data._of_lifetimes().values()
    if upper is not None:
        time, event = np.where(upper < np.inf, (time + upper) / 2, time), (event == 1) | (upper < np.inf)
    first, second = np.meshgrid(*(np.linspace(0, 1, 41) ** 1.5 * x for x in np.nanmax(time, 0)))
    heights = goodness.joint_survival(
        structure, data, structure.whole_points(fit._point), np.c_[first.ravel(), second.ravel()], MAX_ROWS
    )
    figure, axes = style.grid(1, 1, 4.2, 4.2)
    panel, both = axes[0, 0], event.all(1)
    look = {"s": 10, "linewidths": 0.6, "rasterized": data.n > 2000}
    dots = [
        panel.scatter(*time[both].T, color="0.35", zorder=1.5, **look),
        panel.scatter(*time[~both].T, facecolors="none", edgecolors="0.7", **look),
    ]
    contours = panel.contour(
        first, second, heights.reshape(first.shape), levels=8, colors=style.colour(0), linewidths=1.2
    )
    panel.clabel(contours, fontsize=8)
    panel.set(xlabel=style.plain(f"Time, {data.member_names[0]}"), ylabel=style.plain(f"Time, {data.member_names[1]}"))
    style.legend(figure, dots, ["Both events seen" + ", at their intervals' middles" * (upper is not None), "Censored"])
    return figure


def influence(fit: BayesFit) -> Figure:
    """Plot how far a posterior moves when each observation is left out, as a Kullback-Leibler divergence.

    The three largest are labelled with their rows, which count from 0.
    """
    style.expect(fit, BayesFit, "jc.fit")
    kl = fit.influence()["kl"]
    figure, axes = style.grid(1, 1, 6.0, 2.6)
    panel = axes[0, 0]
    panel.vlines(kl.index, 0, kl, color=style.colour(0), linewidth=1, rasterized=len(kl) > 2000)
    for row, value in kl.nlargest(3).items():
        panel.annotate(str(row), (row, value), xytext=(0, 2), textcoords="offset points", ha="center", fontsize=8)
    panel.set(xlabel="Row, from 0", ylabel="Kullback-Leibler divergence", ylim=(0, 1.1 * kl.max()))
    return figure


def residuals(fit: Fit) -> Figure:
    """Plot the cumulative hazard of a fit's Cox-Snell residuals. It follows the diagonal if the margins fit."""
    style.expect(fit, Fit, "jc.fit or jc.mle")
    figure, axes = style.grid(1, 1, 3.8, 3.6)
    panel, handles = axes[0, 0], []
    for j, (x, hazard) in enumerate(goodness.residual_hazards(fit.residuals())):
        handles += panel.step(x, hazard, where="post", color=style.colour(j), linewidth=1.2)
    panel.axline((0, 0), slope=1, **style.GUIDE)
    panel.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals", xlim=(0, None), ylim=(0, None))
    if fit.data.is_paired:
        style.legend(figure, handles, fit.data.member_names)
    return figure


def dependence_check(check: dependence.DependenceCheck | Fit) -> Figure:
    """Kendall's tau of new pairs against that of the data. A sound copula straddles the diagonal."""
    check = check.check_dependence() if isinstance(check, Fit) else check
    style.expect(check, dependence.DependenceCheck, "check_dependence")
    summary = check.summary()
    titles = [f"{region} pairs, p = {p:.2f}" for region, p in summary["p_value"].items()]
    figure, panels = style.panels(titles, "Observed tau", "Replicated tau")
    for panel, (region, row) in zip(panels, summary.iterrows(), strict=True):
        draws = check.draws[check.draws["region"] == region]
        panel.scatter(draws["observed"], draws["replicated"], s=8, alpha=0.5, linewidths=0, color=style.colour(0))
        panel.axline((row["observed"],) * 2, slope=1, **style.GUIDE)
    return figure
