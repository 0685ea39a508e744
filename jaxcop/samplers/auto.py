"""The default sampler."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core import random
from jaxcop.core.method import Method
from jaxcop.diagnostics.pareto import pareto_k
from jaxcop.errors import check_count
from jaxcop.model.posterior import Posterior
from jaxcop.samplers import nuts, proposal
from jaxcop.samplers.base import Chains, Sampler
from jaxcop.samplers.lengthen import until_mixed

# Each batch of proposals begins with steps that are not kept. The first are the burn-in.
_UNKEPT = 32
# With more thinning than this, NUTS is cheaper.
_MAX_THIN = 64
_MAX_PARETO_K = 0.7
_NUTS_WARM_UP = 1000


class _Position(NamedTuple):
    """Where each chain is: its values, of shape (parameters, chains), and their log weights."""

    values: Array
    log_weights: Array


class _Tally(NamedTuple):
    """The accepted steps, the log of the weights' sum, and the batch with the largest weight."""

    accepted: Array
    log_total: Array
    heaviest: Array


@dataclass(frozen=True)
class Auto(Sampler):
    """Exact MCMC with nothing to tune, run until every free parameter has `ess` effective draws.

    It is independence Metropolis from a skewed, heavy-tailed proposal fitted to the posterior,
    so all candidates are evaluated at once. A fit that falls short of `ess`, or whose importance
    weights have a heavy tail, runs longer, and then falls back to NUTS.
    """

    name: ClassVar[str] = "auto"
    ess: int = 1000

    def __post_init__(self) -> None:
        object.__setattr__(self, "ess", check_count("ess", self.ess, 10))

    @property
    def effort(self) -> float:
        return self.ess

    @property
    def min_ess(self) -> float:
        return self.ess

    @property
    def fallback(self) -> Method | None:
        return _AutoByNUTS(self.ess)

    def kept(self, chains: int) -> int:
        return 256 * math.ceil(self.ess * (4 if chains == 1 else 2) / 256)

    def sample(self, key: Array, posterior: Posterior, chains: int) -> Chains:
        pilot_key, main_key = random.split(key)
        fitted, pilot_draws = proposal.fit(pilot_key, posterior)
        size, kept = posterior.coordinates.size, self.kept(chains)
        count = chains * (_UNKEPT + kept)
        zero, no_draws = jnp.zeros(()), jnp.zeros((size, chains, kept))

        def run(key: Array, position: _Position, thin: Array) -> tuple[_Position, Chains]:
            # The step of the whole run that each kept draw is taken from.
            batch_of, step_of = jnp.divmod((jnp.arange(kept) + 1) * thin - 1, kept)

            def run_batch(number: Array, carry: Any) -> Any:
                position, draws, tally = carry
                batch_key = random.fold(key, number)
                batch = fitted.weighted_draws(batch_key, posterior, count)
                log_uniforms = jnp.log(random.uniform(batch_key, (count,), stream=2))
                with jax.named_scope("accept"):
                    position, picked, accepted = _walk(position, batch, log_uniforms, _UNKEPT + step_of)
                is_heavier = batch.log_weights.max() > tally.heaviest.max()
                tally = _Tally(
                    tally.accepted + accepted,
                    jnp.logaddexp(tally.log_total, jax.nn.logsumexp(batch.log_weights)),
                    jnp.where(is_heavier, batch.log_weights, tally.heaviest),
                )
                return position, jnp.where(batch_of == number, picked, draws), tally

            start = position, no_draws, _Tally(zero, zero - jnp.inf, jnp.full(count, -jnp.inf))
            position, draws, tally = lax.fori_loop(0, thin, run_batch, start)
            steps = zero + thin * count
            acceptance = jnp.full(size, tally.accepted / steps)
            return position, Chains(draws, acceptance, steps, steps, self._has_light_tail(tally))

        nowhere = _Position(jnp.full((size, chains), jnp.nan), jnp.full(chains, -jnp.inf))
        blank = Chains(no_draws, jnp.zeros(size), zero, zero + pilot_draws)
        return until_mixed(run, main_key, nowhere, blank, self.ess, _MAX_THIN)

    def _has_light_tail(self, tally: _Tally) -> Array:
        """Whether the weights give no sign of a region that the proposal rarely reaches.

        Nearly even weights can have a large Pareto k by chance. It counts only when one draw
        carries as much of the posterior as two of the asked effective draws.
        """
        largest_share = jnp.exp(tally.heaviest.max() - tally.log_total)
        return lax.cond(
            largest_share * self.ess < 2, lambda: jnp.array(True), lambda: pareto_k(tally.heaviest) < _MAX_PARETO_K
        )


def _walk(
    position: _Position, batch: proposal.Batch, log_uniforms: Array, wanted: Array
) -> tuple[_Position, Array, Array]:
    """Metropolis steps through a batch: the last position, the `wanted` steps, and the moves made."""
    size, chains = position.values.shape
    log_weights = batch.log_weights.reshape(chains, -1)
    numbers = jnp.arange(1, log_weights.shape[1] + 1, dtype=jnp.int32)

    def step(state: tuple[Array, Array], x: tuple[Array, ...]) -> tuple[Any, Array]:
        # The loop carries two scalars, which XLA compiles to a single tight kernel.
        log_weight, bar, number = x
        moves = bar > state[0]
        state = jnp.where(moves, log_weight, state[0]), jnp.where(moves, number, state[1])
        return state, state[1]

    def walk_chain(x: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        (last, _), path = lax.scan(step, (x[0], jnp.int32(0)), (x[1], x[2], numbers))
        return last, path

    bars = log_weights - log_uniforms.reshape(chains, -1)
    last, paths = lax.map(walk_chain, (position.log_weights, log_weights, bars))
    # Number 0 is where the chain stood, and number k the k-th proposal.
    places = jnp.concatenate([position.values[..., None], batch.values.reshape(size, chains, -1)], 2)
    visited = jnp.concatenate([paths[:, wanted], paths[:, -1:]], axis=1)
    values = jnp.take_along_axis(places, visited[None], axis=2, mode="promise_in_bounds")
    return _Position(values[..., -1], last), values[..., :-1], (paths == numbers).sum()


@dataclass(frozen=True)
class _AutoByNUTS(Auto):
    """The fallback: NUTS from the mode, with a dense metric and small steps."""

    name: ClassVar[str] = "nuts"

    @property
    def effort(self) -> float:
        return 25 * (self.kept(1) + _NUTS_WARM_UP)

    @property
    def fallback(self) -> None:
        return None

    def sample(self, key: Array, posterior: Posterior, chains: int) -> Chains:
        laplace = proposal.laplace(posterior)
        warm_key, main_key = random.split(key)
        walker = nuts.Walker(posterior, lambda y: laplace.mean + laplace.root @ y)
        size, kept = posterior.coordinates.size, self.kept(chains)
        tuned = lax.map(
            lambda key: walker.warm_up(key, jnp.zeros(size), _NUTS_WARM_UP, 0.95, is_dense=True),
            random.split(warm_key, chains),
        )

        def run(key: Array, tuned: nuts.Tuned, thin: Array) -> tuple[nuts.Tuned, Chains]:
            keys = random.split(key, chains)
            tuned, each = lax.map(lambda x: walker.draw(x[0], x[1], kept, thin), (keys, tuned))
            return tuned, each.pooled()

        blank = Chains(jnp.zeros((size, chains, kept)), jnp.zeros(size), 0.0, tuned.evaluations.sum())
        return until_mixed(run, main_key, tuned, blank, self.ess, max_thin=16)
