"""Compiling a pure function once, for each shape, precision and device."""

import gc
import os
import threading
import time
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxcop.core import collector, stages, tracing
from jaxcop.engine import deadlocks, limits
from jaxcop.engine.hardware import usual_device

# This pass would remove the barriers of `drivers.barrier` before they have had their effect.
_SKIPPED_PASS = "cse_barrier_expander"
_TUNING: dict[str, str | int] = {
    # XLA otherwise leaves half of each AVX-512 register empty.
    "xla_cpu_prefer_vector_width": 512,
    # Cutting the program into parts for several cores takes longer than it saves.
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": _SKIPPED_PASS,
    # LLVM's higher levels take longer, and the kernels run no faster.
    "xla_backend_optimization_level": 1,
}
_CPU_OPTIONS: dict[str, str | int] = {
    name: x for name, x in _TUNING.items() if name not in os.environ.get("XLA_FLAGS", "")
}
# Unoptimised code from XLA's older emitters compiles in a quarter of the time, and runs in four times the time.
_QUICK_CPU_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# For a program of many small kernels. The older emitters take half the time for each, and their code runs a fifth
# slower, or far slower where it works in place. The pass makes two or three kernels of each short sum.
_LEAN_CPU_OPTIONS, _TREE_SUMS = {"xla_cpu_use_fusion_emitters": False}, "tree_reduction_rewriter"
# XLA may compile a whole loop into one kernel, in which a profiler sees no stages.
_LOOP_HOISTING = "small-while-loop-hoisting"
# Work on fewer numbers than this takes less time, even unoptimised, than the optimiser would.
_LITTLE_WORK = 3e6
# Each kernel maps three regions of memory, and XLA crashes when none is left. So the kept programs make room.
_SPARE_MAPPINGS = 15_000
_dropped_options: set[str] = set()
_compiling = ContextVar("compiling", default=0.0)


Result = TypeVar("Result")
Tree = TypeVar("Tree")


class Executable(NamedTuple):
    call: jax.stages.Compiled
    compile_seconds: float

    @property
    def peak_bytes(self) -> int:
        """What XLA plans for one call: its arguments, results and working memory."""
        plan = self.call.memory_analysis()
        assert plan is not None
        return int(plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes)


class Program(Generic[Result]):
    """A compiled function of NumPy arrays that returns NumPy arrays. Any thread may call it.

    The precision holds for the call alone, and JAX's debugging checks are off for it, whatever JAX is set to.

    Args:
        quickly: Whether its calls take so little time that it is better to compile quickly than well.
        is_lean: Whether its work lies in a few kernels that are written for XLA's older emitters.
        is_profiled: Whether to keep the kernels of each loop apart, for a profiler.
    """

    def __init__(
        self, function: Callable[..., Result], quickly: bool = False, is_lean: bool = False, is_profiled: bool = False
    ) -> None:
        self._function = function
        self._cpu_options = _CPU_OPTIONS | (_QUICK_CPU_OPTIONS if quickly else {})
        self._cpu_options |= _LEAN_CPU_OPTIONS if is_lean else {}
        skipped = [_TREE_SUMS] * is_lean + [_LOOP_HOISTING] * is_profiled
        if "xla_disable_hlo_passes" in self._cpu_options:
            self._cpu_options["xla_disable_hlo_passes"] = ",".join([_SKIPPED_PASS, *skipped])
        self._executables: dict[Hashable, Executable] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: object, precision: str = "float64", device: jax.Device | None = None) -> Result:
        return self.bound(precision=precision, device=device)(*arguments)

    def bound(
        self, *leading: object, precision: str = "float64", device: jax.Device | None = None
    ) -> Callable[..., Result]:
        """A function of the other arguments, which must keep their shapes. The `leading` ones stay on the device."""
        placed, executable, is_x64 = place(leading, precision, device), None, precision == "float64"

        def call(*rest: object) -> Result:
            nonlocal executable
            # A fit makes thousands of calls, and the executable moves small arrays sooner than `device_put` does.
            arguments = *placed, *_converted(rest, precision)
            executable = executable or self.compile(*arguments, precision=precision, device=device)
            # Only these settings affect a compiled call.
            with (
                jax.enable_x64(is_x64),
                jax.debug_nans(False),
                jax.debug_infs(False),
                jax.disable_jit(False),
                jax.transfer_guard("allow"),
            ):
                return jax.tree.map(np.asarray, executable.call(*arguments))

        return call

    def compile(self, *arguments: object, precision: str = "float64", device: jax.Device | None = None) -> Executable:
        device = device or usual_device()
        leaves, tree = jax.tree.flatten(arguments)
        key = tree, tuple((np.shape(x), _kind(x)) for x in leaves), precision, device
        began = time.perf_counter()
        with self._lock, jax.enable_x64(precision == "float64"), tracing.unchecked():
            if key not in self._executables:
                with stages.stage("compiling"), stages.watched_by(None), collector.paused():
                    self._executables[key] = self._build(place(arguments, precision, device), device)
        _compiling.set(_compiling.get() + time.perf_counter() - began)
        return self._executables[key]

    def _build(self, arguments: tuple[object, ...], device: jax.Device) -> Executable:
        if limits.mappings() < _SPARE_MAPPINGS:
            _shared.cache_clear()
            gc.collect()
        began = time.perf_counter()
        # A GPU otherwise multiplies float32 matrices with ten bits of precision.
        with jax.default_matmul_precision("highest"), tracing.explained():
            lowered = jax.jit(self._function).lower(*arguments)
        options = self._cpu_options | deadlocks.prevent(lowered) if device.platform == "cpu" else {}
        call = _compile_with(lowered, options)
        return Executable(call, time.perf_counter() - began)


def _compile_with(lowered: jax.stages.Lowered, options: dict[str, str | int]) -> jax.stages.Compiled:
    """Options only tune the speed, so one that this version of XLA does not have is left out."""
    options = {name: value for name, value in options.items() if name not in _dropped_options}
    try:
        # XLA logs a warning as it gives up on a barrier, which the next try puts right.
        with tracing.without_xla_warnings() if "xla_disable_hlo_passes" in options else nullcontext():
            return lowered.compile(options or None)  # type: ignore[arg-type]  # JAX's hint omits numbers.
    except jax.errors.JaxRuntimeError as error:
        if "opt-barrier" in str(error) and "xla_disable_hlo_passes" in options:
            # XLA tried to compile a whole loop as one kernel, which cannot hold a barrier.
            return _compile_with(lowered, {k: x for k, x in options.items() if k != "xla_disable_hlo_passes"})
        if not (refused := {name for name in options if name in str(error)}):
            raise
        _dropped_options.update(refused)
        return _compile_with(lowered, options)


def compiled(
    function: Callable[..., Result],
    *static: Hashable,
    quickly: bool = False,
    is_lean: bool = False,
    is_profiled: bool = False,
) -> Program[Result]:
    """The program for `function` with its first arguments fixed. They must be hashable.

    Equal arguments share what has been compiled. Anything new is traced from these, not from their earlier
    equals, which may hold a user's function that has changed since.
    """

    def bound(*arguments: object) -> Result:
        return function(*static, *arguments)

    bound.__name__ = function.__name__
    program = Program(bound, quickly, is_lean, is_profiled)
    program._executables, program._lock = _shared(function, static, quickly, is_lean, is_profiled)
    return program


@lru_cache(maxsize=256)
def _shared(*key: Hashable) -> tuple[dict[Hashable, Executable], "threading.Lock"]:
    return {}, threading.Lock()


compiled.cache_clear = _shared.cache_clear  # type: ignore[attr-defined]


def running_clock() -> float:
    """Seconds from an arbitrary start, less those that this thread has spent waiting for compilations."""
    return time.perf_counter() - _compiling.get()


def is_little_work(work: float) -> bool:
    """Whether a program that computes about `work` numbers should be compiled quickly rather than well."""
    return work < _LITTLE_WORK


def _kind(x: Any) -> str:
    """The kind of its numbers, with "l" for an array of 64-bit whole numbers."""
    if not hasattr(x, "dtype"):
        return np.result_type(x).kind
    return "l" if x.dtype == np.int64 else x.dtype.kind


def place(arguments: Tree, precision: str, device: jax.Device | None) -> Tree:
    """Arrays on a device, in a precision."""
    with jax.enable_x64(precision == "float64"):
        return jax.device_put(_converted(arguments, precision), device or usual_device())


def _converted(arguments: Tree, precision: str) -> Tree:
    types = {"f": precision, "l": precision.replace("float", "int"), "i": "int32", "u": "uint32", "b": "bool"}

    def convert(x: Any) -> Any:
        wanted = types[_kind(x)]
        is_ready = type(x) is not np.ndarray and isinstance(x, jax.Array) and x.dtype == wanted and not x.weak_type
        return x if is_ready else np.asarray(x, wanted)

    return jax.tree.map(convert, arguments)
