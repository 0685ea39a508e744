"""Batches of replicates: their keys, their size, and how a program walks through one."""

import hashlib
import json
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.drivers import Count
from jaxcop.core.method import Method

# Chains that move in step spread XLA's cost for each kernel, up to about this many lifetimes of each pair.
_MOST_CHAINS, _MOST_LARGE_CHAINS = 208, 32
# Chains left over from a whole vector are rounded otherwise, which would make a result depend on its batch.
_VECTOR = 8
# Solving for the censoring, and writing a file, take as long as ten quick fits. A batch still takes under a second.
_MOST_IN_TURN, _EFFORT_A_BATCH = 100, 2e7
_MAX_WIDE_BATCH = 4096
_CPU_BATCH_BYTES = 400e6
Result = TypeVar("Result")


def keys(address: object, numbers: range) -> np.ndarray:
    """The raw key of each numbered replicate. It depends on the JSON `address` and nothing else."""
    prefix = json.dumps(address, sort_keys=True).encode()
    digests = (hashlib.blake2b(b"%s %d" % (prefix, k), digest_size=8).digest() for k in numbers)
    return np.frombuffer(b"".join(digests), dtype="<u4").reshape(-1, 2)


def over_replicates(function: Callable[..., Result], in_turn: bool) -> Callable[..., Result]:
    """Map a function of one replicate over a batch: in turn, or all in step."""
    if in_turn:
        return lambda *arguments: jax.lax.map(lambda x: function(*x), arguments)
    return jax.vmap(function)


def over_first(function: Callable[[Array], Result], keys: Array, count: Count) -> Result:
    """Map a function over the first `count` keys in turn. The other rows are zeros, and cost nothing."""
    jitted = jax.jit(function)
    blank = jax.tree.map(lambda x: jnp.zeros((len(keys), *x.shape), x.dtype), jax.eval_shape(jitted, keys[0]))
    return jax.lax.fori_loop(
        0,
        count,
        lambda k, rows: jax.tree.map(
            lambda a, x: jax.lax.dynamic_update_index_in_dim(a, x, k, 0), rows, jitted(keys[k])
        ),
        blank,
    )


def bytes_for(n: int, parameters: int, draws: int, method: Method) -> tuple[float, float]:
    """Estimates of the memory that one fit keeps through a batch on a CPU, and that it needs while it runs."""
    kept = 8.0 * (12 * n + 3 * (parameters + 4) * draws)
    working = 8.0 * n * 40 * (parameters + 1) + 8.0 * 12 * parameters * draws
    return (kept, working) if method.fills_lanes else (kept + working / 4, working)


def size(n: int, lifetimes: int, bytes_each: float, method: Method, replicates: int, workers: int) -> int:
    """A batch's capacity on a CPU. For replicates that run in step it is an even share, rounded up to a vector."""
    fitting = max(1, int(_CPU_BATCH_BYTES / bytes_each))
    if method.fills_lanes:
        return max(1, min(_MOST_IN_TURN, int(_EFFORT_A_BATCH / (method.effort * n)), fitting))
    most = min(_MOST_CHAINS // lifetimes if n <= 250 else _MOST_LARGE_CHAINS // (1 if n <= 1000 else 2), fitting)
    return _VECTOR * evenly(math.ceil(replicates / _VECTOR), most // _VECTOR, workers) if most >= _VECTOR else most


def share(capacity: int, replicates: int, workers: int) -> int:
    """How many of a cell's replicates go into each batch, so that every worker gets some."""
    return max(evenly(replicates, capacity, workers), min(capacity, _VECTOR))


def wide_size(bytes_each: float, memory: float, replicates: int, devices: int) -> int:
    """Replicates in a call on an accelerator, by a rough estimate. XLA's own plan then has the last word."""
    return evenly(replicates, max(1, min(_MAX_WIDE_BATCH, int(memory / 2 / bytes_each))), devices)


def evenly(total: int, most: int, workers: int) -> int:
    """The size, up to `most`, of the fewest equal parts that give each worker as many."""
    return math.ceil(total / (workers * math.ceil(total / most / workers)))
