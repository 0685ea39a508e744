"""What the engine needs to know about any way of fitting a model."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, Self

from jaxcop.core.problem import Problem
from jaxcop.core.snapshots import Snapshot

#: The metadata of a setting that a later release added. While it has its default, a method's description leaves it
#: out, since checkpoints are known by that text.
LATER = {"is_later": True}


class Status(IntEnum):
    """How a fit ended. Compiled programs return the number, and tables show the name."""

    ok = 0
    not_mixed = 1
    boundary = 2
    no_maximum = 3
    failed = 4


@dataclass(frozen=True)
class Method:
    """A sampler or an estimator. Equal methods share compiled programs."""

    name: ClassVar[str]
    is_sampler: ClassVar[bool] = False
    #: Whether it evaluates many positions at once, one to a vector lane, so that its other sums are little work.
    sums_in_lanes: ClassVar[bool] = False

    @property
    def fills_lanes(self) -> bool:
        """Whether one fit is wide enough to fill a CPU's vector lanes.

        If so, a batch runs its replicates in turn, and each may take as long as it needs.
        Otherwise they run in step, one to a lane.
        """
        return True

    @property
    def effort(self) -> float:
        """A fit's rough cost for each pair, in random-walk sweeps. It sizes batches, and paces the progress bar."""
        return 1000

    @property
    def needs_float64(self) -> bool:
        return False

    @property
    def fallback(self) -> "Method | None":
        """The method for the fits whose status is `not_mixed` or `failed`."""
        return None

    @property
    def is_two_step(self) -> bool:
        return False

    @property
    def is_own(self) -> bool:
        """Whether it holds a user's function."""
        return False

    @property
    def own_code(self) -> Snapshot | None:
        """That function, once `snapshot` has been taken."""
        return None

    def snapshot(self, parameters: int, chains: int) -> Self:
        """The method with its user's function held as it behaves now, for a fit of that size."""
        return self

    def for_problem(self, problem: Problem) -> Self:
        """The method with any settings that the problem calls for."""
        return self

    def check_applies(self, problem: Problem) -> None:
        """Refuse settings for parameters that the model lacks, and a first step that would be biased."""
        problem.check_method(self.is_sampler)
        self.check_names(dict.fromkeys(name for names in problem.aliases for name in names[:-3:-1] if "[" not in name))
        if self.is_two_step:
            problem.check_two_step()

    def check_names(self, names: Collection[str]) -> None:
        """Refuse a setting for a parameter that is not among those of the model."""


class OwnFunction:
    """What the methods that hold a user's function have in common."""

    #: The function itself, or its `Snapshot`.
    _known_by: object

    @property
    def is_own(self) -> bool:
        return True

    @property
    def own_code(self) -> Snapshot | None:
        return self._known_by if isinstance(self._known_by, Snapshot) else None
