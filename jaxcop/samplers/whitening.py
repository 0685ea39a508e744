"""Where chains start and how they are scaled: by a mode's curvature where that is of use, and otherwise plainly."""

from typing import NamedTuple

import numpy as np

from jaxcop.core.density import GRADIENTS_AT_ONCE, Density
from jaxcop.core.drivers import Flag, Scalar, Tensor, driver_of, namespace
from jaxcop.optimise import modes
from jaxcop.optimise.newton import is_usable

#: A Hessian costs a gradient for each parameter, and its factors the cube of their number. Beyond so many,
#: sampling takes less time than the search for a mode.
MOST_FOR_CURVATURE = 200
# A mode is degenerate if the mass lies this many of its own standard deviations away.
_MOST_SHIFT = 6.0


class Whitening(NamedTuple):
    """The coordinates `y` of `centre + root @ y`, in which a posterior is nearer to a standard normal.

    Attributes:
        root: A lower triangular matrix, or for a large density a diagonal's entries.
        is_at_mode: Whether it is Laplace's approximation. If not, it is the user's start or the usual one, unscaled.
        found: The modes, if they were sought.
        evaluations: The work of finding it.
    """

    centre: Tensor
    root: Tensor
    is_at_mode: Flag
    found: modes.Modes | None
    evaluations: Scalar

    @classmethod
    def plain(cls, density: Density) -> "Whitening":
        xp = namespace(density.starts)
        return cls(density.starts[-1], xp.ones(density.size), False, None, 0.0)

    @classmethod
    def of(cls, density: Density) -> "Whitening":
        if density.size > MOST_FOR_CURVATURE:
            return cls.plain(density)
        return cls.at_best(density, modes.of_posterior(density))

    @classmethod
    def at_best(cls, density: Density, found: modes.Modes) -> "Whitening":
        xp, centre, root = namespace(found), found.position, found.root
        is_typical = found.is_usable & ~_is_apart(density, centre, root)
        chosen = driver_of(found).choose(is_typical, (centre, root), (density.starts[-1], xp.eye(density.size)))
        return cls(*chosen, is_typical, found, found.evaluations + GRADIENTS_AT_ONCE)

    def to_z(self, y: Tensor) -> Tensor:
        """Of one position, or of a row each."""
        return self.centre + (self.root * y if self.root.ndim == 1 else (self.root * y[..., None, :]).sum(-1))

    @property
    def reach(self) -> Scalar:
        """How far from the centre, in each coordinate, chains may start."""
        return 0.5 + 1.5 * self.is_at_mode

    def misses_a_mode(self, draws: Tensor, heights: Tensor | None) -> Flag:
        """Of points of shape (parameters, chains, draws). Chains that began at a mode and left it did not miss it."""
        return False if self.found is None else self.found.are_missed_by(draws, False, heights)


def _is_apart(density: Density, mode: Tensor, root: Tensor) -> Tensor:
    """Whether a mode is far from the posterior's mass, as the one in the neck of a hierarchical model is.

    Over the posterior the gradient has a mean of zero, and so it has at two opposite points of a normal one. In a
    neck both point the same way, out of it. A pair that leaves the density's support tells nothing.
    """
    xp = namespace(mode)
    if density.geometry.is_unit_free:
        # Only a user's own density can be hierarchical.
        return xp.asarray(False)
    signs = np.sign(modes.scatter(density.size)[: GRADIENTS_AT_ONCE // 2])
    seen = density.gradients(mode + (np.concatenate([signs, -signs])[:, None] * root).sum(-1))
    gradients = xp.where(is_usable(seen.value, seen.gradient)[:, None], seen.gradient, np.nan)
    shifts = driver_of(mode).matmul(gradients.reshape(2, len(signs), -1).mean(0), root)
    return (xp.abs(shifts).max(1) > _MOST_SHIFT).sum() > len(signs) // 2
