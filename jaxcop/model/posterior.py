"""The posterior of a model for one data set, as samplers see it."""

from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.core import random
from jaxcop.model.coordinates import Coordinates
from jaxcop.model.layouts import PairsInLanes, PointsInLanes
from jaxcop.model.prior import JointPrior
from jaxcop.model.sample import Sample
from jaxcop.model.structure import Structure, Values
from jaxcop.model.total import TotalLikelihood


class Posterior:
    """Built inside a traced function, so the sample may be traced and batched.

    Args:
        wide: Whether to leave the pairs as they are, for a GPU; see `layouts`.
        held: Values of blocks that are not sampled.
    """

    def __init__(self, structure: Structure, sample: Sample, wide: bool, held: Values | None = None) -> None:
        self.structure, self.sample, self.wide = structure, sample, wide
        self.coordinates = Coordinates(structure, sample, held)
        self.prior = JointPrior(self.coordinates)
        self._single = TotalLikelihood(structure, sample)
        #: For chains that move in step, under `vmap`.
        self.likelihood = self._single if wide else TotalLikelihood(structure, sample, PairsInLanes)
        self._of_points = self._single if wide else TotalLikelihood(structure, sample, PointsInLanes)

    @cached_property
    def _sampled(self) -> Structure:
        return Structure(None, (), tuple(self.coordinates.blocks))

    def pack(self, values: Values) -> Array:
        """The sampled parameters as a vector, on the reported scale."""
        return self._sampled.pack(values)

    def log_density(self, z: Array) -> Array:
        """The log-density of one point in `coordinates`. This is the form to differentiate."""
        return self._evaluate(self._single, z)[0]

    def log_density_of(self, values: Values) -> Array:
        """The log-density of one point on the reported scale."""
        return self.prior.add_to(self._single(values), values)

    def evaluate_batch(self, z: Array) -> tuple[Array, Array]:
        """For points along the last axis: their log-densities and their reported values."""
        return jax.vmap(lambda x: self._evaluate(self._of_points, x), 1, (0, 1))(z)

    def scattered_start(self, key: Array) -> Array:
        """A chain's first point: near the usual start, and apart from the other chains."""
        start = self.coordinates.start()
        scattered = start + random.uniform(key, start.shape) - 0.5
        return jnp.where(jnp.isfinite(self.log_density(scattered)), scattered, start)

    def _evaluate(self, likelihood: TotalLikelihood, z: Array) -> tuple[Array, Array]:
        values, log_jacobian = self.coordinates.values_and_log_jacobian(z)
        return self.prior.add_to(likelihood(values) + log_jacobian, values), self.pack(values)
