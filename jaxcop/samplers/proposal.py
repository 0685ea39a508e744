"""The independence proposal of `auto`, and how it is fitted to a posterior."""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core import random
from jaxcop.model.posterior import Posterior
from jaxcop.optimise import newton

# The shares of a defensive mixture. Most draws are standard normal. Some have one coordinate from a
# Student-t with 2 degrees of freedom, for a ridge; some are wider normal; and some are t in every
# direction, whose tails are heavier than any posterior's here.
_CORE, _RIDGE, _WIDE, _HEAVY = 0.77, 0.15, 0.06, 0.02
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
            x = _draw_mixture(key, size, count)
            arm, bend = jnp.sqrt(1 + x * x), self.bend[:, None]
            z = self.mean[:, None] + jnp.dot(self.root, x + bend * (arm - _MEAN_ARM), precision="highest")
            log_q = _log_mixture(x) - jnp.log(math.prod(1 + bend * x / arm))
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
        bend = jnp.clip(skewness / _SKEW_PER_BEND * effective / (effective + 100), -_MAX_BEND, _MAX_BEND)
        new = Proposal(self.mean + trust * shift, root, bend)
        is_sound = jnp.isfinite(root).all() & jnp.isfinite(bend).all()
        return jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), new, self), efficiency


def _draw_mixture(key: Array, size: int, count: int) -> Array:
    part, radial = random.uniform(key, (2, count), stream=1)
    heavy = _WIDE_SCALE * lax.rsqrt(-jnp.log(radial))
    scale = jnp.where(part < _CORE + _RIDGE, 1.0, jnp.where(part < 1 - _HEAVY, _WIDE_SCALE, heavy))
    is_ridge = jnp.floor((part - _CORE) * (size / _RIDGE)) == jnp.arange(size)[:, None]
    return random.normal(key, (size, count)) * jnp.where(is_ridge, heavy, scale)


def _log_mixture(x: Array) -> Array:
    """The mixture's log-density, less a constant."""
    size, squares = len(x), x * x
    total = reduce(jnp.add, squares)
    log_volume = size * math.log(_WIDE_SCALE)
    # The heavy part cannot underflow, so the others are taken relative to it.
    log_heavy = -(1 + size / 2) * jnp.log(1 + total / (2 * _WIDE_SCALE**2))
    log_heavy += math.log(_HEAVY) + math.lgamma(1 + size / 2) - log_volume
    core = _CORE * jnp.exp(-total / 2 - log_heavy)
    wide = _WIDE * jnp.exp(-log_volume - total / (2 * _WIDE_SCALE**2) - log_heavy)
    t_heights = math.gamma(1.5) / _WIDE_SCALE * lax.rsqrt(1 + squares / (2 * _WIDE_SCALE**2)) ** 3
    ridges = t_heights * jnp.exp(jnp.minimum(squares - total, 0) / 2 - log_heavy)
    return log_heavy + jnp.log(1 + core + wide + _RIDGE / size * reduce(jnp.add, ridges))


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
