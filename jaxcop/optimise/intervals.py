"""Standard errors and confidence intervals at a maximum of the likelihood."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcop.core.parameters import Range
from jaxcop.model import quantities
from jaxcop.model.structure import Structure
from jaxcop.optimise import newton
from jaxcop.optimise.mle import Maximum, Objective


class Estimates(NamedTuple):
    """Every reported quantity, and their covariance by the delta method."""

    value: Array
    covariance: Array

    @property
    def se(self) -> Array:
        return jnp.sqrt(jnp.diag(self.covariance))


def estimates(objective: Objective, maximum: Maximum, extras: bool) -> Estimates:
    report = _reporter(objective, extras)
    slopes, value = jax.jacfwd(lambda z: (report(z),) * 2, has_aux=True)(maximum.position)
    return Estimates(value, slopes @ maximum.covariance @ slopes.T)


def wald(structure: Structure, value: Array, se: Array, level: Any, on_link: bool, extras: bool) -> Array:
    """Wald intervals, of shape (2, quantities)."""
    ranges = quantities.ranges(structure, extras)
    rows = [wald_ends(allowed, value[k], se[k], level, on_link) for k, allowed in enumerate(ranges)]
    if on_link:
        _follow_dependence(structure, rows, extras)
    return jnp.stack(rows, axis=1)


def wald_ends(allowed: Range, value: Array, se: Array, level: Any, on_link: bool) -> Array:
    """The two ends, stacked. At a boundary they are the natural ones, cut to the range."""
    half = ndtri((1 + level) / 2) * jnp.stack([-se, se])
    link = allowed.link(value)
    linked = allowed.unlink(link + half * jnp.exp(-allowed.log_slope(link)))
    cut = jnp.clip(value + half, allowed.lower, allowed.upper)
    is_inside = (value > allowed.lower) & (value < allowed.upper)
    return jnp.where(is_inside, linked if on_link else value + half, cut)


def _follow_dependence(structure: Structure, rows: list[Array], extras: bool) -> None:
    """Carry a one-parameter copula's interval over to its tau and rho, so that they stay in range."""
    names, blocks = quantities.names(structure, extras), structure.blocks_of(None)
    for measure in ("kendall_tau", "spearman_rho"):
        if len(blocks) == 1 and measure in names:
            ends = {blocks[0].base: rows[names.index(blocks[0].name)]}
            mapped = jnp.sort(getattr(structure.copula, measure)(ends))
            k = names.index(measure)
            rows[k] = jnp.where(jnp.isfinite(mapped).all(), mapped, rows[k])


def profile(objective: Objective, maximum: Maximum, level: Any, extras: bool) -> Array:
    """Profile likelihood intervals, of shape (2, quantities).

    Maximising the likelihood less any penalty on one quantity gives a point on that quantity's
    profile. So a quadratic penalty's centre is moved until the likelihood has fallen far enough.
    This needs no coordinate for the quantity, and so serves derived ones too.
    """
    ranges = quantities.ranges(objective.structure, extras)
    report = _reporter(objective, extras)
    links = [r if r.is_positive_line and not r.includes_lower else Range() for r in ranges]

    def linked(z: Array) -> Array:
        return _each(Range.link, links, report(z))

    slopes = jax.jacfwd(linked)(maximum.position)
    errors = jnp.sqrt(jnp.diag(slopes @ maximum.covariance @ slopes.T))
    centres, wanted = linked(maximum.position), ndtri((1 + level) / 2)

    def end(task: tuple[Array, Array]) -> Array:
        k, side = task

        def probe(state: tuple[Array, ...]) -> tuple[Array, ...]:
            distance, near, far, z, _, count = state
            centre = centres[k] + side * distance * errors[k]
            z = newton.maximise(
                lambda x: objective(x) - 50 * ((linked(x)[k] - centre) / errors[k]) ** 2,
                z,
                objective.lower,
                objective.upper,
            ).position
            root = jnp.sqrt(jnp.maximum(2 * (maximum.loglik - objective(z)), 1e-12))
            near, far = jnp.where(root < wanted, distance, near), jnp.where(root < wanted, far, distance)
            # The root of the deviance is nearly proportional to the distance.
            guess = distance * jnp.minimum(wanted / root, 3.0)
            is_sound = (guess > near) & (guess < far) & (count < 8)
            fallback = jnp.where(jnp.isinf(far), 3 * distance, (near + far) / 2)
            return jnp.where(is_sound, guess, fallback), near, far, z, root, count + 1

        def is_searching(state: tuple[Array, ...]) -> Array:
            return (jnp.abs(state[4] - wanted) > 1e-6) & (state[0] < 1e3) & (state[5] < 40)

        zero = jnp.zeros(())
        start: tuple[Array, ...] = (wanted + zero, zero, zero + jnp.inf, maximum.position, zero, jnp.array(0))
        _, _, far, z, root, _ = lax.while_loop(is_searching, probe, start)
        reached = linked(z)[k]
        # A likelihood that never falls far enough leaves the quantity at a limit, or unbounded.
        is_unbounded = jnp.isinf(far) & (root < wanted - 1e-3)
        is_unbounded &= jnp.abs(reached - centres[k]) > 100 * errors[k]
        return jnp.where(errors[k] > 0, jnp.where(is_unbounded, side * jnp.inf, reached), centres[k])

    count = len(ranges)
    tasks = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    ends = lax.map(end, tasks).reshape(2, count)
    return _each(Range.unlink, links, ends.T).T


def _each(function: Callable[[Range, Array], Array], ranges: Sequence[Range], x: Array) -> Array:
    return jnp.stack([function(allowed, x[k]) for k, allowed in enumerate(ranges)])


def _reporter(objective: Objective, extras: bool) -> Callable[[Array], Array]:
    structure, sample = objective.structure, objective.sample
    return lambda z: quantities.evaluate(structure, objective.parameters(z), sample, extras)
