"""Curves as Chebyshev polynomials on panels, to integrate or to interpolate them (Clenshaw and Curtis, 1960).

Many curves share the panels, which are halved until every curve is accurate. A panel's nodes include its
ends, so a monotone curve cannot fall between them unseen.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

NODES = 16
# The ends are moved inward a little, since a density may jump at an edge.
_NODES = (1 - 1e-9) * chebyshev.chebpts2(NODES)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, NODES - 1)).T
_TO_INTEGRAL = chebyshev.chebint(np.eye(NODES), lbnd=-1).T
_TOLERANCE, _MOST_PANELS, _NARROWEST = 1e-7, 600, 1e-7

#: From nodes of shape (panels, NODES): the curves' values, of shape (..., panels, NODES), and a bound of shape
#: (..., panels) on the part of each integral that the nodes may have missed.
Curves = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Panels:
    """Curves between the first and the last of `edges`, with `coefficients` of shape (..., panels, NODES)."""

    edges: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def to_integrate(cls, curves: Curves, edges: np.ndarray, first: float, floor: float = 0.0) -> Self:
        """Panels on which the integral to any point from the edge `first` on is right to 1e-7 of itself or `floor`."""

        def is_rough(panels: Self, missed: np.ndarray) -> np.ndarray:
            before = panels._integrals_to_edges()[..., :-1]
            start = int(np.searchsorted(panels.edges, first))
            least = np.maximum(before, panels._integrals_to_edges()[..., start, None])
            return panels._errors() * np.diff(panels.edges) / 2 + missed > _TOLERANCE * least + floor

        return cls._refined(curves, edges, is_rough)

    @classmethod
    def to_interpolate(cls, curves: Curves, edges: np.ndarray) -> Self:
        """Panels on which the values are right to about 1e-10."""
        return cls._refined(curves, edges, lambda panels, _: panels._errors() > 1e-3 * _TOLERANCE)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The curves at the points `x`, along a last axis."""
        return self._series(self.coefficients, x)

    def integrals(self, x: np.ndarray) -> np.ndarray:
        """The integrals from the first edge to the points `x`, along a last axis."""
        series = self.coefficients @ _TO_INTEGRAL * np.diff(self.edges)[:, None] / 2
        series[..., 0] += self._integrals_to_edges()[..., :-1]
        return self._series(series, x)

    @classmethod
    def _refined(cls, curves: Curves, edges: np.ndarray, is_rough: Callable[[Self, np.ndarray], np.ndarray]) -> Self:
        def fitted(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            values, missed = curves(left[:, None] + (right - left)[:, None] * (1 + _NODES) / 2)
            return np.concatenate([values @ _TO_COEFFICIENTS, missed[..., None]], axis=-1)

        table = fitted(edges[:-1], edges[1:])
        while True:
            panels = cls(edges, table[..., :-1])
            is_split = is_rough(panels, table[..., -1]).reshape(-1, len(edges) - 1).any(0)
            is_split &= np.diff(edges) > _NARROWEST
            if not is_split.any() or len(edges) > _MOST_PANELS:
                return panels
            left, right = edges[:-1][is_split], edges[1:][is_split]
            middle = (left + right) / 2
            halves = fitted(np.append(left, middle), np.append(middle, right))
            order = np.concatenate([edges[:-1][~is_split], left, middle]).argsort()
            table = np.concatenate([table[..., ~is_split, :], halves], axis=-2)[..., order, :]
            edges = np.sort(np.append(edges, middle))

    def _errors(self) -> np.ndarray:
        return np.abs(self.coefficients[..., -2:]).sum(-1)

    def _integrals_to_edges(self) -> np.ndarray:
        areas = self.coefficients @ _TO_INTEGRAL.sum(1) * np.diff(self.edges) / 2
        return np.concatenate([np.zeros_like(areas[..., :1]), areas.cumsum(-1)], axis=-1)

    def _series(self, series: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A point on an edge takes the panel after it, whose integral starts from a sum that has kept its digits."""
        owners = np.clip(np.searchsorted(self.edges, x, "right") - 1, 0, len(self.edges) - 2)
        within = np.clip(2 * (x - self.edges[owners]) / np.diff(self.edges)[owners] - 1, -1, 1)
        found = np.empty((*series.shape[:-2], len(x)))
        for panel in np.unique(owners):
            is_own = owners == panel
            found[..., is_own] = series[..., panel, :] @ chebyshev.chebvander(within[is_own], series.shape[-1] - 1).T
        return found
