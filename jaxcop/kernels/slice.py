"""Slice sampling kernels.

Each searches in one loop, whatever stage it is at. Under `vmap` a loop runs until its slowest lane
ends, and a loop for each stage would wait several times.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core import random
from jaxcop.core.drivers import Scalar, Tensor, barrier
from jaxcop.core.random import Shape
from jaxcop.kernels.base import Info, Kernel, State

# A walk along a grid is long, so it looks this far ahead at once.
_POINTS_A_TURN = 16


class _Search(NamedTuple):
    left: Array
    right: Array
    steps_left: Array
    steps_right: Array
    uniform: Array
    trial: State
    is_found: Array
    evaluations: Array
    shrinks: Array


@dataclass(frozen=True)
class Slice(Kernel):
    """Slice sampling by stepping out and shrinkage (Neal, 2003, figures 3 and 5), along each coordinate in turn.

    The interval grows to at most `max_steps` widths. A search that has not ended after
    `max_shrinks` shrinkages stays where it is. Both limits leave the kernel exact.
    """

    width: Scalar = 1.0
    max_steps: int = 16
    max_shrinks: int = 100

    def noise(self, key: Array, steps: Shape, shape: Shape = ()) -> tuple[Tensor, ...]:
        words = random.bits(key, (6, *steps, *shape))
        depth, *uniforms = random.to_uniform(words[:4])
        return jnp.log(depth), *uniforms, *words[4:]

    def move(self, noise: Sequence[Array], state: State) -> tuple[State, Info]:
        if not state.position.ndim:
            return self._move_scalar(noise, state)
        shape = state.position.shape

        def move_one(state: State, given: tuple[Array, Array, Sequence[Array]]) -> tuple[State, Info]:
            k, width, noise = given

            def placed(x: Array) -> Array:
                return state.position.ravel().at[k].set(x).reshape(shape)

            along = replace(self, logdensity_fn=lambda x: self.logdensity_fn(placed(x)), width=width)
            new, info = along._move_scalar(noise, State(state.position.ravel()[k], state.logdensity))
            return State(placed(new.position), new.logdensity), info

        each = jax.tree.map(jnp.ravel, (jnp.arange(state.position.size), self.width * jnp.ones(shape), noise))
        state, infos = lax.scan(move_one, state, each)
        return state, Info(infos.is_accepted.any(), infos.evaluations.sum())

    def _move_scalar(self, noise: Sequence[Array], state: State) -> tuple[State, Info]:
        depth, offset, split, uniform, *key_words = noise
        shrink_key = random.as_key(jnp.stack(key_words))
        level = state.logdensity + depth

        def probe(search: _Search) -> _Search:
            left, right, steps_left, steps_right = search[:4]
            goes_left = steps_left > 0
            goes_right = ~goes_left & (steps_right > 0)
            shrinks = ~goes_left & ~goes_right
            within = left + (right - left) * search.uniform
            trial = self.init(jnp.where(goes_left, left, jnp.where(goes_right, right, within)))
            is_inside, is_before = trial.logdensity > level, within < state.position
            left = jnp.where(shrinks & is_before, within, left)
            right = jnp.where(shrinks & ~is_before, within, right)
            return _Search(
                jnp.where(goes_left & is_inside, left - self.width, left),
                jnp.where(goes_right & is_inside, right + self.width, right),
                jnp.where(goes_left, (steps_left - 1) * is_inside, steps_left),
                jnp.where(goes_right, (steps_right - 1) * is_inside, steps_right),
                # Drawn a turn ahead, or XLA repeats the draw in each kernel that uses it.
                jnp.where(shrinks, random.uniform(shrink_key, (), search.shrinks), search.uniform),
                trial,
                shrinks & is_inside,
                search.evaluations + 1,
                search.shrinks + shrinks,
            )

        def is_searching(search: _Search) -> Array:
            return ~search.is_found & (search.shrinks < self.max_shrinks)

        left = state.position - self.width * offset
        steps_left = jnp.floor(self.max_steps * split)
        steps = steps_left, self.max_steps - 1 - steps_left
        start = _Search(left, left + self.width, *steps, uniform, state, jnp.array(False), jnp.array(0), jnp.array(0))
        end = lax.while_loop(is_searching, probe, start)
        new = State(*(jnp.where(end.is_found, a, b) for a, b in zip(end.trial, state, strict=True)))
        return new, Info(end.is_found, end.evaluations)


@dataclass(frozen=True)
class SliceAtOnce(Slice):
    """The same step with no loop, for a GPU: it evaluates every point that the search could reach.

    Where the interval shrinks to after a rejection does not depend on the density, so the whole
    sequence of trials is known beforehand.
    """

    max_shrinks: int = 24

    def _move_scalar(self, noise: Sequence[Array], state: State) -> tuple[State, Info]:
        depth, offset, split, uniform, *key_words = noise
        level, density = state.logdensity + depth, jax.vmap(self.logdensity_fn)
        steps_left, slots = jnp.floor(self.max_steps * split), jnp.arange(self.max_steps - 1)
        is_left, left = slots < steps_left, state.position - self.width * offset
        out = jnp.where(is_left, slots, slots - steps_left)
        is_outside = ~(density(left + self.width * jnp.where(is_left, -out, 1 + out)) > level)
        taken = [jnp.where(side & is_outside, out, side.sum()).min() for side in (is_left, ~is_left)]
        ends = left - self.width * taken[0], left + self.width * (1 + taken[1])

        def shrink(ends: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], Array]:
            x = ends[0] + (ends[1] - ends[0]) * share
            return (jnp.where(x < state.position, x, ends[0]), jnp.where(x < state.position, ends[1], x)), x

        draw = jax.vmap(partial(random.uniform, random.as_key(jnp.stack(key_words)), ()))
        shares = barrier(jnp.append(uniform, draw(jnp.arange(self.max_shrinks - 1))))
        trials = barrier(lax.scan(shrink, barrier(ends), shares, unroll=True)[1])
        heights = density(trials)
        chosen, is_found = (heights > level).argmax(), (heights > level).any()
        new = State(*(jnp.where(is_found, x[chosen], old) for x, old in zip((trials, heights), state, strict=True)))
        return new, Info(is_found, jnp.array(self.max_steps - 1 + self.max_shrinks))


@dataclass(frozen=True)
class GridSlice(Kernel):
    """The fixed-grid slice step of Saraiva, Suzuki and Milan (2018). It is not exact.

    It walks a grid out from the current point on each side while the density stays above the
    level, then draws uniformly between the least and the greatest grid point that it passed.
    """

    spacing: float = 0.01
    max_steps: int = 10_000

    def noise(self, key: Array, steps: Shape, shape: Shape = ()) -> tuple[Tensor, ...]:
        return jnp.log(random.uniform(key, steps, 0)), random.uniform(key, steps, 1)

    def move(self, noise: Sequence[Array], state: State) -> tuple[State, Info]:
        depth, uniform = noise
        level = state.logdensity + depth

        def probe(walk: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            sides_done, below, above = walk
            goes_left = sides_done == 0
            steps = jnp.where(goes_left, below, above) + jnp.arange(1, _POINTS_A_TURN + 1)
            points = state.position + jnp.where(goes_left, -self.spacing, self.spacing) * steps
            is_inside = (jax.vmap(self.logdensity_fn)(points) > level) & (steps <= self.max_steps)
            passed = jnp.where(is_inside, _POINTS_A_TURN, jnp.arange(_POINTS_A_TURN)).min()
            return sides_done + (passed < _POINTS_A_TURN), below + passed * goes_left, above + passed * ~goes_left

        zero = jnp.array(0)
        _, below, above = lax.while_loop(lambda walk: walk[0] < 2, probe, (zero, zero, zero))
        # The current point is not among those passed, so one side alone gives both ends.
        least = jnp.where(below > 0, -below, jnp.minimum(above, 1))
        greatest = jnp.where(above > 0, above, -jnp.minimum(below, 1))
        new = self.init(state.position + self.spacing * (least + (greatest - least) * uniform))
        return new, Info(below + above > 0, below + above + 3)
