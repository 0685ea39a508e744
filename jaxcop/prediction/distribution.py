"""The distribution of a pair at one parameter vector. Every quantity comes from one survival function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.numerics import LOG_HALF, gauss_legendre, solve_increasing, tiny
from jaxcop.model.form import Form, Values
from jaxcop.model.sample import Designs

# The log of a time that stands for "never", and for "at once" with a minus sign.
_LOG_NEVER = 300.0


class Asked(NamedTuple):
    """What a prediction's program is compiled for; see `questions.Question`."""

    form: Form
    quantity: str
    member: Any
    given_event: int | None
    average: bool


def evaluate(asked: Asked, point: Array, inputs: tuple[Designs, Array, Any]) -> Array:
    """The quantity at one point, with a row for each row of the designs and a column for each time or probability."""
    (form, quantity, member, given_event, average), (designs, at, given_time) = asked, inputs

    def of_row(row: Designs) -> Array:
        pair = Pair.at(form, point, row)
        if quantity == "kendall_tau":
            return pair.copula.kendall_tau(pair.params(None))[None]
        if quantity == "joint_survival":
            return jnp.exp(pair.log_partial(_log(at[:, 0]), _log(at[:, 1]), 0, 0))
        return _from_survival(quantity, lambda x: pair.log_survival(member, x, given_event, _log(given_time)), at)

    table = jax.vmap(of_row)(designs) if designs else of_row(designs)[None]
    # A product, because XLA would fuse a mean with the work before it, and vectorise neither.
    return jnp.ones((1, len(table))) @ table / len(table) if average else table


def _log(time: Array) -> Array:
    return jnp.maximum(jnp.log(time), -_LOG_NEVER)


@dataclass(frozen=True)
class Pair:
    """The distribution of a pair, at given values and covariates. Members count from 0 here."""

    form: Form
    values: Values
    predictors: Designs

    @classmethod
    def at(cls, form: Form, point: Array, designs: Designs) -> "Pair":
        values = form.unpack(point)
        return cls(form, values, form.predictors(values, designs))

    @property
    def copula(self) -> Any:
        return self.form.copula

    def params(self, member: int | None) -> Any:
        return self.form.params(member, self.values, self.predictors)

    def log_margin(self, member: int, log_t: Array) -> Array:
        """A member's log survival, strictly negative and finite, as copulas need it."""
        log_hazard = self.form.margins[member].log_cumulative_hazard(log_t, self.params(member))
        return -jnp.exp(jnp.clip(log_hazard, math.log(tiny()), 30.0))

    def log_partial(self, log_t1: Array, log_t2: Array, d1: Any, d2: Any) -> Array:
        log_u, log_v = jnp.broadcast_arrays(self.log_margin(0, log_t1), self.log_margin(1, log_t2))
        # Past this the survival underflows, which the copulas' formulas do not allow for.
        log_u, log_v = jnp.maximum(log_u, -700.0), jnp.maximum(log_v, -700.0)
        return self.copula.log_partial(log_u, log_v, d1, d2, self.params(None))

    def log_survival(self, which: Any, log_t: Array, given_event: int | None, log_given: Array) -> Array:
        """Of member 1 or 2, perhaps given the other's fate, or of the first or the last event."""
        if which in ("first", "last"):
            both = self.log_partial(log_t, log_t, 0, 0)
            either = jnp.logaddexp(self.log_margin(0, log_t), self.log_margin(1, log_t))
            return both if which == "first" else either + jnp.log1p(-jnp.exp(jnp.minimum(both - either, LOG_HALF)))
        if given_event is None:
            return self.log_margin(which - 1, log_t)
        if which == 1:
            joint = self.log_partial(log_t, log_given, 0, given_event)
        else:
            joint = self.log_partial(log_given, log_t, given_event, 0)
        return joint - (1 - given_event) * self.log_margin(2 - which, log_given)


def _from_survival(quantity: str, log_survival: Callable[[Array], Array], points: Array) -> Array:
    if quantity == "cure_fraction":
        left = log_survival(jnp.array([_LOG_NEVER]))
        return jnp.where(left > -690, jnp.exp(left), 0.0)
    x = points[:, 0]
    if quantity == "quantile":
        return _quantile(log_survival, x)
    if quantity == "restricted_mean":
        # Gauss-Legendre on panels that halve toward zero, to follow a curve at any scale.
        nodes, weights = gauss_legendre(12)
        starts = 2.0 ** -np.arange(1.0, 37.0)[:, None]
        heights = jnp.exp(log_survival(_log(x)[:, None, None] + jnp.log(starts * (1 + nodes))))
        return x * (heights * starts * weights).sum((1, 2))
    value, slope = jax.jvp(log_survival, (_log(x),), (jnp.ones_like(x),))
    answers = {"survival": jnp.exp(value), "cumulative_hazard": -value, "hazard": -slope * jnp.exp(-_log(x))}
    return answers[quantity]


def _quantile(log_survival: Callable[[Array], Array], p: Array) -> Array:
    def log_hazard(log_t: Array) -> Array:
        return jnp.log(jnp.maximum(-log_survival(log_t), tiny()))

    target = jnp.log(-jnp.log1p(-p))
    log_t = jax.lax.stop_gradient(solve_increasing(log_hazard, target, jnp.zeros_like(p), -_LOG_NEVER, _LOG_NEVER))
    # One more Newton step gives the root its derivative in the parameters.
    value, slope = jax.jvp(log_hazard, (log_t,), (jnp.ones_like(p),))
    return jnp.where(log_t < _LOG_NEVER - 1, jnp.exp(log_t - (value - target) / slope), jnp.inf)
