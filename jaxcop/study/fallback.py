"""The replicates that a compiled sampler could not finish. Each is redone on the host, as a single fit is.

That compiles only a density and a trajectory, where a second program would take as long as the first.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxcop.core import tracing
from jaxcop.core.drivers import Tensor
from jaxcop.core.population import Population
from jaxcop.core.problem import Problem
from jaxcop.engine.hosted import Hosted, HostedLikelihood
from jaxcop.errors import InputError
from jaxcop.samplers import Sampler
from jaxcop.samplers.chains import Chains


class Handover(NamedTuple):
    """What a program gives of a replicate, in case its sampler must fall back. `chains` has no draws."""

    data: object
    key: Tensor
    chains: Chains
    status: Tensor

    @classmethod
    def of(cls, sampler: Sampler, data: object, key: Tensor, chains: Chains, status: Tensor) -> "Handover | None":
        brief = chains._replace(draws=None, acceptance=None, mixing=None, stats=None, weighted=None)  # type: ignore[arg-type]
        return None if sampler.fallback is None else cls(data, jax.random.key_data(key), brief, status)

    def row(self, number: int) -> "Handover":
        return jax.tree.map(lambda x: x[number], self)


class Redone(NamedTuple):
    """The fallback that ran last on a replicate, with its result and its densities."""

    sampler: Sampler
    chains: Chains
    posterior: Hosted
    likelihood: HostedLikelihood


def redone(
    sampler: Sampler,
    handover: Handover,
    population: Population,
    problem: Problem,
    chains: int,
    wide: bool,
    precision: str = "float64",
    device: jax.Device | None = None,
) -> Redone | None:
    """A replicate after its fallbacks, or None if it calls for none, or has data that no fit takes."""
    if not sampler.hands_over(handover.chains, int(handover.status)):
        return None
    try:
        problem = problem.given(population.as_data(handover.data))
    except InputError:
        return None
    with tracing.unchecked(), np.errstate(all="ignore"):
        posterior = Hosted(problem.posterior(problem.prior_arguments(), wide), problem.work, precision, device)
        last = sampler.followed_up(handover.key, posterior, chains, handover.chains, int(handover.status))
        return Redone(*last, posterior, HostedLikelihood(problem.likelihood(), problem.work, precision, device))
