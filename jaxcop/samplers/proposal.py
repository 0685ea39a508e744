"""The independence proposal of `auto`, and how it is fitted to a posterior."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core import random
from jaxcop.model.posterior import Posterior
from jaxcop.optimise import newton

# A defensive mixture of three spherical parts: a normal, a wider normal, and a Student-t with 2
# degrees of freedom, whose tails are heavier than any posterior's here.
_CORE, _WIDE, _HEAVY = 0.85, 0.12, 0.03
_WIDE_SCALE = 1.5
# For a standard normal x: the mean of sqrt(1 + x**2), and the skewness of the bent x per unit of bend.
_MEAN_ARM, _SKEW_PER_BEND = 1.3545, 1.7
_MAX_BEND = 0.6
_MAX_ROUNDS = 8


class Batch(NamedTuple):
    """Proposals along the last axis, with their importance weights."""

    z: Array
    values: Array
    log_weights: Array


class Proposal(NamedTuple):
    """`mean + root @ y`, where `y = x + bend * sqrt(1 + x**2)` (centred) skews a spherical `x`."""

    mean: Array
    root: Array
    bend: Array

    def weighted_draws(self, key: Array, posterior: Posterior, count: int) -> Batch:
        size = self.mean.size
        with jax.named_scope("propose"):
            normals = random.normal(key, (size, count))
            part, radial = random.uniform(key, (2, count), stream=1)
            spread = jnp.where(part < _CORE, 1.0, _WIDE_SCALE)
            x = normals * jnp.where(part < 1 - _HEAVY, spread, spread * lax.rsqrt(-jnp.log(radial)))
            arm, bend = jnp.sqrt(1 + x * x), self.bend[:, None]
            z = self.mean[:, None] + jnp.dot(
                self.root, x + bend * (arm - _MEAN_ARM), precision="highest"
            )
            log_q = _log_mixture(sum(x * x), size) - jnp.log(math.prod(1 + bend * x / arm))
        with jax.named_scope("evaluate"):
            log_density, values = posterior.evaluate_batch(z)
        return Batch(z, values, log_density - log_q)

    def refitted(self, batch: Batch) -> tuple["Proposal", Array]:
        """Match the weighted draws' first three moments. Also gives the weights' efficiency."""
        size, count = batch.z.shape
        weights = jnp.nan_to_num(jax.nn.softmax(batch.log_weights))
        efficiency = 1 / (count * (weights @ weights))
        # Truncation (Ionides, 2008) and a pull toward the last fit keep a few draws from ruling.
        weights = jnp.minimum(weights, count**-0.5)
        weights = weights / weights.sum()
        effective = 1 / (weights @ weights)
        trust = effective / (effective + 2 * size)
        offsets = jnp.where(weights > 0, batch.z - self.mean[:, None], 0.0)
        shift = offsets @ weights
        centred = offsets - shift[:, None]
        covariance = trust * (centred * weights) @ centred.T + (1 - trust) * self.root @ self.root.T
        root = jnp.linalg.cholesky(covariance)
        skewness = (jnp.linalg.inv(root) @ centred) ** 3 @ weights
        bend = jnp.clip(
            skewness / _SKEW_PER_BEND * effective / (effective + 100), -_MAX_BEND, _MAX_BEND
        )
        new = Proposal(self.mean + trust * shift, root, bend)
        is_sound = jnp.isfinite(root).all() & jnp.isfinite(bend).all()
        return jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), new, self), efficiency


def _log_mixture(radius_squared: Array, size: int) -> Array:
    """The mixture's log-density, less a constant."""
    wide = radius_squared / _WIDE_SCALE**2
    log_volume = size * math.log(_WIDE_SCALE)
    # The heavy part is the largest far out, so the others are taken relative to it.
    log_heavy = math.log(_HEAVY) + math.lgamma(1 + size / 2) - log_volume
    log_heavy = log_heavy - (1 + size / 2) * jnp.log(1 + wide / 2)
    core = jnp.exp(math.log(_CORE) - radius_squared / 2 - log_heavy)
    return log_heavy + jnp.log(
        1 + core + jnp.exp(math.log(_WIDE) - log_volume - wide / 2 - log_heavy)
    )


def laplace(posterior: Posterior) -> Proposal:
    """The normal approximation at the mode."""
    with jax.named_scope("find_mode"):
        start = posterior.coordinates.start()
        peak = newton.maximise(posterior.log_density, start, tolerance=0.02, max_steps=60)
        eigenvalues, vectors = newton.absolute_eigen(peak.curvature)
        # A flat direction gets a finite width, which the pilot draws then correct.
        root = vectors * lax.rsqrt(jnp.maximum(eigenvalues, 1e-2))
    return Proposal(peak.position, root, jnp.zeros_like(start))


def fit(key: Array, posterior: Posterior) -> tuple[Proposal, Array]:
    """Refit from pilot draws until their weights are even enough. Also gives how many were made."""
    count = max(1024, 128 * posterior.coordinates.size)

    def improve(state: tuple[Proposal, Array, Array]) -> tuple[Proposal, Array, Array]:
        proposal, _, rounds = state
        batch = proposal.weighted_draws(random.fold(key, rounds), posterior, count)
        return *proposal.refitted(batch), rounds + 1

    def is_uneven(state: tuple[Proposal, Array, Array]) -> Array:
        _, efficiency, rounds = state
        return ~(efficiency > 0.55 - 0.05 * rounds) & (rounds < _MAX_ROUNDS)

    with jax.named_scope("fit_proposal"):
        start = laplace(posterior), jnp.zeros(()), jnp.array(0)
        proposal, _, rounds = lax.while_loop(is_uneven, improve, start)
    return proposal, rounds * count
