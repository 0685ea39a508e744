"""A user's own estimator as a method of a study."""

import copy
import hashlib
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import NormalDist
from types import CodeType
from typing import Any

import jax
import numpy as np

from jaxcop.core.method import Method, OwnFunction
from jaxcop.core.numerics import as_float
from jaxcop.core.snapshots import Evidence, Snapshot, summarised
from jaxcop.errors import InputError, unknown

FIELDS = ("estimate", "sd", "lower", "upper")


@dataclass(frozen=True)
class Estimator(OwnFunction, Method):
    """A function from a data set to estimates.

    It returns a mapping from some of the model's parameters or derived quantities to an estimate,
    to `(estimate, sd)` for a Wald interval, or to `(estimate, sd, lower, upper)`. A replicate on
    which it raises, or gives an estimate that is not finite, counts as `failed`.

    Args:
        compiled: True for a pure JAX function, which becomes part of the study's program.
            Otherwise it is called with NumPy arrays, replicate by replicate.

    Example:
        >>> Estimator(lambda data: {"rate": data.event.sum() / data.time.sum()}, compiled=True).name
        '<lambda>'
    """

    function: Callable[[Any], Mapping[str, Any]] = field(compare=False)
    compiled: bool = False
    #: The function itself, its `Snapshot`, or None for one that is no part of a program.
    _known_by: object = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"An Estimator takes a function of the data, not {self.function!r}.")
        object.__setattr__(self, "_known_by", self.function)

    @property
    def name(self) -> str:  # type: ignore[override]
        return getattr(self.function, "__name__", type(self.function).__name__)

    @property
    def needs_float64(self) -> bool:
        return True

    def snapshot_for(self, example: Callable[[], object], data_sets: Callable[[], Sequence[object]]) -> "Estimator":
        """The estimator as it behaves now, on traced data with the shapes of `example()`."""
        method, known = copy.copy(self), None
        if self.compiled:
            what, function = f"The estimator {self.name}", partial(_as_arrays, self.function)
            known = Snapshot(what, function, (example(),), lambda: [(data,) for data in data_sets()])
        object.__setattr__(method, "_known_by", known)
        return method

    def evidence_from(self, data_sets: Sequence[object]) -> Evidence:
        """What is saved of a plain Python function: its code, and its results unless those are random."""

        def estimates(data: object) -> list[float]:
            try:
                return summarised([np.array(x, float) for _, x in sorted(self.function(data).items())])
            except Exception:  # Failure is data here too.
                return [0.0, 0.0]

        found = [estimates(data) for data in data_sets]
        values = [x for each in found for x in each] if estimates(data_sets[0]) == found[0] else None
        code = getattr(self.function, "__code__", None)
        return Evidence(trace=code and _digest(code), toolchain=platform.python_version(), values=values)

    def describe(self) -> str:
        return f"estimator {self.name} ({'compiled' if self.compiled else 'python'})"


def _as_arrays(function: Callable[[Any], Any], data: object) -> Any:
    return jax.tree.map(as_float, function(data))


def _digest(code: CodeType) -> str:
    """Of what a function's own lines do. Comments play no part."""
    constants = [_digest(x) if isinstance(x, CodeType) else x for x in code.co_consts if not isinstance(x, frozenset)]
    return hashlib.sha256(repr([code.co_code, code.co_names, constants]).encode()).hexdigest()[:20]


def as_rows(returned: object, names: Sequence[str], level: float) -> list[tuple[Any, ...]]:
    """An estimator's result as `FIELDS` for each of `names`, with NaN for what it left out."""
    if not isinstance(returned, Mapping) or not returned:
        raise InputError(f"An estimator must return a mapping such as {{{names[0]!r}: 1.0}}, not {returned!r}.")
    rows, nan = {}, float("nan")
    for name, value in returned.items():
        if name not in names:
            raise unknown("parameter from an estimator:", name, names)
        parts = tuple(value) if isinstance(value, tuple | list) else (value, nan)
        if len(parts) not in (2, 4) or any(getattr(part, "shape", ()) != () for part in parts):
            raise InputError(
                f"An estimator's {name!r} must be a number, (estimate, sd) or (estimate, sd, lower, upper)."
            )
        half = NormalDist().inv_cdf((1 + level) / 2) * parts[1]
        rows[name] = parts if len(parts) == 4 else (*parts, parts[0] - half, parts[0] + half)
    return [rows.get(name, (nan,) * len(FIELDS)) for name in names]
