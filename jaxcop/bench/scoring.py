"""The effective sample size by which a benchmark scores a sampler."""

from typing import NamedTuple

import numpy as np

from jaxcop.diagnostics import geyer
from jaxcop.samplers.base import MIN_ESS

#: A right sampler's error is within so many of its Monte Carlo errors, with a margin for the error of its ESS.
MOST_Z = 4.5
#: The log of the factor by which an sd may be off: `MOST_Z` errors of a normal's sd from `MIN_ESS` draws.
MOST_SD_ERROR = MOST_Z / (2 * MIN_ESS) ** 0.5
_TAILS = (0.05, 0.95)


class Sizes(NamedTuple):
    """One parameter's effective sample sizes: for its mean, its second central moment and its worse tail.

    A chain that flips its sign at each step has a huge ESS for the mean, and learns nothing of the other two.
    """

    mean: float
    square: float
    tail: float

    @classmethod
    def of(cls, draws: np.ndarray) -> "Sizes":
        """From draws of shape (chains, draws). Those that are not finite count for nothing."""
        draws = np.asarray(draws, float)
        if not np.isfinite(draws).all():
            return cls(0.0, 0.0, 0.0)
        with np.errstate(all="ignore"):
            functions = draws, (draws - draws.mean()) ** 2, *(draws <= x for x in np.quantile(draws, _TAILS))
            mean, square, low, high = np.nan_to_num([geyer.ess(x) for x in functions]).tolist()
        return cls(mean, square, min(low, high))


def least_ess(draws: np.ndarray) -> float:
    """The least of the `Sizes` of all parameters, from draws of shape (parameters, chains, draws)."""
    return min(min(Sizes.of(x)) for x in draws)


def credited(ess: float) -> float:
    """The ESS that sets a run's tolerance. A stuck run's own would excuse any error, so it is at least `MIN_ESS`."""
    return max(ess, MIN_ESS)
