"""Running chains on, in fixed memory, until they have mixed."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax

from jaxcop.core import random
from jaxcop.core.drivers import Count, Tensor, driver_of
from jaxcop.core.stages import stage
from jaxcop.samplers.chains import MAX_DIVERGENT, MAX_RHAT, Chains, Mixing, Report

# A short run that one heavy draw holds up may gain many times what its length suggests.
_SLACK = 16
ChainState = TypeVar("ChainState")
#: From a key, the chains' state and a thinning interval: their next state and their further draws.
Run = Callable[[Tensor, ChainState, Tensor], tuple[ChainState, Chains]]


class _Progress(NamedTuple, Generic[ChainState]):
    """`thin` is the thinning of the draws so far, and 0 before there are any."""

    state: ChainState
    chains: Chains
    thin: Tensor
    may_stop: Tensor


def until_mixed(
    run: Run[ChainState], key: Tensor, report: Report, state: ChainState, blank: Chains, ess: float, max_thin: Count
) -> tuple[ChainState, Chains]:
    """Carry the chains on until every parameter has `ess` effective draws, or the thinning is `max_thin`.

    Each further run is as long as all before it, and every other draw of the old and the new is kept.
    So the chains double in length and in thinning, in fixed memory, and no work is thrown away.
    They stop early if they diverge, or if all the doublings that are left would be far too few.

    `blank` has the shape of the result, and counts the work done so far. With a `max_thin` of 0 it is the result.
    """
    driver = driver_of(blank.draws)
    xp = driver.xp

    def lengthen(before: _Progress[ChainState]) -> _Progress[ChainState]:
        old, is_first, thin = before.chains, before.thin == 0, xp.maximum(2 * before.thin, 1)
        state, new = run(random.fold(key, before.thin), before.state, xp.maximum(before.thin, 1))

        def joined(first: Tensor, second: Tensor) -> Tensor:
            both = xp.concatenate([first, second], axis=-1)
            # A flag tells of any step since the last draw that is kept.
            return xp.where(
                is_first, second, both[..., 1::2] | both[..., ::2] if both.dtype == bool else both[..., 1::2]
            )

        draws, stats = jax.tree.map(joined, (old.draws, old.stats), (new.draws, new.stats))
        with stage("checking the mixing"):
            mixing = Mixing.of(report.values(draws), report.is_logged)
        least, worst = mixing.ess[: len(draws)].min(), mixing.rhat[: len(draws)].max()
        acceptance, divergences = (
            xp.where(is_first, b, (a + b) / 2)
            for a, b in ((old.acceptance, new.acceptance), (old.divergences, new.divergences))
        )
        # The margin covers the rounding by which a later estimate of the same ESS may differ.
        has_mixed = new.is_trusted & (least >= 1.001 * ess) & (worst <= MAX_RHAT)
        is_hopeless = (divergences > MAX_DIVERGENT) | ~(least * max_thin * xp.where(thin < 4, _SLACK, 2) >= ess * thin)
        chains = old._replace(draws=draws, acceptance=acceptance, mixing=mixing, divergences=divergences, stats=stats)
        chains = chains._replace(is_trusted=new.is_trusted).after(new.sweeps, new.evaluations)
        return _Progress(state, chains, thin, has_mixed | is_hopeless)

    no, zeros = xp.asarray(False), xp.zeros(len(report.is_logged))
    blank = blank._replace(is_trusted=no, misses_a_mode=no, mixing=Mixing(*[zeros] * 3), divergences=xp.zeros(()))
    first = _Progress(state, blank, xp.zeros((), int), no)
    return driver.while_loop(lambda x: ~x.may_stop & (x.thin < max_thin), lengthen, first)[:2]
