"""Censoring schemes. Each can also be written as text, such as `"type1(time=10)"`.

A scheme acts on the follow-up: the time from entry, which is 0 unless entry is delayed.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core import calls, random
from jaxcop.core.drivers import Tensor
from jaxcop.core.numerics import tiny
from jaxcop.errors import InputError, check_count, check_number, check_positive

__all__ = ["Censoring", "Exponential", "TypeI", "TypeII", "Uniform", "Visits"]


class Record(NamedTuple):
    """What is seen of follow-up times of shape (members, n)."""

    time: Array
    event: Array
    upper: Array | None = None


class Censoring(ABC):
    """The base class of the ways to censor simulated data. Studies that differ only in its `value` share a program.

    Attributes:
        setting: What `value` is: `"share"`, or the name of the scheme's own argument.
    """

    name: str
    setting: Any
    value: Any

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, lambda s: ((s.value,), s.setting), cls._rebuild)

    @classmethod
    def _rebuild(cls, setting: Any, children: Any) -> "Censoring":
        scheme = cls.__new__(cls)
        scheme.setting, (scheme.value,) = setting, children
        return scheme

    def _choose(self, share: float | None, **other: float | None) -> None:
        ((name, value),) = other.items()
        if (share is None) == (value is None):
            raise InputError(f"{self.name} censoring takes either a share or its {name}.")
        if share is not None and not 0 <= check_number("The censoring share", share) < 1:
            raise InputError(f"The censoring share must lie in [0, 1), not {share!r}.")
        self.setting = name if share is None else "share"
        self.value = check_positive(name, value) if share is None else float(share) + 0.0

    @property
    def label(self) -> float | str:
        """How tables show it."""
        return f"{self.name}({self.setting}={calls.number(self.value)})"

    def scales(self, follow_up: Array, weights: Array) -> Array:
        """What `apply` needs, from a weighted population's follow-up times."""
        return jnp.asarray(self.value)

    @abstractmethod
    def apply(self, key: Array, follow_up: Array, scales: Array) -> Record:
        """Censor follow-up times of shape (members, n)."""

    def __repr__(self) -> str:
        return f"<Censoring: {self.label}>"


class _Scaled(Censoring):
    """Censoring at a scale times a standard draw. The scale that gives a share is solved for."""

    @abstractmethod
    def _standard(self, words: Tensor) -> Tensor | float: ...

    @abstractmethod
    def _chance(self, ratio: Array) -> Array:
        """The chance that a standard draw is below `ratio`."""

    def scales(self, follow_up: Array, weights: Array) -> Array:
        if self.setting != "share":
            return jnp.full(len(follow_up), 1 / self.value if self.setting == "rate" else self.value)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_short = self._chance(follow_up * jnp.exp(-middle)[:, None]) @ weights > self.value
            return jnp.where(is_short, middle, ends[0]), jnp.where(is_short, ends[1], middle)

        reach = jnp.full(len(follow_up), -math.log(tiny()))
        log_scales = lax.fori_loop(0, 36, halve, (-reach, reach))[1]
        return jnp.where(self.value > 0, jnp.exp(log_scales), jnp.inf)

    def apply(self, key: Array, follow_up: Array, scales: Array) -> Record:
        cutoff = scales[:, None] * self._standard(random.bits(key, follow_up.shape))
        return Record(jnp.minimum(follow_up, cutoff), follow_up <= cutoff)


class Uniform(_Scaled):
    """Independent censoring times, uniform from 0 to `upper`, or to the bound that gives `share`.

    `share` is each member's expected censored share. A bare number means this scheme.
    """

    name = "uniform"

    def __init__(self, share: float | None = None, upper: float | None = None) -> None:
        self._choose(share, upper=upper)

    @property
    def label(self) -> float | str:
        return self.value if self.setting == "share" else super().label

    def _standard(self, words: Tensor) -> Tensor | float:
        return random.to_uniform(words)

    def _chance(self, ratio: Array) -> Array:
        return jnp.minimum(ratio, 1.0)


class Exponential(_Scaled):
    """Independent exponential censoring times with `rate`, or with the rate that gives `share`."""

    name = "exponential"

    def __init__(self, share: float | None = None, rate: float | None = None) -> None:
        self._choose(share, rate=rate)

    def _standard(self, words: Tensor) -> Tensor | float:
        return random.to_exponential(jnp.asarray(words))

    def _chance(self, ratio: Array) -> Array:
        return -jnp.expm1(-ratio)


class TypeI(_Scaled):
    """Follow-up ends at a fixed `time`, or for each member at the time that gives `share`."""

    name = "type1"

    def __init__(self, share: float | None = None, time: float | None = None) -> None:
        self._choose(share, time=time)

    def _standard(self, words: Tensor) -> Tensor | float:
        return 1.0

    def _chance(self, ratio: Array) -> Array:
        return jnp.where(ratio > 1, 1.0, 0.0)


class TypeII(Censoring):
    """Each member's follow-up ends at its `failures`-th failure, or leaves `share` censored."""

    name = "type2"

    def __init__(self, share: float | None = None, failures: int | None = None) -> None:
        self._choose(share, failures=None if failures is None else check_count("failures", failures))

    def apply(self, key: Array, follow_up: Array, scales: Array) -> Record:
        n = follow_up.shape[1]
        # Halves round up at either precision.
        wanted = jnp.floor(n * (1 - scales) + 0.501) if self.setting == "share" else scales
        # With cured subjects there may be fewer failures than wanted; then the last one ends it.
        failures = jnp.clip(wanted, 1, jnp.isfinite(follow_up).sum(1, keepdims=True)).astype(int)
        cutoff = jnp.take_along_axis(jnp.sort(follow_up), failures - 1, axis=1)
        return Record(jnp.minimum(follow_up, cutoff), follow_up <= cutoff)


class Visits(Censoring):
    """Interval censoring: both members are examined at `count` visits, about `gap` apart.

    Each wait is uniform between a half and one and a half gaps. An event before the first visit
    is left-censored, and one after the last right-censored.
    """

    name = "visits"

    def __init__(self, gap: float, count: int) -> None:
        self.value, self.setting = check_positive("gap", gap), check_count("count", count)

    @property
    def label(self) -> float | str:
        return f"visits(gap={calls.number(self.value)}, count={self.setting})"

    def apply(self, key: Array, follow_up: Array, scales: Array) -> Record:
        waits = 0.5 + random.uniform(key, (self.setting, 1, follow_up.shape[1]))
        visits = scales * jnp.cumsum(waits, axis=0)
        lower = jnp.where(visits < follow_up, visits, 0.0).max(0)
        upper = jnp.where(visits < follow_up, jnp.inf, visits).min(0)
        return Record(lower, jnp.zeros(lower.shape, bool), upper)


_BY_NAME: dict[str, Callable[..., Censoring]] = {
    kind.name: kind for kind in (Uniform, Exponential, TypeI, TypeII, Visits)
}


def resolve(censoring: object) -> Censoring:
    """A scheme from a share, from text or from itself. A share may be traced."""
    if isinstance(censoring, Censoring):
        return censoring
    if isinstance(censoring, jax.core.Tracer):
        return Uniform._rebuild("share", (censoring,))
    if isinstance(censoring, str):
        return calls.build("censoring scheme", censoring, _BY_NAME)
    return Uniform(check_number("censoring", censoring))
