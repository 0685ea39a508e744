"""What copulas and margins share, and how a user's own family is known."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from functools import lru_cache, partial
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxcop.core import tracing
from jaxcop.core.parameters import Parameter, Params, log_key, log_of
from jaxcop.core.snapshots import Arguments, Snapshot
from jaxcop.errors import InputError

_PROBES = 24


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jaxcop.")


class Family:
    """A named distribution with parameters. Equal families share compiled programs."""

    parameters: Mapping[str, Parameter] = {}
    #: Whether float32 evaluates it well enough for `precision="auto"` to choose float32.
    float32_safe: bool = False
    #: The name under which results record it. By default its class's name.
    name: str

    #: By each method that can define a family, the attributes that hold only for that definition.
    _shortcuts: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def __init_subclass__(cls) -> None:
        # An inherited name would let a user's variant be saved, and loaded, as the original.
        if "name" not in vars(cls):
            cls.name = cls.__name__
        if not _is_ours(cls):
            _drop_inherited_shortcuts(cls)

    def snapshot(self) -> Self:
        """The family as it behaves now. A built-in one cannot change, and is its own snapshot."""
        return self

    @property
    def as_given(self) -> Self:
        """The inverse of `snapshot`."""
        return self

    @property
    def is_own(self) -> bool:
        """Whether a user wrote it."""
        return not _is_ours(type(self.as_given))

    @property
    def own_code(self) -> list[Snapshot]:
        """A snapshot's functions that a user wrote."""
        return []

    def doubts(self) -> list[str]:
        """Warnings about a snapshot whose methods contradict each other."""
        return []

    def defines(self, method: str) -> bool:
        """Whether it has a form of its own for a method that has a default."""
        kind = type(self.as_given)
        return getattr(kind, method) is not getattr(_interface(kind), method)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in sorted(vars(self).items()))
        return f"{type(self).__name__}({arguments})"

    def __eq__(self, other: object) -> bool:
        if self is other or type(self) is not type(other):
            return self is other
        assert isinstance(other, Family)
        return self.snapshot() == other.snapshot() if self.is_own else repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self.name)


class OwnFamily(Family):
    """A user's family as it behaved at one moment. Each method that it defines is answered by a `Snapshot`."""

    #: The methods that work element by element, each with what draws probes of its arguments before `params`.
    _methods: ClassVar[Mapping[str, Callable[[np.random.Generator], Arguments]]]
    #: Those of them whose defaults are cheap enough to check them against.
    _checked: ClassVar[tuple[str, ...]]
    #: The attributes that are taken over as they are.
    _attributes: ClassVar[tuple[str, ...]]

    def __init__(self, family: Family) -> None:
        if arrays := [name for name, declared in family.parameters.items() if declared.shape]:
            raise InputError(f"{arrays[0]!r} of {family.name} is an array, which only a Target's parameter may be.")
        self._family = family
        self._settings = {name: getattr(family, name) for name in ("name", "float32_safe", *self._attributes)}
        self._adopt()
        own = {name: draw for name, draw in self._methods.items() if family.defines(name)}
        self._code = {name: self._snapshot(name, getattr(family, name), draw) for name, draw in own.items()}

    @property
    def as_given(self) -> Any:
        return self._family

    @property
    def own_code(self) -> list[Snapshot]:
        return list(self._code.values())

    def doubts(self) -> list[str]:
        definition = next(iter(self._methods))
        return [
            f"The {method} of {self.name} does not agree with its {definition}, so the results fit no one distribution."
            for method in self._checked
            if method in self._code and not _agrees_with_default(self, method)
        ]

    def __repr__(self) -> str:
        return f"<{self.name}: {self.own_code}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnFamily) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __getstate__(self) -> dict[str, object]:
        # A parameter may hold a lambda, which cannot be pickled.
        return {name: vars(self)[name] for name in ("_family", "_settings", "_code")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._adopt()

    def _call(self, method: str, *arguments: Any) -> Array:
        """A method whose last argument is `params`."""
        if method not in self._code:
            return getattr(_interface(type(self)), method)(self, *arguments)
        return self._code[method].each(*arguments[:-1], self._own_params(arguments[-1]))

    def _own_params(self, params: Params) -> dict[str, Array]:
        """Its own parameters, always with the logs of those that can overflow, so that one trace serves every call."""
        logs = {log_key(name): log_of(params, name) for name in self._logged}
        return {name: params[name] for name in self.parameters} | logs

    def _snapshot(
        self, method: str, function: Callable[..., object], draw: Callable[[np.random.Generator], Arguments]
    ) -> Snapshot:
        probes = self._probes(draw)
        return Snapshot(f"The {method} of {self.name}", function, probes[0], partial(list, probes))

    def _probes(self, draw: Callable[[np.random.Generator], Arguments]) -> list[Arguments]:
        generator, probes = np.random.default_rng(0), []
        for _ in range(_PROBES):
            params = {name: float(x.probe(generator)) for name, x in self.parameters.items()}
            probes.append((*draw(generator), params | {log_key(k): np.log(params[k]) for k in self._logged}))
        return probes

    def _adopt(self) -> None:
        vars(self).update(self._settings, parameters=dict(self._family.parameters))

    @property
    def _logged(self) -> list[str]:
        return [name for name, declared in self.parameters.items() if declared.can_overflow]

    @property
    def _identity(self) -> tuple[Hashable, ...]:
        declared = tuple((name, x.without_code()) for name, x in self.parameters.items())
        return tuple(self._settings.items()), declared, tuple(self._code.items())


@lru_cache(maxsize=64)
def _agrees_with_default(family: OwnFamily, method: str) -> bool:
    """At three quarters of the probes, since either form may lose its digits at a few."""
    default = partial(getattr(_interface(type(family)), method), family)
    probes = jax.tree.map(lambda *x: np.array(x), *family._probes(family._methods[method]))
    with jax.enable_x64(True), tracing.unchecked():
        own, implied = np.array(jax.jit(lambda *x: (getattr(family, method)(*x), default(*x)))(*probes))
    return bool((np.isfinite(own) & (np.abs(own - implied) > 1e-4 * (1 + np.abs(implied)))).mean() <= 0.25)


def _drop_inherited_shortcuts(kind: type[Family]) -> None:
    """A subclass that redefines its parent's distribution cannot use the closed forms that were written for that."""
    if not kind._shortcuts:
        return
    interface, order = _interface(kind), kind.__mro__

    def definers(name: str) -> list[int]:
        default = inspect.getattr_static(interface, name)
        return [k for k, x in enumerate(order) if vars(x).get(name, default) is not default]

    lost = set()
    for method, shortcuts in kind._shortcuts.items():
        if len(places := definers(method)) > 1 and not _is_ours(order[places[0]]):
            lost |= {name for name in shortcuts if (own := definers(name)) and own[0] > places[0]}
    for name in lost:
        setattr(kind, name, inspect.getattr_static(interface, name))


def _interface(kind: type[Family]) -> type[Family]:
    """`Copula` or `Margin`."""
    return next(x for x in reversed(kind.__mro__) if issubclass(x, Family) and x._shortcuts)
