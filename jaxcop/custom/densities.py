"""A user's functions and one data set as a density: its likelihood to maximise, or its posterior to sample."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core.density import Box, Density, Geometry, Likelihood, over_columns
from jaxcop.core.drivers import Count, Tensor, barrier, namespace, static
from jaxcop.core.numerics import impossible_unless_finite
from jaxcop.core.parameters import Range, Transform, Unbounded
from jaxcop.core.snapshots import frozen, thawed
from jaxcop.custom.code import Code
from jaxcop.custom.domains import Domain, Law

#: For each parameter, its prior if it has one, and the map from its coordinates onto that prior's support.
PriorArguments = dict[str, tuple[Law | None, Transform]]


@dataclass(frozen=True)
class _CustomDensity(Density):
    """What the two densities share. `usual` is the usual start, and `given_starts` the user's, a row each."""

    data: Any
    usual: Tensor
    given_starts: Tensor | None
    code: Code = static()

    @property
    def starts(self) -> Tensor:
        usual = self.usual[None]
        return usual if self.given_starts is None else namespace(usual).concatenate([usual, self.given_starts])

    @property
    def geometry(self) -> Geometry:
        domains = self.code.domains
        is_logged = np.zeros(sum(x.point_size for x in domains.values()), bool)
        vectors = tuple((name, x.size) for name, x in domains.items())
        return Geometry.plain(self.size)._replace(is_logged=is_logged, vectors=vectors)

    def magnitude(self, z: Tensor) -> Tensor:
        """A parameter on the whole line has the user's own unit, whatever that is."""
        has_unit = np.concatenate([x.has_unit for x in self.code.domains.values()])
        return namespace(z).where(has_unit, namespace(z).maximum(abs(z), 1.0), 1.0)

    @abstractmethod
    def _transform(self, name: str, domain: Domain) -> Transform:
        """From a parameter's coordinates to its entries."""

    def point(self, z: Array) -> Array:
        return self._unfolded(z)[0]

    def position(self, point: Array) -> Array:
        # A parameter whose entries are tied is given whole, or not at all.
        runs = [(self._transform(name, domain), domain, x) for name, domain, x in self.code.entries(point)]
        is_absent = jnp.hstack([jnp.isnan(x).ravel()[: domain.size] for _, domain, x in runs])
        return jnp.where(is_absent, self.usual, jnp.hstack([transform.link(x) for transform, _, x in runs]))

    def _unfolded(self, z: Array) -> tuple[Array, Array]:
        """The point at a position, and the log-Jacobian."""
        values, terms = zip(*(self._transform(k, x).unlink(run) for k, x, run in self.code.coordinates(z)), strict=True)
        return jnp.hstack(values), jnp.hstack(terms).sum()

    @cached_property
    def observations(self) -> int:
        with jax.enable_x64(self.usual.dtype == np.float64):
            return jax.eval_shape(lambda density: density._terms(density.point(density.usual)), self).size

    def _terms(self, point: Array) -> Array:
        return self.code.terms(self.code.params(point), thawed(self.data))


def _in_namespace_of(data: object, x: Sequence[Tensor]) -> Tensor:
    return namespace(data).hstack(x).astype(float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CustomLikelihood(_CustomDensity, Likelihood):
    """A parameter whose range includes an end keeps its own scale, within `box`. The others are on their link's.

    `further` counts the quantities that follow the parameters.
    """

    counts: Tensor | None = None
    further: int = static(default=0)

    @classmethod
    def of(cls, code: Code, data: object, further: int = 0) -> "CustomLikelihood":
        starts = []
        for domain in code.domains.values():
            z = domain.start(domain.transform)
            starts.append(domain.transform.unlink(cast(Array, z))[0] if domain.is_closed else z)
        return cls(frozen(data), _in_namespace_of(data, starts), None, code, None, further)

    @property
    def geometry(self) -> Geometry:
        runs = [(x.ranges, [1] * x.size) if x.is_closed else ([None], [x.size]) for x in self.code.domains.values()]
        box = Box.of([x for ranges, _ in runs for x in ranges], [x for _, sizes in runs for x in sizes])
        has_edges = any(x.edge for x in self.code.domains.values())
        return super().geometry._replace(box=box, log_gaps=self._log_gaps if has_edges else None)

    def _log_gaps(self, z: Tensor) -> Tensor:
        return namespace(z).hstack([x.log_gaps(run.T) for _, x, run in self.code.coordinates(z.T) if x.edge])

    @property
    def weights(self) -> Tensor | None:
        return self.counts

    @property
    def quantity_count(self) -> int:
        return self.point_size + self.further

    def reweighted(self, weights: Tensor) -> Self:
        return replace(self, counts=weights)

    def _transform(self, name: str, domain: Domain) -> Transform:
        return Unbounded(Range()) if domain.is_closed else domain.transform

    def log_density(self, z: Array) -> Array:
        terms = self._terms(self.point(z))
        return terms.sum() if self.counts is None else jnp.where(self.counts > 0, self.counts * terms, 0.0).sum()

    def log_likelihoods(self, points: Tensor, first: Count, count: int) -> Tensor:
        def some(point: Array) -> Array:
            return lax.dynamic_slice_in_dim(jnp.pad(self._terms(point), (0, count)), first, count)

        return over_columns(some, cast(Array, points), self.observations)

    def quantities(self, points: Tensor) -> Tensor:
        if not self.further:
            return points
        further = over_columns(
            lambda x: self.code.further(x, thawed(self.data)), cast(Array, points), self.observations
        )
        return jnp.concatenate([points, further])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CustomPosterior(_CustomDensity):
    """`priors` are its `PriorArguments`."""

    priors: Any = None
    wide: bool = static(default=False)

    @classmethod
    def of(cls, code: Code, data: object, priors: PriorArguments, wide: bool) -> "CustomPosterior":
        starts = [domain.start(priors[name][1]) for name, domain in code.domains.items()]
        return cls(
            frozen(data), _in_namespace_of((data, priors), starts), None, replace(code, derived=None), priors, wide
        )

    def _transform(self, name: str, domain: Domain) -> Transform:
        return self.priors[name][1]

    def log_prior(self, point: Array) -> Array:
        params, domains = self.code.params(point), self.code.domains
        terms = [domains[k].log_kernel(law, params[k]) for k, (law, _) in self.priors.items() if law is not None]
        return sum(terms, jnp.zeros(())) + self.code.own_log_prior(params, thawed(self.data))

    def log_density(self, z: Array) -> Array:
        point, log_jacobian = self._unfolded(z)
        return impossible_unless_finite(_sum(self._terms(barrier(point))) + self.log_prior(point) + log_jacobian)

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        z = cast(Array, z)
        return over_columns(self.log_density, z, 0 if self.wide else self.observations), jax.vmap(self.point, 1, 1)(z)


@jax.custom_jvp
def _sum(terms: Array) -> Array:
    """As a product, because XLA would fuse a sum with the work before it, and vectorise neither."""
    return jnp.dot(terms, jnp.ones_like(terms), precision="highest")


_sum.defjvps(lambda tangent, *_: tangent.sum())
