"""A `Target` laid out for its data, as fits, studies, files and reports see it."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.experimental import checkify

from jaxcop import priors as distributions
from jaxcop.core import tracing
from jaxcop.core.density import Density
from jaxcop.core.drivers import Tensor
from jaxcop.core.parameters import Range
from jaxcop.core.problem import Problem, Quantities
from jaxcop.core.snapshots import frozen, thawed
from jaxcop.custom import trees
from jaxcop.custom.densities import Code, CustomLikelihood, CustomPosterior, PriorArguments, called
from jaxcop.engine.program import compiled
from jaxcop.errors import InputError
from jaxcop.optimise.modes import scatter
from jaxcop.optimise.newton import gradients_at
from jaxcop.priors import Prior, fitted_to, transform

if TYPE_CHECKING:
    from jaxcop.custom.target import Target


class CustomProblem(Problem):
    @property
    def code(self) -> Code:
        return cast("Target", self.model)._code

    def given(self, data: object) -> "CustomProblem":
        return CustomProblem(self.model, data)

    def quantities(self, correlations: bool = False) -> Quantities:
        ranges = tuple(Range(p.lower, p.upper, p.closed) for p in self._each(dict(self.code.parameters)))
        return Quantities(tuple(name for name, _ in self.aliases), ranges, len(ranges), np.zeros(len(ranges), bool))

    @property
    def aliases(self) -> list[tuple[str, ...]]:
        return [(f"{k}[{j}]" if p.size else k, k) for k, p in self.code.parameters for j in range(p.size or 1)]

    def by_name(self, params: Any) -> dict[str, Any]:
        """A vector may be given whole, or as one value for all its entries."""
        if not isinstance(params, Mapping):
            return super().by_name(params)
        flat = dict(params)
        vectors = {name: p.size for name, p in self.code.parameters if p.size and name in params}
        for name, size in vectors.items():
            value = flat.pop(name)
            if np.shape(value) not in ((), (size,)):
                raise InputError(f"{name} has shape {np.shape(value)}, but its size is {size}.")
            flat |= {f"{name}[{j}]": value[j] if np.ndim(value) else value for j in range(size)}
        return super().by_name(flat)

    def likelihood(self, correlations: bool = False) -> CustomLikelihood:
        return CustomLikelihood.of(self.code, self.data)

    def posterior(self, priors: Any, wide: bool = False) -> CustomPosterior:
        return CustomPosterior.of(self.code, self.data, priors, wide)

    def prior_arguments(self) -> PriorArguments:
        laws = self._laws()
        return {k: ((law := laws[k]) and law.snapshot(), transform(p, law)) for k, p in self.code.parameters}

    def prior_words(self) -> dict[str, str]:
        joint = ["log_prior"] if self.code.log_prior else []
        own = {
            k: [] if x is None else [f"{x}{'' if k in self.model.priors else ' (default)'}"]
            for k, x in self._laws().items()
        }
        return dict(zip(self.names, self._each({k: " and ".join(x + joint) for k, x in own.items()}), strict=True))

    def prior_laws(self) -> list[Prior]:
        if self.code.log_prior is not None:
            raise InputError(
                "Calibration draws true values from the prior, which it cannot do from a log_prior function. "
                "Give priors={name: 'normal(0, 1)', ...} in its place. A hierarchical model can be written non-centred."
            )
        return [x.snapshot() for x in self._each(self._laws())]

    def log_prior_constant(self) -> float:
        laws = {name: x.snapshot() for name, x in self._laws().items() if x}
        return sum(
            (p.size or 1) * (laws[k].log_constant() - float(laws[k].log_mass(p.lower, p.upper)))
            for k, p in self.code.parameters
            if k in laws
        )

    def check_two_step(self) -> None:
        raise InputError("Two-step estimation needs a model of lifetimes, with margins and a copula, not a Target.")

    def doubts_before(self, has_prior: bool, is_two_step: bool) -> list[str]:
        """A warning if an index lies past the end of its array, where JAX takes the last entry without a word."""
        functions = self.code.log_likelihood, self.code.log_prior
        if not has_prior and self.code.log_likelihood is None:
            raise InputError("mle needs a Target with a log_likelihood.")
        if not any(x is not None and x.has_indexing for x in functions):
            return []
        if (message := compiled(_index_error, quickly=True)(self.likelihood()).get()) is None:
            return []
        return [
            f"Your code has an index past the end of its array ({message.strip().rstrip('.')}). JAX then reads the "
            "last entry, and drops a write. Indices count from 0, so groups that are numbered from 1 need 1 taken off."
        ]

    def check_density(self, density: Density) -> None:
        tries = np.concatenate([density.starts, *(density.starts[0] + k * scatter(density.size) for k in (1.0, 0.3))])
        with suppress(tracing.NoDerivativeError):
            if not np.isfinite(gradients_at(density, density.geometry.box.clip(tries)).value).any():
                raise InputError(
                    "The log-density is not finite at any start. Check the data for NaN, and that each Parameter has "
                    "its range, as in Parameter(lower=0); or give a start, by start= or Parameter(start=...)."
                )
        has_integers = any(np.asarray(x).dtype == np.int64 for x in jax.tree.leaves(frozen(self.data)))
        if has_integers and density.rounding > np.finfo(float).eps:
            wide, narrow = (
                compiled(_terms, quickly=True)(self.likelihood(), precision=x) for x in ("float64", "float32")
            )
            if not np.allclose(narrow, wide, rtol=1e-2, atol=1e-3 * np.abs(wide).mean(), equal_nan=True):
                raise InputError(
                    "The log-likelihood is not the same in float32, where whole numbers have 32 bits and may overflow. "
                    "Use precision='float64'."
                )

    @property
    def work(self) -> int:
        return max(map(np.size, jax.tree.leaves(self.data)), default=1)

    @cached_property
    def observations(self) -> float:
        return self.likelihood().observations

    @property
    def is_summed(self) -> bool:
        return self.observations == 1

    def data_table(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        return trees.to_table(self.data)

    def _laws(self) -> dict[str, Prior | None]:
        laws = {}
        for name, declared in self.code.parameters:
            text = declared.prior if self.code.log_prior else declared.default_prior
            law = self.model.priors.get(name) or (distributions.resolve(text) if text else None)
            laws[name] = law and fitted_to(declared, name, law)
        return laws

    def _each(self, by_name: Mapping[str, Any]) -> list[Any]:
        return [by_name[name] for _, name in self.aliases]


def _point(likelihood: CustomLikelihood) -> dict[str, Tensor]:
    """Near the start, but with no coefficient at zero."""
    return likelihood.code.split(likelihood.point(cast(Array, likelihood.usual) + 0.1))


def _terms(likelihood: CustomLikelihood) -> Array:
    return likelihood.code.terms(_point(likelihood), thawed(likelihood.data))


def _index_error(likelihood: CustomLikelihood) -> checkify.Error:
    def evaluate() -> Any:
        log_prior = likelihood.code.log_prior
        return _terms(likelihood), log_prior and called("log_prior(params)", log_prior, _point(likelihood))

    return checkify.checkify(evaluate, checkify.index_checks)()[0]
