"""A NumPyro model as the arguments of a `Target`."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import tracing
from jaxcop.core.drivers import Tensor
from jaxcop.core.parameters import Parameter
from jaxcop.custom import trees
from jaxcop.custom.code import PriorOfData, called
from jaxcop.errors import InputError

try:
    from numpyro import distributions, handlers
    from numpyro.distributions import constraints
except ImportError:
    raise InputError("from_numpyro needs NumPyro: install jaxcop's `numpyro` extra.") from None

#: One of NumPyro's messages: what a `sample`, `deterministic`, `param` or `plate` statement did.
Site = dict[str, Any]
Params = Mapping[str, Tensor]


class _Latent(NamedTuple):
    """A latent site, and the parameter that stands for it. For a Cholesky factor that is the matrix itself."""

    site: str
    name: str
    declared: Parameter

    @property
    def is_factor(self) -> bool:
        return self.name != self.site

    def value(self, params: Params) -> Tensor:
        return jnp.linalg.cholesky(params[self.name]) if self.is_factor else params[self.name]

    def log_jacobian(self, value: Array) -> Array | float:
        """From the parameter to the site's value."""
        if not self.is_factor:
            return 0.0
        order, has_diagonal = len(value), self.declared.constraint == "covariance"
        powers = np.arange(order - 1.0, -1, -1) + has_diagonal
        return -(powers * jnp.log(jnp.diag(value))).sum() - has_diagonal * order * math.log(2)


class _Layout(NamedTuple):
    """What a model's `Target` is declared with.

    Attributes:
        observed: Each observed site, with the entries that its mask leaves, or None for all.
    """

    latents: tuple[_Latent, ...]
    observed: tuple[tuple[str, tuple[int, ...] | None], ...]
    deterministic: tuple[str, ...]
    is_normalised: bool


@dataclass(frozen=True)
class _Model(PriorOfData):
    """The model's three functions of the parameters and the data. Calling it gives the log prior."""

    model: Callable[..., object]
    layout: _Layout
    declared_data: object = field(compare=False)

    def __call__(self, params: Params, data: object) -> Array:
        sites = self._sites(params, self.declared_data if data is None else data)
        terms = (_log_prob(sites[x.site]).sum() + x.log_jacobian(sites[x.site]["value"]) for x in self.layout.latents)
        return sum(terms, jnp.zeros(()))

    def log_likelihood(self, params: Params, data: object) -> Array:
        sites = self._sites(params, data)
        terms = [(_log_prob(sites[name]).ravel(), kept) for name, kept in self.layout.observed]
        return jnp.concatenate([x if kept is None else x[np.array(kept, int)] for x, kept in terms])

    def derived(self, params: Params, data: object) -> dict[str, Array]:
        sites, factors = self._sites(params, data), [x.site for x in self.layout.latents if x.is_factor]
        return {name: sites[name]["value"] for name in (*factors, *self.layout.deterministic)}

    def check_data(self, data: object) -> None:
        if _layout(self.model, data) != self.layout:
            raise InputError(
                "With these data the NumPyro model has other sites, shapes, bounds or masks than with those that "
                "from_numpyro was given. Give it the data that you fit."
            )

    def is_normalised_over(self, parameters: Mapping[str, Parameter]) -> bool:
        return self.layout.is_normalised and parameters == {x.name: x.declared for x in self.layout.latents}

    def _sites(self, params: Params, data: Any) -> dict[str, Site]:
        values = {x.site: x.value(params) for x in self.layout.latents}
        return handlers.trace(handlers.substitute(self.model, data=values)).get_trace(**data or {})


def arguments(model: Callable[..., object], data: Mapping[str, object] | None) -> dict[str, Any]:
    """Those of the model's `Target`."""
    if not callable(model):
        raise InputError(f"model must be a NumPyro model, which is a function, not {model!r}.")
    layout = _layout(model, tidy := trees.tidied(data))
    functions = _Model(model, layout, tidy)
    has_derived = layout.deterministic or any(x.is_factor for x in layout.latents)
    return {
        "parameters": {x.name: x.declared for x in layout.latents},
        "log_likelihood": functions.log_likelihood if layout.observed else None,
        "log_prior": functions,
        "derived": functions.derived if has_derived else None,
        "name": getattr(model, "__name__", "target"),
    }


def _layout(model: Callable[..., object], data: object) -> _Layout:
    """The latent values are traced and the data are not, so whatever is traced depends on a parameter."""
    if not isinstance(given := {} if data is None else data, Mapping):
        raise InputError("The data of a NumPyro model must map the names of its arguments to their values.")
    try:
        inspect.signature(model).bind(**given)
    except TypeError as error:
        raise InputError(f"The data do not fit the arguments of the NumPyro model: {error}.") from None
    found = []

    def read(unknown: Array) -> None:
        def stand_in(site: Site) -> Array | None:
            if site["type"] != "sample" or site["is_observed"]:
                return None
            _check_continuous(site)
            return jnp.broadcast_to(unknown, site["fn"].shape(site["kwargs"]["sample_shape"]))

        with jax.ensure_compile_time_eval():
            sites = handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=stand_in)).get_trace(
                **given
            )
            found.append(_of_sites(sites))

    with jax.enable_x64(True), tracing.unchecked():
        called("The NumPyro model", lambda _: jax.eval_shape(read, np.zeros(())), given)
    return found[0]


def _of_sites(sites: Mapping[str, Site]) -> _Layout:
    for name, site in sites.items():
        if site["type"] in ("param", "mutable"):
            raise InputError(f"{name!r} is a numpyro.{site['type']}. Sample it from a prior, or make it a constant.")
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise InputError(f"The plate {name!r} subsamples, so the density would be random. Drop its subsample_size.")
        if name.endswith("_unobserved") and f"{name.removesuffix('_unobserved')}_observed" in sites:
            raise InputError(
                f"obs_mask leaves entries of {name!r} with no density. Use handlers.mask to leave observations out, "
                "or sample the missing values as a site of their own."
            )
    samples = [site for site in sites.values() if site["type"] == "sample"]
    latents = tuple(_latent(site) for site in samples if not site["is_observed"])
    if not latents:
        raise InputError("The NumPyro model has no latent site, so there is nothing to fit.")
    if taken := [x.name for x in latents if x.is_factor and x.name in sites]:
        raise InputError(f"The site {taken[0]!r} needs another name: this one is for the matrix of a Cholesky factor.")
    observed = tuple((site["name"], _unmasked(site)) for site in samples if site["is_observed"])
    deterministic = tuple(name for name, site in sites.items() if site["type"] == "deterministic")
    is_normalised = all(x["is_observed"] or (x["scale"] is None and _is_normalised(x["fn"])) for x in samples)
    return _Layout(latents, observed, deterministic, is_normalised)


def _is_normalised(distribution: Any) -> bool:
    """NumPyro's own laws are, unless they are improper, masked, or cut by a support that was set afterwards."""
    return (
        type(distribution).__module__.startswith("numpyro.")
        and not isinstance(distribution, distributions.ImproperUniform | distributions.MaskedDistribution)
        and "support" not in vars(distribution)
        and (not hasattr(distribution, "base_dist") or _is_normalised(distribution.base_dist))
    )


def _check_continuous(site: Site) -> None:
    if site["fn"].support.is_discrete:
        raise InputError(
            f"The latent site {site['name']!r} is discrete. Sum it out, as with MixtureSameFamily; or if it is "
            "observed, give its values in the data."
        )
    if isinstance(getattr(site["fn"], "base_dist", site["fn"]), distributions.Delta):
        raise InputError(f"The latent site {site['name']!r} is a Delta. Make it a numpyro.deterministic.")


def _latent(site: Site) -> _Latent:
    name, shape, support = site["name"], jnp.shape(site["value"]), site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    kind = type(support)
    matrices = {
        type(constraints.corr_matrix): (name, "correlation"),
        type(constraints.positive_definite): (name, "covariance"),
        type(constraints.corr_cholesky): (f"{name}_corr", "correlation"),
        type(constraints.lower_cholesky): (f"{name}_cov", "covariance"),
    }
    vectors: dict[type, dict[str, Any]] = {
        type(constraints.simplex): {"constraint": "simplex"},
        type(constraints.ordered_vector): {"constraint": "ordered"},
        type(constraints.positive_ordered_vector): {"constraint": "ordered", "lower": 0},
    }
    if kind in matrices:
        if len(shape) > 2:
            raise InputError(f"The site {name!r} is a batch of matrices. Give each matrix a site of its own.")
        return _Latent(name, matrices[kind][0], Parameter(size=shape[0], constraint=matrices[kind][1]))  # type: ignore[arg-type]
    if kind in vectors:
        return _Latent(name, name, Parameter(size=shape, **vectors[kind]))
    ends = {end: getattr(support, f"{end}_bound") for end in ("lower", "upper") if hasattr(support, f"{end}_bound")}
    if not (ends or kind is type(constraints.real)):
        raise InputError(f"The site {name!r} has the support {support}, for which a Parameter has no constraint.")
    if any(isinstance(x, jax.core.Tracer) for x in ends.values()):
        raise InputError(
            f"The support of the site {name!r} depends on another parameter. Sample it on a fixed range, such as "
            "(0, 1), and rescale that in a numpyro.deterministic."
        )
    return _Latent(name, name, Parameter(size=shape, **ends))


def _unmasked(site: Site) -> tuple[int, ...] | None:
    """The entries of an observed site that are observations, or None for all."""
    is_kept, distribution = np.ones(jax.eval_shape(lambda: _log_prob(site)).shape, bool), site["fn"]
    while isinstance(distribution, distributions.MaskedDistribution | distributions.ExpandedDistribution):
        mask = getattr(distribution, "_mask", True)
        is_kept &= True if isinstance(mask, jax.core.Tracer) else np.asarray(mask, bool)
        distribution = distribution.base_dist
    return None if is_kept.all() else tuple(np.flatnonzero(is_kept).tolist())


def _log_prob(site: Site) -> Array:
    terms = jnp.asarray(site["fn"].log_prob(site["value"]))
    return terms if site["scale"] is None else site["scale"] * terms
