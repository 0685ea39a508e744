"""Newton's method within a box (Bertsekas, 1982).

A step is `inverse curvature @ gradient`, over the coordinates that no limit holds. It is shortened
until the density rises by a share of what the gradient promises (Armijo, 1966).
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcop.core.density import Density
from jaxcop.core.drivers import AnyArray, driver_of, namespace
from jaxcop.optimise.differences import Stencil, slopes_at

#: What is left of a step that has failed.
SHORTENING = 0.3
_LEAST_CURVATURE = 1e-2
_USUAL_CURVATURES = 1e-4, 1e7


class Peak(NamedTuple):
    """Where a search stands, and the shape of the density there.

    Attributes:
        curvature: Minus the Hessian.
        is_pinned: Which coordinates the gradient holds against a limit.
        eigenvalues, axes: Of the curvature of the other coordinates, measured in `scales`. The eigenvalues
            are made positive, so that a step goes uphill from a saddle too.
        scales: 1, except for a coordinate whose unit is so large or small that rounding would hide the others.
        step: Newton's next step.
        gain: The rise that it promises, times two.
        least_curvature: A flat direction of a posterior is taken to be as wide as this makes it.
    """

    position: AnyArray
    point: AnyArray
    value: AnyArray
    gradient: AnyArray
    curvature: AnyArray
    is_pinned: AnyArray
    eigenvalues: AnyArray
    axes: AnyArray
    scales: AnyArray
    step: AnyArray
    gain: AnyArray
    least_curvature: AnyArray

    @classmethod
    def nowhere(cls, position: AnyArray) -> "Peak":
        """A peak that any other beats."""
        xp, size = namespace(position), len(position)
        zeros, identity = xp.zeros(size), xp.eye(size)
        shape = 100 * identity, xp.zeros(size, bool), zeros + 100, identity, zeros + 1
        return cls(
            position, zeros + np.nan, xp.full((), -np.inf), zeros, *shape, zeros, xp.full((), np.inf), xp.ones(())
        )

    @classmethod
    def of(cls, target: Density, stencil: Stencil, slopes: Any) -> "Peak":
        """From the target's slopes at the stencil's positions."""
        xp, z, gradient = namespace(stencil), stencil.centre, slopes.gradient[0]
        curvature, is_pinned = stencil.curvature(slopes.gradient), target.box.pins(z, gradient)
        free = unpinned(curvature, is_pinned)
        scales = _scales(xp.abs(xp.diag(free)))
        eigenvalues, axes = _absolute_eigen(scales * free * scales[:, None])
        along, most = xp.where(is_pinned, 0.0, scales * gradient) @ axes, reach(z) / _lengths(axes, scales)
        step = xp.where(is_pinned, 0.0, scales * (axes @ xp.clip(along / eigenvalues, -most, most)))
        value = xp.where(is_usable(slopes.value[0], gradient), slopes.value[0], -np.inf)
        gain = (along**2 / eigenvalues).sum()
        least = xp.asarray(_LEAST_CURVATURE / target.magnitude(z).max() ** 2, z.dtype)
        shape = curvature, is_pinned, eigenvalues, axes, scales
        return cls(z, slopes.point[0], value, gradient, *shape, step, gain, least)

    def covariance(self, least_curvature: Any) -> AnyArray:
        """Of the normal approximation here. `least_curvature` gives a flat direction a finite width."""
        axes = self.scales[:, None] * self.axes
        return (axes / self._raised_to(least_curvature)) @ axes.T

    @property
    def log_volume(self) -> AnyArray:
        """The log of the root of the determinant of that covariance."""
        xp = namespace(self.axes)
        return (xp.log(self.scales) - xp.log(self._raised_to(self.least_curvature)) / 2).sum()

    def squared_distance(self, offsets: AnyArray) -> AnyArray:
        """The squared length of offsets along the last axis, in standard deviations."""
        return (offsets / self.scales @ self.axes) ** 2 @ self.eigenvalues

    def _raised_to(self, least_curvature: Any) -> AnyArray:
        least = least_curvature * _lengths(self.axes, self.scales) ** 2
        return namespace(self.axes).maximum(self.eigenvalues, least)


def _scales(curvatures: AnyArray) -> AnyArray:
    xp = namespace(curvatures)
    return xp.where(
        (curvatures > 1e-30) & (curvatures < np.inf), xp.sqrt(xp.clip(curvatures, *_USUAL_CURVATURES) / curvatures), 1.0
    )


def _lengths(axes: AnyArray, scales: AnyArray) -> AnyArray:
    """Of the axes, in the target's own coordinates."""
    return namespace(axes).sqrt(scales**2 @ axes**2)


def unpinned(curvature: AnyArray, is_pinned: AnyArray) -> AnyArray:
    """The curvature, with the rows and columns of pinned coordinates from the identity."""
    return namespace(curvature).where(is_pinned[:, None] | is_pinned, np.eye(len(is_pinned)), curvature)


def _absolute_eigen(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The sizes of a symmetric matrix's eigenvalues, kept above rounding, and its eigenvectors."""
    xp = namespace(matrix)
    eigenvalues, axes = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0.0))
    floor = np.finfo(matrix.dtype).eps * xp.maximum(xp.abs(eigenvalues).max(), 1.0)
    return xp.maximum(xp.abs(eigenvalues), floor), axes


def reach(z: AnyArray) -> AnyArray:
    """How far a step may go. Far from the peak a quadratic is a poor model of the density."""
    return 2 + namespace(z).abs(z).max(-1) / 2


def is_usable(value: AnyArray, gradient: AnyArray) -> AnyArray:
    xp = namespace(value)
    return xp.isfinite(value) & xp.isfinite(gradient).all(-1)


def has_risen(old: AnyArray, new: AnyArray, promised: AnyArray, gain: AnyArray, rounding: float) -> AnyArray:
    """Whether a step from the value `old` to `new` is good enough."""
    xp = namespace(old, new)
    # At the very top, a function's own noise may exceed the rise, while its gradient is still good.
    noise = 2 * rounding * xp.abs(new) + xp.where(gain < 1e-4, 1e-4, 0.0)
    return xp.isfinite(new) & (new - old >= 1e-4 * xp.maximum(promised, 0.0) - noise)


def maximise(target: Density, start: AnyArray, tolerance: float, max_steps: int = 200) -> Peak:
    """Climb until `gain < tolerance`, or no step rises. Its `value` is -inf if the start is impossible."""
    driver = driver_of(start)
    xp = driver.xp

    def advance(state: tuple[Peak, Any, Any]) -> tuple[Peak, Any, Any]:
        old, length, count = state
        z = target.box.clip(old.position + length * old.step)
        stencil = Stencil.around(target, z, old.curvature, is_central=False)
        new = Peak.of(target, stencil, slopes_at(target, stencil.positions))
        is_better = has_risen(old.value, new.value, old.gradient @ (z - old.position), old.gain, target.rounding)
        length = xp.where(is_better, 1.0, SHORTENING * length * xp.isfinite(old.value))
        return driver.choose(is_better, new, old), length, count + 1

    def goes_on(state: tuple[Peak, Any, Any]) -> Any:
        peak, length, count = state
        return (peak.gain > tolerance) & (length > 1e-9) & (count < max_steps)

    return driver.while_loop(goes_on, advance, (Peak.nowhere(start), xp.ones(()), xp.zeros((), int)))[0]
