"""A user's copula, as it behaved when a public call was made."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxcop.copulas.base import ClusterCopula, Copula
from jaxcop.core.drivers import Scalar
from jaxcop.core.families import OwnFamily
from jaxcop.core.parameters import Params
from jaxcop.core.snapshots import Arguments


def _logs(generator: np.random.Generator) -> Arguments:
    return tuple(-np.exp(generator.normal(-0.5, 1.2, 2)))


def _logs_and_events(generator: np.random.Generator) -> Arguments:
    return *_logs(generator), *generator.integers(0, 2, 2).astype(float)


def _survivals_and_events(generator: np.random.Generator) -> Arguments:
    return *generator.uniform(size=2), *generator.integers(0, 2, 2).astype(float)


class OwnCopula(OwnFamily, Copula):
    _methods = {
        "log_cdf": _logs,
        "log_partial": _logs_and_events,
        "factor": _survivals_and_events,
        "invert_conditional": _logs,
        "kendall_tau": lambda _: (),
        "spearman_rho": lambda _: (),
    }
    _checked = ("log_partial",)
    _attributes: ClassVar[tuple[str, ...]] = ("is_radially_symmetric", "least_log_survival", "serves_clusters")

    @property
    def pearson_rho(self) -> Callable[..., Array] | None:  # type: ignore[override]
        return self.as_given.pearson_rho

    def log_cdf(self, log_u: Array, log_v: Array, params: Params) -> Array:
        return self._call("log_cdf", log_u, log_v, params)

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        return self._call("log_partial", log_u, log_v, d1, d2, params)

    def factor(self, u: Array, v: Array, d1: Array, d2: Array, params: Params) -> Array:
        return self._call("factor", u, v, d1, d2, params)

    def invert_conditional(self, log_u: Array, log_p: Array, params: Params) -> Array:
        return self._call("invert_conditional", log_u, log_p, params)

    def kendall_tau(self, params: Params) -> Array:
        return self._call("kendall_tau", params)

    def spearman_rho(self, params: Params) -> Array:
        return self._call("spearman_rho", params)


class OwnClusterCopula(OwnCopula, ClusterCopula):
    """A subclass of a built-in frailty model that keeps its distribution, and so its formulas for clusters."""

    _attributes = (*OwnCopula._attributes, "most_members")

    def in_clusters(self) -> ClusterCopula:
        return self if (family := self.as_given.in_clusters()) is self.as_given else family

    def log_cluster(self, *arguments: Any) -> Array:
        return self.as_given.log_cluster(*arguments)

    def draw_hazards(self, *arguments: Any) -> Array:
        return self.as_given.draw_hazards(*arguments)

    def log_exposure(self, *arguments: Any) -> Array:
        return self.as_given.log_exposure(*arguments)

    def frailty_quantiles(self, *arguments: Any) -> np.ndarray:
        return self.as_given.frailty_quantiles(*arguments)
