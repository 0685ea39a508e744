"""The interface of a copula, with every derived form by autodiff, root finding or quadrature."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core.drivers import Scalar
from jaxcop.core.families import Family
from jaxcop.core.numerics import as_float, gauss_legendre, solve_increasing, tiny
from jaxcop.core.parameters import Params
from jaxcop.data.clusters import Clusters, Members

_CLOSED_FORMS = (
    *("factor", "invert_conditional", "kendall_tau", "spearman_rho", "pearson_rho"),
    *("is_radially_symmetric", "least_log_survival", "serves_clusters", "float32_safe"),
)


class Copula(Family, ABC):
    """A survival copula. A subclass declares `parameters` and defines `log_cdf`.

    Arguments are the logs of the two survival values `u` and `v`, and a mapping of parameter
    values. Every method works element by element: the arguments broadcast to one shape, which is the result's.

    Example:
        >>> class GumbelBarnett(Copula):
        ...     parameters = {"dependence": Parameter(0, 1, closed="both")}
        ...
        ...     def log_cdf(self, log_u, log_v, params):
        ...         return log_u + log_v - params["dependence"] * log_u * log_v
    """

    #: Whether turning it by 180 degrees leaves it unchanged.
    is_radially_symmetric: bool = False
    #: The least log survival that its formulas take. Below the default, the survival itself underflows.
    least_log_survival: float = -700.0
    #: Whether it is a `ClusterCopula` whose formulas for clusters hold.
    serves_clusters: bool = False
    #: `pearson_rho(params, shape_1, shape_2)`, the correlation of two Weibull lifetimes, where that has a closed form.
    pearson_rho: Callable[..., Array] | None = None

    _shortcuts = {"log_cdf": ("log_partial", *_CLOSED_FORMS), "log_partial": _CLOSED_FORMS}

    def snapshot(self) -> "Copula":
        from jaxcop.copulas.own import OwnClusterCopula, OwnCopula

        if not self.is_own or isinstance(self, OwnCopula):
            return self
        return OwnClusterCopula(self) if self.serves_clusters else OwnCopula(self)

    @abstractmethod
    def log_cdf(self, log_u: Array, log_v: Array, params: Params) -> Array:
        """The log of the copula, `log C(u, v)`, from the logs of the two members' survival probabilities.

        `params` maps the name of each parameter to its value. This is the one method that a new family needs.
        """

    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        """The log of `C`, differentiated in `u` where `d1` is 1 and in `v` where `d2` is 1.

        This is the copula's part in the likelihood of a pair with event flags `d1` and `d2`.
        """
        log_u, log_v = jnp.broadcast_arrays(as_float(log_u), as_float(log_v))
        one = jnp.ones_like(log_u)

        def along_u(b: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda a: self.log_cdf(a, b, params), (log_u,), (one,))

        (log_c, by_u), (by_v, by_both) = jax.jvp(along_u, (log_v,), (one,))
        slope = by_events(d1, d2, jnp.ones_like(log_c), by_u, by_v, by_u * by_v + by_both)
        return log_c + jnp.log(slope) - d1 * log_u - d2 * log_v

    def factor(self, u: Array, v: Array, d1: Array, d2: Array, params: Params) -> Array:
        """The pair's likelihood divided by its value under independence.

        Define it only if it needs no logarithm and stays within a few powers of ten of 1. The
        samplers then multiply several pairs' factors and take one logarithm.
        """
        log_u, log_v = jnp.log(u), jnp.log(v)
        log_partial = self.log_partial(log_u, log_v, d1, d2, params)
        return jnp.exp(log_partial - (1 - d1) * log_u - (1 - d2) * log_v)

    def invert_conditional(self, log_u: Array, log_p: Array, params: Params) -> Array:
        """The `log v` at which `P(V <= v | U = u) = p`."""

        def log_conditional_hazard(log_hazard: Array) -> Array:
            log_conditional = self.log_partial(log_u, -jnp.exp(log_hazard), 1, 0, params)
            return jnp.log(jnp.maximum(-log_conditional, tiny()))

        # On the log-log scale the conditional is nearly a straight line.
        target = jnp.log(-log_p)
        return -jnp.exp(solve_increasing(log_conditional_hazard, target, target, -50.0, 4.3))

    def kendall_tau(self, params: Params) -> Array:
        """Kendall's tau, `1 - 4 * integral of (dC/du) * (dC/dv)` over the unit square."""

        def integrand(log_u: Array, log_v: Array, params: Params) -> Array:
            by_u = self.log_partial(log_u, log_v, 1, 0, params)
            return jnp.exp(by_u + self.log_partial(log_u, log_v, 0, 1, params))

        return _zero_if_rounding(1 - 4 * _integrate_square(integrand, params))

    def spearman_rho(self, params: Params) -> Array:
        """Spearman's rho, `12 * integral of C - 3` over the unit square."""
        return _zero_if_rounding(12 * _integrate_square(lambda *point: jnp.exp(self.log_cdf(*point)), params) - 3)


class ClusterCopula(Copula):
    """An Archimedean copula that serves clusters of any size: `C = psi(sum of phi(u))`.

    Its generator `psi` is the Laplace transform of a frailty that the members share, and `phi` is its inverse.
    """

    serves_clusters = True
    #: The most members that a cluster may have.
    most_members: float = math.inf

    def in_clusters(self) -> "ClusterCopula":
        """The family, with the range in which it is a copula in every dimension."""
        return self

    @abstractmethod
    def log_cluster(self, members: Members, params: Params) -> Array:
        """For each cluster, the log of `C` differentiated in the survival of each of its `d` events.

        That is `log |psi^(d)(sum of phi(u))|` plus `log -phi'(u)` for each event (Prenen, Braekers and
        Duchateau, 2017). A parameter has one value, or one for each cluster.
        """

    @abstractmethod
    def draw_hazards(self, key: Array, exponentials: Array, clusters: Clusters, params: Params) -> Array:
        """Members' cumulative hazards `-log psi(E / frailty)`, from exponentials (Marshall and Olkin, 1988)."""

    @abstractmethod
    def log_exposure(self, members: Members, params: Params) -> Array:
        """For each cluster the log of `s`, where its records multiply its frailty's density by `w**d * exp(-s * w)`."""

    @abstractmethod
    def frailty_quantiles(
        self, dependence: np.ndarray, log_s: np.ndarray, events: np.ndarray, weights: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        """The quantiles of each cluster's frailty given its records, with the shapes of `copulas.frailties`."""


def by_events(d1: Scalar, d2: Scalar, neither: Array, first: Array, second: Array, both: Array) -> Array:
    """Pick, for each pair, the value that belongs to its two event flags."""
    return jnp.where(d1 > 0, jnp.where(d2 > 0, both, first), jnp.where(d2 > 0, second, neither))


class ClosedFormCopula(Copula):
    """A copula whose `log_partial` is written out, and so gives `log_cdf` too."""

    least_log_survival = -1e100

    @abstractmethod
    def log_partial(self, log_u: Array, log_v: Array, d1: Scalar, d2: Scalar, params: Params) -> Array:
        """As `Copula.log_partial`."""

    def log_cdf(self, log_u: Array, log_v: Array, params: Params) -> Array:
        # A subclass that redefines `log_cdf` in terms of this one has a `log_partial` that would call it again.
        forms = (vars(kind).get("log_partial", Copula.log_partial) for kind in type(self).__mro__)
        return next(form for form in forms if form is not Copula.log_partial)(self, log_u, log_v, 0, 0, params)


def _zero_if_rounding(x: Array) -> Array:
    """Independence has a concordance of exactly 0. The derivative is kept."""
    return x - lax.stop_gradient(jnp.where(jnp.abs(x) < 100 * jnp.finfo(x.dtype).eps, x, 0.0))


def _integrate_square(integrand: Callable[[Array, Array, Params], Array], params: Params) -> Array:
    """Integrate over each side of the diagonal, along which strong dependence puts a ridge."""
    nodes, weights = gauss_legendre(24)
    # A smooth step crowds the nodes toward the ends, where derivatives are singular.
    nodes, weights = nodes**2 * (3 - 2 * nodes), 6 * nodes * (1 - nodes) * weights
    by_node = {name: as_float(value)[..., None] for name, value in params.items()}
    shape = jnp.broadcast_shapes(*(jnp.shape(value) for value in params.values()))

    def add_strip(total: Array, strip: tuple[Array, Array]) -> tuple[Array, None]:
        edge, weight = strip
        outer = jnp.broadcast_to(jnp.log(edge), (*shape, nodes.size))
        inner = outer + jnp.log(nodes)
        log_u, log_v = jnp.stack([outer, inner]), jnp.stack([inner, outer])
        return total + weight * edge * (integrand(log_u, log_v, by_node).sum(0) @ weights), None

    return lax.scan(add_strip, jnp.zeros(shape), (nodes, weights))[0]
