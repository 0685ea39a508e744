"""Outliers, for studies of influence."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcop.data import Data
from jaxcop.errors import InputError, check_count, check_positive


@dataclass(frozen=True)
class Outliers:
    """Lengthen some times by `sds` standard deviations of their member's times.

    This is the perturbation of Suzuki, Louzada and Cancho (2013). Pairs count from 0, and the
    members are 1 and 2.

    Example:
        `Outliers([99]).apply(data)` perturbs both times of the hundredth pair.
    """

    pairs: Any
    members: Any = (1, 2)
    sds: float = 7.0

    def __post_init__(self) -> None:
        for name, least in (("pairs", 0), ("members", 1)):
            given = np.atleast_1d(getattr(self, name)).tolist()
            object.__setattr__(self, name, tuple(check_count(name, x, least) for x in given))
        object.__setattr__(self, "sds", check_positive("sds", self.sds))
        if not self.pairs or not self.members or max(self.members) > 2:
            raise InputError(f"Outliers need some pairs, and members among 1 and 2: {self}.")

    def apply(self, data: Data) -> Data:
        """A copy of `data` with the outliers."""
        if data._grouping is not None or data.terminal:
            raise InputError("Outliers are for pairs or single lifetimes, with no terminal event and no spells.")
        if max(self.pairs) >= data.n:
            raise InputError(f"Pair {max(self.pairs)} is not among the pairs 0 to {data.n - 1}.")
        chosen = np.outer(np.isin(np.arange(data.n), self.pairs), np.isin([1, 2], self.members))
        arrays = data.time.__array_namespace__()
        sds = arrays.nanstd(data.time, axis=0, ddof=1)
        shift = self.sds * sds * (chosen if data.is_paired else chosen[:, 0])
        moved = Data.unchecked({})
        vars(moved).update(vars(data), time=data.time + shift)
        moved.upper = None if data.upper is None else data.upper + shift
        return moved
