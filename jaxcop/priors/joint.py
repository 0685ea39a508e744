"""The built-in priors of a whole simplex or matrix."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import calls, random
from jaxcop.core.parameters import Range
from jaxcop.core.transforms import Correlation
from jaxcop.errors import InputError, check_positive
from jaxcop.priors.base import BuiltIn, Prior, built_in, log_power


class JointPrior(BuiltIn):
    """A distribution of arrays, which lie along the last axes of `x`, and of the `shape` of the draws."""

    @abstractmethod
    def log_normaliser(self, length: int) -> float:
        """`log_density` less `log_kernel`, for arrays whose last axis has that length."""

    def log_density(self, x: Array) -> Array:
        return self.log_kernel(x) + self.log_normaliser(x.shape[-1])

    def over(self, allowed: Range) -> Prior:
        raise InputError(f"{self} is the prior of a whole array, so it needs a Parameter with that constraint.")


@built_in("dirichlet")
@dataclass(frozen=True)
class Dirichlet(JointPrior):
    """Density proportional to `prod(x**(alpha - 1))`, for a simplex. `alpha` is one number, or one for each share."""

    alpha: float | Sequence[float]

    def __post_init__(self) -> None:
        label, given = "The alpha of a dirichlet distribution", np.asarray(self.alpha, object).tolist()
        alpha = (
            tuple(check_positive(label, x) for x in given) if isinstance(given, list) else check_positive(label, given)
        )
        object.__setattr__(self, "alpha", alpha)

    @property
    def support(self) -> Range:
        return Range(0, 1)

    def log_kernel(self, x: Array) -> Array:
        return log_power(x, jnp.asarray(self.alpha) - 1).sum(-1)

    def log_normaliser(self, length: int) -> float:
        alpha = np.broadcast_to(self.alpha, length)
        return math.lgamma(alpha.sum()) - sum(map(math.lgamma, alpha))

    def draw(self, key: Array, shape: random.Shape) -> Array:
        return jax.nn.softmax(random.log_gamma(key, jnp.asarray(self.alpha), shape))

    def __str__(self) -> str:
        text = ", ".join(map(calls.number, np.atleast_1d(self.alpha)))
        return f"dirichlet([{text}])" if np.ndim(self.alpha) else f"dirichlet({text})"


@built_in("lkj")
@dataclass(frozen=True)
class LKJ(JointPrior):
    """Density proportional to `det(x)**(eta - 1)`, for a correlation matrix (Lewandowski, Kurowicka and Joe, 2009).

    With `eta=1` it is uniform, and a larger `eta` favours weaker correlations.
    """

    eta: float

    def __post_init__(self) -> None:
        self._check("eta")

    @property
    def support(self) -> Range:
        return Range(-1, 1, "both")

    def log_kernel(self, x: Array) -> Array:
        return 2 * (self.eta - 1) * jnp.log(jnp.diagonal(jnp.linalg.cholesky(x), 0, -2, -1)).sum(-1)

    def log_normaliser(self, length: int) -> float:
        # The partial correlations are independent, and each is a symmetric beta stretched over (-1, 1).
        shapes = self.eta + Correlation(length).powers
        return sum(math.lgamma(2 * a) - 2 * math.lgamma(a) - (2 * a - 1) * math.log(2) for a in shapes)

    def draw(self, key: Array, shape: random.Shape) -> Array:
        transform = Correlation(shape[-1])
        shapes = self.eta + jnp.asarray(transform.powers)
        first, second = random.log_gamma(key, shapes, (2, *shape[:-2], len(shapes)))
        return jnp.vectorize(lambda z: transform.matrix(z)[0], signature="(m)->(k,k)")((first - second) / 2)
