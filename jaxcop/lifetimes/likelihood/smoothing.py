"""The prior that smooths a piecewise hazard: a random walk on the log hazards of its pieces.

The steps are normal with one variance, which has an inverse-gamma prior. Integrating it out leaves a multivariate t,
so the amount of smoothing is learned with no parameter of its own. Each stratum has its own walk.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.drivers import static
from jaxcop.lifetimes.form import Group
from jaxcop.lifetimes.structure import Structure
from jaxcop.margins.piecewise import smoothed_ratios
from jaxcop.priors import InverseGamma, Prior

#: The typical variance of a whole walk, so that more pieces take smaller steps.
_WHOLE_VARIANCE = 0.4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Step:
    """The place in a walk of one piece's ratio.

    Attributes:
        marks: With a formula, a row for each stratum that has a 1 at its coefficient. The first stratum has none.
    """

    piece: int = static()
    pieces: int = static()
    marks: np.ndarray | None = None

    @property
    def variance(self) -> InverseGamma:
        """The prior of the steps' variance. With a lesser shape, many pieces make a funnel that samplers stick in."""
        shape = max(2.0, self.pieces / 5)
        return InverseGamma(shape, round(shape * _WHOLE_VARIANCE / self.pieces, 4))

    def covers(self, k: int) -> bool:
        """Whether the walk is the prior of number `k`: the ratio itself, its intercept or a stratum's coefficient."""
        return k == 0 or (self.marks is not None and bool(self.marks[:, k].any()))

    def padded(self, width: int) -> "Step":
        assert self.marks is not None
        return replace(self, marks=np.pad(self.marks, ((0, 0), (0, width - self.marks.shape[1]))))

    def __str__(self) -> str:
        return f"random walk of the log hazard, whose steps' variance is {self.variance}"


def step_of(structure: Structure, group: Group, own: Sequence[Prior | None]) -> Step | None:
    """None unless the group is a smoothed ratio whose baseline is free, and has none of the user's priors `own`."""
    ratios = [smoothed_ratios(structure.form.margins[member]) for member in group.members]
    if not ratios or not all(group.base in names for names in ratios):
        return None
    step = Step(ratios[0].index(group.base) + 2, len(ratios[0]) + 1)
    if (columns := structure.columns.get(group)) is not None:
        of_strata = [k for k in range(group.size) if columns.is_stratum(k)]
        if not columns.has_intercept or len(of_strata) < columns.stratum_count - 1:
            return None
        step = replace(step, marks=np.vstack([np.zeros(group.size), np.eye(group.size)[of_strata]]))
    return None if any(x is not None and step.covers(k) for k, x in enumerate(own)) else step


def log_density(walk: Sequence[tuple[Step, Array]]) -> Array:
    """The normalised density of a walk from 0 through some log ratios, each with an entry a stratum.

    A step over pieces that are not in the walk has the variance of as many steps.
    """
    walk = sorted(walk, key=lambda item: item[0].piece)
    gaps, variance = np.diff([1, *(step.piece for step, _ in walk)]), walk[0][0].variance
    steps = jnp.diff(jnp.stack([jnp.atleast_1d(level) for _, level in walk], axis=1), prepend=0.0)
    squares = (steps**2 / gaps).sum(1)
    shape, scale = variance.shape + gaps.size / 2, variance.scale
    constant = math.lgamma(shape) - math.lgamma(variance.shape) - float(np.log(2 * np.pi * scale * gaps).sum()) / 2
    return jnp.sum(constant - shape * jnp.log1p(squares / (2 * scale)))
