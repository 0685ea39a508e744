"""What a method knows of the quantities that a likelihood reports."""

from dataclasses import dataclass

import numpy as np

from jaxcop.core.parameters import Range


@dataclass(frozen=True, eq=False)
class Quantities:
    """The rows of a summary: the free parameters, and then the quantities derived from them.

    Attributes:
        free: How many of them are free parameters.
        is_logged: Which are computed as their logs.
        dependence: The row of a copula's only parameter, if it has one and no formula.
        concordances: The rows that rise or fall with that parameter alone: tau and rho.
    """

    names: tuple[str, ...]
    ranges: tuple[Range, ...]
    free: int
    is_logged: np.ndarray
    dependence: int | None = None
    concordances: tuple[int, ...] = ()
