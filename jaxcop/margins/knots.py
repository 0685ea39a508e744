"""Margins that are pieced together at some times: a spline at its knots, a piecewise hazard at its cuts.

A program takes the logs of those times as arguments, so that it serves all margins with as many of them.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.drivers import Tensor
from jaxcop.core.parameters import Params
from jaxcop.margins.base import Margin
from jaxcop.margins.cure import CureMargin


class Knotted(Margin):
    """Its formulas read `_log_knots()`, which are its `breaks` unless a program has put its argument there."""

    _argument: Tensor | None = None

    @property
    @abstractmethod
    def _knot_count(self) -> int: ...

    @abstractmethod
    def _at(self, knots: tuple[float, ...]) -> Self:
        """A margin of the same kind with other knots."""

    @abstractmethod
    def _log_quantiles(self, event_times: Array) -> Array:
        """The logs of the knots that `adapted_to` takes, or NaN where it would not give as many."""

    @property
    def _sheared(self) -> tuple[str, ...]:
        """The parameters that have a `_shear`."""
        return ()

    def _shear(self, name: str, params: Params) -> Array:
        """What to add to a parameter to straighten a posterior, from those that have no shear and no offset."""
        raise NotImplementedError

    def _log_knots(self) -> list[float | Array]:
        return np.log(self.breaks).tolist() if self._argument is None else list(jnp.asarray(self._argument))

    def __eq__(self, other: object) -> bool:
        is_plain = self._argument is None and getattr(other, "_argument", None) is None
        return super().__eq__(other) if is_plain else self is other

    __hash__ = Margin.__hash__


def log_knots(margin: Margin) -> Tensor | None:
    """Those that a program takes as an argument, or None if the margin has none."""
    if (knotted := _knotted(margin)) is None:
        return None
    if knotted._argument is not None:
        return knotted._argument
    return np.log(knotted.breaks) if knotted.breaks else None


def shear(margin: Margin, name: str) -> Callable[[Params], Array] | None:
    """What a posterior's coordinates add to one of the margin's parameters, if anything."""
    knotted = _knotted(margin)
    return partial(knotted._shear, name) if knotted is not None and name in knotted._sheared else None


def awaits_knots(margin: Margin) -> bool:
    """Whether it has yet to take its knots from some data."""
    knotted = _knotted(margin)
    return knotted is not None and knotted._knot_count > 0 and log_knots(margin) is None


def with_log_knots(margin: Margin, argument: Tensor | None) -> Margin:
    """The margin with its knots replaced by a program's argument, if there is one."""
    if argument is None:
        return margin
    if isinstance(margin, CureMargin):
        return type(margin)(with_log_knots(margin.base, argument))
    changed = copy.copy(margin)
    vars(changed)["_argument"] = argument
    return changed


def standard(margin: Margin, first: int = 1) -> Margin:
    """The margin that stands for all those that differ only in their knots. Its own are `first`, `first + 1`, ..."""
    if (knotted := _knotted(margin)) is None:
        return margin
    if isinstance(margin, CureMargin):
        return type(margin)(standard(margin.base, first))
    return knotted._at(tuple(float(first + k) for k in range(knotted._knot_count)))


def at_quantiles(margin: Margin, event_times: Array) -> Margin:
    """As `adapted_to`, for traced event times with NaN where there is none. Tied knots become NaN."""
    knotted = _knotted(margin)
    assert knotted is not None
    return with_log_knots(margin, knotted._log_quantiles(event_times))


def _knotted(margin: Margin) -> Knotted | None:
    """A user's subclass may read its knots in any way, so it keeps them."""
    base = margin.base if isinstance(margin, CureMargin) else margin
    return base if isinstance(base, Knotted) and not base.is_own else None
