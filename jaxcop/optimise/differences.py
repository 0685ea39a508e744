"""Second derivatives from differences of gradients.

The gradient's own program then gives the Hessian, which autodiff would take several times as long
to compile. And a family needs to be differentiable only once in its parameters.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxcop.core.density import GRADIENTS_AT_ONCE, Density, Gradients
from jaxcop.core.drivers import Tensor, driver_of, namespace


class Stencil(NamedTuple):
    """A position, and around it one or two more along each coordinate.

    Attributes:
        offsets: Of shape (1 or 2, coordinates), how far those lie from the centre.
    """

    centre: Tensor
    offsets: Tensor

    @classmethod
    def around(cls, target: Density, centre: Tensor, curvature: Tensor, is_central: bool) -> "Stencil":
        """Steps are a small share of the density's width, as `curvature` suggests it, and stay within the box."""
        xp, box, rounding = namespace(centre), target.geometry.box, target.rounding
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


def gradients_at(target: Density, positions: Tensor) -> Gradients:
    """`target.gradients` for any number of positions."""
    driver, count = driver_of(positions), len(positions)
    spare = driver.xp.broadcast_to(positions[0], (-count % GRADIENTS_AT_ONCE, target.size))
    calls = driver.xp.concatenate([positions, spare]).reshape(-1, GRADIENTS_AT_ONCE, target.size)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], driver.map(target.gradients, calls))
