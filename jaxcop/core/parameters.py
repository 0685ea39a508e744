"""Parameters, their ranges, and the transforms from the whole line, on which samplers move, onto those."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxcop.core.drivers import Flag, Scalar, Tensor, driver_of, namespace, static
from jaxcop.core.numerics import LOG_ROOT_TWO_PI, exp
from jaxcop.errors import InputError, check_choice, check_count

#: A family's parameters by name. Each is a scalar, or broadcasts against the observations.
Params = Mapping[str, Array]
Ends = Literal["neither", "lower", "upper", "both"]
Constraint = Literal["simplex", "ordered", "correlation", "covariance"]
#: A number. For a `Target`'s array it may be an array, which is held as nested tuples so that it can be hashed.
Numbers = Any


@dataclass(frozen=True)
class Range:
    """An interval of the real line, and the link that maps it onto the whole line.

    The link is the identity, the log of the distance to the one finite end, or a logit.
    """

    lower: float = -math.inf
    upper: float = math.inf
    closed: Ends = "neither"

    @property
    def is_real_line(self) -> bool:
        return math.isinf(self.lower) and math.isinf(self.upper)

    @property
    def is_positive_line(self) -> bool:
        return self.lower == 0 and math.isinf(self.upper)

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.upper - self.lower)

    @property
    def includes_lower(self) -> bool:
        return self.closed in ("lower", "both")

    @property
    def includes_upper(self) -> bool:
        return self.closed in ("upper", "both")

    def contains(self, x: Scalar) -> Flag:
        above = x >= self.lower if self.includes_lower else x > self.lower
        return above & (x <= self.upper if self.includes_upper else x < self.upper)

    def link(self, x: Scalar) -> Tensor:
        xp = namespace(x)
        if self.is_real_line:
            return xp.asarray(x)
        from_lower = xp.log(x - self.lower) if math.isfinite(self.lower) else 0.0
        from_upper = xp.log(self.upper - x) if math.isfinite(self.upper) else 0.0
        return cast(Tensor, from_lower - from_upper)

    def unlink(self, z: Tensor) -> Tensor:
        driver = driver_of(z)
        if self.is_real_line:
            return z
        if self.is_bounded:
            return self.lower + (self.upper - self.lower) * driver.special.expit(z)
        return self.lower + driver.xp.exp(z) if math.isinf(self.upper) else self.upper - driver.xp.exp(-z)

    def log_slope(self, z: Tensor) -> Tensor:
        """The log of the derivative of `unlink` at `z`."""
        xp = namespace(z)
        if self.is_real_line:
            return xp.zeros_like(z)
        if self.is_bounded:
            return math.log(self.upper - self.lower) + z - 2 * xp.logaddexp(z, 0.0)
        return z if math.isinf(self.upper) else -z

    def __str__(self) -> str:
        left, right = "[" if self.includes_lower else "(", "]" if self.includes_upper else ")"
        return f"{left}{self.lower:g}, {self.upper:g}{right}"


@dataclass(frozen=True)
class Parameter(Range):
    """One named parameter of a copula, a margin or a `Target`.

    Args:
        lower, upper: The ends of its range. In a `Target` they may be arrays, with an end for each entry.
        closed: Which ends belong to the range. A maximum likelihood estimate may lie on those.
        prior: The default prior of its unit-free value. Without one, it is uniform on a bounded
            range, `lognormal(0, 2.5)` on the positive line and `normal(0, 10)` elsewhere.
        time_power: With `m` the geometric mean time, `value * m**time_power` is free of the unit
            of time: 1 for a rate, -1 for a scale.
        start: The unit-free value at which searches begin. By default the link's zero.
        offset: `offset(params, log_m)`, added on the link scale, gives the unit-free value where
            that depends on the margin's other parameters.
        offset_in_prior: False if the offset only straightens the posterior for the samplers.
        size: In a `Target`, the length of a vector of such parameters, or the shape of an array of them.
        constraint: In a `Target`: `"simplex"` for shares that add to 1, or `"ordered"` for increasing numbers, each
            along the last axis; or `"correlation"` or `"covariance"` for a matrix, whose order is then `size`.

    Example:
        `Parameter(0, math.inf, prior="gamma(1, 0.2)")` is a Weibull's shape.
    """

    lower: Numbers = -math.inf
    upper: Numbers = math.inf
    prior: str | None = None
    time_power: float = 0.0
    start: Numbers | None = None
    offset: Callable[[Params, Array], Array] | None = None
    offset_in_prior: bool = True
    size: int | tuple[int, ...] | None = None
    constraint: Constraint | None = None

    def __post_init__(self) -> None:
        check_choice("value of closed", self.closed, ("neither", "lower", "upper", "both"))
        for name in ("lower", "upper", *(["start"] * (self.start is not None))):
            object.__setattr__(self, name, _numbers(name, getattr(self, name)))
        object.__setattr__(self, "size", self._checked_size())
        for name in ("lower", "upper", "start") if self.shape else ():
            self._check_shape(name)
        for name in ("lower", "upper"):
            if isinstance(ends := getattr(self, name), tuple) and len(distinct := np.unique(ends)) == 1:
                object.__setattr__(self, name, float(distinct[0]))
        if not np.less(self.lower, self.upper).all():
            raise InputError(f"A parameter's range must have lower < upper, not {self}.")
        if self.constraint is not None:
            self._check_constraint()
        if self.has_time_unit and (self.has_array_bounds or not (self.is_real_line or self.is_positive_line)):
            raise InputError(f"A parameter with a unit of time cannot have the range {self}.")

    def _checked_size(self) -> int | tuple[int, ...] | None:
        """Without a `size`, bounds that are arrays give it."""
        given = max(np.shape(self.lower), np.shape(self.upper), key=len) if self.size is None else self.size
        lengths = tuple(check_count("size", x) for x in (given if isinstance(given, tuple | list) else [given]))
        return lengths if len(lengths) > 1 else next(iter(lengths), None)

    def _check_shape(self, name: str) -> None:
        found = np.shape(getattr(self, name))
        if len(found) > len(self.shape) or any(
            a not in (1, b) for a, b in zip(found[::-1], self.shape[::-1], strict=False)
        ):
            raise InputError(f"A parameter's {name} has the shape {found}, which does not fit its own, {self.shape}.")

    def _check_constraint(self) -> None:
        check_choice("constraint", self.constraint, get_args(Constraint))
        what = f"A parameter with constraint={self.constraint!r}"
        if not self.shape or self.shape[-1] < 2:
            raise InputError(f"{what} needs a size of at least 2.")
        if self._is_matrix and isinstance(self.size, tuple):
            raise InputError(f"{what} takes the matrix's order as its size, not {self.size}.")
        if self.closed != "neither":
            raise InputError(f"{what} cannot be closed.")
        if self.has_array_bounds or not (self.constraint == "ordered" or self.is_real_line):
            allowed = "one number each" if self.constraint == "ordered" else "no values"
            raise InputError(f"{what} takes {allowed} for lower and upper.")

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its value."""
        if isinstance(self.size, int):
            return (self.size, self.size) if self._is_matrix else (self.size,)
        return self.size or ()

    @property
    def has_array_bounds(self) -> bool:
        """Whether its entries differ in their ranges. What a `Range` says of itself then does not apply."""
        return isinstance(self.lower, tuple) or isinstance(self.upper, tuple)

    @property
    def _is_matrix(self) -> bool:
        return self.constraint in ("correlation", "covariance")

    @property
    def has_time_unit(self) -> bool:
        return bool(self.time_power) or self.offset is not None

    @property
    def prior_has_time_unit(self) -> bool:
        """Whether its default prior depends on the data, through the geometric mean time."""
        return bool(self.time_power) or (self.offset is not None and self.offset_in_prior)

    @property
    def can_overflow(self) -> bool:
        """Whether it is held as its log. A multiplier of the hazard is, since its size has no bound."""
        return self.is_positive_line and not self.includes_lower and self.offset is not None

    def __str__(self) -> str:
        if self.has_array_bounds:
            left, right = "[" if self.includes_lower else "(", "]" if self.includes_upper else ")"
            return f"{left}{_text(self.lower)}, {_text(self.upper)}{right}"
        return super().__str__() + (f", {self.constraint}" if self.constraint else "")

    def probe(self, generator: np.random.Generator) -> np.ndarray:
        """For a family's parameter, a value near its start at which to try a user's function."""
        middle = (
            np.zeros(())
            if self.start is None
            else np.nan_to_num(self.link(np.asarray(self.start, float)), posinf=3, neginf=-3)
        )
        return np.asarray(self.unlink(middle + 0.7 * generator.normal()))

    def without_code(self) -> tuple[Hashable, ...]:
        """What declares it, with only whether it has an `offset`."""
        settings = self.prior, self.time_power, repr(self.start), self.offset is not None, self.offset_in_prior
        return self.lower, self.upper, self.closed, self.size, *settings

    @property
    def default_prior(self) -> str:
        if self.prior is not None:
            return self.prior
        if self.is_bounded:
            return f"uniform({self.lower!r}, {self.upper!r})"
        return "lognormal(0, 2.5)" if self.is_positive_line else "normal(0, 10)"


def _numbers(name: str, given: Numbers) -> Numbers:
    """A number as it is, and an array as nested tuples."""
    if isinstance(given, int | float) and given == given:
        return given
    try:
        array = np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if np.isnan(array).any() or not array.size:
        raise InputError(f"A parameter's {name} must be a number or an array of numbers, not {given!r}.")
    return tuple(_numbers(name, x) for x in array) if array.ndim else float(array)


def _text(numbers: Numbers) -> str:
    """Text that tells any two arrays apart, and is short."""
    text = str(np.asarray(numbers, float).tolist())
    return text if len(text) <= 80 else f"{np.size(numbers)} values ({hashlib.sha256(text.encode()).hexdigest()[:12]})"


def log_key(name: str) -> str:
    """The entry of a margin's `params` that holds a parameter's log, where the parameter itself may overflow."""
    return f"log({name})"


def log_of(params: Params, name: str) -> Array:
    """The log of a positive parameter. A steep Weibull's rate can be 1e-800, which only its log can hold."""
    return params[log_key(name)] if log_key(name) in params else jnp.log(params[name])


def times_exp(params: Params, name: str, x: Array) -> Array:
    """A positive parameter times `exp(x)`, computed from the parameter's log where `params` holds that."""
    return exp(params[log_key(name)] + x) if log_key(name) in params else params[name] * exp(x)


class Transform(ABC):
    """A one-to-one map. It is a tree, so its numbers are a program's arguments."""

    @abstractmethod
    def unlink(self, z: Array) -> tuple[Array, Array]:
        """The value at `z`, and terms that add to the log of the Jacobian there, with its constants."""

    @abstractmethod
    def link(self, x: Tensor) -> Tensor:
        """The inverse of `unlink`."""

    def size_in(self, size_out: int) -> int:
        """How many coordinates it takes to give that many values."""
        return size_out

    def covers(self, allowed: Range) -> bool:
        """Whether it is the range's own link, onto the whole of an unbounded range."""
        return False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unbounded(Transform):
    """By a range's own link: the identity for the whole line, and the exponential for a half of it."""

    line: Range = static()

    def unlink(self, z: Array) -> tuple[Array, Array]:
        return cast(tuple[Array, Array], (self.line.unlink(z), self.line.log_slope(z)))

    def link(self, x: Tensor) -> Tensor:
        return self.line.link(x)

    def covers(self, allowed: Range) -> bool:
        return (self.line.lower, self.line.upper) == (allowed.lower, allowed.upper)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Probit(Transform):
    """Onto a bounded range, by the normal distribution function.

    A density that reaches a bound has an exponential tail under the logit, but a normal one under the
    probit, which proposals and NUTS both cover far better.
    """

    lower: float
    upper: float

    def unlink(self, z: Array) -> tuple[Array, Array]:
        width = self.upper - self.lower
        return self.lower + width * erfc(-z * 0.5**0.5) / 2, jnp.log(width) - LOG_ROOT_TWO_PI - z**2 / 2

    def link(self, x: Tensor) -> Tensor:
        share = (x - self.lower) / (self.upper - self.lower)
        return driver_of(share).special.ndtri(share)


def onto(*ranges: Range) -> Transform:
    """The transform onto what some ranges have in common, such as a parameter's and its prior's."""
    both = Range(float(max(x.lower for x in ranges)), float(min(x.upper for x in ranges)))
    return Probit(both.lower, both.upper) if both.is_bounded else Unbounded(both)


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The rows of an array in a table, such as `w[0,1]`."""
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)] if shape else [name]
