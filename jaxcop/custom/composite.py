"""Priors of a `Target`'s arrays that are put together from those of `jc.priors`."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import random
from jaxcop.core.drivers import Tensor, static
from jaxcop.core.parameters import Range
from jaxcop.core.problem import PRIOR_TRIES
from jaxcop.core.snapshots import Snapshot
from jaxcop.priors import LKJ, Prior, within_support


def first_inside(tries: Array, lower: float | Tensor, upper: float | Tensor) -> Array:
    """Along the first axis, the first draw between the ends, or NaN if there is none."""
    is_inside = (tries > lower) & (tries < upper)
    return jnp.take_along_axis(jnp.where(is_inside, tries, jnp.nan), is_inside.argmax(0, keepdims=True), axis=0)[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Part:
    """Some entries of an array with a range each. `(x - shift) / scale` has the `prior`, cut to `lower` and `upper`."""

    entries: np.ndarray
    prior: Prior
    lower: np.ndarray
    upper: np.ndarray
    shift: np.ndarray
    scale: np.ndarray

    def log_kernel(self, x: Array) -> Array:
        return within_support(self.prior, (x[self.entries] - self.shift) / self.scale).sum()

    def log_constant(self) -> float:
        return float(
            (self.prior.log_constant() - self.prior.log_mass(self.lower, self.upper) - np.log(self.scale)).sum()
        )

    def draw(self, key: Array) -> Array:
        tries = self.prior.draw(key, (PRIOR_TRIES, len(self.entries)))
        return self.shift + self.scale * first_inside(tries, self.lower, self.upper)

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Of where each entry has mass."""
        lower, upper = (
            np.maximum(self.lower, self.prior.support.lower),
            np.minimum(self.upper, self.prior.support.upper),
        )
        return self.shift + self.scale * lower, self.shift + self.scale * upper


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Separated(Prior):
    """The prior of a covariance matrix as independent ones of its correlations and of each standard deviation.

    This is the separation strategy of Barnard, McCulloch and Meng (2000). A part that is None is flat.
    """

    correlations: LKJ | None
    sds: Prior | None

    @property
    def support(self) -> Range:
        return Range()

    def log_kernel(self, x: Array) -> Array:
        sds = jnp.sqrt(jnp.diag(x))
        # The Jacobian from the matrix to its two parts.
        total = -len(x) * (math.log(2) + jnp.log(sds).sum())
        total += self.correlations.log_kernel(x / sds / sds[:, None]) if self.correlations else 0.0
        return total + (within_support(self.sds, sds).sum() if self.sds else 0.0)

    def log_normaliser(self, order: int) -> float:
        of_sds = self.sds.log_constant() - float(self.sds.log_mass(0, math.inf)) if self.sds else 0.0
        return order * of_sds + (self.correlations.log_normaliser(order) if self.correlations else 0.0)

    def log_density(self, x: Array) -> Array:
        return self.log_kernel(x) + self.log_normaliser(len(x))

    def draw(self, key: Array, shape: random.Shape) -> Array:
        assert self.correlations is not None
        assert self.sds is not None
        first, second = random.split(key)
        sds = first_inside(self.sds.draw(second, (PRIOR_TRIES, shape[-1])), 0, math.inf)
        return sds * self.correlations.draw(first, shape) * sds[:, None]

    def snapshot(self) -> "Separated":
        return Separated(self.correlations, self.sds and self.sds.snapshot())

    @property
    def as_given(self) -> "Separated":
        return Separated(self.correlations, self.sds and self.sds.as_given)

    @property
    def is_own(self) -> bool:
        return False

    @property
    def own_code(self) -> list[Snapshot]:
        return self.sds.own_code if self.sds else []

    def __str__(self) -> str:
        parts = {"": self.correlations, "sd ": self.sds}
        return " and ".join(f"{label}{prior}" for label, prior in parts.items() if prior)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Drawn:
    """A prior that is known by the user's `draw_prior`."""

    function: Snapshot = static()
