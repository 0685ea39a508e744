"""A model of lifetimes, as fits and studies see it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxcop.core.outline import Outline
from jaxcop.core.quantities import Quantities
from jaxcop.data import Data
from jaxcop.errors import InputError
from jaxcop.model import prior, quantities
from jaxcop.model.structure import Structure
from jaxcop.model.targets import ModelLikelihood, Posterior
from jaxcop.priors import Prior


@dataclass(frozen=True)
class ModelOutline(Outline):
    structure: Structure

    def quantities(self, extras: bool = False) -> Quantities:
        return quantities.of(self.structure, extras)

    @property
    def names(self) -> tuple[str, ...]:
        return self.structure.names

    @property
    def aliases(self) -> list[tuple[str, ...]]:
        """A name without its suffix stands for both members, and one without a column for all its coefficients."""
        return [
            (name, group.base + name.removeprefix(group.name), group.name, group.base)
            for group in self.structure.free_groups
            for name in self.structure.names_of(group)
        ]

    def by_name(self, params: Any) -> dict[str, Any]:
        """A fixed parameter may be given too, at its value."""
        fixed = dict(self.structure.fixed)
        if not (fixed and isinstance(params, Mapping)):
            return super().by_name(params)
        for name in [name for name, x in params.items() if isinstance(x, int | float) and fixed.get(name, x) != x]:
            raise InputError(f"{name} is fixed at {fixed[name]:g}, so it cannot be {params[name]!r}.")
        return super().by_name({name: x for name, x in params.items() if name not in fixed})

    def likelihood(self, data: Data, extras: bool = False) -> ModelLikelihood:
        return ModelLikelihood.of(self.structure, data, extras)

    def posterior(self, priors: Any, data: Data, wide: bool = False) -> Posterior:
        return Posterior.of(self.structure, priors, data, wide)

    def prior_arguments(self, priors: Mapping[str, Prior]) -> prior.Priors:
        return prior.as_arguments(self.structure, priors)

    def prior_words(self, priors: Mapping[str, Prior]) -> dict[str, str]:
        return prior.describe(self.structure, priors)

    def prior_laws(self, priors: Mapping[str, Prior]) -> list[Prior]:
        given = prior.given(self.structure, priors)
        from_data = [
            name
            for group in self.structure.free_groups
            for name, own in zip(self.structure.names_of(group), given[group.name], strict=True)
            if own is None and (group.width or group.parameter.prior_has_time_unit)
        ]
        if from_data:
            raise InputError(
                f"Calibration needs priors that do not depend on the data, but the default priors of "
                f"{', '.join(from_data)} do. Give them priors, such as 'gamma(4, 4)' or 'normal(0, 0.5)'."
            )
        return [x.snapshot() for x in prior.each(self.structure, priors)]

    def log_prior_constant(self, priors: Mapping[str, Prior]) -> float:
        return sum(x.snapshot().log_constant() for x in prior.each(self.structure, priors))

    def check_two_step(self, has_entry: bool, has_terminal: bool) -> None:
        reasons = {
            "under delayed entry, because which pairs are seen depends on the copula": has_entry,
            "with a terminal event, because the other member's censoring depends on its lifetime": has_terminal,
        }
        for reason in [reason for reason, holds in reasons.items() if holds and self.structure.form.is_coupled]:
            raise InputError(f"Two-step estimation is biased {reason}. Fit the model in one step.")
