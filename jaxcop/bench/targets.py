"""Fixed posteriors whose means and sds are known, by closed forms or quadrature. Each is hard in its own way."""

import math
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxcop.core import random
from jaxcop.core.parameters import Parameter, Params, entry_names
from jaxcop.core.problem import Specification, check_model
from jaxcop.custom.target import Target
from jaxcop.errors import InputError, check_number, check_positive


@dataclass(frozen=True, eq=False)
class Posterior:
    """A model with its data, as a target of `suite`.

    Args:
        model: A `Target` or a `Model`.
        moments: The known `(mean, sd)` of some rows of its summary, by name. An array's may be two numbers
            or two arrays. Without them, a long run of `auto` stands in.
        error: The standard error of those means and sds, in posterior sds.

    Example:
        `Posterior(target, y, {"mu": (1.2, 0.3), "slope": ([0, 1], [0.1, 0.1])})`
    """

    model: Specification
    data: object = field(default=None, repr=False)
    moments: Mapping[str, tuple[float, float]] | None = field(default=None, repr=False)
    error: float = 0.0

    def __post_init__(self) -> None:
        check_model(self.model)
        if check_number("error", self.error) < 0:
            raise InputError(f"error must be 0 or more, not {self.error!r}.")
        if self.moments is not None:
            object.__setattr__(self, "moments", _by_row(self.moments))


def _by_row(moments: object) -> dict[str, tuple[float, float]]:
    if not (isinstance(moments, Mapping) and moments):
        raise InputError(f"moments must map names to (mean, sd), as in {{'mu': (0, 1)}}, not {moments!r}.")
    rows = {}
    for name, pair in moments.items():
        try:
            means, sds = np.broadcast_arrays(*pair)
        except (TypeError, ValueError):
            raise InputError(f"The moments of {name} must be (mean, sd), not {pair!r}.") from None
        for row, index in zip(entry_names(name, means.shape), np.ndindex(means.shape), strict=True):
            rows[row] = (
                check_number(f"The mean of {row}", means[index].item()),
                check_positive(f"The sd of {row}", sds[index].item()),
            )
    return rows


def _of_density(name: str, size: int, log_density: Callable[[Array], Array], **moments: object) -> Posterior:
    """A law of the vector `x`, which has no data."""
    target = Target({"x": Parameter(size=size)}, log_prior=lambda params: log_density(params["x"]), name=name)
    return Posterior(target, None, moments)  # type: ignore[arg-type]


def _noise(stream: int, *shape: int) -> np.ndarray:
    """Standard normals that no release of NumPy or JAX changes."""
    return random.normal(np.zeros(2, np.uint32), shape, stream)


def _on_grid(log_weights: np.ndarray, means: np.ndarray, variances: np.ndarray | float = 0.0) -> tuple[np.ndarray, ...]:
    """Means and sds from those at each node of an even grid, along the last axis."""
    weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
    mean = means @ weights
    return mean, np.sqrt(((means - mean[..., None]) ** 2 + variances) @ weights)


def _normal() -> Posterior:
    """Ten independent normals."""
    means = np.linspace(-2, 2, 10)
    return _of_density("normal", 10, lambda x: norm.logpdf(x, means).sum(), x=(means, 1.0))


def _ill_conditioned() -> Posterior:
    """A normal in 20 dimensions, with sds from 0.01 to 10 along axes that mix all the coordinates."""
    numbers, sds = np.arange(20) + 0.5, np.geomspace(0.01, 10, 20)
    axes = np.cos(np.pi * np.outer(numbers, numbers) / 20) / math.sqrt(10)
    return _of_density(
        "ill_conditioned", 20, lambda x: norm.logpdf(x @ axes, 0, sds).sum(), x=(0.0, np.sqrt(axes**2 @ sds**2))
    )


def _autoregression() -> Posterior:
    """A stationary normal series of length 100, whose neighbours have a correlation of 0.9."""

    def log_density(x: Array) -> Array:
        return norm.logpdf(x[0]) + norm.logpdf(x[1:], 0.9 * x[:-1], math.sqrt(1 - 0.9**2)).sum()

    return _of_density("autoregression", 100, log_density, x=(np.zeros(100), 1.0))


def _heavy_tailed() -> Posterior:
    """Student's t in five dimensions, with 5 degrees of freedom."""
    return _of_density("heavy_tailed", 5, lambda x: -5 * jnp.log1p(x @ x / 5), x=(np.zeros(5), math.sqrt(5 / 3)))


def _banana() -> Posterior:
    """A standard normal, and a normal of sd 0.5 about its square."""
    return _of_density(
        "banana", 2, lambda x: norm.logpdf(x[0]) + norm.logpdf(x[1], x[0] ** 2, 0.5), x=([0, 1], [1, 1.5])
    )


def _regression() -> Posterior:
    """Thirty responses to five correlated predictors, under the conjugate normal and inverse gamma prior."""
    x = 2 + _noise(1, 30, 1) + 0.3 * _noise(2, 30, 5)
    y = x @ np.linspace(-1, 1, 5) + _noise(3, 30)

    def log_prior(p: Params) -> Array:
        return (
            norm.logpdf(p["slope"], 0, 5 * jnp.sqrt(p["variance"])).sum()
            - 3 * jnp.log(p["variance"])
            - 1 / p["variance"]
        )

    target = Target(
        {"slope": Parameter(size=5), "variance": Parameter(lower=0)},
        lambda p, data: norm.logpdf(data["y"], data["x"] @ p["slope"], jnp.sqrt(p["variance"])),
        log_prior,
        name="regression",
    )
    covariance = np.linalg.inv(x.T @ x + np.eye(5) / 25)
    slope, shape = covariance @ x.T @ y, 2 + len(y) / 2
    variance = (1 + y @ (y - x @ slope) / 2) / (shape - 1)
    moments = {
        "slope": (slope, np.sqrt(variance * np.diag(covariance))),
        "variance": (variance, variance / math.sqrt(shape - 2)),
    }
    return Posterior(target, {"x": x, "y": y}, moments)


def _logistic() -> Posterior:
    """A logistic regression of twelve responses that their predictor separates, so the posterior is skewed."""
    x = np.linspace(-1, 2, 12)
    signs = np.sign(x)
    target = Target(
        {"level": Parameter(), "slope": Parameter()},
        lambda p, data: -jnp.logaddexp(0, -data["sign"] * (p["level"] + p["slope"] * data["x"])),
        priors=dict.fromkeys(("level", "slope"), "normal(0, 5)"),
        name="logistic",
    )
    level, slope = np.reshape(np.meshgrid(*[np.linspace(-35, 35, 281)] * 2), (2, -1))
    log_weights = -np.logaddexp(0, -signs * (level[:, None] + slope[:, None] * x)).sum(1) - (level**2 + slope**2) / 50
    moments = {"level": _on_grid(log_weights, level), "slope": _on_grid(log_weights, slope)}
    return Posterior(target, {"x": x, "sign": signs}, moments)  # type: ignore[arg-type]


def _funnel() -> Posterior:
    """Neal's funnel: nine normals whose log variance `v` has an sd of 3. No run could estimate their own sds."""
    target = Target(
        {"v": Parameter(), "x": Parameter(size=9)},
        log_prior=lambda p: norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum(),
        name="funnel",
    )
    return Posterior(target, None, {"v": (0.0, 3.0)})


def _mixture() -> Posterior:
    """Two normals in the plane, eight sds apart. The one nearer the usual start holds a quarter of the mass."""

    def log_density(x: Array) -> Array:
        near, far = (norm.logpdf(x, centre, 0.7).sum() for centre in (-1, 3))
        return jnp.logaddexp(math.log(0.25) + near, math.log(0.75) + far)

    return _of_density("mixture", 2, log_density, x=(np.full(2, 2.0), math.sqrt(0.7**2 + 0.25 * 0.75 * 4**2)))


def _hierarchical() -> Posterior:
    """The means of 20 groups of four, centred on a common mean. Its density has no bound as their spread falls to 0."""
    y = 1 + _noise(4, 20, 1) + _noise(5, 20, 4)

    def log_prior(p: Params) -> Array:
        return norm.logpdf(p["mu"], 0, 5) + norm.logpdf(p["tau"], 0, 2) + norm.logpdf(p["a"], p["mu"], p["tau"]).sum()

    target = Target(
        {"mu": Parameter(), "tau": Parameter(lower=0), "a": Parameter(size=20)},
        lambda p, y: norm.logpdf(y, p["a"][:, None]),
        log_prior,
        name="hierarchical",
    )
    # Given tau all is normal, so one dimension is left for quadrature.
    tau, means = (np.arange(2000) + 0.5) / 250, y.mean(1)[:, None]
    spread = tau**2 + 1 / 4
    mu_variance = 1 / (20 / spread + 1 / 25)
    mu, pull = mu_variance * means.sum() / spread, 1 / 4 / spread
    log_weights = (mu**2 / mu_variance - (means**2).sum() / spread + np.log(mu_variance / spread**20) - tau**2 / 4) / 2
    moments = {
        "mu": _on_grid(log_weights, mu, mu_variance),
        "tau": _on_grid(log_weights, tau),
        "a": _on_grid(log_weights, means + pull * (mu - means), pull * tau**2 + pull**2 * mu_variance),
    }
    return Posterior(target, y, moments)  # type: ignore[arg-type]


def _retinopathy() -> Posterior:
    """The AMH-Weibull model of both eyes of 197 patients."""
    # By name, since the other targets import nothing about lifetimes.
    return Posterior(*pkgutil.resolve_name("jaxcop.lifetimes.papers:retinopathy")())


class _Targets(Mapping[str, Posterior]):
    """The suite's posteriors by name. Each is built when it is first asked for."""

    def __init__(self, *builders: Callable[[], Posterior]) -> None:
        self._builders = {build.__name__.lstrip("_"): cache(build) for build in builders}

    def __getitem__(self, name: str) -> Posterior:
        return self._builders[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._builders)

    def __len__(self) -> int:
        return len(self._builders)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {build.__doc__}" for name, build in self._builders.items())


TARGETS: Mapping[str, Posterior] = _Targets(
    _normal,
    _ill_conditioned,
    _autoregression,
    _heavy_tailed,
    _banana,
    _regression,
    _logistic,
    _funnel,
    _mixture,
    _hierarchical,
    _retinopathy,
)
