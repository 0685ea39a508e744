"""Maximum likelihood."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jaxcop.core.drivers import AnyArray, driver_of, namespace
from jaxcop.core.method import Method, Status
from jaxcop.core.stages import stage
from jaxcop.core.target import Box, Likelihood, Slopes, Target
from jaxcop.errors import InputError, check_choice
from jaxcop.optimise import modes, newton
from jaxcop.optimise.differences import Stencil, slopes_at
from jaxcop.optimise.newton import Peak

INTERVALS = ("link", "natural", "profile")
# A curvature this small is a standard error of 300 in unit-free coordinates.
_FLAT = 1e-5
# A search that rounding has stopped this close to the peak has arrived.
_ARRIVED = 1e-6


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
    """A peak, with its curvature by central differences, and the points at which those were taken."""

    peak: Peak
    stencil: Stencil
    points: AnyArray

    @classmethod
    def at(cls, target: Target, position: AnyArray, curvature: AnyArray) -> "_Top":
        stencil = Stencil.around(target, position, curvature, is_central=True)
        slopes = slopes_at(target, stencil.positions)
        return cls(Peak.of(target, stencil, slopes), stencil, slopes.point.T)

    @classmethod
    def of(cls, target: Target) -> "_Top":
        peak = modes.highest(target)
        last_step = namespace(peak).where(peak.gain < _ARRIVED, peak.step, 0.0)
        with stage("standard errors"):
            return cls.at(target, target.box.clip(peak.position + last_step), peak.curvature)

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
            covariance, status = _covariance(top.peak), _status(target, top.peak)
        else:
            top, covariance, status = _in_two_steps(target, margins)
        values = target.quantities(top.points)
        slopes = top.stencil.derivative(values.T)
        return Maximum(top.peak.position, covariance, top.peak.value, status, values[:, 0], slopes)


def _in_two_steps(target: Likelihood, margins: Likelihood) -> tuple[_Top, AnyArray, AnyArray]:
    first = _Top.of(margins)
    rest = _Rest(target, first.peak.position)
    second = _Top.of(rest)
    xp, size = namespace(first), margins.size
    curvatures = xp.concatenate([xp.diag(step.peak.curvature) for step in (first, second)])
    top = _Top.at(target, xp.concatenate([first.peak.position, second.peak.position]), xp.diag(curvatures))

    # Each step solves its own score equations. The sandwich is of the two sets together.
    scores = xp.concatenate([first.scores(margins), top.scores(target)[:, size:]], axis=1)
    slopes = xp.concatenate([xp.pad(first.peak.curvature, ((0, 0), (0, rest.size))), top.peak.curvature[size:]])
    influence = driver_of(slopes).solve(slopes, scores.T)
    weighted = influence if target.weights is None else influence * target.weights
    return top, weighted @ influence.T, xp.maximum(_status(margins, first.peak), _status(rest, second.peak))


class _Rest(Target):
    """A target's other coordinates, with the leading ones held."""

    def __init__(self, whole: Target, leading: AnyArray) -> None:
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


def _status(target: Target, peak: Peak) -> AnyArray:
    xp, box = namespace(peak), target.box
    at_ends = xp.stack([peak.position <= box.lower, peak.position >= box.upper])
    has_arrived = peak.gain < _ARRIVED
    units = target.magnitude(peak.position)
    is_flat = _least_eigenvalue(newton.unpinned(units * peak.curvature * units[:, None], peak.is_pinned)) < _FLAT
    # A search that is still rising has run off if it is far out, or at the edge of float64.
    sizes = xp.where(target.is_logged, 1.0, xp.abs(peak.point))
    is_extreme = ((sizes > 0) & (xp.abs(xp.log10(sizes)) > 100)).any()
    has_run_off = xp.where(has_arrived, is_flat, is_extreme | (xp.abs(peak.position).max() > 12))
    has_run_off |= (at_ends & ~box.is_closed).any()
    conditions = [~xp.isfinite(peak.value), has_run_off, ~has_arrived, at_ends.any()]
    kinds = [Status.failed, Status.no_maximum, Status.failed, Status.boundary]
    return xp.select(conditions, [int(kind) for kind in kinds], int(Status.ok))


def _least_eigenvalue(matrix: AnyArray) -> AnyArray:
    xp = namespace(matrix)
    return xp.linalg.eigvalsh(xp.where(xp.isfinite(matrix), matrix, 0.0))[0]


def _covariance(peak: Peak) -> AnyArray:
    """The inverse of the observed information.

    At a boundary that need not be positive definite. Each pinned coordinate then stands alone.
    """
    xp = namespace(peak)
    apart = xp.where(xp.diag(peak.is_pinned), xp.abs(peak.curvature), newton.unpinned(peak.curvature, peak.is_pinned))
    eigenvalues, axes = newton.absolute_eigen(xp.where(_least_eigenvalue(peak.curvature) > 0, peak.curvature, apart))
    return (axes / eigenvalues) @ axes.T
