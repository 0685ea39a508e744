"""The bootstrap's refits, in compiled batches.

A resample is the same data with other weights: how often each pair was drawn. So one program
serves pairs, clusters, data that have weights already, and a `Target`.
"""

from typing import cast

import numpy as np
from jax import Array, lax

from jaxcop.core.density import Likelihood
from jaxcop.core.drivers import Tensor
from jaxcop.core.method import Status
from jaxcop.engine import pool
from jaxcop.engine.program import compiled
from jaxcop.optimise import MLE

_BATCH = 25


def refits(density: Likelihood, method: MLE, replicates: int, seed: int, progress: bool | None) -> np.ndarray:
    """The density's quantities, a row for each refit that found a maximum."""
    weights = np.ones(density.observations) if density.weights is None else density.weights
    padded = density.padded(tightly=True)[0]

    def refit(numbers: range) -> tuple[Tensor, Tensor]:
        generator = np.random.default_rng([seed, numbers.start])
        counts = generator.multinomial(max(round(weights.sum()), 1), weights / weights.sum(), len(numbers))
        return compiled(_refit_batch, method)(padded, counts.astype(float))

    values, status = pool.over_batches("Bootstrap", refit, replicates, _BATCH, progress)
    return np.asarray(values)[np.isin(status, (Status.ok, Status.boundary))]


def _refit_batch(method: MLE, density: Likelihood, counts: Array) -> tuple[Tensor, Tensor]:
    def refit(weights: Array) -> tuple[Tensor, Tensor]:
        resampled = density.reweighted(weights)
        maximum = method.maximise(resampled)
        return resampled.quantities(resampled.point(cast(Array, maximum.position))[:, None])[:, 0], maximum.status

    return lax.map(refit, counts)
