"""Running a sampler longer until it reaches an effective sample size, in fixed memory.

Each further run is as long as all before it. Every other draw of the old and of the new is kept,
so the chain doubles in length, its thinning doubles, and no work is thrown away.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcop.core import random
from jaxcop.core.density import Density
from jaxcop.core.drivers import Tensor, driver_of
from jaxcop.core.stages import stage
from jaxcop.samplers.base import MAX_RHAT, Chains, Mixing

#: From a key, the chains' state and a thinning interval: their next state and their further draws.
Run = Callable[[Tensor, Any, Any], tuple[Any, Chains]]


class _Progress(NamedTuple):
    """`thin` is the thinning of the draws so far, and 0 before there are any."""

    state: Any
    chains: Chains
    thin: Any
    has_mixed: Any


def until_mixed(run: Run, key: Tensor, target: Density, state: Any, blank: Chains, ess: float, max_thin: Any) -> Chains:
    """Carry the chains on until every parameter has `ess` effective draws, or the thinning is `max_thin`.

    `blank` has the shape of the result, and counts the work done so far. With a `max_thin` of 0 it is the result.
    """
    driver = driver_of(blank.draws)
    xp = driver.xp

    def lengthen(before: _Progress) -> _Progress:
        old, is_first = before.chains, before.thin == 0
        state, new = run(random.fold(key, before.thin), before.state, xp.maximum(before.thin, 1))
        draws = driver.choose(is_first, new.draws, xp.concatenate([old.draws, new.draws], axis=2)[..., 1::2])
        with stage("checking the mixing"):
            mixing = Mixing.of(draws, target.geometry.is_logged)
        # The margin covers the rounding by which a later estimate of the same ESS may differ.
        has_mixed = new.is_trusted & (mixing.ess.min() >= 1.001 * ess) & (mixing.rhat.max() <= MAX_RHAT)
        acceptance = xp.where(is_first, new.acceptance, (old.acceptance + new.acceptance) / 2)
        work = old.sweeps + new.sweeps, old.evaluations + new.evaluations
        chains = Chains(draws, acceptance, *work, new.is_trusted, old.misses_a_mode, mixing)
        return _Progress(state, chains, xp.maximum(2 * before.thin, 1), has_mixed)

    no, zeros = xp.asarray(False), xp.zeros(target.size)
    first = _Progress(
        state, blank._replace(is_trusted=no, misses_a_mode=no, mixing=Mixing(*[zeros] * 3)), xp.zeros((), int), no
    )
    return driver.while_loop(lambda x: ~x.has_mixed & (x.thin < max_thin), lengthen, first).chains
