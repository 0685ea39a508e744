"""BlackJAX's kernels behind our interface, as references for ours."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import blackjax
import jax.numpy as jnp
from jax import Array

from jaxcop.kernels import metropolis
from jaxcop.kernels import slice as slice_sampling
from jaxcop.kernels.base import Info, Kernel, State


class _Borrowed(Kernel):
    """BlackJAX makes its random numbers within a step, so its noise is a key."""

    noise = Kernel.noise

    def move(self, noise: Any, state: State) -> tuple[State, Info]:
        new, info = self._step(noise, state)
        evaluations = jnp.ones((), int)
        if hasattr(info, "num_shrink"):
            evaluations = (2 + info.num_expansions + info.num_shrink).astype(int).sum()
        return State(new.position, new.logdensity), Info(info.is_accepted.all(), evaluations)

    @abstractmethod
    def _step(self, key: Array, state: State) -> tuple[Any, Any]: ...


@dataclass(frozen=True)
class RandomWalk(_Borrowed, metropolis.RandomWalk):
    def _step(self, key: Array, state: State) -> tuple[Any, Any]:
        walk = blackjax.additive_step_random_walk.normal_random_walk(self.logdensity_fn, self.sd)
        return walk.step(key, blackjax.mcmc.random_walk.RWState(*state))


@dataclass(frozen=True)
class Independence(_Borrowed, metropolis.Independence):
    def _step(self, key: Array, state: State) -> tuple[Any, Any]:
        sampler = blackjax.irmh(
            self.logdensity_fn,
            lambda key: self.place(self.draw(key, ())),
            # BlackJAX passes (source, target), and wants the score of the second.
            lambda _, target: self.proposal_logdensity_fn(target.position),
        )
        return sampler.step(key, blackjax.mcmc.random_walk.RWState(*state))


@dataclass(frozen=True)
class Slice(_Borrowed, slice_sampling.Slice):
    def _step(self, key: Array, state: State) -> tuple[Any, Any]:
        sampler = blackjax.slice_sampling(
            self.logdensity_fn,
            width=self.width,
            interval=blackjax.mcmc.slice.stepping_out,
            max_expansions=self.max_steps,
            max_shrinkage=self.max_shrinks,
        )
        return sampler.step(key, blackjax.mcmc.slice.SliceState(*state))
