"""Maximum likelihood."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.core.method import Method, Status
from jaxcop.errors import InputError, check_choice
from jaxcop.model.coordinates import Coordinates
from jaxcop.model.likelihood import pointwise
from jaxcop.model.sample import Sample
from jaxcop.model.structure import Structure
from jaxcop.model.total import TotalLikelihood
from jaxcop.optimise import newton
from jaxcop.optimise.newton import Peak

INTERVALS = ("link", "natural", "profile")
# A curvature this small is a standard error of 300 in unit-free coordinates.
_FLAT = 1e-5
# A search that rounding has stopped this close to the peak has arrived.
_ARRIVED = 1e-6


class Objective:
    """The log-likelihood of a sample, in boxed coordinates."""

    def __init__(self, structure: Structure, sample: Sample) -> None:
        self.structure, self.sample = structure, sample
        self.coordinates = Coordinates(structure, sample, boxed=True)
        self.lower, self.upper, self.is_closed = self.coordinates.box()
        self._total = TotalLikelihood(structure, sample)

    def __call__(self, z: Array) -> Array:
        return self._total(self.coordinates.values(z))

    def parameters(self, z: Array) -> Array:
        return self.structure.pack(self.coordinates.values(z))

    def scores(self, z: Array) -> Array:
        """The gradient of each pair's log-likelihood."""
        values = self.coordinates.values
        return jax.jacfwd(lambda x: pointwise(self.structure, values(x), self.sample))(z)

    def status(self, peak: Peak) -> Array:
        at_ends = jnp.stack([peak.position <= self.lower, peak.position >= self.upper])
        curvature = jnp.nan_to_num(peak.free_curvature)
        has_arrived = peak.gain < _ARRIVED
        is_flat = jnp.linalg.eigvalsh(curvature)[0] < _FLAT
        # A search that is still rising has run off if it is far out, or at the edge of float64.
        sizes = jnp.abs(self.parameters(peak.position))
        is_extreme = ((sizes > 0) & (jnp.abs(jnp.log10(sizes)) > 100)).any()
        has_run_off = jnp.where(has_arrived, is_flat, is_extreme | (jnp.abs(peak.position).max() > 12))
        has_run_off |= (at_ends & ~self.is_closed).any()
        conditions = [~jnp.isfinite(peak.value), has_run_off, ~has_arrived, at_ends.any()]
        kinds = [Status.failed, Status.no_maximum, Status.failed, Status.boundary]
        return jnp.select(conditions, [int(kind) for kind in kinds], int(Status.ok))


class Maximum(NamedTuple):
    """A maximum in the objective's coordinates, with its estimated covariance."""

    position: Array
    covariance: Array
    loglik: Array
    status: Array


@dataclass(frozen=True)
class MLE(Method):
    """Maximum likelihood, as a method of a study.

    Args:
        interval: `"link"` for Wald intervals on the link scale, `"natural"` for the estimate
            plus and minus 1.96 standard errors, or `"profile"` for profile likelihood.
        two_step: Fit the margins as if independent, then the copula given them. Standard errors
            are then Godambe's sandwich, which counts the error of the first step.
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
    def fallback(self) -> Method | None:
        return _AfterLBFGS(self.interval, self.two_step)

    def maximise(self, objective: Objective) -> Maximum:
        if self.two_step and objective.structure.blocks_of(None):
            return self._in_two_steps(objective)
        peak = self._search(objective)
        return Maximum(peak.position, _covariance(peak), peak.value, objective.status(peak))

    def _search(self, objective: Objective) -> Peak:
        return newton.maximise(objective, self._start(objective), objective.lower, objective.upper)

    def _start(self, objective: Objective) -> Array:
        return objective.coordinates.start()

    def _in_two_steps(self, objective: Objective) -> Maximum:
        margins = Objective(objective.structure.margins_only(), objective.sample)
        first = self._search(margins)
        size = first.position.size
        start, lower, upper = (
            jnp.concatenate([first.position, x[size:]])
            for x in (objective.coordinates.start(), objective.lower, objective.upper)
        )
        second = newton.maximise(objective, start, lower, upper)

        scores = objective.scores(second.position).at[:, :size].set(margins.scores(first.position))
        slopes = second.curvature.at[:size].set(0.0).at[:size, :size].set(first.curvature)
        influence = jnp.linalg.solve(slopes, scores.T)
        status = jnp.maximum(margins.status(first), objective.status(second))
        return Maximum(second.position, influence @ influence.T, second.value, status)


@dataclass(frozen=True)
class _AfterLBFGS(MLE):
    """Newton's method from where L-BFGS ends."""

    name: ClassVar[str] = "lbfgs"

    @property
    def fallback(self) -> None:
        return None

    def _start(self, objective: Objective) -> Array:
        from jaxcop.optimise import lbfgs

        return lbfgs.maximise(objective, super()._start(objective), objective.lower, objective.upper)


def _covariance(peak: Peak) -> Array:
    """The inverse of the observed information.

    At a boundary that need not be positive definite. Each pinned coordinate then stands alone.
    """
    is_definite = jnp.linalg.eigvalsh(jnp.nan_to_num(peak.curvature))[0] > 0
    is_alone = jnp.diag(peak.is_pinned)
    apart = jnp.where(is_alone, jnp.abs(peak.curvature), peak.free_curvature)
    eigenvalues, vectors = newton.absolute_eigen(jnp.where(is_definite, peak.curvature, apart))
    return (vectors / eigenvalues) @ vectors.T
