"""The tail of importance weights (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax


def tail_length(count: int) -> int:
    return math.ceil(min(count / 5, 3 * math.sqrt(count)))


def _largest(log_weights: Array) -> tuple[Array, Array, Array]:
    """Where the tail's weights are, in increasing order, their excess and the cutoff."""
    # XLA has a fast selection for float32 only.
    index = lax.top_k(log_weights.astype(jnp.float32), tail_length(log_weights.size) + 1)[1][::-1]
    weights = jnp.exp(log_weights[index])
    return index[1:], weights[1:] - weights[0], weights[0]


def _fit_generalised_pareto(excess: Array) -> tuple[Array, Array]:
    """Shape and scale by Zhang and Stephens (2009), the shape pulled weakly toward 1/2."""
    count = excess.size
    points = 30 + int(math.sqrt(count))
    grid = 1 - jnp.sqrt(points / (jnp.arange(1, points + 1) - 0.5))
    # Repeated draws can tie with the cutoff, which would leave a quartile of zero.
    quartile = jnp.maximum(excess[max(int(count / 4 + 0.5) - 1, 0)], 1e-6 * excess[-1])
    thetas = grid / (3 * quartile) + 1 / excess[-1]
    shapes = jnp.log1p(-thetas[:, None] * excess).mean(1)
    theta = thetas @ jax.nn.softmax(count * (jnp.log(-thetas / shapes) - shapes - 1))
    shape = jnp.log1p(-theta * excess).mean()
    return (count * shape + 5) / (count + 10), -shape / theta


def pareto_k(log_weights: Array) -> Array:
    """The tail's shape. Above 0.7, averages under these weights converge too slowly to trust."""
    return _fit_generalised_pareto(_largest(log_weights - log_weights.max())[1])[0]


def smooth(log_weights: Array) -> tuple[Array, Array]:
    """Normalised log weights whose tail is replaced by the fitted quantiles, and its shape."""
    log_weights = log_weights - log_weights.max()
    index, excess, cutoff = _largest(log_weights)
    shape, scale = _fit_generalised_pareto(excess)
    p = (jnp.arange(excess.size) + 0.5) / excess.size
    fitted = jnp.minimum(jnp.log(cutoff + scale * jnp.expm1(-shape * jnp.log1p(-p)) / shape), 0.0)
    tail = jnp.where(jnp.isfinite(shape), fitted, log_weights[index])
    return jax.nn.log_softmax(log_weights.at[index].set(tail)), shape
