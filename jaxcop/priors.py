"""Prior distributions. Each can also be written as text, such as `"gamma(0.1, 0.1)"`."""

import math
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass, fields, replace

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from jaxcop.core import calls, random
from jaxcop.core.numerics import LOG_ROOT_TWO_PI
from jaxcop.core.parameters import Range
from jaxcop.errors import InputError, check_number, check_positive

__all__ = ["Beta", "Gamma", "LogNormal", "Normal", "Prior", "Uniform"]


@dataclass(frozen=True)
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

    def over(self, allowed: Range) -> "Prior":
        """This prior as it applies to a parameter with the given range."""
        return self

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


@dataclass(frozen=True)
class Gamma(Prior):
    """Density proportional to `x**(shape - 1) * exp(-rate * x)`; the mean is `shape / rate`."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        self._check("shape", "rate")

    @property
    def support(self) -> Range:
        return Range(0, math.inf, "lower" if self.shape >= 1 else "neither")

    def log_density(self, x: Array) -> Array:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        power = 0.0 if self.shape == 1 else (self.shape - 1) * jnp.log(x)
        return constant + power - self.rate * x

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return jnp.exp(random.log_gamma(key, self.shape, shape) - math.log(self.rate))


@dataclass(frozen=True)
class Normal(Prior):
    """The normal distribution. Its second argument is the standard deviation."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        self._check("sd")

    @property
    def support(self) -> Range:
        return Range()

    def log_density(self, x: Array) -> Array:
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - math.log(self.sd) - LOG_ROOT_TWO_PI

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return self.mean + self.sd * random.normal(key, shape)


@dataclass(frozen=True)
class LogNormal(Prior):
    """The distribution of `exp(X)`, with `X` normal with mean `meanlog` and sd `sdlog`."""

    meanlog: float
    sdlog: float

    def __post_init__(self) -> None:
        self._check("sdlog")

    @property
    def support(self) -> Range:
        return Range(0, math.inf)

    def log_density(self, x: Array) -> Array:
        return Normal(self.meanlog, self.sdlog).log_density(jnp.log(x)) - jnp.log(x)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return jnp.exp(Normal(self.meanlog, self.sdlog).draw(key, shape))


@dataclass(frozen=True)
class Uniform(Prior):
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

    def log_density(self, x: Array) -> Array:
        return jnp.full_like(x, -math.log(self.support.upper - self.support.lower))

    def draw(self, key: Array, shape: random.Shape) -> Array:
        ends = self.support
        return ends.lower + (ends.upper - ends.lower) * random.uniform(key, shape)


@dataclass(frozen=True)
class Beta(Prior):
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
        return replace(_between(self), closed="both" if min(self.a, self.b) >= 1 else "neither")

    def over(self, allowed: Range) -> Prior:
        return _stretch(self, allowed)

    def log_density(self, x: Array) -> Array:
        ends = self.support
        constant = math.lgamma(self.a + self.b) - math.lgamma(self.a) - math.lgamma(self.b)
        constant -= (self.a + self.b - 1) * math.log(ends.upper - ends.lower)
        powers = ((self.a - 1, x - ends.lower), (self.b - 1, ends.upper - x))
        return sum((xlogy(p, gap) for p, gap in powers if p), jnp.full_like(x, constant))

    def draw(self, key: Array, shape: random.Shape) -> Array:
        first, second = random.split(key)
        logit = random.log_gamma(first, self.a, shape) - random.log_gamma(second, self.b, shape)
        return self.support.unlink(logit)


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


def resolve(prior: Prior | str) -> Prior:
    """A prior from its text or itself."""
    if isinstance(prior, Prior):
        return prior
    if not isinstance(prior, str):
        raise InputError(f"A prior is text such as 'gamma(1, 0.2)' or a Prior, not {prior!r}.")
    return calls.build("prior", prior, BY_NAME)
