"""Simulated clusters.

A program's shapes are fixed, so where the sizes vary it has a few more rows than their
usual total. Those that are left over are marked as missing.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import random
from jaxcop.data import Covariate, Data
from jaxcop.data.clusters import Clusters
from jaxcop.data.grouping import SUPPORTED
from jaxcop.errors import InputError, check_count
from jaxcop.lifetimes.model import Model
from jaxcop.lifetimes.simulation.censoring import Censoring, TypeII, Visits
from jaxcop.lifetimes.simulation.population import LifetimePopulation

# The chance that the sizes add up to more than the rows is under exp(-this).
_SURENESS = 35.0


class ClusteredLifetimes(LifetimePopulation):
    """`n` clusters, each of a size that is drawn from `cluster_size`."""

    def __init__(
        self, model: Model, n: int, cluster_size: int | Sequence[int] | None, covariates: object = None
    ) -> None:
        super().__init__(model, n, covariates)
        if cluster_size is None or not np.size(cluster_size):
            raise InputError("A clustered model needs cluster_size (--cluster-size): a size, or a list to draw from.")
        self.sizes = tuple(check_count("cluster_size", size) for size in np.ravel(cluster_size).tolist())
        self._check_sizes(model)

    @property
    def rows(self) -> int:
        """Chernoff's bound on the total, at the best of some exponents."""
        sizes, top = np.array(self.sizes), max(self.sizes)
        tilts = np.geomspace(1e-4, 30, 80)[:, None] / top
        bounds = (self.n * np.log(np.exp(tilts * sizes).mean(1)) + _SURENESS) / tilts[:, 0]
        return min(self.n * top, int(bounds.min()) + 1)

    def rival(self, given: object) -> Model:
        self._check_sizes(model := super().rival(given))
        return model

    def scheme(self, given: object) -> Censoring:
        censoring = super().scheme(given)
        if isinstance(censoring, Visits):
            raise InputError(f"Clusters cannot be censored by visits. {SUPPORTED}")
        if isinstance(censoring, TypeII) and len(set(self.sizes)) > 1:
            raise InputError("type2 censoring needs clusters of one size. Use type1, uniform or exponential.")
        return censoring

    def draw(self, key: Array, truth: Array, censoring: Censoring, solved: Array) -> Data:
        size_key, covariate_key, life_key, frailty_key, censoring_key = random.split(key, 5)
        form, values, rows = self.structure.form, self.structure.values(truth), jnp.arange(self.rows)
        sizes = jnp.array(self.sizes)[random.bits(size_key, (self.n,)) % len(self.sizes)]
        through = jnp.cumsum(sizes)
        ids = jnp.minimum(jnp.zeros_like(rows).at[through].add(1, mode="drop").cumsum(), self.n - 1)
        clusters, firsts = Clusters(ids, self.n, max(self.sizes)), through - sizes
        covariates = self.covariates.draw_for_clusters(covariate_key, self.n, ids, rows - firsts[ids])
        predictors = form.predictors(values, self.structure.designs(covariates, self.rows))

        params = form.params(None, values, jax.tree.map(lambda x: x[firsts], predictors))
        exponentials = random.to_exponential(jnp.asarray(random.bits(life_key, (self.rows,))))
        hazards = form.copula.draw_hazards(frailty_key, exponentials, clusters, params)  # type: ignore[union-attr]
        lifetimes = jnp.exp(form.margins[0].log_time(jnp.log(hazards), form.params(0, values, predictors)))
        record = censoring.apply(censoring_key, lifetimes[None], solved)
        arrays: dict[str, Array] = {"time": record.time[0], "event": record.event[0].astype(int)}
        if len(set(self.sizes)) > 1:
            is_spare = rows >= through[-1]
            arrays = {
                "time": jnp.where(is_spare, jnp.nan, arrays["time"]),
                "event": arrays["event"] * ~is_spare,
                "missing": is_spare,
            }
        return Data.unchecked(covariates, _clusters=clusters, **arrays)

    def describe(self) -> dict[str, object]:
        return super().describe() | {"cluster_size": list(self.sizes)}

    def _check_sizes(self, model: Model) -> None:
        copula: Any = model.copula
        if max(self.sizes) > copula.most_members:
            raise InputError(f"cluster_size is {max(self.sizes)}, but {copula.name} takes {copula.most_members}.")

    def _checked(self, simulated: Data) -> Data:
        assert simulated.cluster is not None
        kept = np.isfinite(simulated.event) if simulated.missing is None else ~simulated.missing
        covariates = {name: replace(x, values=x.values[kept]) for name, x in simulated.encoded.items()}
        return Data(simulated.time[kept], simulated.event[kept], covariates, cluster=simulated.cluster[kept])

    def _covariates(self, key: Array, n: int) -> dict[str, Covariate]:
        """One member from each of `n` clusters."""
        return self.covariates.draw_for_clusters(key, n, np.arange(n), np.arange(n))

    @property
    def _identity(self) -> tuple[Hashable, ...]:
        return *super()._identity, self.sizes
