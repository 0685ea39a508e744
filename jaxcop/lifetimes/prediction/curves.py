"""The quantities of one survival curve. An average is that of the curve, from which the rest then follow.

Times have shape (times,), and every result has shape (points, rows, times).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.data.rules import ROUNDING
from jaxcop.lifetimes.likelihood.records import Records
from jaxcop.lifetimes.prediction.distribution import EARLY_NODES, LOG_NEVER, Lifetime, Pair, changes_in
from jaxcop.lifetimes.prediction.grid import Grid, mean
from jaxcop.lifetimes.prediction.panels import NODES, Curves, Panels

# The first panels' edges, as logs of multiples of a typical time.
_EDGES = np.array([-40.0, -20, -10, -5, -2, 0, 2, 5, 10, 20, 40])
_EARLY = np.array([-28.0, -22.0])
_MOST_NEWTON_STEPS = 200
# An incidence needs no digits below this.
_LEAST_CHANCE = 1e-12


@dataclass(frozen=True)
class Curve:
    """The survival curve of a lifetime, for each point and row of a grid.

    Attributes:
        typical_time: Any time of about the lifetimes' size. Searches and integrals start around it.
        given_time: The time of the lifetime's condition on the other member.
        rest: The other members of a cluster, on whose records the curve is conditioned.
        alive_at: The time that the lifetime is known to have outlasted, or one for each member. In an average
            each row then counts by its chance of that.
    """

    grid: Grid
    lifetime: Lifetime
    typical_time: float
    given_time: float = 1.0
    rest: Records | None = None
    alive_at: tuple[float, ...] = ()

    def cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        return np.where(times > 0, 0.0 - self._at(times)[0], 0.0)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        """At time 0 it is the limit from above, which may be infinite."""
        hazards = self._hazard(_log(times))
        if times.all():
            return hazards
        # A user's formula may not hold so near to 0, and is then tried further from it.
        ladder = self._hazard(np.append([-LOG_NEVER, 50 - LOG_NEVER], math.log(self.typical_time) + _EARLY))
        nearer, further = np.split(np.where(np.isnan(ladder[..., :1]), ladder[..., 2:], ladder[..., :2]), 2, -1)
        limit = np.select([nearer > further * (1 + 1e-3), nearer < further * (1 - 1e-3)], [np.inf, 0.0], nearer)
        return np.where(times > 0, hazards, limit)

    def cure_fraction(self) -> np.ndarray:
        """The chance of never failing."""
        log_survival, slope = self._at(np.array([np.inf]))
        return np.where(slope < 1e-9, np.exp(log_survival), 0.0)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """The first time by which the share `p` has failed. It is infinite if that share never does.

        Newton's method runs on `log H` against `log t`, where a Weibull is a straight line, within a bracket.
        """
        evaluate, wanted = self._evaluator(len(p)), np.log(-np.log1p(-p))
        x = np.full((*self.grid.shape, len(p)), LOG_NEVER)
        is_done = never = np.log(-evaluate(x)[0]) < wanted
        x, low, high, last_step = np.full_like(x, math.log(self.typical_time)), -x, x, 4 * x
        for _ in range(_MOST_NEWTON_STEPS):
            log_survival, slope = evaluate(x)
            miss = np.log(0.0 - log_survival) - wanted
            low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
            newton, tolerance = x + miss * log_survival / slope, 1e-13 * (1 + np.abs(x))
            is_sound = (newton > low) & (newton < high) & (np.abs(newton - x) < 0.7 * last_step)
            new = np.where(is_sound | (np.abs(newton - x) <= tolerance), newton, (low + high) / 2)
            last_step, x = np.abs(new - x), np.where(is_done, x, new)
            if (is_done := is_done | (last_step <= tolerance)).all():
                break
        return np.where(never, np.inf, np.where(np.isnan(log_survival), np.nan, np.exp(x)))

    def restricted_mean(self, times: np.ndarray) -> np.ndarray:
        """The integral of the survival from 0 to each time, which may be infinite."""
        evaluate = self._evaluator(NODES)

        def integrand(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = np.exp(_on_nodes(evaluate, x)[0] + x)
            return values, np.zeros(values.shape[:-1])

        areas = self._integrals(integrand, times)
        if np.isfinite(times).all():
            return areas
        # Beyond the last panel the survival falls as a power of time, if it has not vanished.
        log_survival, power = evaluate(np.full((1, 1, 1), LOG_NEVER))
        tail = np.where(power > 1 + 1e-9, np.exp(log_survival + LOG_NEVER) / (power - 1), np.inf)
        return areas + np.where(np.isinf(times) & (log_survival > -2 * LOG_NEVER), tail, 0.0)

    def incidence(self, times: np.ndarray) -> np.ndarray:
        """The chance that the member fails by each time, and before its partner does."""
        first_events, start = self._first_events(False), max(self.alive_at, default=0.0)
        if not start:
            return np.clip(self._integrals(first_events, times, _LEAST_CHANCE), 0.0, 1.0)
        free = replace(self, lifetime=Lifetime("first"), alive_at=())._at(np.array([start]))[0]

        def integrand(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            (density, missed), factor = first_events(x), np.exp(-free) * (x[:, 0] > math.log(start))
            return density * factor[..., None], missed * factor

        return np.clip(self._integrals(integrand, times, _LEAST_CHANCE), 0.0, 1.0) * (times > start)

    def joint_cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        """Minus the log of the chance that both members outlive their times, which have shape (times, 2)."""
        if not self.alive_at:
            return joint_cumulative_hazard(self.grid, times)
        hazards = joint_cumulative_hazard(self.grid, np.vstack([np.maximum(times, self.alive_at), self.alive_at]))
        return np.maximum(hazards[..., :-1] - hazards[..., -1:], 0.0)

    def cause_specific_hazard(self, times: np.ndarray) -> np.ndarray:
        """The member's cumulative hazard of failing while its partner has not, at the grid's one point.

        Each row has its own times, so they and the result have shape (times, rows).
        """
        first_events, last = self._first_events(True), _log(times.max(0))

        def integrand(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # A row needs no panel beyond its last time, where its survival may be out of the copula's reach.
            (hazards, missed), is_needed = first_events(x), x[:, 0] < last[:, None]
            return np.where(is_needed[..., None], hazards, 0.0), np.where(is_needed, missed, 0.0)

        every = self._integrals(integrand, times.ravel(), _LEAST_CHANCE)[0]
        return np.maximum(every.reshape(-1, *times.shape).diagonal(axis1=0, axis2=2), 0.0)

    def survival_at_many(self, times: np.ndarray) -> np.ndarray:
        """The survival at positive times, by interpolation, so that the work does not grow with rows times times."""
        if (jumps := self.grid.form.jump_times).size:
            steps, places = np.unique(np.searchsorted(jumps, times * (1 + ROUNDING), "right"), return_inverse=True)
            return np.exp(-self.cumulative_hazard(np.append(0.0, jumps)[steps]))[..., places]
        evaluate, x = self._evaluator(NODES), np.log(times)

        def survival(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = np.exp(_on_nodes(evaluate, x)[0])
            return values, np.zeros(values.shape[:-1])

        return Panels.to_interpolate(survival, self._edges(x.min() - 1e-3, x.max())).values(x)

    def _first_events(self, as_hazard: bool) -> Curves:
        """The density in log time, or the hazard, of the member's failing before its partner."""
        evaluate = self.grid.evaluator(_first_event, (self.lifetime, as_hazard), mean, NODES)

        def integrand(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            density, failed = _on_nodes(evaluate, x)
            # A narrow peak of the density may lie between two nodes, but the member's own distribution shows it.
            steps = np.diff(failed)
            return density, np.where(steps.max(-1) > steps.sum(-1) / 2, steps.sum(-1), 0.0)

        return integrand

    def _hazard(self, log_times: np.ndarray) -> np.ndarray:
        if self.lifetime.member == "last" and not any(self.alive_at):
            evaluate = replace(self.grid, cost=EARLY_NODES).evaluator(_of_last_event, (), _mixture, len(log_times))
        else:
            evaluate = self._evaluator(len(log_times))
        return evaluate(log_times[None, None])[1] * np.exp(-log_times)

    def _at(self, times: np.ndarray) -> np.ndarray:
        return self._evaluator(len(times))(_log(times)[None, None])

    def _evaluator(self, times: int) -> Callable[[np.ndarray], np.ndarray]:
        """From log times to the log survival and, stacked below it, the hazard times the time."""
        given = _log(np.array(self.alive_at)) if self.lifetime.is_of_survivors else math.log(self.given_time)
        evaluate = self.grid.evaluator(_log_survival, (self.lifetime,), _mixture, times, given, self.rest)
        if not self.alive_at:
            return evaluate
        start = _log(np.array(self._outlasted))
        so_far = evaluate(np.full((1, 1, 1), start))[0]

        def conditional(x: np.ndarray) -> np.ndarray:
            log_survival, slope = evaluate(np.maximum(x, start))
            return np.stack([np.where(x > start, np.minimum(log_survival - so_far, 0.0), 0.0), slope * (x >= start)])

        return conditional

    @property
    def _outlasted(self) -> float:
        """The time until which the survival is exactly 1, given `alive_at`."""
        first, second = self.alive_at[0], self.alive_at[-1]
        return {1: first, 2: second, "first": min(first, second), "last": max(first, second)}[self.lifetime.member]

    def _integrals(self, integrand: Callable, times: np.ndarray, floor: float = 0.0) -> np.ndarray:
        """From 0 to each time, of an integrand over log time."""
        x = _log(times[times > 0])
        found = np.zeros((*self.grid.shape, len(times)))
        if x.size:
            edges = np.union1d(self._edges(-LOG_NEVER - 1, x.max()), x.min())
            found[..., times > 0] = Panels.to_integrate(integrand, edges, x.min(), floor).integrals(x)
        return found

    def _edges(self, first: float, last: float) -> np.ndarray:
        """Log times from `first` to `last`, with every one at which the curve may have a corner."""
        corners = [time for margin in self.grid.form.margins for time in margin.breaks]
        corners += [] if self.lifetime.given_event is None else [self.given_time]
        corners += [time for time in self.alive_at if time]
        corners += [math.exp(change.log_time[0, 0]) for change in changes_in(self.grid.designs)]
        inner = np.append(math.log(self.typical_time) + _EDGES, np.log(corners))
        return np.unique([first, *inner[(inner > first) & (inner < last)], last])


def joint_cumulative_hazard(grid: Grid, times: np.ndarray) -> np.ndarray:
    """Minus the log of the chance that both members outlive their times, which have shape (times, 2)."""
    hazards = 0.0 - grid.evaluator(_log_joint_survival, (), _mixture, len(times))(_log(times)[None, None])[0]
    return np.where(times.any(1), np.maximum(hazards, 0.0), 0.0)


def kendall_tau(grid: Grid) -> np.ndarray:
    return grid.evaluator(_kendall_tau, (), mean, 1)(np.zeros((1, 1, 1)))[0]


def _log(times: np.ndarray) -> np.ndarray:
    return np.clip(np.log(times), -LOG_NEVER, LOG_NEVER)


def _on_nodes(evaluate: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    values = evaluate(x.reshape(1, 1, -1))
    return values.reshape(*values.shape[:-1], *x.shape)


def _mixture(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The log survival and the hazard of a mixture of rows. Each row's hazard counts by its share of the survivors."""
    log_survival, slope = values
    top = log_survival.max(1, keepdims=True)
    below = np.where(log_survival == top, 0.0, log_survival - top)
    survivors = shares[:, None] * np.exp(below)
    total, loss = survivors.sum(1, keepdims=True), (shares[:, None] * np.expm1(below)).sum(1, keepdims=True)
    hazard = np.where(survivors > 0, survivors * slope, 0.0).sum(1, keepdims=True) / total
    return np.stack([top + np.where(total > 0.5, np.log1p(loss), np.log(total)), hazard])


def _log_survival(lifetime: Lifetime, pair: Pair, log_t: Array, log_given: Array, rest: Records | None) -> Array:
    def log_survival(x: Array) -> Array:
        return pair.log_survival(lifetime, x, log_given) if rest is None else pair.log_survival_in_cluster(rest, x)

    value, slope = jax.jvp(log_survival, (log_t,), (jnp.ones_like(log_t),))
    # Where the curve has left the range of the arithmetic, nothing survives and the hazard is not known.
    is_lost = pair.is_beyond_reach(lifetime, log_t) | (value < -1e99)
    return jnp.stack([jnp.where(is_lost, -jnp.inf, value), jnp.where(is_lost, jnp.nan, jnp.maximum(-slope, 0.0))])


def _of_last_event(pair: Pair, log_t: Array) -> Array:
    """`_log_survival` of the last event. Early on its hazard is a difference that rounding spoils, so it is summed."""
    log_survival, slope = _log_survival(Lifetime("last"), pair, log_t, log_t, None)
    densities = [-jax.jvp(partial(pair.log_margin, j), (log_t,), (jnp.ones_like(log_t),))[1] for j in (0, 1)]
    densities = [x * jnp.exp(pair.log_margin(j, log_t)) for j, x in enumerate(densities)]
    early = sum(x * pair.partner_has_failed(j, log_t) for j, x in enumerate(densities))
    return jnp.stack([log_survival, jnp.where(log_survival > -1e-3, early / jnp.exp(log_survival), slope)])


def _first_event(lifetime: Lifetime, as_hazard: bool, pair: Pair, log_t: Array) -> Array:
    """The density, in log time, of the member's failing before its partner; and its own chance of having failed.

    As a hazard, the density is divided by the chance that both are alive.
    """
    own = int(lifetime.member) - 1
    log_survival, slope = jax.jvp(lambda x: pair.log_margin(own, x), (log_t,), (jnp.ones_like(log_t),))
    log_partner_alive = jnp.minimum(pair.log_partial(log_t, log_t, 1 - own, own), 0.0)
    if as_hazard:
        log_own = jnp.maximum(log_survival, pair.copula.least_log_survival)
        density = -slope * jnp.exp(log_own + log_partner_alive - pair.log_partial(log_t, log_t, 0, 0))
    else:
        density = jnp.where(log_survival > -700, -slope * jnp.exp(log_survival + log_partner_alive), 0.0)
    return jnp.stack([density, -jnp.expm1(log_survival)])


def _log_joint_survival(pair: Pair, log_times: Array) -> Array:
    value = pair.log_partial(log_times[:, 0], log_times[:, 1], 0, 0)
    return jnp.stack([value, jnp.zeros_like(value)])


def _kendall_tau(pair: Pair, at: Array) -> Array:
    return (pair.copula.kendall_tau(pair.params(None)) + jnp.zeros_like(at))[None]
