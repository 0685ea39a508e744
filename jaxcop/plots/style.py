"""The look that all the plots share."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcop.core import collector
from jaxcop.errors import InputError

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP*"
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show it without pyplot."""
        picture = io.BytesIO()
        with collector.paused():
            self.savefig(picture, format="png", dpi=150)
        return picture.getvalue()


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def plain(label: object) -> str:
    """A label that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def grid(rows: int, columns: int, width: float, height: float, **shared: Any) -> tuple[Figure, np.ndarray]:
    """A figure of panels, each about `width` by `height` inches."""
    figure = _Figure(figsize=(columns * width + 0.4, rows * height + 0.4), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8, length=3)
        for text in (panel.xaxis.label, panel.yaxis.label, panel.xaxis.offsetText, panel.yaxis.offsetText):
            text.set_size(9)
    return figure, axes


def panels(titles: Sequence[object], x_label: str, y_label: str = "") -> tuple[Figure, list[Axes]]:
    """A titled panel for each of `titles`, up to three to a row."""
    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    figure, axes = grid(math.ceil(len(titles) / columns), columns, 2.5, 1.9)
    used = list(axes.flat[: len(titles)])
    for spare in axes.flat[len(titles) :]:
        spare.remove()
    for k, (panel, title) in enumerate(zip(used, titles, strict=True)):
        panel.set_title(plain(title), fontsize=10)
        panel.set_xlabel(x_label if k >= len(titles) - columns else "")
        panel.set_ylabel("" if k % columns else y_label)
    return figure, used


def legend(figure: Figure, handles: Sequence[Any], labels: Sequence[object], most_columns: int = 5) -> None:
    texts = [plain(label) for label in labels]
    entry_inches = 0.65 + 0.075 * max(map(len, texts), default=0)
    columns = max(1, min(len(texts), most_columns, int(figure.get_figwidth() / entry_inches)))
    figure.legend(handles, texts, loc="outside upper center", ncols=columns, frameon=False, fontsize=9)


def expect(value: object, kind: type, maker: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"This plot takes the result of {maker}, not a {type(value).__name__}.")
