"""Optax's L-BFGS, for the searches on which Newton's method fails."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

_STEPS = 500


def maximise(function: Callable[[Array], Array], start: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
    """The best point found strictly inside the box."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(has_lower, lower, 0.0), np.where(has_upper, upper, 0.0)

    def into_box(y: Array) -> Array:
        one_sided = jnp.where(has_lower, low + jax.nn.softplus(y), high - jax.nn.softplus(y))
        bounded = jnp.where(has_lower & has_upper, low + (high - low) * jax.nn.sigmoid(y), one_sided)
        return jnp.where(has_lower | has_upper, bounded, y)

    def loss(y: Array) -> Array:
        value = function(into_box(y))
        return jnp.where(jnp.isfinite(value), -value, jnp.inf)

    solver = optax.lbfgs()

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        y, state, _, count = carry
        value, gradient = optax.value_and_grad_from_state(loss)(y, state=state)
        update, state = solver.update(gradient, state, y, value=value, grad=gradient, value_fn=loss)
        has_fallen = optax.tree_utils.tree_get(state, "value") < value
        return jnp.where(has_fallen, y + update, y), state, has_fallen, count + 1

    y = jnp.where(has_lower | has_upper, -1.0, start)
    carry = y, solver.init(y), jnp.array(True), jnp.array(0)
    return into_box(lax.while_loop(lambda c: c[2] & (c[3] < _STEPS), advance, carry)[0])
