"""Transforms of whole arrays: onto a range for each entry, a simplex, an ordered vector, or a matrix.

Each takes a flat vector of coordinates to a flat vector of entries, in NumPy or in JAX. A log-Jacobian is that of the
entries which can vary freely: all of a simplex's shares but one, and one triangle of a matrix.
"""

import math
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxcop.core.drivers import Tensor, driver_of, namespace, static
from jaxcop.core.parameters import Transform


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Intervals(Transform):
    """Onto a range for each entry. `unit` maps onto (0, 1), and serves the entries with two finite ends."""

    lower: Tensor
    upper: Tensor
    unit: Transform

    def unlink(self, z: Array) -> tuple[Array, Array]:
        xp, (has_lower, has_upper, lower, upper) = namespace(z, self), self._ends
        share, log_slope = self.unit.unlink(z)
        # An entry of another kind must not overflow here, or its gradient would be NaN.
        log_gap = xp.where(has_lower == has_upper, 0.0, xp.where(has_lower, z, -z))
        is_bounded, gap = has_lower & has_upper, xp.exp(log_gap)
        width = xp.where(is_bounded, upper - lower, 1.0)
        x = xp.where(has_lower, lower + xp.where(has_upper, width * share, gap), xp.where(has_upper, upper - gap, z))
        return x, xp.where(is_bounded, xp.log(width) + log_slope, log_gap)

    def link(self, x: Tensor) -> Tensor:
        xp, (has_lower, has_upper, lower, upper) = namespace(x, self), self._ends
        above, below = xp.where(has_lower, x - lower, 1.0), xp.where(has_upper, upper - x, 1.0)
        one_sided = xp.where(has_lower | has_upper, xp.log(above) - xp.log(below), x)
        return xp.where(has_lower & has_upper, self.unit.link(above / (above + below)), one_sided)

    @property
    def _ends(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Which ends are finite, and the ends with zeros for the others."""
        xp = namespace(self)
        has_lower, has_upper = xp.isfinite(self.lower), xp.isfinite(self.upper)
        return has_lower, has_upper, xp.where(has_lower, self.lower, 0.0), xp.where(has_upper, self.upper, 0.0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simplex(Transform):
    """Onto runs of `length` positive shares that add to 1.

    The coordinates are isometric log-ratios (Egozcue and others, 2003), under which no share is special.
    """

    length: int = static()

    def size_in(self, size_out: int) -> int:
        return size_out - size_out // self.length

    def unlink(self, z: Array) -> tuple[Array, Array]:
        xp, k = namespace(z), np.arange(1.0, self.length)
        steps = z.reshape(-1, self.length - 1) / np.sqrt(k * (k + 1))
        # The product with Helmert's basis, in linear time.
        logs = xp.pad(steps[:, ::-1].cumsum(1)[:, ::-1], ((0, 0), (0, 1))) - xp.pad(k * steps, ((0, 0), (1, 0)))
        logs -= driver_of(z).special.logsumexp(logs, axis=1, keepdims=True)
        return xp.exp(logs).ravel(), logs.sum(1) + math.log(self.length) / 2

    def link(self, x: Tensor) -> Tensor:
        logs, k = namespace(x).log(x.reshape(-1, self.length)), np.arange(1.0, self.length)
        return ((logs.cumsum(1)[:, :-1] - k * logs[:, 1:]) / np.sqrt(k * (k + 1))).ravel()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ordered(Transform):
    """Onto runs of `length` increasing numbers, by their mean and the logs of their gaps."""

    length: int = static()

    def unlink(self, z: Array) -> tuple[Array, Array]:
        xp, z = namespace(z), z.reshape(-1, self.length)
        rises = xp.pad(xp.exp(z[:, 1:]).cumsum(1), ((0, 0), (1, 0)))
        return (z[:, :1] + rises - rises.mean(1, keepdims=True)).ravel(), z[:, 1:].sum(1)

    def link(self, x: Tensor) -> Tensor:
        xp, x = namespace(x), x.reshape(-1, self.length)
        return xp.hstack([x.mean(1, keepdims=True), xp.log(xp.diff(x))]).ravel()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OrderedBeyond(Transform):
    """Onto runs of increasing numbers above an `end`, or with `side=-1` below it, by the logs of their gaps."""

    end: float
    side: int = static()
    length: int = static()

    def unlink(self, z: Array) -> tuple[Array, Array]:
        distances = namespace(z).exp(z).reshape(-1, self.length).cumsum(1)
        return self.end + self.side * distances[:, :: self.side].ravel(), z

    def link(self, x: Tensor) -> Tensor:
        xp, distances = namespace(x, self), self.side * (x - self.end).reshape(-1, self.length)[:, :: self.side]
        return xp.log(xp.diff(distances, prepend=0.0)).ravel()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OrderedBetween(Transform):
    """Onto runs of increasing numbers between two ends. Their gaps are a simplex's shares of the range."""

    lower: float
    upper: float
    length: int = static()

    def unlink(self, z: Array) -> tuple[Array, Array]:
        (gaps, log_jacobian), width = Simplex(self.length + 1).unlink(z), self.upper - self.lower
        shares = gaps.reshape(-1, self.length + 1).cumsum(1)[:, :-1]
        return self.lower + width * shares.ravel(), log_jacobian + self.length * namespace(z, self).log(width)

    def link(self, x: Tensor) -> Tensor:
        shares = (x.reshape(-1, self.length) - self.lower) / (self.upper - self.lower)
        return Simplex(self.length + 1).link(namespace(shares).diff(shares, prepend=0.0, append=1.0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Correlation(Transform):
    """Onto a correlation matrix's entries above the diagonal, row by row.

    Coordinate (i, j) is Fisher's z of the partial correlation of variables i and j, given all those before i.
    """

    order: int = static()

    @property
    def powers(self) -> np.ndarray:
        """Of `1 - r**2` in the Jacobian from the partial correlations `r` to the matrix."""
        return (self.order - 2 - np.triu_indices(self.order, 1)[0]) / 2

    def matrix(self, z: Array) -> tuple[Array, Array]:
        """The whole matrix, and the log-Jacobian."""
        driver, places = driver_of(z), triangle_places(self.order, 1)
        xp, is_above = driver.xp, ~np.tri(self.order, dtype=bool)
        log_rest = 2 * (math.log(2) - xp.logaddexp(z, -z))
        partials, logs = (xp.where(is_above, x[places], 0.0) for x in (xp.tanh(z), log_rest))
        root = (partials + np.eye(self.order)) * xp.exp((logs.cumsum(0) - logs) / 2)
        return driver.matmul(root.T, root), ((1 + self.powers) * log_rest).sum()  # type: ignore[return-value]

    def unlink(self, z: Array) -> tuple[Array, Array]:
        matrix, log_jacobian = self.matrix(z)
        return matrix[np.triu_indices(self.order, 1)], log_jacobian

    def link(self, x: Tensor) -> Tensor:
        driver, above = driver_of(x), np.triu_indices(self.order, 1)
        root = driver.cholesky(driver.xp.where(np.eye(self.order) > 0, 1.0, x[triangle_places(self.order, 1)])).T
        rest = (root**2)[::-1].cumsum(0)[::-1]
        return driver.xp.arctanh(root[above] / driver.xp.sqrt(rest[above]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Covariance(Transform):
    """Onto a covariance matrix's entries on and above the diagonal, row by row.

    The diagonal's coordinates are the logs of the sds, and the others those of `Correlation`, so units only shift them.
    """

    order: int = static()

    def unlink(self, z: Array) -> tuple[Array, Array]:
        rows, columns = np.triu_indices(self.order)
        log_sds, (correlations, log_jacobian) = z[rows == columns], Correlation(self.order).matrix(z[rows < columns])
        x = namespace(z).exp(log_sds[rows] + log_sds[columns]) * correlations[rows, columns]
        return x, log_jacobian + self.order * math.log(2) + (self.order + 1) * log_sds.sum()

    def link(self, x: Tensor) -> Tensor:
        xp, matrix = namespace(x), x[triangle_places(self.order, 0)]
        sds = xp.sqrt(xp.diag(matrix))
        correlations = (matrix / sds / sds[:, None])[np.triu_indices(self.order, 1)]
        above, (rows, columns) = Correlation(self.order).link(correlations), np.triu_indices(self.order)
        return xp.where(rows == columns, xp.log(sds)[rows], above[triangle_places(self.order, 1)[rows, columns]])


def triangle_places(order: int, offset: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its place in `np.triu_indices(order, offset)`, or 0 if it has none."""
    places, (rows, columns) = np.zeros((order, order), int), np.triu_indices(order, offset)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places
