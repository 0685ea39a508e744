"""Covariates and entry times for simulated data."""

import hashlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop import priors
from jaxcop.core import calls, random
from jaxcop.core.drivers import Tensor
from jaxcop.core.numerics import as_float
from jaxcop.core.snapshots import Snapshot
from jaxcop.core.tables import as_pandas
from jaxcop.data.covariates import Covariate, encode
from jaxcop.errors import InputError, check_number


@dataclass(frozen=True)
class _Bernoulli:
    p: float

    def __post_init__(self) -> None:
        if not 0 <= check_number("p", self.p) <= 1:
            raise InputError(f"A Bernoulli probability must lie in [0, 1], not {self.p!r}.")

    def draw(self, key: Array, shape: random.Shape) -> Array:
        # Compared as integers, so that both precisions agree.
        return as_float(random.bits(key, shape) >> 1 < np.uint32(self.p * 2**31))

    def __str__(self) -> str:
        return f"bernoulli({calls.number(self.p)})"


class _Categorical:
    def __init__(self, *levels: str) -> None:
        self.levels = tuple(map(str, levels))
        if len(set(self.levels)) < max(len(levels), 2):
            raise InputError(f"A categorical covariate needs two or more distinct levels: {levels}.")

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return as_float(random.bits(key, shape) % len(self.levels))

    def __str__(self) -> str:
        return f"categorical{self.levels}"


class _Fixed:
    """A constant, or the same values in every replicate."""

    def __init__(self, name: str, values: Any) -> None:
        covariate = encode(name, values)
        self.values, self.levels = covariate.values, covariate.levels
        if not np.isfinite(self.values).all():
            raise InputError(f"The values of {name!r} must all be finite.")

    def draw(self, key: Array, shape: random.Shape) -> Array:
        # A population larger than the design repeats it.
        return as_float(np.resize(self.values, shape + self.values.shape[1:]))

    def __str__(self) -> str:
        if self.values.ndim == 0:
            return calls.number(self.values)
        digest = hashlib.sha256(self.values.tobytes() + repr(self.levels).encode()).hexdigest()
        return f"{len(self.values)} fixed values ({digest[:12]})"


@dataclass(frozen=True)
class _Switch:
    """A covariate that is 0 until a drawn time, and 1 from then on. A draw is that time."""

    time: Any

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return jnp.asarray(self.time.draw(key, shape))

    def __str__(self) -> str:
        return f"switch({self.time})"


_DISTRIBUTIONS: dict[str, Callable[..., Any]] = {**priors.BY_NAME, "bernoulli": _Bernoulli, "categorical": _Categorical}


class Source:
    """One variable: a distribution, fixed values, or a pair of those with one for each member."""

    def __init__(self, name: str, given: Any) -> None:
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        self.name = name
        self.parts = [self._part(part) for part in (given if is_pair else [given])]
        levels = {getattr(part, "levels", None) for part in self.parts}
        if len(levels) > 1:
            raise InputError(f"Both members' {name!r} must have the same levels.")
        self.levels = levels.pop()
        self.is_switch = any(isinstance(part, _Switch) for part in self.parts)
        if self.is_switch and not all(isinstance(part, _Switch) or str(part) in ("0", "1") for part in self.parts):
            raise InputError(f"Beside a switch, the other member's {name!r} must be a switch too, or 0 or 1.")

    def _part(self, given: Any) -> Any:
        if isinstance(given, str) and (call := re.fullmatch(r"\s*switch\s*\((.*)\)\s*", given)):
            is_number = re.fullmatch(r"\s*([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?\s*", call[1])
            return _Switch(_Fixed(self.name, float(call[1])) if is_number else priors.resolve(call[1].strip()))
        if isinstance(given, str):
            return calls.build(f"distribution of {self.name!r}:", given, _DISTRIBUTIONS)
        return given.snapshot() if isinstance(given, priors.Prior) else _Fixed(self.name, given)

    @property
    def own_code(self) -> dict[str, Snapshot]:
        """The functions of any distributions that a user wrote."""
        own = [(j, part) for j, part in enumerate(self.parts) if isinstance(part, priors.Prior)]
        return {f"{x.what} ({self.name}, {j + 1})": x for j, part in own for x in part.own_code}

    def check_size(self, n: int) -> None:
        for part in self.parts:
            if isinstance(part, _Fixed) and part.values.shape not in ((), (n,), (n, 2)):
                raise InputError(f"{self.name!r} has shape {part.values.shape}, but n is {n}.")

    def draw(self, key: Array, n: int) -> Array:
        columns = [part.draw(random.fold(key, j), (n,)) for j, part in enumerate(self.parts)]
        if self.is_switch:
            # A constant 1 has switched from the beginning, and a 0 never does.
            pairs = zip(self.parts, columns, strict=True)
            columns = [x if isinstance(part, _Switch) else jnp.where(x > 0, 0.0, jnp.inf) for part, x in pairs]
        return columns[0] if len(columns) == 1 else jnp.stack(columns, axis=1)

    def describe(self) -> Any:
        """JSON from which the same source can be made."""
        parts = [
            Covariate(part.values, part.levels).decoded().tolist() if isinstance(part, _Fixed) else str(part)
            for part in self.parts
        ]
        return parts[0] if len(parts) == 1 else parts

    def __str__(self) -> str:
        return " and ".join(map(str, self.parts))


class CovariateGenerator:
    """Covariates from a mapping of names to sources, or from a JAX function of `(key, n)`."""

    def __init__(self, given: Any, n: int) -> None:
        given, self.function = as_pandas(given), None
        if callable(given):
            probes = [(np.array([0, 1], np.uint32), n)]
            # A key gives unrelated numbers at the two precisions, so the function always sees float32.
            self.function = Snapshot(
                "The covariate function", partial(_drawn, given), probes[0], lambda: probes, given, "float32"
            )
        if not (given is None or callable(given) or isinstance(given, Mapping) or hasattr(given, "columns")):
            raise InputError(
                "covariates must be a mapping such as {'x': 'bernoulli(0.5)'} or a function of "
                f"(key, n), not {given!r}."
            )
        items = [] if given is None or callable(given) else given.items()
        self.sources = sorted((Source(str(name), x) for name, x in items), key=lambda s: s.name)

    @classmethod
    def of(cls, source: Source) -> "CovariateGenerator":
        generator = cls(None, 0)
        generator.sources = [source]
        return generator

    @property
    def switches(self) -> tuple[str, ...]:
        """The covariates that are drawn as the times of their switches."""
        return tuple(source.name for source in self.sources if source.is_switch)

    def fixed_values(self) -> dict[str, Covariate] | None:
        """The covariates, if each is one array of fixed values."""
        if self.function is None and all(len(x.parts) == 1 and isinstance(x.parts[0], _Fixed) for x in self.sources):
            return {source.name: Covariate(source.parts[0].values, source.levels) for source in self.sources}
        return None

    def draw_for_clusters(self, key: Array, n: int, ids: Tensor, places: Tensor) -> dict[str, Covariate]:
        """A value a lifetime. As in a pair, one source is the cluster's, and two are its members' in turn."""
        by_cluster, by_member = self.draw(key, n), self.draw(random.fold(key, len(self.sources)), len(ids))
        is_drawn_anew = {x.name for x in self.sources if x.is_switch or not any(isinstance(p, _Fixed) for p in x.parts)}

        def by_row(name: str, values: Tensor) -> Tensor:
            if values.ndim == 1:
                return values[ids]
            is_anew = self.function is not None or name in is_drawn_anew
            both = by_member[name].values if is_anew else values[ids]
            return jnp.where(places % 2 == 0, both[:, 0], both[:, 1])

        return {name: x.with_values(by_row(name, x.values)) for name, x in by_cluster.items()}

    def draw(self, key: Tensor, n: int) -> dict[str, Covariate]:
        if self.function is None:
            return {
                source.name: Covariate(source.draw(jnp.asarray(random.fold(key, i)), n), source.levels)
                for i, source in enumerate(self.sources)
            }
        words = jax.random.key_data(key)
        with jax.enable_x64(False):
            drawn = self.function(words, n)
        return {name: Covariate(as_float(values)) for name, values in drawn}


def _drawn(function: Callable[[Array, int], Any], words: Array, n: int) -> list[tuple[str, Array]]:
    drawn = function(random.as_key(words), n)
    if not isinstance(drawn, Mapping) or any(jnp.shape(x) not in ((n,), (n, 2)) for x in drawn.values()):
        raise InputError("The covariate function must return a mapping of arrays of shape (n,) or (n, 2).")
    return [(name, jnp.asarray(values) if isinstance(values, list) else values) for name, values in drawn.items()]
