"""Newton's method within a box (Bertsekas, 1982).

A step is `inverse curvature @ gradient`, over the coordinates that no limit holds. It is shortened
until the density rises by a share of what the gradient promises (Armijo, 1966).
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcop.core.density import Density
from jaxcop.core.drivers import Tensor, driver_of, namespace
from jaxcop.optimise.differences import Stencil, gradients_at

#: What is left of a step that has failed.
SHORTENING = 0.3
_LEAST_CURVATURE = 1e-2
_USUAL_CURVATURES = 1e-4, 1e7


class Mode(NamedTuple):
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

    position: Tensor
    point: Tensor
    value: Tensor
    gradient: Tensor
    curvature: Tensor
    is_pinned: Tensor
    eigenvalues: Tensor
    axes: Tensor
    scales: Tensor
    step: Tensor
    gain: Tensor
    least_curvature: Tensor

    @classmethod
    def nowhere(cls, position: Tensor) -> "Mode":
        """A peak that any other beats."""
        xp, size = namespace(position), len(position)
        zeros, identity = xp.zeros(size), xp.eye(size)
        shape = 100 * identity, xp.zeros(size, bool), zeros + 100, identity, zeros + 1
        return cls(
            position, zeros + np.nan, xp.full((), -np.inf), zeros, *shape, zeros, xp.full((), np.inf), xp.ones(())
        )

    @classmethod
    def of(cls, target: Density, stencil: Stencil, gradients: Any) -> "Mode":
        """From the target's gradients at the stencil's positions."""
        xp, z, gradient = namespace(stencil), stencil.centre, gradients.gradient[0]
        curvature, is_pinned = stencil.curvature(gradients.gradient), target.geometry.box.pins(z, gradient)
        free = unpinned(curvature, is_pinned)
        scales = _scales(xp.abs(xp.diag(free)))
        eigenvalues, axes = _absolute_eigen(scales * free * scales[:, None])
        along, most = xp.where(is_pinned, 0.0, scales * gradient) @ axes, reach(z) / _lengths(axes, scales)
        step = xp.where(is_pinned, 0.0, scales * (axes @ xp.clip(along / eigenvalues, -most, most)))
        value = xp.where(is_usable(gradients.value[0], gradient), gradients.value[0], -np.inf)
        gain = (along**2 / eigenvalues).sum()
        least = xp.asarray(_LEAST_CURVATURE / target.magnitude(z).max() ** 2, z.dtype)
        shape = curvature, is_pinned, eigenvalues, axes, scales
        return cls(z, gradients.point[0], value, gradient, *shape, step, gain, least)

    def covariance(self, least_curvature: Any) -> Tensor:
        """Of the normal approximation here. `least_curvature` gives a flat direction a finite width."""
        axes = self.scales[:, None] * self.axes
        return (axes / self._raised_to(least_curvature)) @ axes.T

    @property
    def log_volume(self) -> Tensor:
        """The log of the root of the determinant of that covariance."""
        xp = namespace(self.axes)
        return (xp.log(self.scales) - xp.log(self._raised_to(self.least_curvature)) / 2).sum()

    def squared_distance(self, offsets: Tensor) -> Tensor:
        """The squared length of offsets along the last axis, in standard deviations."""
        return (offsets / self.scales @ self.axes) ** 2 @ self.eigenvalues

    def _raised_to(self, least_curvature: Any) -> Tensor:
        least = least_curvature * _lengths(self.axes, self.scales) ** 2
        return namespace(self.axes).maximum(self.eigenvalues, least)


def _scales(curvatures: Tensor) -> Tensor:
    xp = namespace(curvatures)
    return xp.where(
        (curvatures > 1e-30) & (curvatures < np.inf), xp.sqrt(xp.clip(curvatures, *_USUAL_CURVATURES) / curvatures), 1.0
    )


def _lengths(axes: Tensor, scales: Tensor) -> Tensor:
    """Of the axes, in the target's own coordinates."""
    return namespace(axes).sqrt(scales**2 @ axes**2)


def unpinned(curvature: Tensor, is_pinned: Tensor) -> Tensor:
    """The curvature, with the rows and columns of pinned coordinates from the identity."""
    return namespace(curvature).where(is_pinned[:, None] | is_pinned, np.eye(len(is_pinned)), curvature)


def _absolute_eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The sizes of a symmetric matrix's eigenvalues, kept above rounding, and its eigenvectors."""
    xp = namespace(matrix)
    eigenvalues, axes = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0.0))
    floor = np.finfo(matrix.dtype).eps * xp.maximum(xp.abs(eigenvalues).max(), 1.0)
    return xp.maximum(xp.abs(eigenvalues), floor), axes


def reach(z: Tensor) -> Tensor:
    """How far a step may go. Far from the peak a quadratic is a poor model of the density."""
    return 2 + namespace(z).abs(z).max(-1) / 2


def is_usable(value: Tensor, gradient: Tensor) -> Tensor:
    xp = namespace(value)
    return xp.isfinite(value) & xp.isfinite(gradient).all(-1)


def has_risen(old: Tensor, new: Tensor, promised: Tensor, gain: Tensor, rounding: float) -> Tensor:
    """Whether a step from the value `old` to `new` is good enough."""
    xp = namespace(old, new)
    # At the very top, a function's own noise may exceed the rise, while its gradient is still good.
    noise = 2 * rounding * xp.abs(new) + xp.where(gain < 1e-4, 1e-4, 0.0)
    return xp.isfinite(new) & (new - old >= 1e-4 * xp.maximum(promised, 0.0) - noise)


def maximise(target: Density, start: Tensor, tolerance: float, max_steps: int = 200) -> Mode:
    """Climb until `gain < tolerance`, or no step rises. Its `value` is -inf if the start is impossible."""
    driver = driver_of(start)
    xp = driver.xp

    def advance(state: tuple[Mode, Any, Any]) -> tuple[Mode, Any, Any]:
        old, length, count = state
        z = target.geometry.box.clip(old.position + length * old.step)
        stencil = Stencil.around(target, z, old.curvature, is_central=False)
        new = Mode.of(target, stencil, gradients_at(target, stencil.positions))
        is_better = has_risen(old.value, new.value, old.gradient @ (z - old.position), old.gain, target.rounding)
        length = xp.where(is_better, 1.0, SHORTENING * length * xp.isfinite(old.value))
        return driver.choose(is_better, new, old), length, count + 1

    def goes_on(state: tuple[Mode, Any, Any]) -> Any:
        peak, length, count = state
        return (peak.gain > tolerance) & (length > 1e-9) & (count < max_steps)

    return driver.while_loop(goes_on, advance, (Mode.nowhere(start), xp.ones(()), xp.zeros((), int)))[0]
