"""The joint prior density: a product over sites, each with a prior of its own.

A site is a parameter on its natural scale, or a coefficient: the user's own if the user gave it a
prior, and otherwise that of a whitened covariate. Constants are left out, but for `log_scale`.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import random
from jaxcop.core.numerics import impossible_unless_finite
from jaxcop.lifetimes.form import Group, Log, Values
from jaxcop.lifetimes.likelihood.coordinates import Anchor, Coordinates
from jaxcop.lifetimes.likelihood.prior import CoefficientPrior, Priors, ScalarPrior
from jaxcop.priors import within_support


@dataclass(frozen=True)
class ScalarDensity:
    """The prior of a parameter that has no formula."""

    coordinates: Coordinates
    group: Group
    prior: ScalarPrior

    def anchor(self, values: Values) -> Anchor | None:
        """What takes the parameter to the scale of its prior, or None if it is on that scale."""
        if not self.group.parameter.prior_has_time_unit:
            return None
        scale, shift = self.coordinates.anchor(self.group, values, for_prior=True)
        return Anchor(jnp.where(self.prior.is_default, scale, 1.0), jnp.where(self.prior.is_default, shift, 0.0))

    def total(self, values: Values) -> Array:
        x, distribution, anchor = values[self.group.name], self.prior.distribution, self.anchor(values)
        if isinstance(x, Log):
            shift = anchor.shift if anchor else 0.0
            return distribution.log_kernel_of_log(x.log + shift) + shift
        if anchor is None:
            density = within_support(distribution, x)
        elif self.group.parameter.is_positive_line:
            density = within_support(distribution, x * jnp.exp(anchor.shift)) + anchor.shift
        else:
            density = within_support(distribution, anchor.scale * x + anchor.shift) + jnp.log(anchor.scale)
        return jnp.where(self.group.range.contains(x), density, -jnp.inf)

    def place(self, values: Values, draw: Array) -> Array:
        """The parameter's value for a draw from the prior's distribution."""
        if (anchor := self.anchor(values)) is None:
            return draw
        is_multiplied = self.group.parameter.is_positive_line
        return draw * jnp.exp(-anchor.shift) if is_multiplied else (draw - anchor.shift) / anchor.scale

    def log_scale(self) -> Any:
        return 0.0


@dataclass(frozen=True)
class CoefficientDensity:
    """The prior of a formula's coefficients."""

    coordinates: Coordinates
    group: Group
    prior: CoefficientPrior

    @property
    def mixing(self) -> Array:
        """The upper triangular matrix that takes coefficients to sites."""
        root = self.coordinates.whitening[self.group.name].root
        return jnp.where(self.prior.is_default[:, None], root, np.eye(len(root)))

    def anchor(self, values: Values) -> Anchor:
        """What takes each site to the scale of its prior."""
        scale, shift = self.coordinates.anchor(self.group, values, for_prior=True)
        constant = self.coordinates.whitening[self.group.name].constant
        return Anchor(jnp.where(self.prior.is_default, scale, 1.0), shift * (self.prior.is_default * constant))

    def total(self, values: Values) -> Array:
        free = self._unit_free(values)
        return self._normal_terms(free) @ jnp.ones_like(free) + sum(term for _, term in self._other_terms(free))

    def term(self, values: Values, k: Any) -> Array:
        """The log-density of one site."""
        free = self._unit_free(values)
        return self._normal_terms(free)[k] + sum(jnp.where(k == j, x, 0.0) for j, x in self._other_terms(free))

    def draw(self, key: Array, shape: random.Shape) -> list[Array]:
        """A draw of each kind that a site may need."""
        kinds = [self.prior.at_means, *self.prior.others.values()]
        return [random.normal(key, shape), *(x.draw(random.fold(key, j), shape) for j, x in enumerate(kinds))]

    def place(self, values: Values, k: Any, draws: list[Array]) -> Array:
        """A site's value for `draws`."""
        prior, (normal, at_means, *others), (scale, shift) = self.prior, draws, self.anchor(values)
        free = jnp.asarray(prior.mean)[k] + jnp.asarray(prior.sd)[k] * normal
        free = jnp.where((k == 0) & prior.has_intercept, self.group.parameter.link(at_means), free)
        for j, draw in zip(prior.others, others, strict=True):
            free = jnp.where(k == j, draw, free)
        return (free - shift[k]) / scale[k]

    def log_scale(self) -> Array:
        """The log of the Jacobian from coefficients to the scale of their priors, which no parameter changes."""
        scale = self.coordinates.time_scale(self.group)
        return jnp.log(jnp.diag(self.mixing) * jnp.where(self.prior.is_default, scale, 1.0)).sum()

    def _unit_free(self, values: Values) -> Array:
        scale, shift = self.anchor(values)
        return scale * (self.mixing @ values[self.group.name]) + shift

    def _normal_terms(self, free: Array) -> Array:
        return -0.5 * ((free - self.prior.mean) / self.prior.sd) ** 2

    def _other_terms(self, free: Array) -> list[tuple[int, Array]]:
        prior, link = self.prior, self.group.parameter
        first = jnp.where(prior.has_intercept, free[0], 0.0)
        if link.is_positive_line:
            at_means = prior.at_means.log_kernel_of_log(first) + first
        else:
            at_means = within_support(prior.at_means, link.unlink(first)) + link.log_slope(first)
        others = [(k, within_support(distribution, free[k])) for k, distribution in prior.others.items()]
        return [(0, jnp.where(prior.has_intercept, at_means, 0.0)), *others]


def densities(coordinates: Coordinates, priors: Priors) -> list[Any]:
    """The density of each group that the coordinates cover."""
    return [
        (CoefficientDensity if group.width else ScalarDensity)(coordinates, group, priors[group.name])
        for group in coordinates.free.groups
    ]


def add_prior(log_likelihood: Array, parts: list[Any], values: Values) -> Array:
    """The log posterior density. It is -inf, never NaN, where a value is impossible."""
    return impossible_unless_finite(log_likelihood + sum(part.total(values) for part in parts))
