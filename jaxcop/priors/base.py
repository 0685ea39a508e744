"""What every prior offers, be it built in or a user's own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, fields
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import calls, random
from jaxcop.core.drivers import Scalar
from jaxcop.core.parameters import Parameter, Range, Transform, onto
from jaxcop.core.snapshots import Snapshot
from jaxcop.errors import InputError, check_number, check_positive

#: The built-in priors, with their names as text.
NAMES: dict[type["Prior"], str] = {}
_NODES = 2**17


@dataclass(frozen=True, eq=False)
class Prior(ABC):
    """A distribution of one parameter. It is cut to the parameter's range where it is wider."""

    @property
    @abstractmethod
    def support(self) -> Range:
        """Where the density is positive."""

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """The log-density at a point of the support."""

    @abstractmethod
    def draw(self, key: Array, shape: random.Shape) -> Array:
        """Independent draws."""

    def log_kernel(self, x: Array) -> Array:
        """`log_density` less `log_constant`, which samplers need not compute."""
        return self.log_density(x)

    def log_kernel_of_log(self, log_x: Array) -> Array:
        """`log_kernel` at `exp(log_x)`, which may be too small for a computer number."""
        return within_support(self, jnp.exp(log_x))

    def log_constant(self) -> float:
        return 0.0

    def log_mass(self, lower: float | np.ndarray, upper: float | np.ndarray) -> np.ndarray:
        """The log of its probability between two ends, or between each pair of two arrays of them."""
        support = self.support
        lower, upper = np.broadcast_arrays(np.maximum(lower, support.lower), np.minimum(upper, support.upper))
        is_cut, found = (lower > support.lower) | (upper < support.upper), np.zeros(lower.shape)
        if is_cut.any():
            with np.errstate(all="ignore"):
                found[is_cut] = self._log_mass_within(lower[is_cut].astype(float), upper[is_cut].astype(float))
        return found

    def _log_mass_within(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """For vectors of ends within the support. This is the trapezoid rule, on the asinh of the link's scale."""
        nodes, step = np.linspace(-6, 6, _NODES, retstep=True)
        z, log_density = np.sinh(nodes), jax.jit(self.snapshot().log_density)

        def integral(between: Range) -> float:
            x = between.unlink(z)
            with jax.enable_x64(True):
                terms = np.asarray(log_density(x)) + between.log_slope(z) + np.log(step * np.cosh(nodes))
            return np.logaddexp.reduce(terms[between.contains(x) & np.isfinite(terms)])

        ranges = list(map(Range, lower.tolist(), upper.tolist()))
        masses = {between: integral(between) for between in set(ranges)}
        return np.array([masses[between] for between in ranges])

    def over(self, allowed: Range) -> "Prior":
        """This prior as it applies to a parameter with the given range."""
        return self

    def snapshot(self) -> "Prior":
        """The prior as it behaves now, in the form that a compiled program takes. A built-in one cannot change."""
        return _Own(self) if self.is_own else self

    @property
    def as_given(self) -> "Prior":
        """The inverse of `snapshot`."""
        return self

    @property
    def is_own(self) -> bool:
        """Whether a user wrote it."""
        return type(self) not in NAMES

    @property
    def own_code(self) -> list[Snapshot]:
        """A snapshot's functions that a user wrote."""
        return []

    def __eq__(self, other: object) -> bool:
        return self is other or (type(self) is type(other) and self.snapshot() == other.snapshot())  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(type(self))

    @property
    def _name(self) -> str:
        return NAMES.get(type(self), type(self).__name__.lower())

    def _check(self, *positive: str) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            check = check_positive if field.name in positive else check_number
            if value is not None or field.default is not None:
                label = f"The {field.name} of a{'n' * (self._name[0] in 'aeio')} {self._name} distribution"
                object.__setattr__(self, field.name, check(label, value))

    def __str__(self) -> str:
        arguments = ", ".join(calls.number(x) for x in astuple(self) if x is not None)
        return f"{self._name}({arguments})"


class BuiltIn(Prior):
    """A prior whose methods still work when its numbers are traced."""

    def log_density(self, x: Array) -> Array:
        return self.log_kernel(x) + self.log_constant()


Kind = TypeVar("Kind", bound=type[Prior])


def built_in(name: str) -> Callable[[Kind], Kind]:
    """Give a class of prior its name as text, and make its numbers a program's arguments."""

    def register(kind: Kind) -> Kind:
        names = [field.name for field in fields(kind)]

        def numbers_of(prior: Prior) -> tuple[list[Scalar], None]:
            values = (getattr(prior, x) for x in names)
            return [np.array(x) if isinstance(x, tuple) else x for x in values], None

        def rebuild(_: None, numbers: Iterable[Scalar]) -> Prior:
            # Traced numbers cannot be checked.
            prior = object.__new__(kind)
            vars(prior).update(zip(names, numbers, strict=True))
            return prior

        jax.tree_util.register_pytree_node(kind, numbers_of, rebuild)
        NAMES[kind] = name
        return kind

    return register


@jax.tree_util.register_static
class _Own(Prior):
    """A user's prior as it behaved at one moment. A program is compiled for it whole."""

    def __init__(self, prior: Prior) -> None:
        self._prior, self._support, self._text = prior, prior.support, str(prior)
        inside = Parameter(self._support.lower, self._support.upper)
        values = [(x,) for x in inside.unlink(np.linspace(-4, 4, 24)).tolist()]
        self._log_density = Snapshot(f"The log_density of {prior}", prior.log_density, values[0], partial(list, values))
        keys = [(np.array([0, 1], np.uint32), (8,))]
        self._draw = Snapshot(f"The draw of {prior}", partial(_draw, prior), keys[0], partial(list, keys))

    @property
    def support(self) -> Range:
        return self._support

    def log_density(self, x: Array) -> Array:
        return self._log_density.each(x)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return self._draw(jax.random.key_data(key), shape)

    def over(self, allowed: Range) -> Prior:
        return self if (fitted := self._prior.over(allowed)) is self._prior else fitted.snapshot()

    def snapshot(self) -> Prior:
        return self

    @property
    def as_given(self) -> Prior:
        return self._prior

    @property
    def own_code(self) -> list[Snapshot]:
        return [self._log_density, self._draw]

    def __str__(self) -> str:
        return self._text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Own) and (str(self.support), self.own_code) == (str(other.support), other.own_code)

    def __hash__(self) -> int:
        return hash(self._log_density)


def _draw(prior: Prior, key: Array, shape: random.Shape) -> Array:
    return prior.draw(random.as_key(key), shape)


def log_power(x: Array, power: float | Array) -> Array:
    """`log(x**power)`, which is 0 for a power of 0 even where `x` is 0."""
    return power * jnp.log(jnp.where(power == 0, 1.0, x))


def within_support(prior: Prior, x: Array) -> Array:
    """`prior.log_kernel(x)`, or -inf outside its support."""
    return jnp.where(prior.support.contains(x), prior.log_kernel(x), -jnp.inf)


def fitted_to(allowed: Range, key: str, prior: Prior) -> Prior:
    """A prior as it applies to a parameter with that range."""
    try:
        prior = prior.over(allowed)
    except InputError as error:
        raise InputError(f"The prior of {key!r}: {error}") from None
    if prior.support.lower >= allowed.upper or prior.support.upper <= allowed.lower:
        raise InputError(f"The prior {prior} of {key!r} has no mass in its range, {allowed}.")
    return prior


def transform(allowed: Range, prior: Prior | None) -> Transform:
    """The map onto where a parameter's posterior lives: its range, cut to its prior's support."""
    return onto(allowed) if prior is None else onto(allowed, prior.support)
