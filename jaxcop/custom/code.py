"""A `Target`'s parameters and functions, as a program is compiled for them."""

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import tracing
from jaxcop.core.drivers import Tensor
from jaxcop.core.numerics import as_float
from jaxcop.core.parameters import Parameter
from jaxcop.custom.domains import Domain, domain_of
from jaxcop.errors import InputError

#: A user's function, or its snapshot.
Function = Callable[..., Any]


class PriorOfData(ABC):
    """A `log_prior` that is given the data too, since a NumPyro model's priors may read its arguments."""

    @abstractmethod
    def __call__(self, params: Mapping[str, Tensor], data: object) -> Array:
        """With None for `data`, it takes those with which it was declared."""

    @abstractmethod
    def check_data(self, data: object) -> None:
        """Refuse data under which the parameters would not be those that were declared."""

    @abstractmethod
    def is_normalised_over(self, parameters: Mapping[str, Parameter]) -> bool:
        """Whether it integrates to 1 over those parameters, by its construction."""


def of_data(log_prior: Function | None) -> PriorOfData | None:
    """The `PriorOfData` that a `log_prior` is, or of which it is a snapshot."""
    code = getattr(log_prior, "code", log_prior)
    return code if isinstance(code, PriorOfData) else None


@dataclass(frozen=True)
class Code:
    """What a program is compiled for. By then the functions are snapshots, or None."""

    parameters: tuple[tuple[str, Parameter], ...]
    log_likelihood: Function | None
    log_prior: Function | None
    derived: Function | None = None

    @property
    def domains(self) -> dict[str, Domain]:
        return {name: domain_of(declared) for name, declared in self.parameters}

    def coordinates(self, z: Tensor) -> Iterator[tuple[str, Domain, Any]]:
        """Each parameter, with its part of a position."""
        return self._runs(z, lambda domain: domain.size)

    def entries(self, point: Tensor) -> Iterator[tuple[str, Domain, Any]]:
        """Each parameter, with its part of a point."""
        return self._runs(point, lambda domain: domain.point_size)

    def params(self, point: Tensor) -> dict[str, Array]:
        """A point as the user's functions take it."""
        return {name: domain.whole(x) for name, domain, x in self.entries(point)}

    def terms(self, params: Mapping[str, Tensor], data: object) -> Array:
        """The log-likelihood of each observation."""
        if (function := self.log_likelihood) is None:
            return jnp.zeros(1)
        terms = called("log_likelihood(params, data)", lambda *x: as_float(function(*x)), params, data)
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

    def own_log_prior(self, params: Mapping[str, Tensor], data: object) -> Array | float:
        """What the user's `log_prior` gives."""
        if (function := self.log_prior) is None:
            return 0.0
        arguments = (params, data) if of_data(function) else (params,)
        return called("log_prior(params)", lambda *x: as_float(function(*x)).sum(), *arguments)

    def own_quantities(self, params: Mapping[str, Tensor], data: object) -> Mapping[str, Array]:
        """What the user's `derived` gives."""
        return {} if self.derived is None else called("derived(params, data)", self.derived, params, data)

    def further(self, point: Array, data: object) -> Array:
        """A summary's rows after the point's: the redundant entries of matrices, and then the user's quantities."""
        params = self.params(point)
        redundant = [params[name].ravel()[x.redundant] for name, x in self.domains.items() if x.redundant.size]
        return jnp.concatenate([point[:0], *redundant, *map(jnp.ravel, self.own_quantities(params, data).values())])

    def _runs(self, vector: Tensor, length: Callable[[Domain], int]) -> Iterator[tuple[str, Domain, Tensor]]:
        first = 0
        for name, domain in self.domains.items():
            yield name, domain, vector[first : first + length(domain)] if domain.shape else vector[first]
            first += length(domain)


def in_order(derived: Function, params: Mapping[str, Tensor], data: object) -> Mapping[str, Array]:
    """A user's `derived` as arrays, in a mapping whose order JAX keeps."""
    found = derived(params, data)
    if not (isinstance(found, Mapping) and all(isinstance(name, str) for name in found)):
        raise InputError("derived must return a mapping from names to numbers or arrays, such as {'ratio': a / b}.")
    return OrderedDict((name, as_float(x)) for name, x in found.items())


def called(name: str, function: Function, *arguments: object) -> Any:
    """A user's function's result. An error in it is an `InputError` that shows the shapes that it was given."""
    try:
        with tracing.explained():
            return function(*arguments)
    except InputError:
        raise
    except (TypeError, ValueError, KeyError, IndexError) as error:
        shapes = jax.tree.map(np.shape, arguments)
        raise InputError(f"{name} failed on arguments of the shapes {shapes}: {error!r:.300}") from error
