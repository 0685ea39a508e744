"""Knowing a user's function again: in another process, or on another day."""

import dis
import functools
import hashlib
import inspect
import sysconfig
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

_tokens: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
_LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), str(Path(__file__).parents[1]))
_DEEPEST = 8


def token(function: Any) -> str:
    """Text that stands for a function, to be sent along with it.

    A function from a script or a notebook arrives at a worker as a new object with every task.
    Programs are looked up by its token, or each task would compile them again.
    """
    with suppress(TypeError):
        return _tokens.setdefault(function, uuid.uuid4().hex)
    return uuid.uuid4().hex


def fingerprint(function: Any) -> dict[str, str]:
    """A digest of a function's code, and by name each value that it reads from outside, as short text.

    It follows the user's own functions that it calls, but not a library's. Comments play no part.
    """
    return {name or "code": text for name, text in _parts("", function, [])}


def is_from_library(filename: str) -> bool:
    return filename.startswith(_LIBRARIES) or "site-packages" in filename


def _parts(name: str, value: Any, path: list[int]) -> Iterator[tuple[str, str]]:
    if id(value) in path or len(path) > _DEEPEST or inspect.ismodule(value):
        return
    inside: Mapping[Any, Any] = {}
    if value is None or isinstance(value, str | bytes | int | float | complex | slice | range):
        yield name, repr(value) if len(repr(value)) < 30 else _digest(value)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield name, _of_array(value)
    elif inspect.isfunction(value) and not hasattr(value, "__wrapped__"):
        is_own = not is_from_library(value.__code__.co_filename)
        yield name, _digest(_instructions(value.__code__)) if is_own else value.__qualname__
        inside = _read_by(value) if is_own else _captured_by(value)
    elif isinstance(value, functools.partial):
        inside = {"function": value.func, **dict(enumerate(value.args)), **value.keywords}
    elif isinstance(value, Mapping | list | tuple):
        inside = value if isinstance(value, Mapping) else dict(enumerate(value))
    elif inspect.ismethod(value) or hasattr(value, "__wrapped__"):
        yield from _parts(name, getattr(value, "__wrapped__", None) or value.__func__, [*path, id(value)])
        inside = {"self": value.__self__} if inspect.ismethod(value) else {}
    else:
        kind = value if isinstance(value, type) else type(value)
        yield name, kind.__qualname__
        methods = {k: x for k, x in vars(kind).items() if inspect.isfunction(x)}
        own = {k: x for k, x in methods.items() if not is_from_library(x.__code__.co_filename)}
        inside = own | {k: x for k, x in getattr(value, "__dict__", {}).items() if not k.startswith("_")}
    if len(inside) > 50:
        yield (
            f"{name}.items",
            _digest([part for k, x in inside.items() for part in _parts(str(k), x, [*path, id(value)])]),
        )
        return
    for key, item in inside.items():
        yield from _parts(f"{name}.{key}" if name else str(key), item, [*path, id(value)])


def _of_array(value: Any) -> str:
    try:
        array = np.asarray(value)
    except TypeError:  # A random key, which shows its words.
        return _digest(value)
    return (
        repr(array.item()) if array.size == 1 else _digest(array.tolist() if array.dtype == object else array.tobytes())
    )


def _captured_by(function: Any) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            found[name] = cell.cell_contents
    return found


def _read_by(function: Any) -> dict[str, Any]:
    code, defaults = function.__code__, function.__defaults__ or ()
    named = dict(zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False))
    used = {name: function.__globals__[name] for name in _global_names(code) if name in function.__globals__}
    return used | _captured_by(function) | named | (function.__kwdefaults__ or {})


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (x.argval for x in dis.get_instructions(code) if x.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _instructions(code: CodeType) -> list[Any]:
    constants = [
        _instructions(x) if isinstance(x, CodeType) else sorted(map(repr, x)) if isinstance(x, frozenset) else x
        for x in code.co_consts
    ]
    return [code.co_code, code.co_names, constants]


def _digest(value: Any) -> str:
    return hashlib.sha256(value if isinstance(value, bytes) else repr(value).encode()).hexdigest()[:10]
