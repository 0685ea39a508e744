"""The path of an independence chain through its candidates, in two equal forms.

Candidate `k`, counted from 1, is accepted if its *bar*, its log weight less the log of a uniform,
exceeds the log weight of where the chain stands. A path holds, after each step, the number of the
candidate at which the chain stands, or 0 for its `first` place.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core.drivers import Count, Scalar, Tensor, barrier, driver_of

#: The current point's log weight, and its number among the candidates.
_Current = tuple[Scalar, Count | np.int32]


def in_turn(first: Tensor, log_weights: Tensor, bars: Tensor) -> Tensor:
    """A step for each candidate. The loop carries two scalars, which XLA compiles to one tight kernel on a CPU."""
    driver = driver_of(bars)

    def step(state: _Current, log_weight: Scalar, bar: Scalar, number: Count) -> tuple[_Current, Count | np.int32]:
        state = driver.choose(bar > state[0], (log_weight, number), state)
        return state, state[1]

    start: _Current = first, np.int32(0)
    return driver.scan(step, start, log_weights, bars, np.arange(1, len(bars) + 1, dtype=np.int32))[1]


def at_once(first: Tensor, log_weights: Tensor, bars: Tensor) -> Array:
    """For a GPU, in a number of steps that grows as the log of the candidates'.

    The next candidate to be accepted from each place is found by descending a table of maxima
    over runs of 1, 2, 4, ... bars. Those links are then followed by pointer doubling (Wyllie, 1979).
    """
    count, levels = len(bars), len(bars).bit_length()
    heights = jnp.append(first, log_weights)
    maxima = [jnp.append(jnp.where(jnp.isnan(bars), -jnp.inf, bars), jnp.inf)]
    for level in range(levels - 1):
        later = jnp.pad(maxima[-1][1 << level :], (0, 1 << level), constant_values=jnp.inf)
        maxima.append(barrier(jnp.maximum(maxima[-1], later)))
    passed = jnp.arange(count + 1, dtype=jnp.int32)
    for level in reversed(range(levels)):
        passed = barrier(jnp.where(maxima[level][passed] <= heights, passed + (1 << level), passed))

    # The place past the last candidate stands for "never", and leads to itself.
    links, visited = jnp.append(passed + 1, jnp.int32(count + 1)), jnp.zeros(1, jnp.int32)
    for _ in range(levels):
        visited, links = barrier((jnp.append(visited, links[visited]), links[links]))
    return lax.cummax(jnp.zeros(count + 1, jnp.int32).at[visited].set(visited, mode="drop"))[1:]
