"""Starting chains apart, and running a traced function once for each."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core import random
from jaxcop.core.drivers import Scalar
from jaxcop.samplers.chains import (
    MANY_CHAINS,
    Chains,
    Nesting,
)

_MAX_START_TRIES, _START_STREAMS = 30, 1000


def over_chains(chain: Callable[[Array, Array], Chains], key: Array, count: int, in_turn: bool) -> Chains:
    """Run a traced function that makes one chain, of shape (parameters, draws), from its key and its start's."""
    if count == 1:
        return jax.tree.map(lambda x: jnp.asarray(x)[None], chain(key, key)).pooled()
    keys = random.split(key, count), start_keys(key, count)
    is_serial = in_turn and count < MANY_CHAINS
    return (lax.map(lambda x: chain(*x), keys) if is_serial else jax.vmap(chain)(*keys)).pooled()


def start_keys(key: Array, chains: int) -> Array:
    """A key for each chain's start. The chains of a superchain have the same."""
    return random.split(key, chains, stream=1)[np.arange(chains) // Nesting.of(chains).size]


def scattered_start(key: Array, log_density: Callable[[Array], Array], centre: Array, reach: Scalar = 0.5) -> Array:
    """A chain's first position: within `reach` of the centre, and apart from the other chains.

    Where the density is not finite it is drawn again, by turns nearer and further.
    """

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries = state[2]
        width = 2 * reach * 1.25 ** jnp.where(tries % 2, -tries, tries / 2)
        z = centre + width * (random.uniform(key, centre.shape, _START_STREAMS + tries) - 0.5)
        return z, jnp.isfinite(log_density(z)), tries + 1

    first = centre, jnp.array(False), jnp.array(0)
    return lax.while_loop(lambda state: ~state[1] & (state[2] < _MAX_START_TRIES), attempt, first)[0]
