"""Maximum likelihood."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxcop.core.density import Box, Density, Likelihood, Slopes
from jaxcop.core.drivers import AnyArray, driver_of, namespace
from jaxcop.core.method import Method, Status
from jaxcop.core.stages import stage
from jaxcop.errors import InputError, check_choice
from jaxcop.optimise import modes, newton
from jaxcop.optimise.differences import Stencil, slopes_at
from jaxcop.optimise.newton import Peak

INTERVALS = ("link", "natural", "profile")
# A curvature this small is a standard error of 300 in unit-free coordinates.
_FLAT = 1e-5
# A search that rounding has stopped this close to the peak has arrived.
_ARRIVED = 1e-6
# A rise this small is all rounding.
_NOISE = 1e-15


class Maximum(NamedTuple):
    """A maximum of the likelihood.

    Attributes:
        position, covariance: In the target's coordinates.
        estimates: Every quantity that the target reports.
        slopes: Their derivatives, a row for each coordinate, for the delta method.
    """

    position: AnyArray
    covariance: AnyArray
    loglik: AnyArray
    status: AnyArray
    estimates: AnyArray
    slopes: AnyArray

    @property
    def se(self) -> AnyArray:
        return namespace(self.slopes).sqrt(((self.covariance @ self.slopes) * self.slopes).sum(0))


class _Top(NamedTuple):
    """A peak, with its curvature by central differences, and the points at which those were taken.

    Attributes:
        is_flattening: Whether the search's last step lost much of the curvature along it. Near a maximum a step
            is too short for that. On the way to an asymptote each step does, in any unit.
    """

    peak: Peak
    stencil: Stencil
    points: AnyArray
    is_flattening: Any = False

    @classmethod
    def at(cls, target: Density, position: AnyArray, curvature: AnyArray) -> "_Top":
        stencil = Stencil.around(target, position, curvature, is_central=True)
        slopes = slopes_at(target, stencil.positions)
        return cls(Peak.of(target, stencil, slopes), stencil, slopes.point.T)

    @classmethod
    def of(cls, target: Density) -> "_Top":
        peak = modes.highest(target)
        last_step = namespace(peak).where(peak.gain < _ARRIVED, peak.step, 0.0)
        with stage("standard errors"):
            top = cls.at(target, target.box.clip(peak.position + last_step), peak.curvature)
        step = top.peak.position - peak.position
        before, after = (step @ x.curvature @ step for x in (peak, top.peak))
        return top._replace(is_flattening=(before > _NOISE) & (after < 0.6 * before))

    def scores(self, target: Likelihood) -> AnyArray:
        """The gradient of each observation's log-likelihood, a row each."""
        return target.by_observation(lambda x: self.stencil.derivative(x.T).T.reshape(*x.shape[:-1], -1), self.points)


@dataclass(frozen=True)
class MLE(Method):
    """Maximum likelihood, as a method of a study. It takes the highest maximum from several starts.

    Args:
        interval: `"link"` for Wald intervals on the link scale, `"natural"` for the estimate
            plus and minus 1.96 standard errors, or `"profile"` for profile likelihood.
        two_step: Fit the margins as if independent, then the copula given them (Shih and Louis, 1995).
            Standard errors are then Godambe's (1960) sandwich, which counts the error of the first step.
    """

    name: ClassVar[str] = "mle"
    interval: str = "link"
    two_step: bool = False

    def __post_init__(self) -> None:
        check_choice("interval", self.interval, INTERVALS)
        if self.two_step and self.interval == "profile":
            raise InputError("A two-step estimate has no profile interval; use 'link' or 'natural'.")

    @property
    def effort(self) -> float:
        return 200

    @property
    def needs_float64(self) -> bool:
        return True

    @property
    def is_two_step(self) -> bool:
        return self.two_step

    def maximise(self, target: Likelihood) -> Maximum:
        margins: Any = target.first_step() if self.two_step else None
        if margins is None:
            top = _Top.of(target)
            covariance, status = _covariance(top.peak), _status(target, top)
        else:
            top, covariance, status = _in_two_steps(target, margins)
        values = target.quantities(top.points)
        slopes = top.stencil.derivative(values.T)
        return Maximum(top.peak.position, covariance, top.peak.value, status, values[:, 0], slopes)


def _in_two_steps(target: Likelihood, margins: Likelihood) -> tuple[_Top, AnyArray, AnyArray]:
    first = _Top.of(margins)
    xp, size, steps = namespace(first), margins.size, [(margins, first)]
    if size < target.size:
        rest = _Rest(target, first.peak.position)
        steps.append((rest, _Top.of(rest)))  # type: ignore[arg-type]
    position = xp.concatenate([step.peak.position for _, step in steps])
    top = _Top.at(target, position, xp.diag(xp.concatenate([xp.diag(step.peak.curvature) for _, step in steps])))

    # Each step solves its own score equations. The sandwich is of the two sets together.
    scores = xp.concatenate([first.scores(margins), top.scores(target)[:, size:]], axis=1)
    of_margins = xp.pad(first.peak.curvature, ((0, 0), (0, target.size - size)))
    slopes = xp.concatenate([of_margins, top.peak.curvature[size:]])
    influence = driver_of(slopes).solve(slopes, scores.T)
    weighted = influence if target.weights is None else influence * target.weights
    return top, weighted @ influence.T, xp.stack([_status(*step) for step in steps]).max()


class _Rest(Density):
    """A target's other coordinates, with the leading ones held."""

    def __init__(self, whole: Density, leading: AnyArray) -> None:
        self._whole, self._leading, self._own = whole, leading, slice(len(leading), None)

    @property
    def starts(self) -> AnyArray:
        return self._whole.starts[:, self._own]

    @property
    def spread(self) -> AnyArray:
        return self._whole.spread[self._own]

    @property
    def box(self) -> Box:
        return Box(*(x[..., self._own] for x in self._whole.box))

    def magnitude(self, z: AnyArray) -> AnyArray:
        return self._whole.magnitude(self._joined(z))[self._own]

    def log_density(self, z: AnyArray) -> AnyArray:
        return self._whole.log_density(self._joined(z))

    def point(self, z: AnyArray) -> AnyArray:
        return self._whole.point(self._joined(z))[self._own]

    def slopes(self, z: AnyArray) -> Slopes:
        value, gradient, point = self._whole.slopes(self._joined(z))
        return Slopes(value, gradient[:, self._own], point[:, self._own])

    def _joined(self, z: AnyArray) -> AnyArray:
        xp = namespace(z)
        return xp.concatenate([xp.broadcast_to(self._leading, (*z.shape[:-1], len(self._leading))), z], axis=-1)


def _status(target: Density, top: _Top) -> AnyArray:
    xp, box, peak = namespace(top.peak), target.box, top.peak
    at_ends = xp.stack([peak.position <= box.lower, peak.position >= box.upper])
    has_arrived = peak.gain < _ARRIVED
    free = newton.unpinned(peak.curvature, peak.is_pinned)
    variances, least = _inverse(free)
    is_flat = ~(least > 0) | (xp.diag(variances) * _FLAT > target.magnitude(peak.position) ** 2).any()
    # A search that is still rising has run off if it is far out, or at the edge of float64.
    sizes = xp.where(target.is_logged, 1.0, xp.abs(peak.point))
    is_extreme = ((sizes > 0) & (xp.abs(xp.log10(sizes)) > 100)).any()
    has_run_off = xp.where(has_arrived, is_flat, is_extreme | (xp.abs(peak.position).max() > 12))
    has_run_off |= top.is_flattening | (at_ends & ~box.is_closed).any()
    conditions = [~xp.isfinite(peak.value), has_run_off, ~has_arrived, at_ends.any()]
    kinds = [Status.failed, Status.no_maximum, Status.failed, Status.boundary]
    return xp.select(conditions, [int(kind) for kind in kinds], int(Status.ok))


def _inverse(curvature: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The inverse, with any negative eigenvalue turned over; and the least eigenvalue, which is free of units."""
    xp = namespace(curvature)
    scales = xp.nan_to_num(xp.abs(xp.diag(curvature)) ** -0.5, nan=1.0, posinf=1.0)
    scaled = scales * curvature * scales[:, None]
    eigenvalues, axes = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, 0.0))
    axes = scales[:, None] * axes
    return (axes / xp.maximum(xp.abs(eigenvalues), np.finfo(curvature.dtype).eps)) @ axes.T, eigenvalues[0]


def _covariance(peak: Peak) -> AnyArray:
    """The inverse of the observed information.

    At a boundary that need not be positive definite. Each pinned coordinate then stands alone.
    """
    xp = namespace(peak)
    apart = xp.where(xp.diag(peak.is_pinned), xp.abs(peak.curvature), newton.unpinned(peak.curvature, peak.is_pinned))
    whole, least = _inverse(peak.curvature)
    return xp.where(least > 0, whole, _inverse(apart)[0])
