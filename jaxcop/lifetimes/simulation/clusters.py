"""Simulated clusters.

A program's shapes are fixed, so where the sizes vary it has a few more rows than their
usual total. Those that are left over are marked as missing.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import random
from jaxcop.core.drivers import Tensor
from jaxcop.data import Covariate, Data
from jaxcop.data.clusters import Clusters
from jaxcop.data.grouping import SUPPORTED
from jaxcop.errors import InputError, check_count
from jaxcop.lifetimes.form import Values
from jaxcop.lifetimes.model import Model
from jaxcop.lifetimes.simulation.censoring import Censoring, TypeII, Visits
from jaxcop.lifetimes.simulation.generators import CovariateGenerator
from jaxcop.lifetimes.simulation.population import REFERENCE_SIZE, LifetimePopulation, Subjects, fixed_key, redrawn

# The chance that the sizes add up to more than the rows is under exp(-this).
_SURENESS = 35.0


class ClusteredLifetimes(LifetimePopulation):
    """`n` clusters, each of a size that is drawn from `cluster_size`."""

    def __init__(
        self,
        model: Model,
        n: int,
        cluster_size: int | Sequence[int] | None,
        covariates: object = None,
        entry: object = None,
    ) -> None:
        super().__init__(model, n, covariates, entry)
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
        values, rows = self.structure.values(truth), jnp.arange(self.rows)
        sizes = jnp.array(self.sizes)[random.bits(size_key, (self.n,)) % len(self.sizes)]
        through = jnp.cumsum(sizes)
        ids = jnp.minimum(jnp.zeros_like(rows).at[through].add(1, mode="drop").cumsum(), self.n - 1)
        clusters, is_spare = Clusters(ids, self.n, max(self.sizes)), rows >= through[-1]
        attempt = partial(self._members, values, clusters, through - sizes)
        if self.entry is None:
            lifetimes, entry, covariates = attempt(covariate_key, life_key, frailty_key)
        else:
            lifetimes, entry, covariates = redrawn(
                lambda key: attempt(*random.split(key, 3)), life_key, lambda x: _are_all(clusters, x.is_seen | is_spare)
            )
        record = censoring.apply(censoring_key, lifetimes - entry, solved)
        arrays: dict[str, Array] = {"time": (entry + record.time)[0], "event": record.event[0].astype(int)}
        arrays |= {} if self.entry is None else {"entry": jnp.where(is_spare, 0.0, entry[0])}
        if len(set(self.sizes)) > 1:
            time, event = jnp.where(is_spare, jnp.nan, arrays["time"]), arrays["event"] * ~is_spare
            arrays |= {"time": time, "event": event, "missing": is_spare}
        return self._as_spells(Data.unchecked(covariates, _clusters=clusters, **arrays), entry)

    def reference_sample(self, values: Values) -> tuple[Subjects, Array]:
        """Under delayed entry it is of whole clusters. The members of one that is not seen fail at once."""
        if self.entry is None:
            return super().reference_sample(values)
        sizes = self._reference_sizes
        clusters = Clusters(np.arange(sizes.size).repeat(sizes), sizes.size, max(self.sizes))
        subjects = self._members(values, clusters, sizes.cumsum() - sizes, *random.split(fixed_key(), 3))
        subjects = subjects._replace(lifetimes=jnp.where(_are_all(clusters, subjects.is_seen), subjects.lifetimes, 0.0))
        # A cluster is redrawn at its own size, so each size counts in full.
        weights = jnp.where(subjects.is_seen, 1 / self._shares_seen(subjects), 0.0)
        return subjects, weights / weights.sum()

    def share_seen(self, reference: Subjects) -> Array:
        return super().share_seen(reference) if self.entry is None else self._shares_seen(reference).min()

    @property
    def _reference_sizes(self) -> np.ndarray:
        return np.tile(self.sizes, max(2 * REFERENCE_SIZE // sum(self.sizes), 512 // len(self.sizes), 1))

    def _shares_seen(self, reference: Subjects) -> Array:
        """For each member of the reference sample, the share that is seen of the clusters of its size."""
        sizes = self._reference_sizes.repeat(self._reference_sizes)
        return (
            jnp.bincount(sizes, 1.0 * reference.is_seen, length=max(self.sizes) + 1)[sizes] / np.bincount(sizes)[sizes]
        )

    def _members(self, values: Values, clusters: Clusters, firsts: Tensor, *keys: Array) -> Subjects:
        """Of clusters that begin at the rows `firsts`, whether or not they outlive their entry."""
        (covariate_key, life_key, frailty_key), form, ids = keys, self.structure.form, clusters.ids
        layout = clusters.count, ids, jnp.arange(len(ids)) - firsts[ids]
        covariates, entry = self.covariates.draw_for_clusters(covariate_key, *layout), jnp.zeros((1, len(ids)))
        if self.entry is not None:
            drawn = CovariateGenerator.of(self.entry).draw_for_clusters(random.split(life_key)[0], *layout)
            entry += jnp.maximum(drawn["entry"].values, 0.0)
        predictors = form.predictors(values, self.structure.designs(covariates, len(ids)))
        params = form.params(None, values, jax.tree.map(lambda x: x[firsts], predictors))
        hazard_key = life_key if self.entry is None else random.split(life_key)[1]
        exponentials = random.to_exponential(jnp.asarray(random.bits(hazard_key, (len(ids),))))
        hazards = form.copula.draw_hazards(frailty_key, exponentials, clusters, params)  # type: ignore[union-attr]
        return Subjects(
            self._lifetimes(values, [hazards], predictors, self.paths(covariates, entry)), entry, covariates
        )

    def describe(self) -> dict[str, object]:
        return super().describe() | {"cluster_size": list(self.sizes)}

    def _check_sizes(self, model: Model) -> None:
        copula: Any = model.copula
        if max(self.sizes) > copula.most_members:
            raise InputError(f"cluster_size is {max(self.sizes)}, but {copula.name} takes {copula.most_members}.")

    def _covariates(self, key: Array, n: int) -> dict[str, Covariate]:
        """One member from each of `n` clusters."""
        return self.covariates.draw_for_clusters(key, n, np.arange(n), np.arange(n))

    @property
    def _identity(self) -> tuple[Hashable, ...]:
        return *super()._identity, self.sizes


def _are_all(clusters: Clusters, is_so: Array) -> Array:
    """For each member, whether all of its cluster's are so."""
    return (clusters.sum(1 * ~is_so) == 0)[clusters.ids]
