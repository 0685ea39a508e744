"""The tail of importance weights (Vehtari, Simpson, Gelman, Yao and Gabry, 2024). Draws lie along the last axis."""

import math
from typing import NamedTuple

import numpy as np

from jaxcop.core.drivers import Count, Scalar, Tensor, barrier, driver_of, namespace

# A tail is at most a fifth of the draws, rounded up, and one of under five draws is not fitted.
_FEWEST_DRAWS = 21


def log_sum_exp(x: Tensor) -> Tensor:
    """`log(sum(exp(x)))` along the last axis, without overflow."""
    xp, top = namespace(x), x.max(-1)
    top = xp.where(xp.isfinite(top), top, 0.0)
    return top + xp.log(xp.exp(x - top[..., None]).sum(-1))


def pareto_k(log_weights: Tensor) -> Tensor:
    """The tail's shape. Above 0.7, averages under these weights converge too slowly to trust.

    It is infinite if there are too few draws to fit a tail, as in R's loo.
    """
    if log_weights.shape[-1] < _FEWEST_DRAWS:
        return namespace(log_weights).full_like(log_weights[..., 0], np.inf)
    return _Tail.of(log_weights - log_weights.max(-1, keepdims=True), 1.0).fit()[0]


def smooth(log_weights: Tensor, efficiency: Scalar = 1.0) -> tuple[Tensor, Tensor]:
    """Normalised log weights whose tail is replaced by the fitted quantiles, and its shape.

    `efficiency` is the draws' ESS over their number. Autocorrelated draws need a longer tail.
    """
    driver = driver_of(log_weights)
    xp, log_weights = driver.xp, log_weights - log_weights.max(-1, keepdims=True)
    if log_weights.shape[-1] < _FEWEST_DRAWS:
        return log_weights - log_sum_exp(log_weights)[..., None], pareto_k(log_weights)
    tail = _Tail.of(log_weights, efficiency)
    shape, scale = (x[..., None] for x in tail.fit())
    p = (xp.arange(tail.places.shape[-1]) - tail.first + 0.5) / tail.length
    fitted = xp.minimum(xp.log(tail.cutoff + scale * xp.expm1(-shape * xp.log1p(-p)) / shape), 0.0)
    entries = xp.where(xp.isfinite(shape) & (p > 0), fitted, xp.take_along_axis(log_weights, tail.places, -1))
    smoothed = driver.put(log_weights, tail.places, entries)
    return smoothed - log_sum_exp(smoothed)[..., None], shape[..., 0]


class _Tail(NamedTuple):
    """The largest weights, in increasing order: where they are, and their excess over the cutoff.

    A traced `length` cannot set a shape. There are then spare ones before the `first`, of no excess.
    """

    places: Tensor
    excess: Tensor
    cutoff: Tensor
    first: Count
    length: Count

    @classmethod
    def of(cls, log_weights: Tensor, efficiency: Scalar) -> "_Tail":
        driver, count, sizes = driver_of(log_weights), log_weights.shape[-1], namespace(efficiency)
        length = sizes.ceil(sizes.fmin(count / 5, 3 * sizes.sqrt(count / efficiency))).astype(int)
        capacity = int(length) if sizes is np else math.ceil(count / 5)
        index = driver.largest(log_weights, capacity + 1)
        weights = driver.xp.exp(driver.xp.take_along_axis(log_weights, index, -1))
        cutoff = weights[..., capacity - length, None]
        return cls(index[..., 1:], driver.xp.maximum(weights[..., 1:] - cutoff, 0.0), cutoff, capacity - length, length)

    def fit(self) -> tuple[Tensor, Tensor]:
        """A generalised Pareto's shape and scale by Zhang and Stephens (2009), the shape pulled weakly toward 1/2."""
        xp, sizes, (_, excess, _, first, length) = namespace(self.excess), namespace(self.length), self
        numbers, points = np.arange(30 + int(math.sqrt(excess.shape[-1]))), 30 + sizes.floor(sizes.sqrt(length))
        # Repeated draws can tie with the cutoff, which would leave a quartile of zero.
        largest = excess[..., -1:]
        quartile = xp.maximum(excess[..., first + sizes.maximum((length + 2) // 4 - 1, 0), None], 1e-6 * largest)
        thetas = (1 - sizes.sqrt(points / (numbers + 0.5))) / (3 * quartile) + 1 / largest
        # A GPU's compiler would otherwise fuse the whole fit into one huge kernel, and stall on it.
        thetas, excess = barrier((xp.where(numbers < points, thetas, thetas[..., :1]), excess))
        shapes = barrier(xp.log1p(-thetas[..., None] * excess[..., None, :]).sum(-1) / length)
        fits = xp.where(numbers < points, length * (xp.log(-thetas / shapes) - shapes - 1), -np.inf)
        theta = barrier((thetas * xp.exp(fits - log_sum_exp(fits)[..., None])).sum(-1))
        shape = xp.log1p(-theta[..., None] * excess).sum(-1) / length
        return (length * shape + 5) / (length + 10), -shape / theta
