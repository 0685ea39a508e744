"""The bootstrap's refits, in compiled batches.

A resample is the same data with other weights: how often each pair was drawn. So one program
serves pairs, clusters, data that have weights already, and a `Target`.
"""

from functools import partial
from typing import Any

import numpy as np
from jax import Array, lax

from jaxcop.core.method import Status
from jaxcop.core.target import Likelihood
from jaxcop.engine import hardware, pool
from jaxcop.engine import progress as progress_bar
from jaxcop.engine.program import compiled
from jaxcop.optimise import MLE

_BATCH = 25


def refits(target: Likelihood, method: MLE, replicates: int, seed: int, progress: bool | None) -> np.ndarray:
    """The target's quantities, a row for each refit that found a maximum."""
    weights = np.ones(target.observations) if target.weights is None else target.weights
    padded, found = target.padded(tightly=True)[0], {}

    def refit(first: int) -> Any:
        generator = np.random.default_rng([seed, first])
        counts = generator.multinomial(max(round(weights.sum()), 1), weights / weights.sum(), _BATCH)
        return compiled(_refit_batch, method)(padded, counts.astype(float))

    tasks = {partial(refit, first): first for first in range(0, replicates, _BATCH)}
    with progress_bar.bar("Bootstrap", len(tasks), progress) as advance:

        def finish(task: Any, result: Any) -> None:
            found[tasks[task]] = result
            advance(1)

        pool.run(tasks, finish, hardware.cores())
    values, status = (np.concatenate(x)[:replicates] for x in zip(*map(found.get, tasks.values()), strict=True))
    return values[np.isin(status, (Status.ok, Status.boundary))]


def _refit_batch(method: MLE, target: Likelihood, counts: Array) -> tuple[Array, Array]:
    def refit(weights: Array) -> tuple[Array, Array]:
        resampled = target.reweighted(weights)
        maximum = method.maximise(resampled)
        return resampled.quantities(resampled.point(maximum.position)[:, None])[:, 0], maximum.status

    return lax.map(refit, counts)
