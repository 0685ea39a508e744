"""Batches of replicates: their keys, their size, and how a program walks through one."""

import hashlib
import json
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcop.core.method import Method

_CHAINS = 32
# More chains spread XLA's cost for each kernel. Two such batches hold the usual 200 replicates of pairs.
_LONG_RUN_LIFETIMES, _LONG_RUN_SWEEPS = 200, 20_000
# Solving for the censoring, and writing a file, take as long as ten such fits.
_QUICK_EFFORT = 200
_MAX_WIDE_BATCH = 1024
# The size of a batch on a CPU must not depend on the machine, as its shape affects the last bits.
_CPU_BATCH_BYTES = 400e6


def keys(address: Any, numbers: range) -> np.ndarray:
    """The raw key of each numbered replicate. It depends on the JSON `address` and nothing else."""
    prefix = json.dumps(address, sort_keys=True).encode()
    digests = (hashlib.blake2b(b"%s %d" % (prefix, k), digest_size=8).digest() for k in numbers)
    return np.frombuffer(b"".join(digests), dtype="<u4").reshape(-1, 2)


def over_replicates(function: Callable[..., Any], in_turn: bool) -> Callable[..., Any]:
    """Map a function of one replicate over a batch: in turn, or all in step."""
    if in_turn:
        return lambda *arguments: jax.lax.map(lambda x: function(*x), arguments)
    return jax.vmap(function)


def bytes_for(n: int, parameters: int, draws: int, wide: bool, method: Method) -> tuple[float, float]:
    """Estimates of the memory that one fit keeps through a batch, and that it needs while it runs."""
    kept = 8.0 * (12 * n + 3 * (parameters + 4) * draws)
    working = 8.0 * n * 40 * (parameters + 1) + 8.0 * 12 * parameters * draws
    if wide and method.fills_lanes:
        working += 8.0 * n * draws
    return (kept, working) if method.fills_lanes and not wide else (kept + working / 4, working)


def size(n: int, lifetimes: int, bytes_each: float, method: Method, device_bytes: float | None) -> int:
    """Replicates in a batch. `device_bytes` is an accelerator's memory, or None on a CPU."""
    if device_bytes is not None:
        fitting = max(device_bytes / 4 / bytes_each, 1)
        return min(_MAX_WIDE_BATCH, 2 ** int(math.log2(fitting)))
    if method.fills_lanes:
        most, pairs = (50, 12_500) if method.effort <= _QUICK_EFFORT else (20, 2500)
        return max(1, min(most, pairs // n, int(_CPU_BATCH_BYTES / bytes_each)))
    many = _LONG_RUN_LIFETIMES // lifetimes
    if method.effort >= _LONG_RUN_SWEEPS and n <= 250 and many * bytes_each <= _CPU_BATCH_BYTES:
        return many
    usual = _CHAINS if n <= 1000 else _CHAINS // 2
    return min(usual, 2 ** int(math.log2(max(_CPU_BATCH_BYTES / bytes_each, 1))))
