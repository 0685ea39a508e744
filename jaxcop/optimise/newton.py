"""Newton's method within a box (Bertsekas, 1982).

A step is `inverse curvature @ gradient`, over the coordinates that no limit holds. It is shortened
until the density rises by a share of what the gradient promises (Armijo, 1966).

The Hessian comes from differences of gradients. That reuses the gradient's program, where autodiff
would take several times as long to compile, and a model need be differentiable only once.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxcop.core.density import GRADIENTS_AT_ONCE, Density, Gradients
from jaxcop.core.drivers import Flag, Scalar, Tensor, driver_of, namespace

#: What is left of a step that has failed.
SHORTENING = 0.3
#: A flat direction of a posterior is taken to have this curvature.
LEAST_CURVATURE = 1e-2
_USUAL_CURVATURES = 1e-4, 1e7


class Stencil(NamedTuple):
    """A position, and around it one or two more along each coordinate.

    Attributes:
        offsets: Of shape (1 or 2, coordinates), how far those lie from the centre.
    """

    centre: Tensor
    offsets: Tensor

    @classmethod
    def around(cls, density: Density, centre: Tensor, curvature: Tensor, is_central: bool) -> "Stencil":
        """Steps are a small share of the density's width, as `curvature` suggests it, and stay within the box."""
        xp, box, rounding = namespace(centre), density.geometry.box, density.rounding
        size = xp.maximum(xp.abs(centre), 1.0)
        width = xp.fmin(xp.abs(xp.diag(curvature)) ** -0.5, size)
        # This share balances a central difference's own error against the rounding of a long sum.
        share = (300 * rounding) ** (1 / 3)
        step = xp.maximum(share * width, 100 * rounding * xp.abs(centre))
        second = -step
        if box.limited.size:
            step = xp.where(centre + 2 * step > box.upper, -step, step)
            second = xp.where(box.clip(centre - step) == centre - step, -step, 2 * step)
        offsets = xp.stack([step, second]) if is_central else step[None]
        return cls(centre, (centre + offsets) - centre)

    @property
    def positions(self) -> Tensor:
        """A row each, the centre first."""
        sides, size = self.offsets.shape
        axes = np.concatenate([np.zeros((1, size)), np.tile(np.eye(size), (sides, 1))])
        return self.centre + axes * namespace(self.centre).append(0.0, self.offsets)[:, None]

    def derivative(self, values: Tensor) -> Tensor:
        """From a function's values at `positions`, a row each, its derivative along each coordinate, a row each."""
        gradients = (values[1:] - values[0]).reshape(*self.offsets.shape, -1) / self.offsets[..., None]
        if len(self.offsets) == 1:
            return gradients[0]
        # The slope at the centre of the parabola through the three values.
        a, b = self.offsets[..., None]
        return (b * gradients[0] - a * gradients[1]) / (b - a)

    def curvature(self, gradients: Tensor) -> Tensor:
        """Minus the Hessian, from the gradients at `positions`."""
        hessian = self.derivative(gradients)
        return -(hessian + hessian.T) / 2


def gradients_at(density: Density, positions: Tensor) -> Gradients:
    """`density.gradients` for any number of positions."""
    driver, count = driver_of(positions), len(positions)
    spare = driver.xp.broadcast_to(positions[0], (-count % GRADIENTS_AT_ONCE, density.size))
    calls = driver.xp.concatenate([positions, spare]).reshape(-1, GRADIENTS_AT_ONCE, density.size)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], driver.map(density.gradients, calls))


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
    def nowhere(cls, density: Density, position: Tensor) -> "Mode":
        """A placeholder with a log-density of -inf, on which any mode improves."""
        xp, size = namespace(position), len(position)
        zeros, identity = xp.zeros(size), xp.eye(size)
        shape = 100 * identity, xp.zeros(size, bool), zeros + 100, identity, zeros + 1
        point = xp.full(density.point_size, np.nan)
        return cls(position, point, xp.full((), -np.inf), zeros, *shape, zeros, xp.full((), np.inf), xp.ones(()))

    @classmethod
    def of(cls, density: Density, stencil: Stencil, gradients: Gradients) -> "Mode":
        """From the density's gradients at the stencil's positions."""
        xp, z, gradient = namespace(stencil), stencil.centre, gradients.gradient[0]
        curvature, is_pinned = stencil.curvature(gradients.gradient), density.geometry.box.pins(z, gradient)
        free = unpinned(curvature, is_pinned)
        scales = _scales(xp.abs(xp.diag(free)))
        eigenvalues, axes = _absolute_eigen(scales * free * scales[:, None])
        along, most = xp.where(is_pinned, 0.0, scales * gradient) @ axes, reach(z) / _lengths(axes, scales)
        step = xp.where(is_pinned, 0.0, scales * (axes @ xp.clip(along / eigenvalues, -most, most)))
        value = xp.where(is_usable(gradients.value[0], gradient), gradients.value[0], -np.inf)
        gain = (along**2 / eigenvalues).sum()
        least = xp.asarray(LEAST_CURVATURE / density.magnitude(z).max() ** 2, z.dtype)
        shape = curvature, is_pinned, eigenvalues, axes, scales
        return cls(z, gradients.point[0], value, gradient, *shape, step, gain, least)

    def covariance(self, least_curvature: Scalar) -> Tensor:
        """Of the normal approximation here. `least_curvature` gives a flat direction a finite width."""
        axes = self.scales[:, None] * self.axes
        return (axes / self._raised_to(least_curvature)) @ axes.T

    @property
    def log_volume(self) -> Tensor:
        """The log of the root of the determinant of that covariance."""
        xp = namespace(self.axes)
        return (xp.log(self.scales) - xp.log(self._raised_to(self.least_curvature)) / 2).sum()

    def is_unresolved(self, rounding: float) -> Tensor:
        """Whether it is too narrow for the arithmetic, as it becomes far down the neck of a hierarchical model."""
        return (namespace(self).diag(self.curvature) * self.position**2).max() > rounding**-1.5

    def squared_distance(self, offsets: Tensor) -> Tensor:
        """The squared length of offsets along the last axis, in standard deviations."""
        return (offsets / self.scales @ self.axes) ** 2 @ self.eigenvalues

    def _raised_to(self, least_curvature: Scalar) -> Tensor:
        least = least_curvature * _lengths(self.axes, self.scales) ** 2
        return namespace(self.axes).maximum(self.eigenvalues, least)


def _scales(curvatures: Tensor) -> Tensor:
    xp = namespace(curvatures)
    return xp.where(
        (curvatures > 1e-30) & (curvatures < np.inf), xp.sqrt(xp.clip(curvatures, *_USUAL_CURVATURES) / curvatures), 1.0
    )


def _lengths(axes: Tensor, scales: Tensor) -> Tensor:
    """Of the axes, in the density's own coordinates."""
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
    """How far a step may go. Far from the mode a quadratic is a poor model of the density."""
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


def maximise(
    density: Density, start: Tensor, tolerance: float, avoids_necks: bool = False, max_steps: int = 200
) -> tuple[Mode, Tensor]:
    """Take Newton steps until `gain < tolerance`, or no step rises. Also gives the number of gradients taken.

    The mode's `value` is -inf if the start is impossible. With `avoids_necks` it stops where it is unresolved.
    """
    driver = driver_of(start)
    xp = driver.xp

    def advance(state: tuple[Mode, Tensor, Tensor]) -> tuple[Mode, Tensor, Tensor]:
        old, length, count = state
        z = density.geometry.box.clip(old.position + length * old.step)
        stencil = Stencil.around(density, z, old.curvature, is_central=False)
        new = Mode.of(density, stencil, gradients_at(density, stencil.positions))
        is_better = has_risen(old.value, new.value, old.gradient @ (z - old.position), old.gain, density.rounding)
        length = xp.where(is_better, 1.0, SHORTENING * length * xp.isfinite(old.value))
        return driver.choose(is_better, new, old), length, count + 1

    def goes_on(state: tuple[Mode, Tensor, Tensor]) -> Flag:
        mode, length, count = state
        is_short = (mode.gain > tolerance) & (length > 1e-9) & (count < max_steps)
        return is_short & ~mode.is_unresolved(density.rounding) if avoids_necks else is_short

    mode, _, count = driver.while_loop(goes_on, advance, (Mode.nowhere(density, start), xp.ones(()), xp.zeros((), int)))
    return mode, count * (density.size + 1)
