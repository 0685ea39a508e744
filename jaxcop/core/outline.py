"""What fits and studies know of whatever a user has declared, be it a `Model` or a `Target`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.numerics import as_float
from jaxcop.core.quantities import Quantities
from jaxcop.core.snapshots import Snapshot
from jaxcop.core.target import Likelihood, Target
from jaxcop.errors import InputError, unknown


class Outline(ABC):
    """A model laid out for some data: its parameters, and how its targets are made.

    It holds no prior, so that a program that is compiled for it serves any numbers in them.
    """

    @abstractmethod
    def quantities(self, extras: bool = False) -> Quantities:
        """The rows of a summary. `extras` are dear, and studies do without them."""

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        rows = self.quantities()
        return rows.names[: rows.free]

    @property
    def is_logged(self) -> np.ndarray:
        """Which of them a point holds as their logs."""
        rows = self.quantities()
        return rows.is_logged[: rows.free]

    @property
    @abstractmethod
    def aliases(self) -> list[tuple[str, ...]]:
        """For each free parameter, the names that a setting may give it, the most specific first."""

    def by_name(self, params: Any) -> dict[str, Any]:
        """The free parameters' values in order, from a mapping that has one for each and nothing else."""
        names = self.names
        if not isinstance(params, Mapping):
            raise InputError(f"Give the parameters as a mapping with the keys {list(names)}.")
        for name in [name for name in params if name not in names]:
            raise unknown("parameter", name, names)
        if absent := [name for name in names if name not in params]:
            raise InputError(f"No value is given for {', '.join(absent)}.")
        return {name: params[name] for name in names}

    def vector(self, params: Any) -> Array:
        """Likewise, as one array. The values may be traced."""
        return jnp.stack(jnp.broadcast_arrays(*map(as_float, self.by_name(params).values())))

    @abstractmethod
    def likelihood(self, data: Any, extras: bool = False) -> Likelihood: ...

    @abstractmethod
    def posterior(self, priors: Any, data: Any, wide: bool = False) -> Target:
        """`priors` come from `prior_arguments`."""

    @abstractmethod
    def prior_arguments(self, priors: Mapping[str, Any]) -> Any:
        """A model's priors as a program takes them."""

    @abstractmethod
    def prior_words(self, priors: Mapping[str, Any]) -> dict[str, str]:
        """Each free parameter's prior, the defaults too."""

    @abstractmethod
    def prior_laws(self, priors: Mapping[str, Any]) -> list[Any]:
        """Each free parameter's distribution, to draw from. It is an `InputError` if the prior is not just those."""

    @abstractmethod
    def log_prior_constant(self, priors: Mapping[str, Any]) -> float:
        """What a posterior's `log_prior` leaves out."""

    @abstractmethod
    def check_two_step(self, has_entry: bool, has_terminal: bool) -> None:
        """Refuse two-step estimation where it has no meaning, or would be biased."""


class Specification(ABC):
    """A `Model` or a `Target`."""

    priors: dict[str, Any]

    @property
    @abstractmethod
    def label(self) -> str:
        """A short name for tables."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Its arguments as plain text and lists."""

    @abstractmethod
    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed."""

    @abstractmethod
    def _outline_for(self, data: Any) -> Outline: ...

    @abstractmethod
    def _snapshot(self, data: Any) -> Self:
        """A copy in which the user's code is held as it behaves now, for a fit to these data."""

    @abstractmethod
    def _as_given(self) -> Self:
        """The inverse of `_snapshot`."""

    @property
    @abstractmethod
    def _own_parts(self) -> list[Any]:
        """The families and priors that a user wrote, or the whole of a `Target`. They cannot be saved."""

    @property
    @abstractmethod
    def _own_code(self) -> dict[str, Snapshot]:
        """A snapshot's functions, by names that tell them apart."""
