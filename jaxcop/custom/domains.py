"""The set of values that a `Target`'s parameter may take. There is a class for each kind of `Parameter`.

A value has three forms. The user's functions get the *whole* array. A point holds its *entries*, flat, and leaves out
those that are constant or mirror another. A position holds *coordinates*, one for each degree of freedom.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import random, transforms
from jaxcop.core.drivers import HOST, SameTensor, Tensor, namespace
from jaxcop.core.parameters import Parameter, Probit, Range, Transform, Unbounded, onto
from jaxcop.core.problem import PRIOR_TRIES
from jaxcop.custom.composite import Part, Separated, first_inside
from jaxcop.errors import InputError
from jaxcop.priors import LKJ, Beta, Dirichlet, Prior, Uniform, fitted_to, resolve, within_support

#: A prior as one kind of domain holds it. It is a tree, and so a program's argument.
Law = Any
# How far a sum or a mirrored entry that a user gives may be off, as by rounding to float32.
_ROUNDING = 1e-6
_POSITIVE = Parameter(0)


class Domain(ABC):
    """What a `Parameter` declares, and how a prior applies to it."""

    #: In words, the edge that belongs to it though no coordinates reach it, if it has one.
    edge: ClassVar[str] = ""

    def __init__(self, declared: Parameter) -> None:
        self.declared, self.shape = declared, declared.shape

    # The three forms

    @cached_property
    def kept(self) -> np.ndarray:
        """Where a point's entries lie in the flattened whole."""
        return np.arange(math.prod(self.shape))

    @cached_property
    def redundant(self) -> np.ndarray:
        """Where the other entries lie."""
        return np.setdiff1d(np.arange(math.prod(self.shape)), self.kept)

    @property
    def point_size(self) -> int:
        return len(self.kept)

    @cached_property
    def size(self) -> int:
        """The number of its coordinates."""
        return self.transform.size_in(self.point_size)

    def whole(self, entries: SameTensor) -> SameTensor:
        return entries.reshape(self.shape)  # type: ignore[return-value]

    @cached_property
    def ranges(self) -> np.ndarray:
        """The `Range` of each entry of the flattened whole."""
        return np.full(math.prod(self.shape), Range(self.declared.lower, self.declared.upper, self.declared.closed))

    @property
    @abstractmethod
    def transform(self) -> Transform:
        """From coordinates onto all of the domain."""

    @property
    def is_closed(self) -> bool:
        return self.declared.closed != "neither"

    @cached_property
    def has_unit(self) -> np.ndarray:
        """Which coordinates are in the user's own unit, and not on a scale such as a log's."""
        return np.array([x.is_real_line and not self.declared.constraint for x in self.ranges[: self.size]])

    def start(self, transform: Transform) -> np.ndarray:
        """The coordinates at which searches begin."""
        if self.declared.start is None:
            return np.zeros(self.size)
        with np.errstate(divide="ignore"):
            entries = np.broadcast_to(self.declared.start, self.shape).astype(float).ravel()[self.kept]
            return transform.link(entries)  # type: ignore[return-value]

    def probe(self, generator: np.random.Generator) -> np.ndarray:
        """A whole value near its start, at which to try a user's function."""
        z = np.nan_to_num(self.start(self.transform), posinf=3, neginf=-3) + 0.7 * generator.normal(size=self.size)
        return np.asarray(self.whole(self.transform.unlink(cast(Array, z))[0]))

    def log_gaps(self, z: Tensor) -> Tensor:
        """For rows of coordinates, the logs of their distances from each `edge`, relative to the entries' size."""
        raise NotImplementedError

    def _entries_at(self, z: Tensor) -> Tensor:
        """A constrained vector's transform takes any number of runs."""
        return self.transform.unlink(cast(Array, z.ravel()))[0].reshape(len(z), -1)

    def fault(self, whole: np.ndarray) -> str | None:
        """What a value whose entries are each in range lacks, in words that follow "must"."""
        return None

    def check(self, what: str, whole: np.ndarray) -> None:
        """Refuse a whole value that does not lie in the domain."""
        for x, allowed in zip(whole.ravel(), self.ranges, strict=True):
            if not allowed.contains(x):
                raise InputError(f"{what} has the entry {x:g}, which must lie in {allowed}.")
        if fault := self.fault(whole):
            raise InputError(f"{what} must {fault}, but is {np.array2string(whole, separator=', ', threshold=20)}.")

    # Priors

    @abstractmethod
    def law(self, name: str, prior: Prior | None, has_default: bool) -> Law | None:
        """A prior as it applies here. What it leaves open gets the default if `has_default`, and is otherwise flat."""

    def words(self, law: Law) -> list[str]:
        """The law of each of a point's entries."""
        return [str(law)] * self.point_size

    def support(self, law: Law | None) -> Transform:
        """From coordinates onto where the law has mass."""
        return self.transform

    def log_kernel(self, law: Law, whole: Array) -> Array:
        """The law's log-density, less `log_constant`."""
        return law.log_kernel(whole).sum()

    def log_constant(self, law: Law) -> float:
        """What makes `log_kernel` integrate to 1 over the domain."""
        return law.log_normaliser(self.shape[-1])

    def draw(self, law: Law, keys: Array) -> Array:
        """A point's entries from the law, given a key for each. They are NaN if no draw fell within the domain."""
        return law.draw(keys[0], self.shape).ravel()[self.kept]

    def is_partial(self, prior: Prior | None) -> bool:
        """Whether a prior that is given leaves a part to the default."""
        return False

    def scaled_defaults(self, prior: Prior | None) -> dict[int, str]:
        """By entry of the flattened whole, the default priors that favour some scale, if `prior` is the given one."""
        return {}


class _Alike(Domain):
    """A number, or an array whose entries all have one range. Each has the same prior, independently."""

    @property
    def transform(self) -> Transform:
        return Unbounded(Range(self.declared.lower, self.declared.upper))

    def law(self, name: str, prior: Prior | None, has_default: bool) -> Prior | None:
        prior = prior or (resolve(self.declared.default_prior) if has_default else None)
        return prior and fitted_to(self.declared, name, prior).snapshot()

    def support(self, law: Prior | None) -> Transform:
        return onto(self.declared) if law is None else onto(self.declared, law.support)

    def log_kernel(self, law: Prior, whole: Array) -> Array:
        return within_support(law, whole).sum()

    def log_constant(self, law: Prior) -> float:
        return self.point_size * (law.log_constant() - float(law.log_mass(self.declared.lower, self.declared.upper)))

    def draw(self, law: Prior, keys: Array) -> Array:
        tries = jax.vmap(lambda key: law.draw(key, (PRIOR_TRIES,)), out_axes=1)(keys)
        return first_inside(jnp.where(self.declared.contains(tries), tries, jnp.nan), -math.inf, math.inf)

    def scaled_defaults(self, prior: Prior | None) -> dict[int, str]:
        return (
            {} if prior or self.declared.is_bounded else dict.fromkeys(self.kept.tolist(), self.declared.default_prior)
        )


class _Ordered(_Alike):
    """Increasing along the last axis. Its prior is that of independent entries, sorted."""

    edge = "a tie"

    def log_gaps(self, z: Tensor) -> Tensor:
        xp, length, transform = namespace(z), self.shape[-1], self.transform
        # From the coordinates, since the entries of a tie differ only by rounding.
        runs = z.reshape(len(z), -1, length)
        if isinstance(transform, transforms.OrderedBetween):
            shares = transforms.Simplex(length + 1).unlink(cast(Array, z.ravel()))[0]
            return xp.log(shares.reshape(len(z), -1, length + 1)[..., 1:-1]).reshape(len(z), -1)
        sizes = xp.maximum(xp.abs(self._entries_at(z[:1])).reshape(-1, length).min(1, keepdims=True), 1.0)
        return xp.reshape(runs[..., 1:] - xp.log(sizes), (len(z), -1))

    @property
    def transform(self) -> Transform:
        return self.support(None)

    @cached_property
    def has_unit(self) -> np.ndarray:
        return (self.kept % self.shape[-1] == 0) & self.declared.is_real_line

    def support(self, law: Prior | None) -> Transform:
        within, length = law.support if law else Range(), self.shape[-1]
        lower, upper = float(max(self.declared.lower, within.lower)), float(min(self.declared.upper, within.upper))
        if math.isfinite(upper - lower):
            return transforms.OrderedBetween(lower, upper, length)
        if math.isfinite(lower):
            return transforms.OrderedBeyond(lower, 1, length)
        return transforms.OrderedBeyond(upper, -1, length) if math.isfinite(upper) else transforms.Ordered(length)

    def fault(self, whole: np.ndarray) -> str | None:
        return None if (np.diff(whole) > 0).all() else "increase"

    def log_constant(self, law: Prior) -> float:
        return super().log_constant(law) + math.prod(self.shape[:-1]) * math.lgamma(self.shape[-1] + 1)

    def draw(self, law: Prior, keys: Array) -> Array:
        return jnp.sort(self.whole(super().draw(law, keys))).ravel()


class _Unlike(Domain):
    """An array with a range for each entry. Its law is a list of parts, so that no work is done entry by entry."""

    def __init__(self, declared: Parameter) -> None:
        super().__init__(declared)
        self._lower, self._upper = (
            np.broadcast_to(x, self.shape).ravel() * 1.0 for x in (declared.lower, declared.upper)
        )

    @cached_property
    def ranges(self) -> np.ndarray:
        pairs = zip(self._lower.tolist(), self._upper.tolist(), strict=True)
        return np.array([Range(lower, upper, self.declared.closed) for lower, upper in pairs])

    @property
    def transform(self) -> Transform:
        return transforms.Intervals(self._lower, self._upper, Unbounded(Range(0, 1)))

    def law(self, name: str, prior: Prior | None, has_default: bool) -> list[Part] | None:
        if prior is not None:
            return [self._part(name, prior, self.kept)]
        texts = np.unique(self._defaults).tolist() if has_default else []
        return [self._part(name, resolve(x), np.flatnonzero(self._defaults == x)) for x in texts] or None

    def words(self, law: list[Part]) -> list[str]:
        words = np.empty(self.point_size, object)
        for part in law:
            words[part.entries] = str(part.prior)
        return words.tolist()

    def support(self, law: list[Part] | None) -> Transform:
        lower, upper = self._lower.copy(), self._upper.copy()
        for part in law or ():
            lower[part.entries], upper[part.entries] = part.ends()
        return transforms.Intervals(lower, upper, Probit(0.0, 1.0))

    def log_kernel(self, law: list[Part], whole: Array) -> Array:
        return sum((part.log_kernel(whole.ravel()) for part in law), jnp.zeros(()))

    def log_constant(self, law: list[Part]) -> float:
        return sum(part.log_constant() for part in law)

    def draw(self, law: list[Part], keys: Array) -> Array:
        entries = jnp.zeros(self.point_size)
        for k, part in enumerate(law):
            entries = entries.at[part.entries].set(part.draw(random.fold(keys[0], k)))  # type: ignore[arg-type]
        return entries

    def scaled_defaults(self, prior: Prior | None) -> dict[int, str]:
        return {} if prior else {k: x for k, x in enumerate(self._defaults.tolist()) if x != "uniform"}

    @cached_property
    def _defaults(self) -> np.ndarray:
        """Each entry has the default of a number with its range."""
        unbounded = np.where(
            (self._lower == 0) & np.isinf(self._upper), _POSITIVE.default_prior, Parameter().default_prior
        )
        return np.where(np.isfinite(self._upper - self._lower), "uniform", unbounded)

    def _part(self, name: str, prior: Prior, entries: np.ndarray) -> Part:
        lower, upper, zeros = self._lower[entries], self._upper[entries], np.zeros(len(entries))
        # The range that a prior is most likely to be refused for.
        fitted_to(self.ranges[entries[np.argmax(upper - lower)]], name, prior)
        if type(prior) in (Uniform, Beta) and prior.lower is None:  # type: ignore[attr-defined]
            return Part(entries, prior, zeros, zeros + 1, lower, upper - lower)
        part = Part(entries, prior.snapshot(), lower, upper, zeros, zeros + 1)
        if (empty := entries[np.greater_equal(*part.ends())]).size:
            raise InputError(
                f"The prior {prior} of {name!r} has no mass in one entry's range, {self.ranges[empty[0]]}."
            )
        return part


class _Simplex(Domain):
    """Positive shares that add to 1 along the last axis."""

    edge = "a share of 0"

    def log_gaps(self, z: Tensor) -> Tensor:
        return namespace(z).log(self._entries_at(z))

    @cached_property
    def ranges(self) -> np.ndarray:
        return np.full(self.point_size, Range(0, 1))

    @property
    def transform(self) -> Transform:
        return transforms.Simplex(self.shape[-1])

    def fault(self, whole: np.ndarray) -> str | None:
        return None if (abs(whole.sum(-1) - 1) < _ROUNDING).all() else "add to 1"

    def law(self, name: str, prior: Prior | None, has_default: bool) -> Prior | None:
        if prior is None:
            return Dirichlet(1) if has_default else None
        if type(prior) is not Dirichlet:
            raise InputError(f"{name!r} is a simplex, so its prior must be dirichlet(alpha), not {prior}.")
        if np.shape(prior.alpha) not in ((), self.shape[-1:]):
            raise InputError(f"{name!r} has {self.shape[-1]} shares, but its prior {prior} has {np.size(prior.alpha)}.")
        return prior

    def log_constant(self, law: Dirichlet) -> float:
        return math.prod(self.shape[:-1]) * super().log_constant(law)


class _Matrix(Domain):
    """A symmetric, positive definite matrix. A point holds its upper triangle, from the diagonal `_offset`."""

    _offset: ClassVar[int]
    #: The ranges of the entries on the diagonal and off it.
    _ranges: ClassVar[tuple[Range, Range]]

    @cached_property
    def kept(self) -> np.ndarray:
        return np.ravel_multi_index(np.triu_indices(self.shape[0], self._offset), self.shape)

    def whole(self, entries: SameTensor) -> SameTensor:
        matrix = entries[transforms.triangle_places(self.shape[0], self._offset)]
        return namespace(entries).where(self._offset * np.eye(self.shape[0]) > 0, 1.0, matrix)

    @cached_property
    def ranges(self) -> np.ndarray:
        return np.where(np.eye(self.shape[0]).ravel() > 0, *map(np.array, self._ranges))

    def fault(self, whole: np.ndarray) -> str | None:
        sds = np.sqrt(np.abs(np.diag(whole)))
        if not (abs(whole - self.whole(whole.ravel()[self.kept])) <= _ROUNDING * sds * sds[:, None]).all():
            return "be symmetric" + ", with ones on its diagonal" * self._offset
        return None if np.isfinite(HOST.cholesky(whole)).all() else "be positive definite"


class _Correlation(_Matrix):
    _offset, _ranges = 1, (Range(), Range(-1, 1))

    @property
    def transform(self) -> Transform:
        return transforms.Correlation(self.shape[0])

    def law(self, name: str, prior: Prior | None, has_default: bool) -> Prior | None:
        if prior is not None and type(prior) is not LKJ:
            raise InputError(f"{name!r} is a correlation matrix, so its prior must be lkj(eta), not {prior}.")
        return prior or (LKJ(1) if has_default else None)


class _Covariance(_Matrix):
    _offset, _ranges = 0, (Range(0), Range())

    @property
    def transform(self) -> Transform:
        return transforms.Covariance(self.shape[0])

    def law(self, name: str, prior: Prior | None, has_default: bool) -> Separated | None:
        given = self._parts(prior)
        correlations = given.correlations or (LKJ(1) if has_default else None)
        sds = _Alike(_POSITIVE).law(name, given.sds, has_default)
        if sds and (sds.support.lower > 0 or sds.support.upper < math.inf):
            raise InputError(f"The prior of the standard deviations of {name!r} must cover (0, inf), unlike {sds}.")
        return Separated(correlations, sds) if correlations or sds else None

    def is_partial(self, prior: Prior | None) -> bool:
        return not (self._parts(prior).correlations and self._parts(prior).sds)

    def scaled_defaults(self, prior: Prior | None) -> dict[int, str]:
        # A variance's log is twice that of its standard deviation.
        diagonal = np.flatnonzero(np.eye(self.shape[0])).tolist()
        return {} if self._parts(prior).sds else dict.fromkeys(diagonal, "lognormal(0, 5)")

    @staticmethod
    def _parts(prior: Prior | None) -> Separated:
        if isinstance(prior, Separated):
            return prior
        return Separated(prior, None) if type(prior) is LKJ else Separated(None, prior)


_BY_CONSTRAINT: dict[str, type[Domain]] = {
    "simplex": _Simplex,
    "ordered": _Ordered,
    "correlation": _Correlation,
    "covariance": _Covariance,
}


@lru_cache(maxsize=1024)
def domain_of(declared: Parameter) -> Domain:
    if declared.constraint is not None:
        return _BY_CONSTRAINT[declared.constraint](declared)
    return _Unlike(declared) if declared.has_array_bounds else _Alike(declared)
