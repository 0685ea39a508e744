"""Compiling a pure function once, for each shape, precision and device."""

import threading
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

# XLA otherwise leaves half of each AVX-512 register empty.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# XLA's older emitters compile sooner, but into slower code. Releases after 0.10 have dropped them.
_BRIEF_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
# XLA may compile a whole loop into one kernel, in which a profiler sees no stages.
_PROFILED_CPU_OPTIONS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


class Executable(NamedTuple):
    call: Any
    compile_seconds: float

    @property
    def peak_bytes(self) -> int:
        """What XLA plans for one call: its arguments, results and working memory."""
        plan = self.call.memory_analysis()
        return int(plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes)


class Program:
    """A function of NumPy arrays that returns NumPy arrays. Any thread may call it.

    The precision holds for the call alone, whatever JAX is set to.

    Args:
        is_brief: Whether a call takes so little time that it is better to compile quickly than well.
        is_profiled: Whether to keep the kernels of each loop apart, for a profiler.
    """

    def __init__(self, function: Callable[..., Any], is_brief: bool = False, is_profiled: bool = False) -> None:
        self._function = jax.jit(function)
        self._cpu_options = _CPU_OPTIONS | (_BRIEF_CPU_OPTIONS if is_brief else {})
        self._cpu_options |= _PROFILED_CPU_OPTIONS if is_profiled else {}
        self._executables: dict[Any, Executable] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, precision: str = "float64", device: Any = None) -> Any:
        executable = self.compile(*arguments, precision=precision, device=device)
        with jax.enable_x64(precision == "float64"):
            return jax.device_get(executable.call(*_place(arguments, precision, device)))

    def compile(self, *arguments: Any, precision: str = "float64", device: Any = None) -> Executable:
        device = device or jax.local_devices()[0]
        leaves, tree = jax.tree.flatten(arguments)
        key = tree, tuple((np.shape(x), np.result_type(x).kind) for x in leaves), precision, device
        with self._lock, jax.enable_x64(precision == "float64"):
            if key not in self._executables:
                began = time.perf_counter()
                # A GPU otherwise multiplies float32 matrices with ten bits of precision.
                with jax.default_matmul_precision("highest"):
                    lowered = self._function.lower(*_place(arguments, precision, device))
                call = lowered.compile(self._cpu_options if device.platform == "cpu" else None)
                self._executables[key] = Executable(call, time.perf_counter() - began)
            return self._executables[key]


@lru_cache(maxsize=128)
def compiled(function: Callable[..., Any], *static: Any, is_brief: bool = False, is_profiled: bool = False) -> Program:
    """The program for `function` with its first arguments fixed. They must be hashable."""

    def bound(*arguments: Any) -> Any:
        return function(*static, *arguments)

    bound.__name__ = function.__name__
    return Program(bound, is_brief, is_profiled)


def _place(arguments: Any, precision: str, device: Any) -> Any:
    types = {"f": precision, "i": "int32", "u": "uint32", "b": "bool"}
    arrays = jax.tree.map(lambda x: np.asarray(x, types[np.result_type(x).kind]), arguments)
    return jax.device_put(arrays, device or jax.local_devices()[0])
