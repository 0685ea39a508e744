"""Summaries of weighted values. With whole weights they equal NumPy's of the repeated values."""

from collections.abc import Sequence

import numpy as np


def quantile(values: np.ndarray, weights: np.ndarray | None, p: float | Sequence[float] | np.ndarray) -> np.ndarray:
    if weights is None:
        return np.quantile(values, p)
    order = values.argsort()
    values, through = values[order], np.cumsum(weights[order] / min(weights.min(), 1.0))
    place = np.asarray(p) * (through[-1] - 1)
    below, above = (
        values[np.minimum(np.searchsorted(through, np.floor(place) + k, "right"), values.size - 1)] for k in (0, 1)
    )
    return below + place % 1 * (above - below)


def spread_evenly(size: int, weights: np.ndarray | None, most: int) -> np.ndarray:
    """The numbers of at most `most` rows that stand for all of them. A row may be there more than once."""
    through = np.arange(1, size + 1) if weights is None else np.cumsum(weights * max(1.0, size / weights.sum()))
    places = np.linspace(0, through[-1] - 1, min(round(through[-1]), most))
    return np.searchsorted(through, np.floor(places), "right")
