"""A `Target` laid out for its data, as fits, studies, files and reports see it."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.experimental import checkify

from jaxcop import priors as distributions
from jaxcop.core import random, tracing
from jaxcop.core.density import Density
from jaxcop.core.numerics import as_float
from jaxcop.core.parameters import Range, entry_names
from jaxcop.core.problem import Problem, Quantities
from jaxcop.core.snapshots import Snapshot, frozen, thawed
from jaxcop.custom import defaults, trees
from jaxcop.custom.code import Code, Function, called, of_data
from jaxcop.custom.composite import Drawn
from jaxcop.custom.densities import CustomLikelihood, CustomPosterior, PriorArguments
from jaxcop.custom.domains import Domain, Law
from jaxcop.engine.program import compiled
from jaxcop.errors import InputError, check_number
from jaxcop.optimise.edges import LOG_NARROW
from jaxcop.optimise.modes import scatter
from jaxcop.optimise.newton import gradients_at
from jaxcop.priors import Prior

if TYPE_CHECKING:
    from jaxcop.custom.target import Target


class CustomProblem(Problem):
    @property
    def code(self) -> Code:
        return cast("Target", self.model)._code

    def given(self, data: object) -> "CustomProblem":
        return CustomProblem(self.model, data)

    # Parameters

    def quantities(self, correlations: bool = False) -> Quantities:
        return self._quantities

    @cached_property
    def _quantities(self) -> Quantities:
        domains, derived = self.code.domains.items(), self._derived_shapes
        names = [*self.names, *(name for k, x in domains if x.redundant.size for name in _names(k, x, x.redundant))]
        ranges = [
            *(r for _, x in domains for r in x.ranges[x.kept]),
            *(r for _, x in domains for r in x.ranges[x.redundant]),
        ]
        own = [row for name, shape in derived.items() for row in entry_names(name, shape)]
        if taken := sorted({*derived, *own} & {*self.code.domains, *names}):
            raise InputError(f"derived gives {taken[0]!r}, which is the name of a parameter.")
        count = len(names) + len(own)
        return Quantities((*names, *own), (*ranges, *[Range()] * len(own)), len(self.names), np.zeros(count, bool))

    @property
    def _derived_shapes(self) -> dict[str, tuple[int, ...]]:
        if (derived := cast(Snapshot | None, self.code.derived)) is None:
            return {}
        shapes = called("derived(params, data)", lambda *_: derived.checked_shapes(), *derived.example)
        return {name: x.shape for name, x in shapes.items()}

    @cached_property
    def aliases(self) -> list[tuple[str, ...]]:  # type: ignore[override]
        return [(row, name) for name, x in self.code.domains.items() for row in _names(name, x, x.kept)]

    @property
    def dimension(self) -> int:
        return sum(x.size for x in self.code.domains.values())

    def by_name(self, params: Any) -> dict[str, Any]:
        """An array may be given whole, or as one value for all its entries."""
        if not isinstance(params, Mapping):
            return super().by_name(params)
        flat = dict(params)
        for name, domain in self.code.domains.items():
            if domain.shape and name in params:
                flat |= _entries(name, domain, flat.pop(name))
        return super().by_name(flat)

    def by_entry(self, values: Mapping[str, Any]) -> dict[str, Any]:
        matrices = {k: x for k, x in self.code.domains.items() if x.redundant.size and k in values}
        entries = {row: x for k, domain in matrices.items() for row, x in _entries(k, domain, values[k]).items()}
        return super().by_entry({name: x for name, x in values.items() if name not in matrices}) | entries

    def check_together(self, what: str, values: np.ndarray) -> None:
        for name, domain, entries in self.code.entries(values):
            if domain.declared.constraint is None or np.isnan(entries).all():
                continue
            if np.isnan(entries).any():
                raise InputError(f"{what} {name} must be given whole, since its entries are tied.")
            domain.check(f"{what} {name}", domain.whole(entries))

    def loosest(self, covariance: np.ndarray) -> list[str]:
        """A coordinate of a constrained array belongs to no one entry."""
        names = [
            [name] * x.size if x.declared.constraint else entry_names(name, x.shape)
            for name, x in self.code.domains.items()
        ]
        return [str(np.concatenate(names)[np.diag(covariance).argmax()])]

    def edges_at(self, position: np.ndarray) -> list[str]:
        return [
            f"{domain.edge} in {name}"
            for name, domain, z in self.code.coordinates(position)
            if domain.edge and (domain.log_gaps(z[None]) < LOG_NARROW).any()
        ]

    def open_ends_at(self, point: np.ndarray) -> list[str]:
        return [
            f"{row} = {end:g}"
            for name, domain, values in self.code.entries(point)
            if not domain.declared.constraint
            for row, allowed, x in zip(entry_names(name, domain.shape), domain.ranges, np.ravel(values), strict=True)
            for end, is_in in ((allowed.lower, allowed.includes_lower), (allowed.upper, allowed.includes_upper))
            if not is_in and abs(x - end) < math.exp(LOG_NARROW) * min(1, allowed.upper - allowed.lower)
        ]

    # Densities and priors

    def likelihood(self, correlations: bool = False) -> CustomLikelihood:
        rows = self.quantities()
        return CustomLikelihood.of(self.code, self.data, len(rows.names) - rows.free)

    def posterior(self, priors: Any, wide: bool = False) -> CustomPosterior:
        return CustomPosterior.of(self.code, self.data, priors, wide)

    def prior_arguments(self) -> PriorArguments:
        return {name: (self._laws[name], x.support(self._laws[name])) for name, x in self.code.domains.items()}

    def prior_words(self) -> dict[str, str]:
        words, joint = [], ["log_prior"] if self.code.log_prior else []
        for name, domain in self.code.domains.items():
            if (law := self._laws[name]) is None:
                words += joint * domain.point_size
            else:
                mark = self._default_mark(name)
                words += [" and ".join([f"{x}{mark}", *joint]) for x in domain.words(law)]
        return dict(zip(self.names, words, strict=True))

    def default_priors(self) -> dict[str, str]:
        return {
            name: " or ".join(dict.fromkeys(domain.words(self._laws[name])))
            for name, domain in self.code.domains.items()
            if self._laws[name] is not None and self._default_mark(name)
        }

    def prior_laws(self) -> Any:
        if (draw_prior := cast("Target", self.model).draw_prior) is not None:
            keys = [(np.array([2, k], np.uint32),) for k in range(2)]
            drawn = Drawn(Snapshot("draw_prior", partial(_draw_prior, draw_prior), keys[0], partial(list, keys)))
            self._check_draw(compiled(_drawn, drawn, quickly=True)(*keys[0]))
            return drawn
        if self.code.log_prior is not None:
            raise InputError(
                "Calibration draws true values from the prior, which it cannot do from a log_prior function. Give "
                "draw_prior=lambda key: params beside it, or priors={name: 'normal(0, 1)', ...} in its place."
            )
        return self._laws

    def prior_draws(self, laws: Any, key: Array) -> Array:
        domains = self.code.domains
        if isinstance(laws, Drawn):
            params = _drawn(laws, jax.random.key_data(key))
            return jnp.concatenate([params[name].ravel()[x.kept] for name, x in domains.items()])[:, None]
        keys = self.code.entries(random.split(key, len(self.names)))
        return jnp.concatenate([domain.draw(laws[name], x.reshape(-1)) for name, domain, x in keys])[:, None]

    def log_prior_constant(self) -> float:
        return sum(self.code.domains[name].log_constant(law) for name, law in self._laws.items() if law is not None)

    @property
    def has_normalised_prior(self) -> bool:
        if self.code.log_prior is None:
            return True
        prior, is_alone = of_data(self.code.log_prior), all(law is None for law in self._laws.values())
        return prior is not None and is_alone and prior.is_normalised_over(dict(self.code.parameters))

    # What can be said against a fit

    def doubts_about(self, values: Mapping[str, np.ndarray]) -> list[str]:
        if self.code.log_prior is not None or self.code.log_likelihood is None:
            return []
        scaled: dict[str, str] = {}
        for name, domain in self.code.domains.items():
            rows = entry_names(name, domain.shape)
            scaled |= {rows[k]: text for k, text in domain.scaled_defaults(self._given(name)).items()}
        return defaults.doubts(scaled, values)

    def check_two_step(self) -> None:
        raise InputError("Two-step estimation needs a model of lifetimes, with margins and a copula, not a Target.")

    def doubts_before(self, has_prior: bool, is_two_step: bool) -> list[str]:
        """A warning if an index lies past the end of its array, where JAX takes the last entry without a word."""
        functions = cast(list[Snapshot | None], [self.code.log_likelihood, self.code.log_prior, self.code.derived])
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

    # The data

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

    @cached_property
    def _laws(self) -> dict[str, Law | None]:
        """Beside a `log_prior`, no parameter gets a default."""
        return {k: x.law(k, self._given(k), self.code.log_prior is None) for k, x in self.code.domains.items()}

    def _given(self, name: str) -> Prior | None:
        """The prior that the user chose, in the `Target` or in the `Parameter`."""
        text = self.code.domains[name].declared.prior
        return self.model.priors.get(name) or (distributions.resolve(text) if text else None)

    def _default_mark(self, name: str) -> str:
        """What follows a prior's words if the `Target` did not choose it, or not all of it."""
        if name not in self.model.priors:
            return " (default)"
        is_partial = self.code.log_prior is None and self.code.domains[name].is_partial(self._given(name))
        return " (default in part)" if is_partial else ""

    def _check_draw(self, params: Mapping[str, Array]) -> None:
        domains = self.code.domains
        if params.keys() != domains.keys():
            raise InputError(f"draw_prior must give each of {list(domains)}, but gave {list(params)}.")
        for name, domain in domains.items():
            if params[name].shape != domain.shape:
                raise InputError(f"draw_prior gave {name} the shape {params[name].shape}, not {domain.shape}.")
            domain.check(f"The {name} of draw_prior", np.asarray(params[name]))


def _names(name: str, domain: Domain, places: np.ndarray) -> list[str]:
    rows = entry_names(name, domain.shape)
    return [rows[k] for k in places]


def _entries(name: str, domain: Domain, value: Any) -> dict[str, Any]:
    """By row, the entries that a point holds of a whole array, which may be traced."""
    is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value))
    array = jnp.asarray(value) if is_traced else np.asarray(value, object)
    if array.shape not in ((), domain.shape):
        raise InputError(f"{name} has shape {array.shape}, but its size is {domain.declared.size}.")
    flat = array.ravel()[np.arange(math.prod(domain.shape)) % array.size]
    if domain.redundant.size and not is_traced:
        # The entries that are left out would never be checked again.
        numbers = np.array([check_number(f"Each entry of {name}", x) for x in flat])
        domain.check(f"The value of {name}", numbers.reshape(domain.shape))
    return dict(zip(_names(name, domain, domain.kept), flat[domain.kept], strict=True))


def _draw_prior(draw_prior: Function, words: Array) -> dict[str, Array]:
    params = draw_prior(random.as_key(words))
    if not isinstance(params, Mapping):
        raise InputError("draw_prior must return a mapping from the parameters' names to their values.")
    return {name: as_float(x) for name, x in params.items()}


def _drawn(prior: Drawn, words: Array) -> dict[str, Array]:
    return called("draw_prior(key)", prior.function, words)


def _params(likelihood: CustomLikelihood) -> dict[str, Array]:
    """Near the start, but with no coefficient at zero."""
    return likelihood.code.params(likelihood.point(cast(Array, likelihood.usual) + 0.1))


def _terms(likelihood: CustomLikelihood) -> Array:
    return likelihood.code.terms(_params(likelihood), thawed(likelihood.data))


def _index_error(likelihood: CustomLikelihood) -> checkify.Error:
    def evaluate() -> object:
        code, arguments = likelihood.code, (_params(likelihood), thawed(likelihood.data))
        return code.terms(*arguments), code.own_log_prior(*arguments), code.own_quantities(*arguments)

    return checkify.checkify(evaluate, checkify.index_checks)()[0]
