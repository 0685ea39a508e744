"""The bootstrap's refits, in compiled batches.

A resample is the same data with other weights: how often each pair was drawn. So one program
serves pairs, clusters, data that have weights already, and a `Target`.
"""

import numpy as np
from jax import Array, lax

from jaxcop.core.density import Likelihood
from jaxcop.core.method import Status
from jaxcop.engine import pool
from jaxcop.engine.program import compiled
from jaxcop.optimise import MLE

_BATCH = 25


def refits(target: Likelihood, method: MLE, replicates: int, seed: int, progress: bool | None) -> np.ndarray:
    """The target's quantities, a row for each refit that found a maximum."""
    weights = np.ones(target.observations) if target.weights is None else target.weights
    padded = target.padded(tightly=True)[0]

    def refit(numbers: range) -> tuple[np.ndarray, np.ndarray]:
        generator = np.random.default_rng([seed, numbers.start])
        counts = generator.multinomial(max(round(weights.sum()), 1), weights / weights.sum(), len(numbers))
        return compiled(_refit_batch, method)(padded, counts.astype(float))

    values, status = pool.over_batches("Bootstrap", refit, replicates, _BATCH, progress)
    return values[np.isin(status, (Status.ok, Status.boundary))]


def _refit_batch(method: MLE, target: Likelihood, counts: Array) -> tuple[Array, Array]:
    def refit(weights: Array) -> tuple[Array, Array]:
        resampled = target.reweighted(weights)
        maximum = method.maximise(resampled)
        return resampled.quantities(resampled.point(maximum.position)[:, None])[:, 0], maximum.status

    return lax.map(refit, counts)
