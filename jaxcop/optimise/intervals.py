"""Wald intervals: an estimate plus and minus a multiple of its standard error, on some scale."""

from statistics import NormalDist

import numpy as np

from jaxcop.core.density import Likelihood, as_reported
from jaxcop.core.drivers import Tensor, namespace
from jaxcop.core.parameters import Range
from jaxcop.core.problem import Quantities


def critical_value(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def reported(rows: Quantities, value: Tensor, se: Tensor) -> tuple[Tensor, Tensor]:
    """Estimates and standard errors on the scale of the tables, from those of the density's quantities."""
    value = as_reported(value, rows.is_logged)
    return value, namespace(value).where(rows.is_logged, value * se, se)


def wald(density: Likelihood, rows: Quantities, value: Tensor, se: Tensor, level: float, on_link: bool) -> Tensor:
    """The intervals of the density's quantities on the scale of the tables, of shape (2, quantities)."""
    xp = namespace(value)
    ends = xp.exp(wald_ends(Range(), value, se, level, on_link))
    is_done = rows.is_logged & on_link
    lower, upper = np.array([(x.lower, x.upper) for x in rows.ranges]).T
    for allowed in dict.fromkeys(Range(x.lower, x.upper) for x in rows.ranges):
        is_like = (lower == allowed.lower) & (upper == allowed.upper)
        ends = xp.where(is_like & ~is_done, wald_ends(allowed, *reported(rows, value, se), level, on_link), ends)
    if not (on_link and rows.followers):
        return ends
    # A one-parameter copula's interval is carried over to its tau and rho, so that they stay in its range.
    is_moved = (np.arange(rows.free) == rows.leader)[:, None]
    mapped = density.quantities(xp.where(is_moved, ends[:, rows.leader], value[: rows.free, None]))
    follows = np.isin(np.arange(len(rows.names)), rows.followers) & xp.isfinite(mapped).all(1)
    return xp.where(follows, xp.stack([mapped.min(1), mapped.max(1)]), ends)


def wald_ends(allowed: Range, value: Tensor, se: Tensor, level: float, on_link: bool) -> Tensor:
    """The two ends, stacked. At a boundary they are the natural ones, cut to the range."""
    xp = namespace(value)
    half = critical_value(level) * xp.stack([-se, se])
    link = allowed.link(value)
    linked = allowed.unlink(link + half * xp.exp(-allowed.log_slope(link)))
    cut = xp.clip(value + half, allowed.lower, allowed.upper)
    is_inside = (value > allowed.lower) & (value < allowed.upper) & (se != 0)
    return xp.where(is_inside, linked if on_link else value + half, cut)
