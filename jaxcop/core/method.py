"""What the engine needs to know about any way of fitting a model."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar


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

    def check_names(self, names: Collection[str]) -> None:
        """Refuse a setting for a parameter that is not among those of the model."""
