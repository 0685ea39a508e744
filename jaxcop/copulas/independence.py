"""The independence copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.base import ClosedFormCopula, ClusterCopula
from jaxcop.core.drivers import Scalar
from jaxcop.core.parameters import Params
from jaxcop.data.clusters import Clusters, Members


class Independence(ClosedFormCopula, ClusterCopula):
    """The copula of independent lifetimes, `C(u, v) = u * v`. It has no parameter.

    With `jc.mle(..., robust=True)` it gives the usual marginal analysis of pairs or clusters.
    """

    name = "independence"
    float32_safe = True
    is_radially_symmetric = True

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        return (1 - d1) * log_u + (1 - d2) * log_v

    def invert_conditional(self, log_u: Array, log_p: Array, params: Params) -> Array:
        return log_p

    def log_cluster(self, members: Members, params: Params) -> Array:
        return -members.clusters.sum(jnp.where(members.is_event, 0.0, members.hazards))

    def draw_hazards(self, key: Array, exponentials: Array, clusters: Clusters, params: Params) -> Array:
        return exponentials

    def log_exposure(self, members: Members, params: Params) -> Array:
        return members.clusters.log_sum_exp(members.log_hazards, members.is_seen)

    def frailty_quantiles(
        self, dependence: np.ndarray, log_s: np.ndarray, events: np.ndarray, weights: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        return np.ones((len(shares), len(events)))

    def kendall_tau(self, params: Params) -> Array:
        return jnp.zeros(())

    def spearman_rho(self, params: Params) -> Array:
        return jnp.zeros(())
