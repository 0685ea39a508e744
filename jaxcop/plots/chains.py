"""Plots of a posterior's draws. `parameters` chooses among them, by row or by whole array; by default the free ones."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxcop.diagnostics import histories
from jaxcop.errors import InputError, check_choice, check_count
from jaxcop.fitting.bayes import BayesFit
from jaxcop.plots import style

_MOST_CHAINS = 16


def trace(fit: BayesFit, parameters: Sequence[str] | None = None) -> Figure:
    """Plot the draws of a posterior in order, with a line for each of up to 16 chains.

    Each of the `parameters` gets a panel, and by default every free one does. The chains should look alike and level.
    """
    return _by_chain(fit, parameters, lambda chain: chain, "", linewidth=0.3, alpha=0.7, rasterized=True)


def ergodic_mean(fit: BayesFit, parameters: Sequence[str] | None = None) -> Figure:
    """Plot the running mean of each chain of a posterior. The chains should settle on one value.

    Each of the `parameters` gets a panel, and by default every free one does.
    """
    figure = _by_chain(fit, parameters, histories.running_mean, "Running mean", linewidth=1)
    for panel, draws in zip(figure.axes, _chosen(fit, parameters).values(), strict=True):
        panel.axhline(draws.mean(), **style.GUIDE)
        if draws.std() > 0:
            panel.set_ylim(draws.mean() - draws.std(), draws.mean() + draws.std())
    return figure


def autocorrelation(fit: BayesFit, parameters: Sequence[str] | None = None, lags: int = 40) -> Figure:
    """Plot the autocorrelation of a posterior's draws up to `lags`, averaged over its chains.

    Each of the `parameters` gets a panel, and by default every free one does. A chain that mixes well falls to 0 within
    a few lags.
    """
    chosen = _in_order(fit, parameters)
    figure, panels = style.panels(list(chosen), "Lag", "Autocorrelation")
    for panel, draws in zip(panels, chosen.values(), strict=True):
        values = histories.autocorrelation(draws)[: check_count("lags", lags) + 1]
        panel.bar(np.arange(values.size), values, width=0.6, color=style.colour(0))
        panel.axhline(0, color="black", linewidth=0.6)
        panel.set_ylim(top=1.02)
    return figure


def gelman_rubin(fit: BayesFit, parameters: Sequence[str] | None = None) -> Figure:
    """Plot Gelman and Rubin's scale reduction factor as a posterior's chains grow. It should fall to 1.

    Each of the `parameters` gets a panel, and by default every free one does.
    """
    chosen = _in_order(fit, parameters)
    figure, panels = style.panels(list(chosen), "Draws", "Scale reduction")
    for panel, draws in zip(panels, chosen.values(), strict=True):
        lengths, factor, upper = histories.gelman_rubin(draws)
        lines = panel.plot(lengths, factor, color=style.colour(0))
        lines += panel.plot(lengths, upper, color=style.colour(1), linestyle="--", linewidth=1)
        panel.axhline(1, color="black", linewidth=0.6)
    style.legend(figure, lines, ["Estimate", "Upper 97.5% limit"])
    return figure


def pairs(fit: BayesFit, parameters: Sequence[str] | None = None) -> Figure:
    """Plot a posterior as a grid, with a histogram of each of the `parameters` and a scatter of each two."""
    chosen = {name: draws.ravel() for name, draws in _chosen(fit, parameters).items()}
    size = len(chosen)
    figure, axes = style.grid(size, size, *[max(1.4, 3.5 / size)] * 2, sharex="col")
    for row, (y_name, y) in enumerate(chosen.items()):
        for column, (x_name, x) in enumerate(chosen.items()):
            panel, step = axes[row, column], max(1, x.size // 2000)
            if column > row:
                panel.remove()
                continue
            panel.locator_params(nbins=3)
            if column == row:
                panel.hist(x, bins=40, color=style.colour(0))
                panel.set_yticks([])
                panel.spines["left"].set_visible(False)
            else:
                panel.scatter(
                    x[::step], y[::step], s=3, alpha=0.2, linewidths=0, color=style.colour(0), rasterized=True
                )
                panel.tick_params(labelleft=column == 0)
            panel.set_xlabel(style.plain(x_name) if row == size - 1 else "")
            panel.set_ylabel(style.plain(y_name) if column == 0 and row else "")
    return figure


def _chosen(fit: BayesFit, parameters: Sequence[str] | None) -> dict[str, np.ndarray]:
    style.expect(fit, BayesFit, "jc.fit")
    names = [parameters] if isinstance(parameters, str) else parameters or fit.parameter_names
    known = [*fit.draws, *fit.derived]
    return {row: fit.draws[row] for name in names for row in _rows(name, fit, known)}


def _rows(name: str, fit: BayesFit, known: list[str]) -> list[str]:
    """A whole array stands for its free entries, or if it is derived for all of them."""
    if name not in known:
        for rows in (fit.draws, fit.derived):
            if entries := [row for row in rows if row.startswith(f"{name}[")]:
                return entries
    check_choice("parameter", name, known)
    return [name]


def _in_order(fit: BayesFit, parameters: Sequence[str] | None) -> dict[str, np.ndarray]:
    chosen = _chosen(fit, parameters)
    if fit._is_resampled:
        raise InputError(
            f"The draws of {fit.ran} are resampled and have no order, so there is no chain to plot. "
            "See plots.pairs, or fit with sampler='auto'."
        )
    return chosen


def _by_chain(
    fit: BayesFit,
    parameters: Sequence[str] | None,
    curve: Callable[[np.ndarray], np.ndarray],
    y_label: str,
    **look: object,
) -> Figure:
    chosen = _in_order(fit, parameters)
    figure, panels = style.panels(list(chosen), "Draw", y_label)
    for panel, draws in zip(panels, chosen.values(), strict=True):
        for k, chain in enumerate(draws[:: -(-len(draws) // _MOST_CHAINS)]):
            panel.plot(np.arange(1, chain.size + 1), curve(chain), color=style.colour(k), **look)  # type: ignore[arg-type]
    return figure
