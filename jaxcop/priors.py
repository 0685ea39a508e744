"""Prior distributions. Each can also be written as text, such as `"gamma(0.1, 0.1)"`.

A prior's numbers are arguments of a compiled program, so changing them compiles nothing.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import calls, random
from jaxcop.core.drivers import Scalar
from jaxcop.core.numerics import LOG_ROOT_TWO_PI
from jaxcop.core.parameters import Parameter, Range, Transform, onto
from jaxcop.core.snapshots import Snapshot
from jaxcop.errors import InputError, check_number, check_positive

__all__ = ["Beta", "Gamma", "LogNormal", "Normal", "Prior", "Uniform"]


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
        return type(self) not in BY_NAME.values()

    @property
    def own_code(self) -> list[Snapshot]:
        """A snapshot's functions that a user wrote."""
        return []

    def __eq__(self, other: object) -> bool:
        return self is other or (type(self) is type(other) and self.snapshot() == other.snapshot())  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(type(self))

    def _check(self, *positive: str) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            check = check_positive if field.name in positive else check_number
            if value is not None or field.default is not None:
                label = f"The {field.name} of a {type(self).__name__.lower()} distribution"
                object.__setattr__(self, field.name, check(label, value))

    def __str__(self) -> str:
        arguments = ", ".join(calls.number(x) for x in astuple(self) if x is not None)
        return f"{type(self).__name__.lower()}({arguments})"


class _BuiltIn(Prior):
    """A prior whose methods still work when its numbers are traced."""

    def log_density(self, x: Array) -> Array:
        return self.log_kernel(x) + self.log_constant()


@dataclass(frozen=True)
class Gamma(_BuiltIn):
    """Density proportional to `x**(shape - 1) * exp(-rate * x)`; the mean is `shape / rate`."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        self._check("shape", "rate")

    @property
    def support(self) -> Range:
        return Range(0, math.inf, "lower")

    def log_kernel(self, x: Array) -> Array:
        return _log_power(x, self.shape - 1) - self.rate * x

    def log_kernel_of_log(self, log_x: Array) -> Array:
        return (self.shape - 1) * log_x - self.rate * jnp.exp(log_x)

    def log_constant(self) -> float:
        return self.shape * math.log(self.rate) - math.lgamma(self.shape)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return jnp.exp(random.log_gamma(key, self.shape, shape) - jnp.log(self.rate))


@dataclass(frozen=True)
class Normal(_BuiltIn):
    """The normal distribution. Its second argument is the standard deviation."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        self._check("sd")

    @property
    def support(self) -> Range:
        return Range()

    def log_kernel(self, x: Array) -> Array:
        return -0.5 * ((x - self.mean) / self.sd) ** 2

    def log_constant(self) -> float:
        return -math.log(self.sd) - LOG_ROOT_TWO_PI

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return self.mean + self.sd * random.normal(key, shape)


@dataclass(frozen=True)
class LogNormal(_BuiltIn):
    """The distribution of `exp(X)`, with `X` normal with mean `meanlog` and sd `sdlog`."""

    meanlog: float
    sdlog: float

    def __post_init__(self) -> None:
        self._check("sdlog")

    @property
    def support(self) -> Range:
        return Range(0, math.inf)

    def log_kernel(self, x: Array) -> Array:
        return self.log_kernel_of_log(jnp.log(x))

    def log_kernel_of_log(self, log_x: Array) -> Array:
        return -0.5 * ((log_x - self.meanlog) / self.sdlog) ** 2 - log_x

    def log_constant(self) -> float:
        return -math.log(self.sdlog) - LOG_ROOT_TWO_PI

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return jnp.exp(self.meanlog + self.sdlog * random.normal(key, shape))


@dataclass(frozen=True)
class Uniform(_BuiltIn):
    """Uniform from `lower` to `upper`; without them, over a bounded parameter's range."""

    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        self._check()
        _check_ends(self)

    @property
    def support(self) -> Range:
        return _between(self)

    def over(self, allowed: Range) -> Prior:
        return _stretch(self, allowed)

    def log_kernel(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def log_constant(self) -> float:
        return -math.log(self.support.upper - self.support.lower)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        ends = self.support
        return ends.lower + (ends.upper - ends.lower) * random.uniform(key, shape)


@dataclass(frozen=True)
class Beta(_BuiltIn):
    """Beta(a, b), stretched from `lower` to `upper`; without them, over a parameter's range."""

    a: float
    b: float
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        self._check("a", "b")
        _check_ends(self)

    @property
    def support(self) -> Range:
        return _between(self)

    def over(self, allowed: Range) -> Prior:
        return _stretch(self, allowed)

    def log_kernel(self, x: Array) -> Array:
        return _log_power(x - self.support.lower, self.a - 1) + _log_power(self.support.upper - x, self.b - 1)

    def log_constant(self) -> float:
        log_beta = math.lgamma(self.a) + math.lgamma(self.b) - math.lgamma(self.a + self.b)
        return -log_beta - (self.a + self.b - 1) * math.log(self.support.upper - self.support.lower)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        first, second = random.split(key)
        logit = random.log_gamma(first, self.a, shape) - random.log_gamma(second, self.b, shape)
        ends = self.support
        return ends.lower + (ends.upper - ends.lower) * jax.nn.sigmoid(logit)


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


def _log_power(x: Array, power: float | Array) -> Array:
    """`log(x**power)`, which is 0 for a power of 0 even where `x` is 0."""
    return power * jnp.log(jnp.where(power == 0, 1.0, x))


def within_support(prior: Prior, x: Array) -> Array:
    """`prior.log_kernel(x)`, or -inf outside its support."""
    return jnp.where(prior.support.contains(x), prior.log_kernel(x), -jnp.inf)


def _check_ends(prior: Uniform | Beta) -> None:
    lower, upper = prior.lower, prior.upper
    if (lower, upper) != (None, None) and (lower is None or upper is None or lower >= upper):
        raise InputError(f"{prior} needs two ends, with lower < upper.")


def _between(prior: Uniform | Beta) -> Range:
    if prior.lower is None or prior.upper is None:
        return Range(0, 1, "both")
    return Range(prior.lower, prior.upper, "both")


def _stretch(prior: Uniform | Beta, allowed: Range) -> Prior:
    if prior.lower is not None:
        return prior
    if not allowed.is_bounded:
        raise InputError(f"{prior} needs its lower and upper ends, as the range is {allowed}.")
    return replace(prior, lower=allowed.lower, upper=allowed.upper)


BY_NAME: dict[str, type[Prior]] = {kind.__name__.lower(): kind for kind in (Gamma, Normal, LogNormal, Uniform, Beta)}


def _register(kind: type[Prior]) -> None:
    names = [field.name for field in fields(kind)]

    def rebuild(_: None, numbers: Iterable[Scalar]) -> Prior:
        # Traced numbers cannot be checked.
        prior = object.__new__(kind)
        vars(prior).update(zip(names, numbers, strict=True))
        return prior

    jax.tree_util.register_pytree_node(kind, lambda prior: ([getattr(prior, x) for x in names], None), rebuild)


for _kind in BY_NAME.values():
    _register(_kind)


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


def resolve(prior: Prior | str) -> Prior:
    """A prior from its text or itself."""
    if isinstance(prior, Prior):
        return prior
    if not isinstance(prior, str):
        raise InputError(f"A prior is text such as 'gamma(1, 0.2)' or a Prior, not {prior!r}.")
    return calls.build("prior", prior, BY_NAME)
