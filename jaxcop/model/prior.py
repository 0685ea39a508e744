"""The joint prior, as a product over sites."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcop.model.blocks import Block
from jaxcop.model.coordinates import Anchor, Coordinates
from jaxcop.model.structure import Structure, Values
from jaxcop.priors import Prior


@dataclass(frozen=True, eq=False)
class Site:
    """A scalar with a prior of its own, which is also what a sweep updates in one step.

    It is a parameter on its natural scale, or a coefficient: the user's own if the user gave it
    a prior, and otherwise that of a whitened covariate.
    """

    coordinates: Coordinates
    block: Block
    index: int
    #: For a block with a formula, the triangular map from coefficients to sites, and its inverse.
    mixing: tuple[Array, Array] | None

    @property
    def name(self) -> str:
        return self.block.names[self.index]

    @cached_property
    def prior(self) -> Prior:
        return self.block.priors[self.index] or self.block.default_prior(self.index)

    def get(self, values: Values) -> Array:
        value = values[self.block.name]
        return value if self.mixing is None else self.mixing[0][self.index] @ jnp.stack(value)

    def put(self, values: Values, x: Array) -> Values:
        if self.mixing is None:
            return values | {self.block.name: x}
        step, direction = x - self.get(values), self.mixing[1][:, self.index]
        moved = tuple(beta + step * direction[k] for k, beta in enumerate(values[self.block.name]))
        return values | {self.block.name: moved}

    def anchor(self, values: Values) -> Anchor:
        """What takes the site to the scale of its prior. A user's prior needs nothing."""
        if self.block.priors[self.index] is not None:
            return Anchor()
        scale, shift = self.coordinates.anchor(self.block, values, for_prior=True)
        if self.block.design:
            shift = shift * self.coordinates.whitening[self.block.name].constant[self.index]
        return Anchor(scale, shift)

    def place(self, draw: Array, values: Values) -> Array:
        """The site's value for a draw from `prior`."""
        scale, shift = self.anchor(values)
        if self._is_multiplied:
            return draw * jnp.exp(-shift)
        return ((self.block.parameter.link(draw) if self._is_intercept else draw) - shift) / scale

    def log_density(self, x: Array, values: Values) -> Array:
        """The log prior density of the site at `x`, given the other values."""
        scale, shift = self.anchor(values)
        if self._is_multiplied:
            free, log_slope = x * jnp.exp(shift), shift
        else:
            free, log_slope = scale * x + shift, jnp.log(scale)
        is_inside = self.block.range.contains(x)
        if self._is_intercept:
            link = self.block.parameter
            free, log_slope = link.unlink(free), log_slope + link.log_slope(free)
        is_inside &= self.prior.support.contains(free)
        return jnp.where(is_inside, self.prior.log_density(free) + log_slope, -jnp.inf)

    @property
    def _is_multiplied(self) -> bool:
        return self.block.design is None and self.block.parameter.is_positive_line

    @property
    def _is_intercept(self) -> bool:
        """Whether the default prior of the parameter applies, at the covariates' means."""
        design = self.block.design
        is_first = design is not None and design.has_intercept and self.index == 0
        return is_first and self.block.priors[0] is None


class JointPrior:
    """The prior density of the blocks that `coordinates` cover."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.sites: list[Site] = []
        self._log_determinant: Any = 0.0
        for block in coordinates.blocks:
            mixing = None
            if block.design:
                is_given = [prior is not None for prior in block.priors]
                matrix = coordinates.whitening[block.name].except_rows(is_given)
                mixing = matrix, solve_triangular(matrix, jnp.eye(len(is_given)))
                self._log_determinant += jnp.log(jnp.diag(matrix)).sum()
            self.sites += [Site(coordinates, block, k, mixing) for k in range(len(block.names))]

    def add_to(self, log_likelihood: Array, values: Values) -> Array:
        """The log posterior density. It is -inf, never NaN, where a value is impossible."""
        terms = (site.log_density(site.get(values), values) for site in self.sites)
        total = log_likelihood + sum(terms, self._log_determinant)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def describe(structure: Structure) -> dict[str, str]:
    """Each free parameter's prior, in words."""
    words = {}
    for block in structure.blocks:
        for index, (name, prior) in enumerate(zip(block.names, block.priors, strict=True)):
            scales = []
            if block.design:
                is_intercept = index == 0 and block.design.has_intercept
                scales = [f"{block.name} at the mean covariates" if is_intercept else "whitened"]
            if block.parameter.prior_has_time_unit and not (block.design and index):
                scales.append("time in units of its geometric mean")
            default = f"{block.default_prior(index)} (default{''.join(f'; {s}' for s in scales)})"
            words[name] = default if prior is None else str(prior)
    return words
