"""Running a sampler longer until it reaches an effective sample size, in fixed memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core import random
from jaxcop.diagnostics import ess, split_rhat
from jaxcop.samplers.base import MAX_RHAT, Chains

#: From a key, the chains' state and a thinning interval: their next state and their draws.
Run = Callable[[Array, Any, Array], tuple[Any, Chains]]


def until_mixed(run: Run, key: Array, state: Any, blank: Chains, target: float, max_thin: int) -> Chains:
    """Carry the chains on with ever more thinning until they have mixed, or `max_thin` has not.

    `blank` has the shape of the result, and counts the work done so far.
    """

    def attempt(carry: tuple[Any, Chains, Array]) -> tuple[Any, Chains, Array]:
        state, before, thin = carry
        state, chains = run(random.fold(key, thin), state, thin)
        with jax.named_scope("check_mixing"):
            sizes, rhats = lax.map(lambda x: (ess(x), split_rhat(x)), chains.draws)
        # The margin covers the rounding by which a later estimate of the same ESS may differ.
        has_mixed = chains.is_trusted & (sizes.min() >= 1.001 * target) & (rhats.max() <= MAX_RHAT)
        growth = jnp.clip(jnp.nan_to_num(1.5 * target / sizes.min(), nan=8.0), 2, 8)
        longer = jnp.minimum(jnp.ceil(thin * growth).astype(thin.dtype), max_thin)
        work = {name: getattr(before, name) + getattr(chains, name) for name in ("sweeps", "evaluations")}
        return state, chains._replace(**work), jnp.where(has_mixed | (thin == max_thin), 0, longer)

    start = state, jax.tree.map(jnp.asarray, blank), jnp.array(1)
    return lax.while_loop(lambda carry: carry[2] > 0, attempt, start)[1]
