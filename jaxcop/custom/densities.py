"""A user's functions and one data set as a density: its likelihood to maximise, or its posterior to sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core import tracing
from jaxcop.core.density import Box, Density, Geometry, Likelihood, over_columns
from jaxcop.core.drivers import Count, Tensor, barrier, namespace, static
from jaxcop.core.numerics import as_float, impossible_unless_finite
from jaxcop.core.parameters import Parameter, Transform
from jaxcop.core.snapshots import frozen, thawed
from jaxcop.errors import InputError
from jaxcop.priors import Prior, within_support

#: For each parameter, its prior if it has one, and the map from the real line onto its support.
PriorArguments = dict[str, tuple[Prior | None, Transform]]


@dataclass(frozen=True)
class Code:
    """What a program is compiled for. By then the functions are snapshots, or None."""

    parameters: tuple[tuple[str, Parameter], ...]
    log_likelihood: Any
    log_prior: Any

    @property
    def sizes(self) -> list[int]:
        return [declared.size or 1 for _, declared in self.parameters]

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        firsts = np.cumsum([0, *self.sizes]).tolist()
        pairs = zip(self.parameters, firsts, strict=False)
        return {name: vector[k : k + p.size] if p.size else vector[k] for (name, p), k in pairs}

    def terms(self, params: Mapping[str, Tensor], data: object) -> Array:
        """The log-likelihood of each observation."""
        if self.log_likelihood is None:
            return jnp.zeros(1)
        terms = called("log_likelihood(params, data)", lambda *x: as_float(self.log_likelihood(*x)), params, data)
        if (
            terms.ndim == 2
            and terms.shape[0] == terms.shape[1] > 1
            and terms.shape not in map(np.shape, jax.tree.leaves(data))
        ):
            raise InputError(
                f"log_likelihood returned shape {terms.shape}, which no array of the data has. Did a column and a row "
                "broadcast? It must give one value for each observation; if that is meant, flatten it."
            )
        return terms.ravel()


def called(name: str, function: Any, *arguments: object) -> Any:
    """A user's function's result. An error in it is an `InputError` that shows the shapes that it was given."""
    try:
        with tracing.explained():
            return function(*arguments)
    except InputError:
        raise
    except (TypeError, ValueError, KeyError, IndexError) as error:
        shapes = jax.tree.map(np.shape, arguments)
        raise InputError(f"{name} failed on arguments of the shapes {shapes}: {error!r:.300}") from error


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
        vectors = tuple((name, declared.size or 1) for name, declared in self.code.parameters)
        return Geometry.plain(self.size)._replace(vectors=vectors)

    def magnitude(self, z: Tensor) -> Tensor:
        """A parameter on the whole line has the user's own unit, whatever that is."""
        is_open = np.repeat([declared.is_real_line for _, declared in self.code.parameters], self.code.sizes)
        return namespace(z).where(is_open, namespace(z).maximum(abs(z), 1.0), 1.0)

    @cached_property
    def observations(self) -> int:
        with jax.enable_x64(self.usual.dtype == np.float64):
            return jax.eval_shape(lambda density: density._terms(density.usual), self).size

    def _terms(self, point: Array) -> Array:
        return self.code.terms(self.code.split(point), thawed(self.data))


def _in_namespace_of(data: object, x: Sequence[Tensor]) -> Tensor:
    return namespace(data).hstack(x).astype(float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CustomLikelihood(_CustomDensity, Likelihood):
    """A parameter whose range includes an end keeps its own scale, within `box`. The others are on their link's."""

    counts: Tensor | None = None

    @classmethod
    def of(cls, code: Code, data: object) -> "CustomLikelihood":
        starts = []
        for (_, declared), size in zip(code.parameters, code.sizes, strict=True):
            link = np.zeros(size) if declared.start is None else declared.link(np.broadcast_to(declared.start, size))
            starts.append(link if declared.closed == "neither" else declared.unlink(link))
        return cls(frozen(data), _in_namespace_of(data, starts), None, code)

    @property
    def geometry(self) -> Geometry:
        ranges = [p if p.closed != "neither" else None for _, p in self.code.parameters]
        return super().geometry._replace(box=Box.of(ranges, self.code.sizes))

    @property
    def weights(self) -> Tensor | None:
        return self.counts

    @property
    def quantity_count(self) -> int:
        return self.size

    def reweighted(self, weights: Tensor) -> Self:
        return replace(self, counts=weights)

    def point(self, z: Array) -> Array:
        parts = self.code.split(z)
        return jnp.hstack([p.unlink(parts[k]) if p.closed == "neither" else parts[k] for k, p in self.code.parameters])

    def position(self, point: Array) -> Array:
        parts = self.code.split(point)
        z = jnp.hstack([p.link(parts[k]) if p.closed == "neither" else parts[k] for k, p in self.code.parameters])
        return jnp.where(jnp.isnan(point), self.usual, z)

    def log_density(self, z: Array) -> Array:
        terms = self._terms(self.point(z))
        return terms.sum() if self.counts is None else jnp.where(self.counts > 0, self.counts * terms, 0.0).sum()

    def log_likelihoods(self, points: Tensor, first: Count, count: int) -> Tensor:
        def some(point: Array) -> Array:
            return lax.dynamic_slice_in_dim(jnp.pad(self._terms(point), (0, count)), first, count)

        return over_columns(some, cast(Array, points), self.observations)

    def quantities(self, points: Tensor) -> Tensor:
        return points


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CustomPosterior(_CustomDensity):
    """`priors` holds, by name, a distribution or None, and the parameter's support."""

    priors: Any = None
    wide: bool = static(default=False)

    @classmethod
    def of(cls, code: Code, data: object, priors: PriorArguments, wide: bool) -> "CustomPosterior":
        starts = [
            np.zeros(size) if p.start is None else priors[name][1].link(np.broadcast_to(p.start, size).astype(float))
            for (name, p), size in zip(code.parameters, code.sizes, strict=True)
        ]
        return cls(frozen(data), _in_namespace_of((data, priors), starts), None, code, priors, wide)

    def point(self, z: Array) -> Array:
        return self._unfolded(z)[0]

    def position(self, point: Array) -> Array:
        z = jnp.hstack([self.priors[name][1].link(x) for name, x in self.code.split(point).items()])
        return jnp.where(jnp.isnan(point), self.usual, z)

    def log_prior(self, point: Array) -> Array:
        params = self.code.split(point)
        laws = {name: law for name, (law, _) in self.priors.items() if law is not None}
        total = sum((within_support(law, cast(Array, params[name])).sum() for name, law in laws.items()), jnp.zeros(()))
        return (
            total
            if self.code.log_prior is None
            else total + called("log_prior(params)", lambda x: as_float(self.code.log_prior(x)).sum(), params)
        )

    def log_density(self, z: Array) -> Array:
        point, log_jacobian = self._unfolded(z)
        return impossible_unless_finite(_sum(self._terms(barrier(point))) + self.log_prior(point) + log_jacobian)

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        z = cast(Array, z)
        return over_columns(self.log_density, z, 0 if self.wide else self.observations), jax.vmap(self.point, 1, 1)(z)

    def _unfolded(self, z: Array) -> tuple[Array, Array]:
        values, slopes = zip(*(self.priors[name][1].unlink(x) for name, x in self.code.split(z).items()), strict=True)
        return jnp.hstack(values), jnp.hstack(slopes).sum()


@jax.custom_jvp
def _sum(terms: Array) -> Array:
    """As a product, because XLA would fuse a sum with the work before it, and vectorise neither."""
    return jnp.dot(terms, jnp.ones_like(terms), precision="highest")


_sum.defjvps(lambda tangent, *_: tangent.sum())
