"""The scales of Hamiltonian Monte Carlo, learnt from the chains' positions and gradients.

With `C` the covariance of the positions and `G` that of the gradients, the covariance `S` that solves
`S G S = C` brings a posterior nearest to a standard normal in Fisher's divergence (Seyboldt, Carlson and
Carpenter, 2026). Their noise cancels, so it needs far fewer draws than `C` alone, and the chains need not
have settled. For a diagonal `S`, each scale is `(var(position) / var(gradient)) ** 0.25`.
"""

from typing import NamedTuple

import numpy as np

from jaxcop.core.drivers import Scalar, Tensor, driver_of, namespace

# The scales so far count as this many draws, and their axes as this many for each parameter.
_PRIOR_DRAWS, _PRIOR_DRAWS_EACH = 2.0, 0.25


class Metric(NamedTuple):
    """A posterior's shape as the chains have seen it.

    Attributes:
        root, inverse: A matrix and its inverse, or their diagonals. `root` takes whitened offsets to the density's.
        widest: For a diagonal, the whitened direction in which the posterior seems widest.
        width: The whitened standard deviation in that direction, which a trajectory must cross.
        stiffness: The root mean square of the whitened gradient, which bounds the step.
    """

    root: Tensor
    inverse: Tensor
    widest: Tensor
    width: Tensor
    stiffness: Tensor

    @classmethod
    def of(cls, root: Tensor) -> "Metric":
        """From a lower triangular root, or a diagonal's entries."""
        driver, size = driver_of(root), len(root)
        inverse = 1 / root if root.ndim == 1 else driver.solve_triangular(root, np.eye(size), lower=True)
        return cls(root, inverse, driver.xp.full(size, size**-0.5), driver.xp.ones(()), driver.xp.ones(()))

    @property
    def is_dense(self) -> bool:
        return self.root.ndim == 2

    @property
    def log_volume(self) -> Tensor:
        xp = namespace(self.root)
        return xp.linalg.slogdet(self.root)[1] if self.is_dense else xp.log(self.root).sum()


class Moments(NamedTuple):
    """Sums over a window of the warm-up. Each stacks those of the whitened positions and of the whitened gradients.

    Attributes:
        products: Sums of outer products. For a diagonal metric, their diagonals and their products with `widest`.
    """

    draws: Scalar
    totals: Tensor
    products: Tensor

    @classmethod
    def none(cls, metric: Metric) -> "Moments":
        xp, size = namespace(metric), len(metric.root)
        return cls(xp.zeros(()), xp.zeros((2, size)), xp.zeros((2, size if metric.is_dense else 2, size)))

    def add(self, metric: Metric, offsets: Tensor, gradients: Tensor) -> "Moments":
        """With a further draw of each chain, a row each. The offsets are from any point that is fixed and near."""
        driver = driver_of(offsets)
        xp, matmul = driver.xp, driver.matmul
        if metric.is_dense:
            both = xp.stack([matmul(offsets, metric.inverse.T), matmul(gradients, metric.root)])
            products = matmul(both.swapaxes(1, 2), both)
        else:
            both = xp.stack([offsets * metric.inverse, gradients * metric.root])
            along = matmul(matmul(both, metric.widest)[:, None], both)[:, 0]
            products = xp.stack([(both * both).sum(1), along], 1)
        return Moments(self.draws + len(offsets), self.totals + both.sum(1), self.products + products)

    def refitted(self, old: Metric) -> tuple[Metric, Tensor]:
        """The metric that these draws suggest, and the factor by which it changes a good step."""
        driver, size = driver_of(old), len(old.root)
        xp, means, seconds = driver.xp, self.totals / self.draws, self.products / self.draws
        variances = (seconds[:, np.arange(size), np.arange(size)] if old.is_dense else seconds[:, 0]) - means**2
        scales = (variances[0] / variances[1]) ** (self.draws / (self.draws + _PRIOR_DRAWS) / 4)
        scales = xp.where(xp.isfinite(scales) & (scales > 0), scales, 1.0)
        if old.is_dense:
            new = self._dense(old, seconds - means[:, None] * means[..., None], scales)
        else:
            turned = seconds[0, 1] - means[0] * (means[0] @ old.widest)
            # One step of the power method. The variance along the old direction is free of its noise.
            along = (old.widest @ turned) / (old.widest**2 @ scales**2)
            width, direction = xp.fmax(along, (variances[0] / scales**2).max()) ** 0.5, turned / scales
            stiffness = (variances[1] * scales**2).mean() ** 0.5
            new = Metric(
                old.root * scales, old.inverse / scales, direction / xp.sqrt(direction @ direction), width, stiffness
            )
        is_sound = xp.isfinite(sum(x.sum() for x in new)) & (new.stiffness > 0)
        return driver.choose(is_sound, (new, variances[1].mean() ** 0.5 / new.stiffness), (old, xp.ones(())))

    def _dense(self, old: Metric, covariances: Tensor, scales: Tensor) -> Metric:
        """With `G = R R'` and `R' C R = V diag(d) V'`, the root is `inverse(R') V diag(d) ** 0.25`."""
        driver, size = driver_of(old), len(scales)
        xp, matmul, outer = driver.xp, driver.matmul, scales * scales[:, None]
        kept = self.draws / (self.draws + _PRIOR_DRAWS + _PRIOR_DRAWS_EACH * size)
        of_positions, of_gradients = covariances * xp.where(np.eye(size), 1.0, kept)
        lower = driver.cholesky(of_gradients * outer)
        product = matmul(matmul(lower.T, of_positions / outer), lower)
        values, axes = xp.linalg.eigh(xp.where(xp.isfinite(product), product, 0.0))
        widths = values**0.25
        turn = driver.solve_triangular(lower.T, axes * widths, lower=False)
        root = matmul(old.root * scales, turn)
        inverse = matmul(matmul(lower, axes / widths).T, old.inverse / scales[:, None])
        return Metric(root, inverse, old.widest, widths.max(), (widths**2).mean() ** 0.5)
