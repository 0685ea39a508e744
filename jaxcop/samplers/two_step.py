"""Two-step Bayesian estimation."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from jaxcop.core import random
from jaxcop.core.density import Density, central_point
from jaxcop.core.drivers import Tensor, namespace
from jaxcop.core.method import Method
from jaxcop.core.snapshots import Snapshot
from jaxcop.errors import InputError
from jaxcop.samplers.auto import Auto
from jaxcop.samplers.base import Sampler
from jaxcop.samplers.chains import Chains, Leads, Nesting


@dataclass(frozen=True)
class TwoStep(Sampler):
    """Sample the margins as if independent, then the copula with them at their posterior means.

    The copula's interval leaves out the uncertainty of the margins.
    """

    knows_modes: ClassVar[bool] = True
    sampler: Sampler = field(default_factory=Auto)

    def __post_init__(self) -> None:
        if not isinstance(self.sampler, Sampler):
            raise InputError(f"TwoStep takes a sampler such as Auto(), not {self.sampler!r}.")

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"two_step_{self.sampler.name}"

    @property
    def fills_lanes(self) -> bool:
        return self.sampler.fills_lanes

    @property
    def effort(self) -> float:
        return self.sampler.effort

    @property
    def min_ess(self) -> float:
        return self.sampler.min_ess

    @property
    def fallback(self) -> Method | None:
        inner = self.sampler.fallback
        return TwoStep(inner) if isinstance(inner, Sampler) else None

    def kept(self, chains: int) -> int:
        return self.sampler.kept(chains)

    def nesting(self, chains: int) -> Nesting:
        return self.sampler.nesting(chains)

    @property
    def is_two_step(self) -> bool:
        return True

    @property
    def is_own(self) -> bool:
        return self.sampler.is_own

    @property
    def own_code(self) -> Snapshot | None:
        return self.sampler.own_code

    def snapshot(self, parameters: int, chains: int) -> "TwoStep":
        return TwoStep(self.sampler.snapshot(parameters, chains))

    def check_names(self, names: Collection[str]) -> None:
        self.sampler.check_names(names)

    @property
    def traced_settings(self) -> dict[str, object] | None:
        return self.sampler.traced_settings

    def with_settings(self, settings: Mapping[str, object] | None) -> "TwoStep":
        return TwoStep(self.sampler.with_settings(settings))

    def for_size(self, parameters: int) -> "TwoStep":
        return TwoStep(self.sampler.for_size(parameters))

    def hands_over(self, result: Chains, status: int) -> bool:
        return self.sampler.hands_over(result, status)

    def sample(self, key: Tensor, density: Density, chains: int) -> Chains:
        return self.take_over(key, density, chains, None)

    def take_over(self, key: Tensor, density: Density, chains: int, leads: Leads | None) -> Chains:
        def sample_step(key: Tensor, step: Density, leads: Leads | None) -> Chains:
            # Weights belong to one step, so the two are joined by their resampled draws.
            return self.sampler.checked(step, self.sampler.take_over(key, step, chains, leads))._replace(weighted=None)

        if (margins := density.first_step()) is None or margins.size == density.size:
            return sample_step(key, margins or density, leads)
        first_key, second_key = random.split(key)
        first = sample_step(first_key, margins, leads)
        held = central_point(first.draws.reshape(margins.size, -1), margins.geometry.is_logged)
        # What was learnt of the second step held at other margins.
        second = sample_step(second_key, density.given(held), None)
        xp, stats = namespace(first.draws), [x.stats or {} for x in (first, second)]
        return Chains(
            xp.concatenate([first.draws, second.draws]),
            xp.concatenate([first.acceptance, second.acceptance]),
            first.sweeps + second.sweeps,
            first.evaluations + second.evaluations,
            first.is_trusted & second.is_trusted,
            first.misses_a_mode | second.misses_a_mode,
            divergences=xp.maximum(first.divergences, second.divergences),
            stats={"diverging": stats[0]["diverging"] | stats[1]["diverging"]} if "diverging" in stats[0] else None,
            leads=first.leads,
        )
