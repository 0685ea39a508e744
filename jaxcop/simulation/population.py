"""What a study knows of how its data sets are made: by a model of pairs, of clusters, or by a user's function."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcop.core.method import Method
from jaxcop.core.outline import Outline, Specification
from jaxcop.core.snapshots import Snapshot
from jaxcop.errors import InputError, check_count, check_number
from jaxcop.simulation.censoring import Censoring


class Survey(NamedTuple):
    """A population under some true values.

    Attributes:
        true_values: Of every quantity that summaries report.
        cured: Each member's share that never fails.
        seen: The share of pairs that outlive their entry times.
        log_time_reach: The largest size of a finite log lifetime.
    """

    true_values: dict[str, float]
    cured: Any = ()
    seen: float = 1.0
    log_time_reach: float = 0.0


class Population(ABC):
    """Everything about a simulation but its true values and its censoring, which are a program's arguments."""

    model: Any
    #: Whether a seed gives the same data at either precision.
    is_precision_free = True

    def __init__(self, model: Specification, n: int) -> None:
        self.model, self.n = model, check_count("n", n)

    @property
    def rows(self) -> int:
        """Of a data set, as a measure of the work."""
        return self.n

    @property
    def members(self) -> int:
        """Lifetimes in a row, likewise."""
        return 1

    @cached_property
    def outline(self) -> Outline:
        return self.outline_of(self.model)

    @abstractmethod
    def outline_of(self, model: Any) -> Outline:
        """A model that is fitted to these data, which need not be the true one."""

    @abstractmethod
    def rival(self, given: Any) -> Specification:
        """Such a model, from an entry of a study's `fit`."""

    def snapshot_of(self, model: Any) -> Any:
        """That model with its user's code held as it behaves now."""
        return model._snapshot(None)

    @property
    def own_code(self) -> dict[str, Snapshot]:
        """The user's functions on which the data depend, by names that tell them apart."""
        return self.model._own_code

    def as_fitted(self, model: Any) -> Any:
        """That model with all that it has taken from the population, for the fit of one replicate."""
        return model

    def check_method(self, method: Method, outline: Outline) -> None:
        method.check_applies(outline)

    def check_truth(self, truth: Any) -> dict[str, float]:
        """The true values as floats, in the model's order, if they are all there and in range."""
        checked = {name: check_number(f"The true {name}", x) + 0.0 for name, x in self.outline.by_name(truth).items()}
        for (name, value), allowed in zip(checked.items(), self.outline.quantities().ranges, strict=False):
            if not allowed.contains(value):
                raise InputError(f"The true {name} is {value:g}, but must lie in {allowed}.")
        return checked

    @abstractmethod
    def survey(self, truth: Mapping[str, float], precision: str = "float64") -> Survey: ...

    @abstractmethod
    def check_cell(self, survey: Survey, censoring: Censoring) -> None:
        """Refuse censoring that the true values make impossible."""

    def check_scheme(self, censoring: Censoring) -> None:
        """Refuse a kind of censoring that these data cannot have, whatever its value, which may be traced."""
        return

    def suits_float32(self, outline: Outline, censoring: Censoring, survey: Survey) -> bool:
        return False

    def true_values(self, outline: Outline, survey: Survey) -> tuple[float, ...]:
        """Of each quantity that a fitted model reports; NaN where the true one has no counterpart."""
        return tuple(survey.true_values.get(name, np.nan) for name in outline.quantities().names)

    def solve(self, truth: Array, censoring: Censoring) -> Any:
        """What `draw` needs that is the same for every replicate. `truth` is in the order of the outline's names."""
        return None

    @abstractmethod
    def draw(self, key: Array, truth: Array, censoring: Censoring, solved: Any) -> Any:
        """One traced data set."""

    def as_data(self, simulated: Any) -> Any:
        """A program's output as a user gets it."""
        return simulated

    def as_traced(self, simulated: Any) -> Any:
        """A traced data set as a user's compiled estimator gets it."""
        return simulated

    def describe(self) -> dict[str, Any]:
        """Its settings other than the model and the size, as JSON."""
        return {}

    @property
    @abstractmethod
    def _identity(self) -> tuple[Any, ...]: ...

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Population) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __getstate__(self) -> dict[str, Any]:
        # These hold the families' lambdas, which cannot travel to a worker.
        return {key: value for key, value in vars(self).items() if key not in ("outline", "structure")}


def as_vector(truth: Mapping[str, float]) -> np.ndarray:
    """True values from `Population.check_truth`, as a program takes them."""
    return np.array(list(truth.values()))
