"""Lifetimes in clusters, as flat arrays with an entry a lifetime. No array has a row as long as the largest cluster."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core.drivers import Tensor, static


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clusters:
    """For each lifetime the number of its cluster; how many clusters there are; and a bound on their sizes."""

    ids: Tensor
    count: int = static()
    largest: int = static()

    def sum(self, x: Array) -> Array:
        return jax.ops.segment_sum(x, self.ids, self.count)

    def top(self, x: Array, is_in: Array) -> Array:
        """The largest of some entries, as a constant, to keep a sum from overflowing. It is 0 if there are none."""
        top = jax.ops.segment_max(jnp.where(is_in, lax.stop_gradient(x), -jnp.inf), self.ids, self.count)
        return jnp.where(top > -jnp.inf, top, 0.0)

    def log_sum_exp(self, x: Array, is_in: Array) -> Array:
        """Of some entries. It is 0 if there are none."""
        top = self.top(x, is_in)
        total = self.sum(jnp.where(is_in, jnp.exp(jnp.where(is_in, x - self.spread(top), 0.0)), 0.0))
        return top + jnp.log(jnp.where(total > 0, total, 1.0))

    def spread(self, x: Any) -> Any:
        """Each cluster's value for each of its lifetimes. One value for all stays as it is."""
        return x[self.ids] if jnp.ndim(x) else x


class Members(NamedTuple):
    """The lifetimes as a copula takes them.

    Attributes:
        log_hazards: Their log cumulative hazards.
        is_seen: False for padding. Padding that is an event raises the order of the generator's derivative alone.
    """

    clusters: Clusters
    log_hazards: Array
    is_seen: Array
    is_event: Array

    @property
    def hazards(self) -> Array:
        return jnp.where(self.is_seen, jnp.exp(self.log_hazards), 0.0)

    def of_events(self, x: Array) -> Array:
        """Each cluster's sum over its events."""
        return self.clusters.sum(jnp.where(self.is_seen & self.is_event, x, 0.0))

    def series(self) -> "Series":
        orders = self.clusters.sum(self.is_event.astype(jnp.int32))
        through, slots = jnp.cumsum(orders), jnp.arange(self.is_event.size)
        ids = jnp.minimum(jnp.zeros_like(slots).at[through].add(1, mode="drop").cumsum(), self.clusters.count - 1)
        is_used = slots < through[-1]
        k = jnp.where(is_used, slots - (through - orders)[ids], 0)
        return Series(Clusters(ids, self.clusters.count, self.clusters.largest), orders, k, is_used)


class Series(NamedTuple):
    """Slots for the terms `k = 0, ..., d - 1` of a sum in each cluster, whose `order` d is its number of events."""

    clusters: Clusters
    orders: Array
    k: Array
    is_used: Array
