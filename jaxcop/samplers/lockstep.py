"""Hamiltonian chains that move in step and share their tuning.

Only a short stretch of trajectories is compiled. The warm-up and the sampling around it are written for both drivers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core import random
from jaxcop.core.density import Density
from jaxcop.core.drivers import TRACED, Count, Flag, Scalar, Tensor, driver_of, namespace
from jaxcop.core.stages import stage
from jaxcop.kernels.hamiltonian import HMC, HMCState
from jaxcop.optimise.newton import gradients_at, is_usable
from jaxcop.samplers.chains import Chains, Mixing, Nesting, explores_energy
from jaxcop.samplers.metric import Metric, Moments
from jaxcop.samplers.whitening import Whitening

MOST_STEPS = 256
#: The transitions in a stretch. One call from the host takes about as long as a cheap model's trajectory.
STRETCH = 10
# A trajectory's length in widths of the posterior. With the jitter it is a little under a quarter of an orbit, which
# leaves neither a normal's draws nor their squares much correlated.
_LENGTH = 1.8
# The shares of the warm-up at which the metric is fitted anew. After the last, only the step is tuned.
_WINDOW_ENDS = 0.03, 0.06, 0.12, 0.2, 0.3, 0.5, 0.8, 1.0
_FIRST_STEP, _FIRST_STEPS, _START_TRIES = 0.5, 8, 30
Stats = dict[str, Tensor]
#: One transition of every chain, from the density, a key, the chains, the metric's root, a step size and a number
#: of steps. It gives their next state and, under ArviZ's names, what it saw.
Move = Callable[[Density, Array, HMCState, Tensor, Tensor, Tensor], tuple[HMCState, Stats]]


def by_hmc(
    density: Density, key: Array, state: HMCState, root: Tensor, step: Tensor, steps: Tensor
) -> tuple[HMCState, Stats]:
    kernel = HMC(density.log_density, step, steps, root)
    state, info = jax.vmap(kernel.move)(kernel.noise(key, state.logdensity.shape, (density.size,)), state)
    stats: Stats = {"acceptance_rate": info.acceptance_rate, "diverging": info.is_divergent, "energy": info.energy}
    return state, stats | {"n_steps": info.evaluations}


class Pace(NamedTuple):
    """How trajectories are cut into steps.

    Attributes:
        length, most: A trajectory's length, unless that takes more than the most steps.
        acceptance: The mean chance of acceptance to tune the step for, or 0 to leave it as it is.
        tuned_for: How many transitions have tuned it since the metric last changed.
    """

    step: Tensor
    length: Tensor
    most: Tensor
    acceptance: Tensor
    tuned_for: Tensor

    @property
    def steps(self) -> Tensor:
        xp = namespace(self)
        return xp.clip(xp.round(xp.nan_to_num(self.length / self.step)), 1, self.most).astype(int)

    def after(self, chance: Array) -> "Pace":
        """A step of Robbins and Monro's (1951) search, from a transition's mean chance of acceptance."""
        change = 1.5 * (self.acceptance > 0) * (chance - self.acceptance) / (self.tuned_for + 2) ** 0.6
        return self._replace(step=self.step * jnp.exp(change), tuned_for=self.tuned_for + 1)


class _Stretch(NamedTuple):
    """Each array has a row for each kept transition, and in that an entry for each chain.

    The `stats` that are rates or counts add up over the transitions between two rows, and `jump` is the sum of the
    squared changes of energy.
    """

    states: HMCState
    points: Tensor
    stats: Stats


def _stretch(
    move: Move, density: Density, key: Array, state: HMCState, energy: Array, root: Array, pace: Pace, thin: Array
) -> tuple[Pace, _Stretch]:
    Carry = tuple[HMCState, Pace, Stats]

    def advance(number: Array, before: Carry) -> Carry:
        state, pace, totals = before
        state, seen = move(density, random.as_key(random.fold(key, number)), state, root, pace.step, pace.steps)
        seen["jump"] = jnp.nan_to_num(seen["energy"] - totals["energy"]) ** 2
        totals = {name: x + totals[name] if name != "energy" else x for name, x in seen.items()}
        return state, pace.after(seen["acceptance_rate"].mean()), totals

    def keep(before: Carry, row: Count) -> tuple[Carry, tuple[HMCState, Stats]]:
        totals = {name: x if name == "energy" else jnp.zeros_like(x) for name, x in before[2].items()}
        state, pace, totals = lax.fori_loop(row * thin, (row + 1) * thin, advance, (*before[:2], totals))
        return (state, pace, totals), (state, totals | {"step_size": pace.step + 0 * totals["n_steps"]})

    totals: Stats = dict.fromkeys(("acceptance_rate", "diverging", "n_steps", "jump"), jnp.zeros_like(energy))
    totals["energy"] = energy
    (_, pace, _), rows = TRACED.iterate(keep, (state, pace, totals), STRETCH)
    states, stats = rows
    return pace, _Stretch(states, jax.vmap(jax.vmap(density.point))(jnp.asarray(states.position)), stats)


class Tuned(NamedTuple):
    """The chains, their last energies, their settings, and the gradients that they have taken."""

    state: HMCState
    energy: Tensor
    metric: Metric
    pace: Pace
    evaluations: Tensor

    def refined(self, factor: Count) -> "Tuned":
        """With steps that are `factor` times as short."""
        return self._replace(pace=self.pace._replace(step=self.pace.step / factor))


class _Window(NamedTuple):
    """Within a window of the warm-up. `settled` is a running mean of the log step, and `accepted` a sum by chain."""

    number: Tensor
    tuned: Tuned
    moments: Moments
    settled: Tensor
    accepted: Tensor


@dataclass(frozen=True)
class Lockstep:
    density: Density
    chains: int
    move: Move = by_hmc

    def warm_up(self, key: Tensor, whitening: Whitening, transitions: int, acceptance: float) -> Tuned:
        """Start the chains, and tune them for a mean `acceptance`. The transitions are rounded up to stretches."""
        driver, (start_key, key), length = driver_of(key), random.split(key), math.ceil(transitions / STRETCH)
        xp, ends = driver.xp, np.unique(np.ceil(length * np.array(_WINDOW_ENDS)).astype(int))
        zero, size = xp.zeros(()), self.density.size

        def run_window(before: tuple[Tensor, Tensor, Tuned]) -> tuple[Tensor, Tensor, Tuned]:
            index, first, tuned = before
            end, centre = xp.asarray(ends)[index], tuned.state.position.mean(0)

            def advance(old: _Window) -> _Window:
                tuned, (states, _, stats) = self._run(random.fold(key, old.number), old.tuned)
                offsets, gradients = (states.position - centre).reshape(-1, size), states.gradient.reshape(-1, size)
                # Polyak's averaging, which counts the later steps more.
                settled = old.settled + (xp.log(stats["step_size"]).mean() - old.settled) * 2 / (old.number - first + 2)
                moments, accepted = old.moments.add(tuned.metric, offsets, gradients), stats["acceptance_rate"].sum(0)
                return _Window(old.number + 1, tuned, moments, settled, old.accepted + accepted)

            # Until the scales are roughly right, long trajectories are a waste.
            most = xp.minimum(_FIRST_STEPS * 2**index, MOST_STEPS)
            tuned = tuned._replace(pace=tuned.pace._replace(most=most, acceptance=zero + acceptance, tuned_for=zero))
            begun = _Window(first, tuned, Moments.none(tuned.metric), zero, xp.zeros(self.chains))
            _, tuned, moments, settled, accepted = driver.while_loop(lambda x: x.number < end, advance, begun)
            metric, factor = driver.choose(end < length, moments.refitted(tuned.metric), (tuned.metric, zero + 1))
            step = factor * xp.where(end - first > 1, xp.exp(settled), tuned.pace.step)
            # Early on, a chain that has hardly moved began somewhere stiff. It joins the one that moved most.
            is_stuck = (2 * end <= length) & (accepted < accepted.max() / 20)
            state = jax.tree.map(
                lambda x: x[xp.where(is_stuck, accepted.argmax(), np.arange(self.chains))], tuned.state
            )
            pace = tuned.pace._replace(step=step, length=_LENGTH * metric.width)
            return index + 1, end, tuned._replace(state=state, metric=metric, pace=pace)

        with stage("warming up"):
            first = xp.zeros((), int), xp.zeros((), int), self._start(start_key, whitening)
            tuned = driver.while_loop(lambda x: x[0] < len(ends), run_window, first)[2]
        return tuned._replace(pace=tuned.pace._replace(acceptance=zero, most=xp.full((), MOST_STEPS, int)))

    def draw(self, key: Tensor, tuned: Tuned, count: int, thin: Count = 1) -> tuple[Tuned, Chains]:
        """`count` further draws of each chain, which are `thin` transitions apart."""
        driver = driver_of(key)
        xp, stretches = driver.xp, math.ceil(count / STRETCH)

        def advance(old: Tuned, number: Count) -> tuple[Tuned, tuple[Tensor, Stats]]:
            new, (states, points, stats) = self._run(random.fold(key, number), old, thin)
            return new, (points, stats | {"lp": states.logdensity})

        with stage("sampling"):
            new, rows = driver.iterate(advance, tuned, stretches)
        points, stats = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[-count:].T, rows)
        draws = xp.where(xp.isfinite(new.state.logdensity).all(), points, np.nan)
        divergences, jump = stats["diverging"].mean() / thin, stats.pop("jump").mean() / thin
        stats |= {"acceptance_rate": stats["acceptance_rate"] / thin, "diverging": stats["diverging"] > 0}
        stats["n_steps"] = stats["n_steps"].astype(int)
        work = xp.zeros(()) + self.chains * stretches * STRETCH * thin, new.evaluations - tuned.evaluations
        result = Chains(draws, xp.full(len(draws), stats["acceptance_rate"].mean()), *work)
        return new, result._replace(
            is_trusted=explores_energy(jump, stats["energy"]), divergences=divergences, stats=stats
        )

    def blank(self, count: int) -> Chains:
        """A result of the shape that `until_mixed` gives for runs of `count` draws."""
        xp = namespace(self.density.starts)
        zero, each, zeros = xp.zeros(()), xp.zeros(self.density.point_size), xp.zeros((self.chains, count))
        stats = dict.fromkeys(("acceptance_rate", "energy", "lp", "step_size"), zeros)
        stats |= {"diverging": zeros > 0, "n_steps": zeros.astype(int)}
        return Chains(
            each[:, None, None] + zeros, each, zero, zero, zero > 0, zero > 0, Mixing(each, each, each), zero, stats
        )

    def _run(self, key: Tensor, old: Tuned, thin: Count = 1) -> tuple[Tuned, _Stretch]:
        arguments = key, old.state, old.energy, old.metric.root, old.pace, namespace(key).asarray(thin, int)
        pace, rows = self.density.run(_stretch, (self.move,), *arguments)
        state, work = jax.tree.map(lambda x: x[-1], rows.states), old.evaluations + rows.stats["n_steps"].sum()
        return Tuned(state, rows.stats["energy"][-1], old.metric, pace, work), rows

    def _start(self, key: Tensor, whitening: Whitening) -> Tuned:
        """Chains apart from each other, but for those of a superchain. An impossible start is drawn again."""
        driver, size = driver_of(key), self.density.size
        xp, owners = driver.xp, np.arange(self.chains) // Nesting.of(self.chains).size

        def attempt(before: tuple[Tensor, HMCState]) -> tuple[Tensor, HMCState]:
            tries, old = before
            reach: Scalar = whitening.reach * 1.25 ** xp.where(tries % 2, -tries, tries / 2)
            z = whitening.to_z(reach * (2 * random.uniform(key, (self.chains, size), tries)[owners] - 1))
            z = xp.where(xp.isfinite(old.logdensity)[:, None], old.position, z)
            value, gradient, _ = gradients_at(self.density, z)
            return tries + 1, HMCState(z, xp.where(is_usable(value, gradient), value, -np.inf), gradient)

        def goes_on(before: tuple[Tensor, HMCState]) -> Flag:
            return ~xp.isfinite(before[1].logdensity).all() & (before[0] < _START_TRIES)

        zero, zeros, nowhere = xp.zeros(()), xp.zeros((self.chains, size)), xp.full(self.chains, -np.inf)
        tries, state = driver.while_loop(goes_on, attempt, (xp.zeros((), int), HMCState(zeros, nowhere, zeros)))
        pace = Pace(zero + _FIRST_STEP, zero + _LENGTH, xp.ones((), int), zero, zero)
        return Tuned(state, nowhere + np.nan, Metric.of(whitening.root), pace, zero + tries * self.chains)
