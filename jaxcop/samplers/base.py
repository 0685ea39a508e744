"""What every sampler offers, and how its runs are judged."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from jaxcop.core import tracing
from jaxcop.core.density import Density
from jaxcop.core.drivers import Tensor, namespace
from jaxcop.core.method import Method, Status
from jaxcop.diagnostics.rank import split_rhat
from jaxcop.samplers.chains import MAX_DIVERGENT, Chains, Leads, Mixing, Nesting, Report
from jaxcop.samplers.whitening import Whitening

MIN_ESS = 100


@dataclass(frozen=True)
class Sampler(Method, ABC):
    """The base class of the samplers, which `jc.fit`, studies and benchmarks take in place of a name.

    To make one of your own, use `FromKernel`, `FromFunction` or `Sweep`.
    """

    is_sampler: ClassVar[bool] = True
    #: Whether `sample` searches for the density's modes itself, and so needs no `checked`.
    knows_modes: ClassVar[bool] = False

    @abstractmethod
    def sample(self, key: Tensor, density: Density, chains: int) -> Chains:
        """Run `chains` chains."""

    @abstractmethod
    def kept(self, chains: int) -> int:
        """The number of draws that each chain keeps."""

    @property
    def min_ess(self) -> float:
        """The effective sample size under which a fit has not mixed."""
        return MIN_ESS

    def nesting(self, chains: int) -> Nesting:
        return Nesting.of(chains)

    def prepare(self, density: Density) -> Any:
        """What `sample_prepared` needs to know of a density. A study finds it in turn, and then samples in step."""
        return None

    def sample_prepared(self, key: Tensor, density: Density, chains: int, prepared: Any) -> Chains:
        return self.sample(key, density, chains)

    def sample_reporting(self, key: Tensor, density: Density, chains: int, prepared: Any, report: Report) -> Chains:
        """`sample_prepared`. One that diagnoses its draws as it runs does so for the whole `report`, once for all."""
        return self.sample_prepared(key, density, chains, prepared)

    @property
    def traced_settings(self) -> dict[str, object] | None:
        """Its numbers that are a program's arguments."""
        return None

    def with_settings(self, settings: Mapping[str, object] | None) -> Self:
        """The same sampler with other values of its `traced_settings`, which may be traced. None leaves them out."""
        return self

    def for_size(self, parameters: int) -> "Sampler":
        """The sampler that runs first on a model of that size: itself, or a fallback if it could not succeed."""
        return self

    def take_over(self, key: Tensor, density: Density, chains: int, leads: Leads | None) -> Chains:
        """As a fallback: `sample`, given the `leads` of the run before."""
        return self.sample(key, density, chains)

    def hands_over(self, result: Chains, status: int) -> bool:
        """Whether a fallback could do better than this run. It would miss the same mode."""
        return self.fallback is not None and status != Status.ok and not result.misses_a_mode

    def followed_up(
        self, key: Tensor, density: Density, chains: int, result: Chains, status: int | None = None
    ) -> tuple["Sampler", Chains]:
        """On the host, run the fallbacks that a result calls for. Gives the last sampler, and its result.

        Fits, studies and calibrations all fall back here.
        """
        if not isinstance(fallback := self.fallback, Sampler):
            return self, result
        status = int(self.judge(result, result.draws, density.geometry.is_logged)[1]) if status is None else status
        if not self.hands_over(result, status):
            return self, result
        later = fallback.take_over(key, density, chains, result.leads).after(result.sweeps, result.evaluations)
        return fallback.followed_up(key, density, chains, later)

    def checked(self, density: Density, result: Chains) -> Chains:
        """A result of `sample`, marked if it misses a mode. Chains that all miss it would pass every diagnostic."""
        if self.knows_modes:
            return result
        # The search needs a gradient, which the sampler itself may not.
        with suppress(tracing.NoDerivativeError), tracing.explained():
            whitening = Whitening.of(density)
            if whitening.found is not None:
                return result._replace(misses_a_mode=whitening.found.are_missed_by(result.draws, whitening.is_at_mode))
        return result

    def judge(
        self,
        result: Chains,
        values: Tensor,
        is_logged: np.ndarray,
        rhat: Callable[[Tensor], Tensor] = split_rhat,
    ) -> tuple[Mixing, Tensor]:
        """The diagnostics of some quantities, and from those of the free parameters the status.

        Fits, studies and calibrations all judge their chains here.

        Args:
            values: The free parameters and then any derived quantities, of shape (quantities, chains, draws).
            rhat: For chains that are not nested. A study cannot afford the ranks that a single fit takes.
        """
        xp, free, nesting = namespace(values), len(result.draws), self.nesting(values.shape[1])
        # The sampler may have diagnosed some of them already.
        parts = [result.mixing] if result.mixing and rhat is split_rhat else []
        if (known := sum(len(part.ess) for part in parts)) < len(values):
            parts.append(Mixing.of(values[known:], is_logged[known:], partial(nesting.rhat, otherwise=rhat)))
        mixing = Mixing(*map(xp.concatenate, zip(*parts, strict=True)))
        is_sound = result.is_trusted & xp.logical_not(result.misses_a_mode) & (result.divergences <= MAX_DIVERGENT)
        has_mixed = is_sound & ((mixing.ess[:free] >= self.min_ess) & (mixing.rhat[:free] <= nesting.max_rhat)).all()
        status = xp.where(has_mixed, int(Status.ok), int(Status.not_mixed))
        return mixing, xp.where(xp.isfinite(result.draws.sum()), status, int(Status.failed))
