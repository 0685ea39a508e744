"""Maxima on the edge of a constrained array: a share of 0 in a simplex, or a tie in an ordered vector.

The coordinates are logs of the gaps to those edges, so a search closes a gap only in the limit. It stops where
the likelihood is flat along that log, and the gap is nothing beside the array's entries.
"""

import math

import numpy as np

from jaxcop.core.density import Density
from jaxcop.core.drivers import Scalar, Tensor, namespace
from jaxcop.optimise.newton import gradients_at

#: A gap whose log is below this may be closed.
LOG_NARROW = math.log(1e-4)
# It is closed if the likelihood also leaves its log this variance.
_LOOSE = 1e3
_STEP = 1e-4
# How far the log-likelihood may fall as gaps are opened, and the rises of their logs that are tried.
_FALL, _RISES = 0.25, np.arange(64.0)


def closed(density: Density, position: Tensor, covariance: Tensor) -> Tensor:
    """A row for each gap: the gradient of its log if it is closed, and otherwise zeros."""
    slopes = _narrow(density, position)
    return slopes * ((slopes @ covariance * slopes).sum(1, keepdims=True) > _LOOSE)


def inside(density: Density, position: Tensor, covariance: Tensor, loglik: Scalar) -> Tensor:
    """A position almost as likely as the maximum, with its gaps open enough for a search to feel their slopes."""
    if density.geometry.log_gaps is None:
        return position
    xp = namespace(position)
    tries = position + _RISES[:, None] * (covariance @ _narrow(density, position).sum(0))
    is_likely = gradients_at(density, tries).value > loglik - _FALL
    return tries[xp.maximum(xp.cumprod(is_likely).sum() - 1, 0)]


def _narrow(density: Density, position: Tensor) -> Tensor:
    assert density.geometry.log_gaps is not None
    logs = density.geometry.log_gaps(position + _STEP * np.eye(density.size + 1, density.size, -1))
    return namespace(position).where(logs[0] < LOG_NARROW, (logs[1:] - logs[0]) / _STEP, 0.0).T
