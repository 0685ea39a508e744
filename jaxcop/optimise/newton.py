"""Newton's method within a box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Peak(NamedTuple):
    """Where a search ended.

    Attributes:
        curvature: Minus the Hessian.
        is_pinned: Which coordinates the gradient holds against a limit.
        gain: The rise that one more step promises, times two.
    """

    position: Array
    value: Array
    curvature: Array
    is_pinned: Array
    gain: Array

    @property
    def free_curvature(self) -> Array:
        """`curvature`, with the rows and columns of pinned coordinates from the identity."""
        is_free = ~self.is_pinned
        return jnp.where(is_free[:, None] & is_free, self.curvature, jnp.eye(is_free.size))


def absolute_eigen(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues made positive, so that a step goes uphill from a saddle too, and eigenvectors."""
    eigenvalues, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(matrix), matrix, 0.0))
    floor = jnp.finfo(matrix.dtype).eps * jnp.maximum(jnp.abs(eigenvalues).max(), 1.0)
    return jnp.maximum(jnp.abs(eigenvalues), floor), vectors


def maximise(
    function: Callable[[Array], Array],
    start: Array,
    lower: Any = -jnp.inf,
    upper: Any = jnp.inf,
    tolerance: float = 1e-10,
    max_steps: int = 100,
) -> Peak:
    """Projected Newton steps (Bertsekas, 1982) with backtracking, until `gain < tolerance`."""

    def slope_and_value(z: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(function)(z)
        return gradient, (value, gradient)

    def advance(state: tuple[Array, Peak, Array, Array]) -> tuple[Array, Peak, Array, Array]:
        z, _, _, count = state
        hessian, (value, gradient) = jax.jacfwd(slope_and_value, has_aux=True)(z)
        is_pinned = ((z <= lower) & (gradient <= 0)) | ((z >= upper) & (gradient >= 0))
        peak = Peak(z, value, -hessian, is_pinned, value)
        gradient = jnp.where(is_pinned, 0.0, gradient)
        eigenvalues, vectors = absolute_eigen(peak.free_curvature)
        along = gradient @ vectors
        gain = (along**2 / eigenvalues).sum()
        # Far from the peak the quadratic model is poor, so no direction may go far.
        reach = 2 + jnp.abs(z).max() / 2
        step = jnp.where(is_pinned, 0.0, vectors @ jnp.clip(along / eigenvalues, -reach, reach))
        peak = peak._replace(gain=gain)
        new, has_risen = _backtrack(function, peak, gradient, step, lower, upper, gain > tolerance)
        return new, peak, has_risen, count + 1

    size, zero = start.size, jnp.zeros((), start.dtype)
    blank = Peak(start, zero, jnp.zeros((size, size)), jnp.zeros(size, bool), zero)
    state = jnp.clip(start, lower, upper), blank, jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda s: s[2] & (s[3] < max_steps), advance, state)[1]


def _backtrack(
    function: Callable[[Array], Array],
    peak: Peak,
    gradient: Array,
    step: Array,
    lower: Any,
    upper: Any,
    is_wanted: Array,
) -> tuple[Array, Array]:
    """Shorten the step until the function rises; say whether it did."""
    rounding = 2 * jnp.finfo(step.dtype).eps * jnp.abs(peak.value)
    # At the very top, a function's own noise may exceed the rise, while its gradient is still good.
    rounding += jnp.where(peak.gain < 1e-4, 1e-4, 0.0)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length = state[0]
        z = jnp.clip(peak.position + length * step, lower, upper)
        promised = jnp.maximum(gradient @ (z - peak.position), 0.0)
        value = function(z)
        has_risen = jnp.isfinite(value) & (value - peak.value >= 1e-4 * promised - rounding)
        return 0.4 * length, z, has_risen

    start = jnp.ones((), step.dtype), peak.position, jnp.array(False)
    _, z, has_risen = lax.while_loop(lambda s: is_wanted & ~s[2] & (s[0] > 1e-9), attempt, start)
    return z, has_risen
