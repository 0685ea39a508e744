"""Maximum likelihood."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np
from jax import Array

from jaxcop.core.density import Box, Density, Geometry, Gradients, Likelihood
from jaxcop.core.drivers import Flag, SameTensor, Tensor, namespace
from jaxcop.core.method import LATER, Method, Status
from jaxcop.core.problem import Problem
from jaxcop.core.stages import stage
from jaxcop.errors import InputError, check_choice
from jaxcop.optimise import edges, modes, newton, sandwich
from jaxcop.optimise.newton import Mode, Stencil, gradients_at

INTERVALS = ("link", "natural", "profile")
# A curvature this small is a standard error of 300 in unit-free coordinates.
_FLAT = 1e-5
# A search that rounding has stopped this close to the mode has arrived.
_ARRIVED = 1e-6
# A rise this small is all rounding.
_NOISE = 1e-15


class Maximum(NamedTuple):
    """A maximum of the likelihood.

    Attributes:
        position, covariance: In the density's coordinates.
        estimates: Every quantity that the density reports.
        gradients: Their derivatives, a row for each coordinate, for the delta method.
        influence: Behind a sandwich covariance: each observation's on the position, a row each.
    """

    position: Tensor
    covariance: Tensor
    loglik: Tensor
    status: Tensor
    estimates: Tensor
    gradients: Tensor
    influence: Tensor | None = None

    @property
    def se(self) -> Tensor:
        xp = namespace(self.gradients)
        # A ratio per large unit may be so far from 1 that its square is beyond every float.
        sizes = xp.abs(self.gradients).max(0, initial=0.0)
        directions = self.gradients / xp.where((sizes > 0) & (sizes < xp.inf), sizes, 1.0)
        return sizes * xp.sqrt(((self.covariance @ directions) * directions).sum(0))


class Top(NamedTuple):
    """A mode, with its curvature by central differences, and the points at which those were taken.

    Attributes:
        is_flattening: Whether the search's last step lost much of the curvature along it. Near a maximum a step
            is too short for that. On the way to an asymptote each step does, in any unit.
    """

    mode: Mode
    stencil: Stencil
    points: Tensor
    is_flattening: Flag = False

    @classmethod
    def at(cls, density: Density, position: Tensor, curvature: Tensor) -> "Top":
        stencil = Stencil.around(density, position, curvature, is_central=True)
        gradients = gradients_at(density, stencil.positions)
        return cls(Mode.of(density, stencil, gradients), stencil, gradients.point.T)

    @classmethod
    def of(cls, density: Density) -> "Top":
        """The highest maximum from several starts."""
        if density.geometry.is_concave:
            return cls.near(density, density.starts[-1])
        return cls._after(density, modes.highest(density))

    @classmethod
    def near(cls, density: Density, start: Tensor) -> "Top":
        """The maximum that Newton's method reaches from one start."""
        return cls._after(density, newton.maximise(density, start, _ARRIVED / 100)[0])

    @classmethod
    def _after(cls, density: Density, mode: Mode) -> "Top":
        last_step = namespace(mode).where(mode.gain < _ARRIVED, mode.step, 0.0)
        with stage("standard errors"):
            top = cls.at(density, density.geometry.box.clip(mode.position + last_step), mode.curvature)
        step = top.mode.position - mode.position
        before, after = (step @ x.curvature @ step for x in (mode, top.mode))
        return top._replace(is_flattening=(before > _NOISE) & (after < 0.6 * before))

    def scores(self, density: Likelihood) -> Tensor:
        """The gradient of each observation's log-likelihood, a row each."""
        return sandwich.scores(density, self.stencil, self.points)

    def influence(self, density: Likelihood) -> Tensor:
        """That of each observation on the position, a row each. A coordinate that a limit holds does not move."""
        curvature, is_pinned = self.mode.curvature, self.mode.is_pinned
        return sandwich.influence(newton.unpinned(curvature, is_pinned), self.scores(density) * ~is_pinned)

    def status(self, density: Density) -> Tensor:
        return _status(density, self)


@dataclass(frozen=True)
class MLE(Method):
    """Maximum likelihood, as a method of a study. It takes the highest maximum from several starts.

    Args:
        interval: `"link"` for Wald intervals on the link scale, `"natural"` for the estimate
            plus and minus 1.96 standard errors, or `"profile"` for profile likelihood.
        two_step: Fit the margins as if independent, then the copula given them (Shih and Louis, 1995).
            Standard errors are then Godambe's (1960) sandwich, which counts the error of the first step.
        robust: Give a one-step fit sandwich errors, which hold even if the model is wrong (Huber, 1967).
    """

    name: ClassVar[str] = "mle"
    interval: str = "link"
    two_step: bool = False
    robust: bool = field(default=False, metadata=LATER)

    def __post_init__(self) -> None:
        check_choice("interval", self.interval, INTERVALS)
        if (self.two_step or self.robust) and self.interval == "profile":
            kind = "two-step" if self.two_step else "robust"
            raise InputError(f"A {kind} estimate has no profile interval; use 'link' or 'natural'.")

    @property
    def effort(self) -> float:
        return 200

    @property
    def needs_float64(self) -> bool:
        return True

    @property
    def is_two_step(self) -> bool:
        return self.two_step

    def for_problem(self, problem: Problem) -> Self:
        # Where the first step has no parameter, the sandwich is still needed.
        return replace(self, two_step=True, robust=True) if problem.takes_two_steps else self

    def check_applies(self, problem: Problem) -> None:
        super().check_applies(problem)
        self.for_problem(problem)
        if self.robust and problem.is_summed:
            raise InputError("Robust errors need a log_likelihood that gives a term for each observation.")

    def maximise(self, density: Likelihood) -> Maximum:
        margins: Density | None = density.first_step() if self.two_step else None
        influence = None
        if margins is None:
            top = Top.of(density)
            covariance, status = _covariance(top.mode), _status(density, top)
            if density.geometry.log_gaps is not None:
                covariance, status = _allowing_edges(density, top, covariance, status)
            influence = top.scores(density) @ covariance if self.robust else None
        else:
            top, influence, status = _in_two_steps(density, cast(Likelihood, margins))
        if influence is not None:
            covariance = sandwich.covariance(influence, density.weights)
        values = density.quantities(top.points)
        gradients = top.stencil.derivative(values.T)
        return Maximum(top.mode.position, covariance, top.mode.value, status, values[:, 0], gradients, influence)


def _allowing_edges(density: Likelihood, top: Top, covariance: Tensor, status: Tensor) -> tuple[Tensor, Tensor]:
    """With its closed gaps held, a maximum on an edge is judged as any other is."""
    xp, slopes = namespace(covariance), edges.closed(density, top.mode.position, covariance)
    held = top._replace(mode=top.mode._replace(curvature=top.mode.curvature + slopes.T @ slopes), is_flattening=False)
    is_on_edge = (slopes != 0).any() & (_status(density, held) <= int(Status.boundary))
    return xp.where(is_on_edge, _covariance(held.mode), covariance), xp.where(is_on_edge, int(Status.boundary), status)


def _in_two_steps(density: Likelihood, margins: Likelihood) -> tuple[Top, Tensor, Tensor]:
    first = Top.of(margins)
    xp, size, steps = namespace(first), margins.size, [(margins, first)]
    if size < density.size:
        rest = _Rest(density, first.mode.position)
        steps.append((rest, Top.of(rest)))  # type: ignore[arg-type]
    position = xp.concatenate([step.mode.position for _, step in steps])
    top = Top.at(density, position, xp.diag(xp.concatenate([xp.diag(step.mode.curvature) for _, step in steps])))

    # Each step solves its own score equations. The sandwich is of the two sets together.
    scores = xp.concatenate([first.scores(margins), top.scores(density)[:, size:]], axis=1)
    of_margins = xp.pad(first.mode.curvature, ((0, 0), (0, density.size - size)))
    gradients = xp.concatenate([of_margins, top.mode.curvature[size:]])
    return top, sandwich.influence(gradients, scores), xp.stack([_status(*step) for step in steps]).max()


class _Rest(Density):
    """A density's other coordinates, with the leading ones held."""

    def __init__(self, whole: Density, leading: Tensor) -> None:
        self._whole, self._leading, self._own = whole, leading, slice(len(leading), None)

    @property
    def starts(self) -> Tensor:
        return self._whole.starts[:, self._own]

    @property
    def geometry(self) -> Geometry:
        whole = self._whole.geometry
        own = whole.spread[self._own], Box(*(x[..., self._own] for x in whole.box)), np.zeros(self.size, bool)
        return Geometry(*own, (("coordinates", self.size),), whole.is_unit_free)

    def magnitude(self, z: Tensor) -> Tensor:
        return self._whole.magnitude(self._joined(z))[self._own]

    def log_density(self, z: Array) -> Array:
        return self._whole.log_density(self._joined(z))

    def point(self, z: Array) -> Array:
        return self._whole.point(self._joined(z))[self._own]

    def gradients(self, z: Tensor) -> Gradients:
        value, gradient, point = self._whole.gradients(self._joined(z))
        return Gradients(value, gradient[:, self._own], point[:, self._own])

    def _joined(self, z: SameTensor) -> SameTensor:
        xp = namespace(z)
        return xp.concatenate([xp.broadcast_to(self._leading, (*z.shape[:-1], len(self._leading))), z], axis=-1)


def _status(density: Density, top: Top) -> Tensor:
    xp, box, mode = namespace(top.mode), density.geometry.box, top.mode
    at_ends = xp.stack([mode.position <= box.lower, mode.position >= box.upper])
    has_arrived = mode.gain < _ARRIVED
    free = newton.unpinned(mode.curvature, mode.is_pinned)
    variances, least = _inverse(free)
    is_flat = ~(least > 0) | (xp.diag(variances) * _FLAT > density.magnitude(mode.position) ** 2).any()
    # A search that is still rising has run off if it is far out, or at the edge of float64.
    sizes = xp.where(density.geometry.is_logged, 1.0, xp.abs(mode.point))
    is_extreme = ((sizes > 0) & (xp.abs(xp.log10(sizes)) > 100)).any()
    has_run_off = xp.where(has_arrived, is_flat, is_extreme | (xp.abs(mode.position).max() > 12))
    has_run_off |= top.is_flattening | (at_ends & ~box.is_closed).any()
    conditions = [~xp.isfinite(mode.value), has_run_off, ~has_arrived, at_ends.any()]
    kinds = [Status.failed, Status.no_maximum, Status.failed, Status.boundary]
    return xp.select(conditions, [int(kind) for kind in kinds], int(Status.ok))


def _inverse(curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse, with any negative eigenvalue turned over; and the least eigenvalue, which is free of units."""
    xp = namespace(curvature)
    scales = xp.nan_to_num(xp.abs(xp.diag(curvature)) ** -0.5, nan=1.0, posinf=1.0)
    scaled = scales * curvature * scales[:, None]
    eigenvalues, axes = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, 0.0))
    axes = scales[:, None] * axes
    return (axes / xp.maximum(xp.abs(eigenvalues), np.finfo(curvature.dtype).eps)) @ axes.T, eigenvalues[0]


def _covariance(mode: Mode) -> Tensor:
    """The inverse of the observed information.

    At a boundary that need not be positive definite. Each pinned coordinate then stands alone.
    """
    xp = namespace(mode)
    apart = xp.where(xp.diag(mode.is_pinned), xp.abs(mode.curvature), newton.unpinned(mode.curvature, mode.is_pinned))
    whole, least = _inverse(mode.curvature)
    return xp.where(least > 0, whole, _inverse(apart)[0])
