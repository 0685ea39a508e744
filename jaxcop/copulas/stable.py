"""The positive stable frailty, whose Laplace transform is `psi(s) = exp(-s**alpha)`.

With `y = s**alpha`, `|psi^(d)(s)| = exp(-y) * s**-d * d! * sum over k of c[d, k] * (alpha * y)**k / k!`
(after Hougaard, 1986). The coefficients start from `c[1, 1] = 1`, and their recurrence
`(d + 1) * c[d + 1, k] = k * c[d, k - 1] + (d - alpha * k) * c[d, k]` has no negative term, so it loses no digits.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core import random
from jaxcop.core.drivers import Tensor
from jaxcop.core.numerics import as_float, tiny
from jaxcop.data.clusters import Series

# The coefficients of order d lie below exp(0.46 d). Damping each step by half of that centres them in float64's range.
_LOG_DAMPING = -0.23
HIGHEST_ORDER = 2500
# Each band of the table's rows is a loop to compile.
_BAND, _MOST_BANDS = 100, 6


def log_derivative(alpha: Array, log_s: Array, series: Series) -> Array:
    """`log |psi^(d)(s)|` for each cluster."""
    clusters, orders, k = series.clusters, series.orders, series.k + 1
    log_factorials = as_float(np.cumsum(np.log(np.maximum(np.arange(clusters.largest + 1), 1))))
    c = _coefficients(clusters.largest, clusters.spread(alpha), clusters.spread(orders), k)
    log_terms = k * clusters.spread(jnp.log(alpha) + alpha * log_s) - log_factorials[k]
    top = clusters.top(jnp.log(lax.stop_gradient(c)) + log_terms, series.is_used)
    # Under independence all but one coefficient is 0, though not their derivatives. So they stay off the log scale.
    terms = c * jnp.exp(
        jnp.minimum(jnp.where(series.is_used, log_terms - clusters.spread(top), 0.0), -math.log(tiny()))
    )
    total = jnp.where(orders > 0, clusters.sum(jnp.where(series.is_used, terms, 0.0)), 1.0)
    factor = log_factorials[orders] - orders * log_s - jnp.maximum(orders - 1, 0) * _LOG_DAMPING
    return top + jnp.log(total) + factor - jnp.exp(alpha * log_s)


def draw_log_power(key: Array, alpha: Array, count: int) -> Array:
    """`alpha * log(frailty)` for `count` frailties, by Kanter's (1975) formula."""
    angle, rest = math.pi * random.uniform(key, (count,)), 1 - alpha
    exponential = random.to_exponential(jnp.asarray(random.bits(key, (count,), stream=1)))
    log_ratio = jnp.log(jnp.maximum(jnp.sin(rest * angle), tiny()) / exponential)
    return alpha * jnp.log(jnp.sin(alpha * angle)) - jnp.log(jnp.sin(angle)) + rest * log_ratio


def _recur(highest: int, alpha: Array, orders: Array, k: Array, layers: int) -> Array:
    """`c[order, k]` for each entry, and in a second layer its derivative in alpha.

    One alpha needs one table, and otherwise each cluster runs its own recurrence.
    """
    if not alpha.ndim:
        return _from_table(highest, alpha, jnp.maximum(orders, 1), k, layers)

    def advance(d: Array, c: Array) -> Array:
        return jnp.where(d < orders, _next_row(alpha, as_float(d), k, jnp.roll(c, 1, -1), c), c)

    return lax.fori_loop(1, highest, advance, _first_row(k, layers))


def _first_row(k: Array, layers: int) -> Array:
    return as_float((k == 1) & (np.arange(layers) == 0)[:, None])


def _next_row(alpha: Array, d: Array, k: Tensor, earlier: Array, c: Array) -> Array:
    """`c[d + 1, k]`, from `c[d, k - 1]` and `c[d, k]`, in layers. Where k is 1, `earlier` is any finite number."""
    row = k * (k > 1) * earlier + (d - alpha * k) * c
    if len(c) > 1:
        row -= np.arange(2.0)[:, None] * k * c[:1]
    return row * (math.exp(_LOG_DAMPING) / (d + 1))


def _from_table(highest: int, alpha: Array, orders: Array, k: Array, layers: int) -> Array:
    """The rows lie end to end. In a table larger than the data, one that no cluster needs is overwritten."""
    every = np.arange(1, highest + 1)
    lengths: Any = every
    if every.sum() > k.size:
        lengths = jnp.zeros(highest, int).at[orders - 1].set(orders.astype(int))
    starts = jnp.asarray(1 + lengths.cumsum() - lengths)

    def add_row(width: int, rows: Array, given: tuple[Array, Array, Array]) -> tuple[Array, None]:
        d, start, next_start = given
        last = lax.dynamic_slice_in_dim(rows, start - 1, width + 1, 1, allow_negative_indices=False)
        row = _next_row(alpha, d, np.arange(1.0, width + 1), last[:, :-1], last[:, 1:])
        return lax.dynamic_update_slice_in_dim(rows, row, next_start, 1, allow_negative_indices=False), None

    rows = _first_row(jnp.arange(min(int(every.sum()), k.size) + highest + 2), layers)
    # The table is a triangle, so its upper bands are narrower. What lies beyond a band has not been written, and is 0.
    for d in np.array_split(every[:-1], min(math.ceil(highest / _BAND), _MOST_BANDS)):
        rows = lax.scan(partial(add_row, int(d.max(initial=0)) + 1), rows, (as_float(d), starts[d - 1], starts[d]))[0]
    return rows[:, starts[orders - 1] + k - 1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _coefficients(highest: int, alpha: Array, orders: Array, k: Array) -> Array:
    return _recur(highest, alpha, orders, k, layers=1)[0]


@_coefficients.defjvp
def _coefficients_jvp(highest: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Each depends on one alpha, so a forward pass gives its derivative, and no step need be remembered.

    The two share an array, since XLA would copy both tables at every step if one were updated from the other.
    """
    alpha, orders, k = primals
    value, slope = _recur(highest, alpha, orders, k, layers=2)
    return value, slope * tangents[0]
