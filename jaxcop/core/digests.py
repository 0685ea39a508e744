"""Digests of a user's families, estimators and covariates, by which a checkpoint notices that it has changed.

They cover a function's own source and the plain values that it has captured, but not the other
functions that it calls. Released checkpoints hold them, so they must not change.
"""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def of_function(function: Callable[..., Any]) -> str:
    return _digest(_parts(function))


def of_families(families: Sequence[Any]) -> str:
    parts: list[Any] = []
    for family in families:
        parts += [*vars(family).values(), *((k, str(p), p.default_prior) for k, p in family.parameters.items())]
        parts += [of_function(x) for x in vars(type(family)).values() if inspect.isfunction(x)]
    return _digest(parts)


def _parts(function: Any) -> list[Any]:
    function = inspect.unwrap(function)
    if hasattr(function, "func"):
        return [*_parts(function.func), *function.args, *function.keywords.values()]
    if not hasattr(function, "__code__"):
        return [type(function).__name__, *getattr(function, "__dict__", {}).values()]
    try:
        parts = [inspect.getsource(function)]
    except OSError:
        code = function.__code__
        parts = [code.co_code.hex(), *code.co_consts, *code.co_names]
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    return [*parts, *captured, *(function.__defaults__ or ())]


def _digest(parts: list[Any]) -> str:
    # Other objects may change as the study runs, or show their address.
    plain = [x.tobytes() if isinstance(x, np.ndarray) else x for x in parts]
    plain = [x for x in plain if isinstance(x, str | bytes | int | float | tuple | slice)]
    return hashlib.sha256(repr(plain).encode()).hexdigest()[:12]
