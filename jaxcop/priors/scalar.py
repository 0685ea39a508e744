"""The built-in priors of one number."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import random
from jaxcop.core.drivers import HOST
from jaxcop.core.numerics import LOG_ROOT_TWO_PI
from jaxcop.core.parameters import Range
from jaxcop.errors import InputError
from jaxcop.priors.base import BuiltIn, Prior, built_in, log_power

#: The logs of the probabilities below a value and above it.
Tails = tuple[np.ndarray, np.ndarray]
# The log of the least computer number, and how near to that one has few digits.
_LEAST_LOG, _DIGITS = -745.0, 60.0


class _Univariate(BuiltIn):
    """A prior whose distribution function is known."""

    @abstractmethod
    def _log_tails(self, x: np.ndarray) -> Tails: ...

    def _log_mass_within(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        (below_lower, above_lower), (below_upper, above_upper) = self._log_tails(lower), self._log_tails(upper)
        # The difference is taken in the smaller tail, where no digits cancel.
        larger, smaller = np.where(below_upper < above_lower, [below_upper, below_lower], [above_lower, above_upper])
        found = larger + np.log(-np.expm1(smaller - larger))
        # A tail that underflows has lost its digits, where quadrature in logs has not.
        if (is_lost := ~(np.isfinite(found) & (abs(larger - _LEAST_LOG) > _DIGITS)) & (lower < upper)).any():
            found[is_lost] = super()._log_mass_within(lower[is_lost], upper[is_lost])
        return found


@built_in("gamma")
@dataclass(frozen=True)
class Gamma(_Univariate):
    """Density proportional to `x**(shape - 1) * exp(-rate * x)`; the mean is `shape / rate`."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        self._check("shape", "rate")

    @property
    def support(self) -> Range:
        return Range(0, math.inf, "lower")

    def log_kernel(self, x: Array) -> Array:
        return log_power(x, self.shape - 1) - self.rate * x

    def log_kernel_of_log(self, log_x: Array) -> Array:
        return (self.shape - 1) * log_x - self.rate * jnp.exp(log_x)

    def log_constant(self) -> float:
        return self.shape * math.log(self.rate) - math.lgamma(self.shape)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return jnp.exp(random.log_gamma(key, self.shape, shape) - jnp.log(self.rate))

    def _log_tails(self, x: np.ndarray) -> Tails:
        return _gamma_tails(self.shape, self.rate * x)


@built_in("normal")
@dataclass(frozen=True)
class Normal(_Univariate):
    """The normal prior with this `mean` and standard deviation `sd`. It is cut to the parameter's range."""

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

    def _log_tails(self, x: np.ndarray) -> Tails:
        return _normal_tails((x - self.mean) / self.sd)


@built_in("lognormal")
@dataclass(frozen=True)
class LogNormal(_Univariate):
    """The lognormal prior: the log of the parameter is normal, with mean `meanlog` and standard deviation `sdlog`."""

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

    def _log_tails(self, x: np.ndarray) -> Tails:
        return _normal_tails((np.log(x) - self.meanlog) / self.sdlog)


@built_in("uniform")
@dataclass(frozen=True)
class Uniform(_Univariate):
    """The uniform prior from `lower` to `upper`, or without them over the whole range of a bounded parameter."""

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

    def _log_tails(self, x: np.ndarray) -> Tails:
        return _beta_tails(1, 1, self.support, x)


@built_in("beta")
@dataclass(frozen=True)
class Beta(_Univariate):
    """The beta prior with the shapes `a` and `b`, stretched from `lower` to `upper`, or else over the parameter's
    range.
    """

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
        return log_power(x - self.support.lower, self.a - 1) + log_power(self.support.upper - x, self.b - 1)

    def log_constant(self) -> float:
        log_beta = math.lgamma(self.a) + math.lgamma(self.b) - math.lgamma(self.a + self.b)
        return -log_beta - (self.a + self.b - 1) * math.log(self.support.upper - self.support.lower)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        first, second = random.split(key)
        logit = random.log_gamma(first, self.a, shape) - random.log_gamma(second, self.b, shape)
        ends = self.support
        return ends.lower + (ends.upper - ends.lower) * jax.nn.sigmoid(logit)

    def _log_tails(self, x: np.ndarray) -> Tails:
        return _beta_tails(self.a, self.b, self.support, x)


@built_in("exponential")
@dataclass(frozen=True)
class Exponential(_Univariate):
    """The exponential prior, with the density `rate * exp(-rate * x)` and the mean `1 / rate`."""

    rate: float

    def __post_init__(self) -> None:
        self._check("rate")

    @property
    def support(self) -> Range:
        return Range(0, math.inf, "lower")

    def log_kernel(self, x: Array) -> Array:
        return -self.rate * x

    def log_constant(self) -> float:
        return math.log(self.rate)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return random.to_exponential(jnp.asarray(random.bits(key, shape))) / self.rate

    def _log_tails(self, x: np.ndarray) -> Tails:
        return np.log(-np.expm1(-self.rate * x)), -self.rate * x


@built_in("inverse_gamma")
@dataclass(frozen=True)
class InverseGamma(_Univariate):
    """Density proportional to `x**(-shape - 1) * exp(-scale / x)`: that of `1 / X`, with `X` gamma(shape, scale)."""

    shape: float
    scale: float

    def __post_init__(self) -> None:
        self._check("shape", "scale")

    @property
    def support(self) -> Range:
        return Range(0, math.inf)

    def log_kernel(self, x: Array) -> Array:
        return -(self.shape + 1) * jnp.log(x) - self.scale / x

    def log_kernel_of_log(self, log_x: Array) -> Array:
        return -(self.shape + 1) * log_x - self.scale * jnp.exp(-log_x)

    def log_constant(self) -> float:
        return self.shape * math.log(self.scale) - math.lgamma(self.shape)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return jnp.exp(jnp.log(self.scale) - random.log_gamma(key, self.shape, shape))

    def _log_tails(self, x: np.ndarray) -> Tails:
        return _gamma_tails(self.shape, self.scale / x)[::-1]


@built_in("student_t")
@dataclass(frozen=True)
class StudentT(_Univariate):
    """The distribution of `location + scale * T`, with `T` Student's t on `df` degrees of freedom."""

    df: float
    location: float
    scale: float

    def __post_init__(self) -> None:
        self._check("df", "scale")

    @property
    def support(self) -> Range:
        return Range()

    def log_kernel(self, x: Array) -> Array:
        return -(self.df + 1) / 2 * jnp.log1p(((x - self.location) / self.scale) ** 2 / self.df)

    def log_constant(self) -> float:
        log_ratio = math.lgamma((self.df + 1) / 2) - math.lgamma(self.df / 2)
        return log_ratio - math.log(self.df * math.pi) / 2 - math.log(self.scale)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        log_precision = random.log_gamma(key, self.df / 2, shape, stream=1) - jnp.log(self.df / 2)
        return self.location + self.scale * random.normal(key, shape) * jnp.exp(-log_precision / 2)

    def _log_tails(self, x: np.ndarray) -> Tails:
        return _t_tails(self.df, (x - self.location) / self.scale)


@built_in("cauchy")
@dataclass(frozen=True)
class Cauchy(_Univariate):
    """Density proportional to `1 / (1 + ((x - location) / scale)**2)`. On a positive parameter it is a half-Cauchy."""

    location: float
    scale: float

    def __post_init__(self) -> None:
        self._check("scale")

    @property
    def support(self) -> Range:
        return Range()

    def log_kernel(self, x: Array) -> Array:
        return -jnp.log1p(((x - self.location) / self.scale) ** 2)

    def log_constant(self) -> float:
        return -math.log(math.pi * self.scale)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return self.location + self.scale * random.normal(key, shape) / random.normal(key, shape, stream=1)

    def _log_tails(self, x: np.ndarray) -> Tails:
        return _t_tails(1, (x - self.location) / self.scale)


def _normal_tails(x: np.ndarray) -> Tails:
    return HOST.special.log_ndtr(x), HOST.special.log_ndtr(-x)


def _t_tails(df: float, x: np.ndarray) -> Tails:
    return np.log(HOST.special.stdtr(df, x)), np.log(HOST.special.stdtr(df, -x))


def _gamma_tails(shape: float, x: np.ndarray) -> Tails:
    return np.log(HOST.special.gammainc(shape, x)), np.log(HOST.special.gammaincc(shape, x))


def _beta_tails(a: float, b: float, ends: Range, x: np.ndarray) -> Tails:
    below, above = np.array([x - ends.lower, ends.upper - x]) / (ends.upper - ends.lower)
    return np.log(HOST.special.betainc(a, b, below)), np.log(HOST.special.betainc(b, a, above))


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
