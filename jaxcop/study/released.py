"""The digests by which releases 32e4874 and ebc769f knew a user's code.

A study that one of them began is still known by these, so they must not change. They read a function's source
or bytecode, and miss some changes, which `core.snapshots` sees from the first time that the study is resumed.
"""

import dis
import functools
import hashlib
import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from types import CodeType
from typing import Any

import numpy as np

from jaxcop.core.method import Method
from jaxcop.core.problem import Specification
from jaxcop.core.tracing import is_from_library
from jaxcop.fitting import methods
from jaxcop.samplers import TwoStep
from jaxcop.saving import descriptions
from jaxcop.study.batch import Columns
from jaxcop.study.cell import Cell
from jaxcop.study.design import Design
from jaxcop.study.estimator import Estimator

_DEEPEST = 8


def identity(design: Design) -> dict[str, Any]:
    """As `Design.identity` was."""
    found = design.identity() | {"model": _identify(design.model)}
    if function := design.populations[0].own_code.get("The covariate function"):
        found["simulation"] |= {"covariates": f"function {_of_source(function.code)}"}
    return found


def labelled(design: Design) -> dict[str, dict[str, Any]]:
    """As `Design.labelled` was."""
    return design.labelled() | {
        "methods": {label: describe_method(method) for label, method in design.methods.items()},
        "fit": {label: _identify(model) for label, model in (design.fitted or {}).items()},
    }


def digest(cell: Cell) -> str:
    """As `Cell.digest` was."""
    method = cell.spec.method
    return cell.digest_with(describe_method(method), method.is_own or "code" in _identify(cell.model))


def without_lost_rows(cell: Cell, columns: Columns) -> Columns:
    """A checkpoint's columns, without the ratios between unlike members that those releases reported."""
    is_kept = np.isin(cell.spec.problem.released_names, cell.spec.quantities.names)
    return {name: x[:, is_kept] if x.shape[1:] == is_kept.shape else x for name, x in columns.items()}


def describe_method(method: Method) -> str:
    if isinstance(method, Estimator):
        return f"{method.describe()[:-1]}, {_of_source(method.function)})"
    if not method.is_own:
        return methods.describe(method)
    sampler: Any = method.sampler if isinstance(method, TwoStep) else method
    parts = ", ".join(f"{name}={text}" for name, text in _fingerprint(sampler._function).items())
    return methods.describe(method).replace("code=own", parts)


def _identify(model: Specification) -> dict[str, object]:
    description = model._description()
    code = descriptions.codec_for(description).released_code(model, _fingerprint, _of_families)
    return description | ({} if code is None else {"code": code})


def _of_families(families: list[Any]) -> str:
    parts: list[object] = []
    for family in families:
        parts += [*vars(family).values(), *((k, str(p), p.default_prior) for k, p in family.parameters.items())]
        own = [x for x in vars(type(family)).values() if inspect.isfunction(x)]
        parts += [_of_source(x) for x in own if not x.__module__.startswith("jaxcop.")]
    return _of_plain_values(parts)


def _of_source(function: object) -> str:
    """For families, estimators and covariates: a digest of a function's source and of its captured plain values."""
    return _of_plain_values(_source_parts(function))


def _source_parts(function: Any) -> list[object]:
    function = inspect.unwrap(function)
    if hasattr(function, "func"):
        return [*_source_parts(function.func), *function.args, *function.keywords.values()]
    if not hasattr(function, "__code__"):
        return [type(function).__name__, *getattr(function, "__dict__", {}).values()]
    try:
        parts = [inspect.getsource(function)]
    except OSError:
        code = function.__code__
        parts = [code.co_code.hex(), *code.co_consts, *code.co_names]
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    return [*parts, *captured, *(function.__defaults__ or ())]


def _of_plain_values(parts: Sequence[object]) -> str:
    # Other objects may change as the study runs, or show their address.
    plain = [x.tobytes() if isinstance(x, np.ndarray) else x for x in parts]
    plain = [x for x in plain if isinstance(x, str | bytes | int | float | tuple | slice)]
    return hashlib.sha256(repr(plain).encode()).hexdigest()[:12]


def _fingerprint(function: object) -> dict[str, str]:
    """For samplers and targets: a digest of a function's bytecode, and by name each value that it reads."""
    return {name or "code": text for name, text in _parts("", function, [])}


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


def _captured_by(function: Any) -> dict[str, object]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            found[name] = cell.cell_contents
    return found


def _read_by(function: Any) -> dict[str, object]:
    code, defaults = function.__code__, function.__defaults__ or ()
    named = dict(zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False))
    used = {name: function.__globals__[name] for name in _global_names(code) if name in function.__globals__}
    return used | _captured_by(function) | named | (function.__kwdefaults__ or {})


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (x.argval for x in dis.get_instructions(code) if x.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _instructions(code: CodeType) -> list[object]:
    constants = [
        _instructions(x) if isinstance(x, CodeType) else sorted(map(repr, x)) if isinstance(x, frozenset) else x
        for x in code.co_consts
    ]
    return [code.co_code, code.co_names, constants]


def _digest(value: object) -> str:
    return hashlib.sha256(value if isinstance(value, bytes) else repr(value).encode()).hexdigest()[:10]
