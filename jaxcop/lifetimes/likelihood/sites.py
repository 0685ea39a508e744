"""A model's posterior, one parameter at a time, for the sweeps of Saraiva, Suzuki and Milan (2018).

Values are on their natural scale here. The cache holds, for each member, what `total` knows of it.
"""

from typing import Generic, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcop.core.conditionals import Conditionals, GammaLaw, Index, Sites
from jaxcop.core.random import Shape
from jaxcop.lifetimes.form import Log, Values, plain
from jaxcop.lifetimes.likelihood.coordinates import Coordinates
from jaxcop.lifetimes.likelihood.prior import CoefficientDensity, GroupDensity, ScalarDensity, add_prior
from jaxcop.lifetimes.likelihood.total import Baseline, Known, TotalLikelihood
from jaxcop.priors import Gamma

PriorDensity = TypeVar("PriorDensity", bound=GroupDensity)


class ModelConditionals(Conditionals[Values, list[Known]]):
    def __init__(self, coordinates: Coordinates, densities: list[GroupDensity], total: TotalLikelihood) -> None:
        self._coordinates, self._densities, self._total = coordinates, densities, total
        self.sites = [_sites_of(density, total) for density in densities]

    def values(self, z: Array) -> Values:
        values = self._coordinates.values(z)[0]
        return {name: jnp.exp(x.log) if isinstance(x, Log) else x for name, x in values.items()}

    def point(self, values: Values) -> Array:
        return self._coordinates.free.pack(values)

    def log_density(self, values: Values, cache: list[Known] | None = None) -> Array:
        return add_prior(self._total(values, cache or (None, None)), self._densities, values)

    def settle(self, values: Values, cache: list[Known] | None = None) -> list[Known]:
        return [
            self._total.settle(j, values, known) for j, known in enumerate(cache or [None] * len(self._total.events))
        ]


class _GroupSites(Sites[Values, list[Known]], Generic[PriorDensity]):
    def __init__(self, density: PriorDensity, total: TotalLikelihood) -> None:
        self._density, self._total, self._group = density, total, density.group
        self.names = (self._group.name, self._group.base)

    def prepare(self, values: Values, cache: list[Known] | None) -> list[Known]:
        assert cache is not None
        return [
            self._of_own_member(j, values) if j in self._group.members else self._total.settle(j, values, known)
            for j, known in enumerate(cache)
        ]

    def _of_own_member(self, member: int, values: Values) -> Known:
        return None


class _Scalar(_GroupSites[ScalarDensity]):
    """A parameter that has no formula."""

    def __init__(self, density: ScalarDensity, total: TotalLikelihood) -> None:
        super().__init__(density, total)
        if not self._group.members and self._group.range.is_bounded:
            self.cells = self._group.range

    def get(self, values: Values, k: Index) -> Array:
        return plain(values[self._group.name])

    def put(self, values: Values, k: Index, x: Array) -> Values:
        return values | {self._group.name: x}

    def draw(self, key: Array, shape: Shape) -> Array:
        return self._density.prior.distribution.draw(key, shape)

    def place(self, values: Values, k: Index, draw: Array) -> Array:
        return self._density.place(values, draw)

    def log_prior(self, values: Values, k: Index, x: Array) -> Array:
        return self._density.term(self.put(values, k, x))


class _Multiplier(_Scalar):
    """A hazard's multiplier under a Gamma(a, b) prior.

    Under independence its law is Gamma(a + events, b + sum of baseline cumulative hazards).
    """

    def gamma_law(self, values: Values, cache: list[Known] | None) -> GammaLaw:
        prior, anchor = self._density.prior.distribution, self._density.anchor(values)
        assert isinstance(prior, Gamma)
        assert cache is not None
        shape = prior.shape + sum(self._total.events[j].number for j in self._group.members)
        rate = prior.rate * (jnp.exp(anchor.shift) if anchor else 1.0)
        rate += sum(known.hazard_sum for known in cache if isinstance(known, Baseline))
        return GammaLaw(jnp.asarray(shape), jnp.asarray(rate), not self._total.form.is_coupled)

    def _of_own_member(self, member: int, values: Values) -> Known:
        return self._total.baseline(member, values)


class _Coefficients(_GroupSites[CoefficientDensity]):
    """A formula's coefficients. One that has the default prior moves along its whitened covariate."""

    def __init__(self, density: CoefficientDensity, total: TotalLikelihood) -> None:
        super().__init__(density, total)
        self.count, self._mixing = self._group.size, density.mixing
        self._directions = solve_triangular(self._mixing, np.eye(self._group.size)).T

    def get(self, values: Values, k: Index) -> Array:
        return self._mixing[k] @ plain(values[self._group.name])

    def put(self, values: Values, k: Index, x: Array) -> Values:
        return values | {
            self._group.name: plain(values[self._group.name]) + (x - self.get(values, k)) * self._directions[k]
        }

    def draw(self, key: Array, shape: Shape) -> list[Array]:
        return self._density.draw(key, shape)

    def place(self, values: Values, k: Index, draw: list[Array]) -> Array:
        return self._density.place(values, k, draw)

    def log_prior(self, values: Values, k: Index, x: Array) -> Array:
        return self._density.term(self.put(values, k, x), k)


def _sites_of(density: GroupDensity, total: TotalLikelihood) -> Sites[Values, list[Known]]:
    group = density.group
    if isinstance(density, CoefficientDensity):
        return _Coefficients(density, total)
    is_multiplier = bool(group.members) and all(total.form.margins[j].proportional == group.base for j in group.members)
    is_conjugate = isinstance(density.prior.distribution, Gamma) and total.has_shortcuts
    return (_Multiplier if is_multiplier and is_conjugate else _Scalar)(density, total)
