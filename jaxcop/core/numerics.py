"""Arithmetic that keeps its digits, and its derivatives, at the ends of a range.

Each `where` feeds its unused branch a harmless argument: a NaN there would reach the gradient.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

LOG_HALF = math.log(0.5)
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_EXPREL_SERIES = [1 / math.factorial(k) for k in range(1, 8)]
# Of all polynomials of its degree that are 1 at 0, the nearest to exp on [0, log 2]: within 8.3e-8 of it.
_EXP_SERIES = [1.0, 1.0000059601, 0.4998708359, 0.167554907, 0.0390626398, 0.011669372]
# log 2 in two parts. The first has so few digits that its whole multiples are exact.
_LOG_TWO_HIGH = 355 / 512
_LOG_TWO_LOW = math.log(2) - _LOG_TWO_HIGH
_LOG1PREL_SERIES = [(-1) ** k / (k + 1) for k in range(8)]


def as_float(x: ArrayLike) -> Array:
    """`x` as an array of the working precision."""
    return jnp.asarray(x, dtype=float)


def tiny() -> float:
    """A positive number near the smallest of the working precision, whose reciprocal is finite."""
    return 10 * float(jnp.finfo(jnp.result_type(float)).tiny)


@jax.custom_jvp
def impossible_unless_finite(log_density: Array) -> Array:
    """-inf for NaN or inf. Its derivative is taken as 1, so that a gradient need not carry the choice to each term."""
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)


impossible_unless_finite.defjvps(lambda tangent, *_: tangent)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """The polynomial with the given coefficients, the constant first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _is_single(x: Array) -> bool:
    return x.dtype == jnp.float32


def exp(x: ArrayLike) -> Array:
    """`exp(x)`, for the likelihoods' inner loops. In float32 it is quicker than XLA's own, and errs by 2e-7."""
    x = as_float(x)
    return _exp_single(x) if _is_single(x) else jnp.exp(x)


@jax.custom_jvp
def _exp_single(x: Array) -> Array:
    # The exponent's bits are 0 below float32's range, which gives 0, and all ones above it, which gives infinity.
    x = lax.clamp(np.float32(-88), x, np.float32(89))
    whole = jnp.floor(x * (1 / math.log(2)))
    scale = lax.bitcast_convert_type((whole + (127 + 2.0**23)).view(jnp.int32) << 23, jnp.float32)
    return polynomial(x - whole * _LOG_TWO_HIGH - whole * _LOG_TWO_LOW, _EXP_SERIES) * scale


@_exp_single.defjvp
def _exp_single_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = jnp.exp(primals[0])
    return value, value * tangents[0]


@jax.custom_jvp
def ratio_of(log_ratio: Array) -> Array:
    """`exp`, whose slope stays finite where it overflows, lest it spoil the gradients of the quantities beside it."""
    return jnp.exp(log_ratio)


@ratio_of.defjvp
def _ratio_of_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio = ratio_of(*primals)
    return ratio, jnp.minimum(ratio, jnp.finfo(ratio.dtype).max) * tangents[0]


def _ratio_to(x: Array, value: Array, series: Sequence[float]) -> Array:
    """`value / x`, by its series near 0. The series have float64's digits to 0.01, and float32's to 0.1."""
    is_small = jnp.abs(x) < (0.1 if _is_single(x) else 0.01)
    near_zero = polynomial(jnp.where(is_small, x, 0.0), series)
    return jnp.where(is_small, near_zero, value / jnp.where(is_small, 1.0, x))


def exprel(x: ArrayLike) -> Array:
    """`(exp(x) - 1) / x`, which is 1 at 0."""
    x = as_float(x)
    # XLA's own expm1 and log1p cost twice as much, and float32's series reach far enough without them.
    return _ratio_to(x, exp(x) - 1 if _is_single(x) else jnp.expm1(x), _EXPREL_SERIES)


def log1prel(x: ArrayLike) -> Array:
    """`log(1 + x) / x`, which is 1 at 0."""
    x = as_float(x)
    return _ratio_to(x, jnp.log(1 + x) if _is_single(x) else jnp.log1p(x), _LOG1PREL_SERIES)


def expm1(x: Array) -> Array:
    """`exp(x) - 1`, for the likelihoods' inner loops."""
    if not _is_single(x):
        return jnp.expm1(x)
    is_small = jnp.abs(x) < 0.1
    return jnp.where(is_small, x * polynomial(jnp.where(is_small, x, 0.0), _EXPREL_SERIES), exp(x) - 1)


def log1p(x: Array) -> Array:
    """`log(1 + x)`, accurate for small `x`."""
    if not _is_single(x):
        return jnp.log1p(x)
    is_small = jnp.abs(x) < 0.1
    return jnp.where(is_small, x * polynomial(jnp.where(is_small, x, 0.0), _LOG1PREL_SERIES), jnp.log(1 + x))


def log_complement_ratio(x: Array, complement: Array) -> Array:
    """`-log(1 - x) / x`, given also an accurate `1 - x`."""
    return _ratio_to(-x, jnp.log(complement), _LOG1PREL_SERIES)


def log_exprel(x: Array) -> Array:
    """`log(exprel(x))` without overflow."""
    rise = jnp.where(x > 0, x, 0.0)
    return rise + jnp.log(exprel(x - 2 * rise))


def log_complement(x: Array, complement: Array) -> Array:
    """`log(1 - x)`, given also `1 - x` in a form that is accurate when `x` is near 1."""
    is_small = x < 0.5
    from_x = log1p(-jnp.where(is_small, x, 0.0))
    return jnp.where(is_small, from_x, jnp.log(jnp.where(is_small, 1.0, complement)))


def log1mexp(x: Array) -> Array:
    """`log(1 - exp(x))` for negative `x`."""
    return log_complement(jnp.exp(x), -expm1(x))


def log_probability(log_hazard: Array) -> Array:
    """`log(1 - exp(-H))` from `log H`, also where `H` underflows."""
    is_small = log_hazard < -1
    low = jnp.where(is_small, log_hazard, -1.0)
    high = jnp.where(is_small, 0.0, jnp.minimum(log_hazard, 50.0))
    return jnp.where(is_small, low + jnp.log(exprel(-jnp.exp(low))), log1mexp(-jnp.exp(high)))


def log_minus_log(log_f: Array, log_s: Array) -> Array:
    """`log H = log(-log S)` from the logs of `F` and of `S = 1 - F`, each used where it is small."""
    is_small = log_f < LOG_HALF
    low = jnp.where(is_small, log_f, -1.0)
    from_f = low + jnp.log(log1prel(-jnp.exp(low)))
    return jnp.where(is_small, from_f, jnp.log(-jnp.where(is_small, -1.0, log_s)))


def ordered(x: Array, y: Array) -> tuple[Array, Array]:
    """The smaller and the larger. Unlike `minimum`, ties keep whole second derivatives."""
    return jnp.where(x > y, y, x), jnp.where(x > y, x, y)


@jax.custom_jvp
def normal_quantile(log_p: Array) -> Array:
    """The standard normal quantile of `exp(log_p)`, accurate in both tails."""
    is_low = log_p < LOG_HALF
    tail = jnp.maximum(jnp.where(is_low, jnp.exp(log_p), -expm1(log_p)), tiny())
    return jnp.where(is_low, 1.0, -1.0) * jax.scipy.special.ndtri(tail)


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = normal_quantile(primals[0])
    return x, tangents[0] * jnp.exp(primals[0] + x * x / 2 + LOG_ROOT_TWO_PI)


def gauss_legendre(count: int) -> tuple[Array, Array]:
    """Nodes and weights of the Gauss-Legendre rule on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return as_float((nodes + 1) / 2), as_float(weights / 2)


def solve_increasing(
    function: Callable[[Array], Array], target: Array, start: Array, lower: float, upper: float
) -> Array:
    """Solve `function(x) = target` element by element, by Newton steps kept inside a bracket.

    An element stops moving once it has converged, so its result does not depend on the others.
    """
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.7

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, last_step, done, count = state
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        is_below = value < target
        low, high = jnp.where(is_below, x, low), jnp.where(is_below, high, x)
        newton = x - (value - target) / slope
        # Halve the bracket when Newton's step leaves it, or fails to shrink.
        is_sound = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) < 0.7 * last_step)
        # At the root, rounding alone can put Newton's step outside, and halving would start anew.
        is_sound |= jnp.abs(newton - x) <= tolerance * (1 + jnp.abs(x))
        new = jnp.where(is_sound & jnp.isfinite(slope), newton, (low + high) / 2)
        step = jnp.abs(new - x)
        arrived = ~(step > tolerance * (1 + jnp.abs(x)))
        return jnp.where(done, x, new), low, high, step, done | arrived, count + 1

    ends = [jnp.full_like(start, end) for end in (lower, upper, 2 * (upper - lower))]
    state = (start, *ends, jnp.zeros(start.shape, bool), jnp.zeros((), int))
    return lax.while_loop(lambda s: ~s[4].all() & (s[5] < 200), improve, state)[0]
