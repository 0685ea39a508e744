"""What a study knows of how its data sets are made."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from jax import Array

from jaxcop.core.problem import Problem, Specification
from jaxcop.core.snapshots import Snapshot
from jaxcop.errors import InputError, check_count, check_number


class Scheme(Protocol):
    """How a simulated data set is observed, such as its censoring. It is a tree, and so a program's argument."""

    @property
    def label(self) -> float | str:
        """How tables show it."""


#: A user's `censoring`: the share of lifetimes that are censored, a scheme, or a scheme as text.
Censoring = float | str | Scheme


@dataclass(frozen=True)
class Truth:
    """A population under some true values. `values` has every quantity that a summary reports."""

    values: dict[str, float]


class Population(ABC):
    """All that a simulation is compiled for. Its true values and its `Scheme` are the program's arguments."""

    model: Specification
    #: Whether a seed gives the same data at either precision.
    is_precision_free = True

    def __init__(self, model: Specification, n: int) -> None:
        self.model, self.n = model, check_count("n", n)

    @property
    def rows(self) -> int:
        """The rows of a data set, as a measure of the work."""
        return self.n

    @property
    @abstractmethod
    def row_width(self) -> int:
        """The work of one row, in single lifetimes. It sizes a batch to a core's cache."""

    @cached_property
    def problem(self) -> Problem:
        """That of the true model."""
        return self.problem_of(self.model)

    @abstractmethod
    def rival(self, given: object) -> Specification:
        """A model to fit in place of the true one, from an entry of a study's `fit`."""

    @abstractmethod
    def snapshot_of(self, model: Any) -> Specification:
        """Such a model, with its user's code held as it behaves now."""

    @abstractmethod
    def problem_of(self, model: Any) -> Problem:
        """Such a snapshot, laid out alike for every data set of this population."""

    @property
    def own_code(self) -> dict[str, Snapshot]:
        """The user's functions on which the data depend, by names that tell them apart."""
        return self.model._own_code

    def check_truth(self, truth: Mapping[str, float]) -> dict[str, float]:
        """The true values as floats, in the model's order, if they are all there and in range."""
        checked = {name: check_number(f"The true {name}", x) + 0.0 for name, x in self.problem.by_name(truth).items()}
        for (name, value), allowed in zip(checked.items(), self.problem.quantities().ranges, strict=False):
            if not allowed.contains(value):
                raise InputError(f"The true {name} is {value:g}, but must lie in {allowed}.")
        self.problem.check_together("The true", as_vector(checked))
        return checked

    @abstractmethod
    def under(self, truth: Mapping[str, float], precision: str = "float64") -> Truth:
        """What follows from true values that `check_truth` has passed."""

    def true_values(self, fitted: Problem, truth: Truth) -> tuple[float, ...]:
        """Those of each quantity that a fitted model reports; NaN where the true model has no counterpart."""
        return tuple(truth.values.get(name, np.nan) for name in fitted.quantities().names)

    @abstractmethod
    def scheme(self, given: object) -> Scheme:
        """A scheme from a user's `censoring`, which may be traced. One that these data cannot have is refused."""

    def check_cell(self, truth: Truth, scheme: Any) -> None:
        """Refuse a scheme that the true values make impossible."""
        return

    def check_fitted(self, fitted: Problem, scheme: Any) -> None:
        """Refuse a model that cannot be fitted to data that are observed by this scheme."""
        return

    def suits_float32(self, fitted: Any, scheme: Any, truth: Truth) -> bool:
        return False

    def solve(self, truth: Array, scheme: Any) -> Array | None:
        """What `draw` needs that is the same for every replicate. `truth` is in the order of the problem's names."""
        return None

    @abstractmethod
    def draw(self, key: Array, truth: Array, scheme: Any, solved: Any) -> Any:
        """One traced data set."""

    def as_data(self, simulated: Any) -> object:
        """A program's output as a user gets it."""
        return simulated

    def as_traced(self, simulated: Any) -> object:
        """A traced data set as a user's compiled estimator gets it."""
        return simulated

    def describe(self) -> dict[str, object]:
        """Its settings other than the model and the size, as JSON."""
        return {}

    @property
    @abstractmethod
    def _identity(self) -> tuple[Hashable, ...]: ...

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Population) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __getstate__(self) -> dict[str, object]:
        # These hold the families' lambdas, which cannot travel to a worker.
        return {key: value for key, value in vars(self).items() if key not in ("problem", "structure")}


def as_vector(truth: Mapping[str, float]) -> np.ndarray:
    """True values from `Population.check_truth`, as a program takes them."""
    return np.array(list(truth.values()))
