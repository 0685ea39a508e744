"""How data sets are generated."""

import copy
import math
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core import random
from jaxcop.core.numerics import as_float
from jaxcop.data import Covariate, Data
from jaxcop.engine.program import Program
from jaxcop.errors import InputError, check_count, check_number
from jaxcop.model import Model
from jaxcop.model.form import Values
from jaxcop.model.structure import Structure
from jaxcop.simulation.censoring import Censoring
from jaxcop.simulation.generators import CovariateGenerator, Source
from jaxcop.simulation.outliers import Outliers

# Censoring is solved for on a fixed census of this size, with evenly spread quantiles.
CENSUS = 4096
# Delayed entry redraws the pairs that fail before it, up to this many times.
_MAX_REDRAWS = 20_000


class Subjects(NamedTuple):
    """Lifetimes and entry times of shape (members, n), with their covariates."""

    lifetimes: Array
    entry: Array
    covariates: dict[str, Covariate]

    @property
    def is_seen(self) -> Array:
        return (self.lifetimes > self.entry).all(0)


class Population:
    """Everything about a simulation but its true values and its censoring, which are a program's arguments."""

    def __init__(self, model: Model, n: int, covariates: Any = None, entry: Any = None, outliers: Any = None) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be a jc.Model, not {model!r}.")
        if not (outliers is None or isinstance(outliers, Outliers)):
            raise InputError(f"outliers must be a jc.Outliers, not {outliers!r}.")
        if model.formulas and covariates is None:
            raise InputError(
                "The model has formulas, so a simulation needs covariates, as in covariates={'x': 'bernoulli(0.5)'}."
            )
        self.model, self.n, self.outliers = model, check_count("n", n), outliers
        self.covariates = CovariateGenerator(covariates)
        self.entry = None if entry is None else Source("entry", entry)
        for source in [*self.covariates.sources, *([self.entry] if self.entry else [])]:
            source.check_size(self.n)
            if len(source.parts) > len(model.margins):
                raise InputError(f"{source.name!r} has two values, but the model has one lifetime.")

    @cached_property
    def example_covariates(self) -> dict[str, Covariate]:
        """Enough covariates to lay out a formula."""
        if (fixed := self.covariates.fixed_values()) is not None:
            return fixed
        with jax.ensure_compile_time_eval():
            return Program(lambda: self.covariates.draw(_fixed_key(), CENSUS), is_brief=True)()

    @cached_property
    def structure(self) -> Structure:
        return self.model.structure(self.example_covariates)

    def resized(self, n: int) -> "Population":
        """The same population with another sample size, at which fixed covariates repeat."""
        other = copy.copy(self)
        other.n, other.outliers = n, None
        return other

    def check_truth(self, truth: Any) -> dict[str, float]:
        """The true values as floats, in the model's order, if they are all there and in range."""
        structure = self.structure
        structure.check_names(truth)
        checked = {x: check_number(f"The true {x}", truth[x]) + 0.0 for x in structure.names}
        for (name, value), allowed in zip(checked.items(), structure.ranges, strict=True):
            if not allowed.contains(value):
                raise InputError(f"The true {name} is {value:g}, but must lie in {allowed}.")
        return checked

    def census(self, values: Values) -> tuple[Subjects, Array]:
        """Fixed subjects who stand for all possible ones, and the weight of each."""
        index = np.arange(CENSUS) + 0.5
        # Without delayed entry only the margins matter, so the copula is left out.
        second = index / CENSUS if self.entry is None else index * (math.sqrt(5) - 1) / 2 % 1
        exponentials = as_float(-np.log([index / CENSUS, second]))
        subjects = self._subjects(_fixed_key(), values, exponentials, self.entry is not None)
        return subjects, subjects.is_seen / subjects.is_seen.sum()

    def censoring_scales(self, values: Values, censoring: Censoring) -> Array:
        subjects, weights = self.census(values)
        return censoring.scales(jnp.maximum(subjects.lifetimes - subjects.entry, 0.0), weights)

    def draw(self, key: Array, values: Values, censoring: Censoring, scales: Array) -> Data:
        """One data set. `scales` come from `censoring_scales`."""
        life_key, censoring_key = random.split(key)
        lifetimes, entry, covariates = self._seen_subjects(life_key, values)
        record = censoring.apply(censoring_key, lifetimes - entry, scales)
        arrays = {"time": entry + record.time, "event": record.event.astype(int)}
        if record.upper is not None:
            arrays["upper"] = entry + record.upper
        if self.entry is not None:
            arrays["entry"] = entry
        is_paired = self.model.copula is not None
        data = Data.unchecked(covariates, **{k: x.T if is_paired else x[0] for k, x in arrays.items()})
        return data if self.outliers is None else self.outliers.apply(data)

    def _seen_subjects(self, key: Array, values: Values) -> Subjects:
        def attempt(key: Array) -> Subjects:
            exponentials = random.to_exponential(random.bits(key, (2, self.n), stream=1))
            return self._subjects(key, values, exponentials, is_joint=True)

        if self.entry is None:
            return attempt(key)

        def redraw(state: tuple[Subjects, Array]) -> tuple[Subjects, Array]:
            old, count = state
            new, keep = attempt(random.fold(key, count)), old.is_seen
            covariates = jax.tree.map(lambda a, b: jnp.where(keep, a.T, b.T).T, old.covariates, new.covariates)
            times = (jnp.where(keep, a, b) for a, b in zip(old[:2], new[:2], strict=True))
            return Subjects(*times, covariates), count + 1  # type: ignore[call-arg,arg-type]

        unseen = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, key))
        subjects, _ = lax.while_loop(
            lambda s: ~s[0].is_seen.all() & (s[1] < _MAX_REDRAWS), redraw, (unseen, jnp.array(0))
        )
        return subjects._replace(lifetimes=jnp.where(subjects.is_seen, subjects.lifetimes, jnp.nan))

    def _subjects(self, key: Array, values: Values, exponentials: Array, is_joint: bool) -> Subjects:
        """Invert the conditional copula, then each margin. A cured subject's lifetime is infinite."""
        form, n = self.structure.form, exponentials.shape[1]
        covariate_key, entry_key = random.split(key)
        covariates = self.covariates.draw(covariate_key, n)
        predictors = form.predictors(values, self.structure.designs(covariates, n))
        hazards = list(exponentials)
        if form.copula is not None and is_joint:
            params = form.params(None, values, predictors)
            hazards[1] = -form.copula.invert_conditional(-hazards[0], -hazards[1], params)
        log_times = [
            margin.log_time(jnp.log(hazards[j]), form.params(j, values, predictors))
            for j, margin in enumerate(form.margins)
        ]
        lifetimes = jnp.exp(jnp.stack(log_times))
        entry = jnp.zeros_like(lifetimes)
        if self.entry is not None:
            entry += jnp.maximum(self.entry.draw(entry_key, n).T, 0.0)
        return Subjects(lifetimes, entry, covariates)

    def describe(self) -> dict[str, Any]:
        """Its settings other than the model and the size, as JSON."""
        return {
            "covariates": {source.name: source.describe() for source in self.covariates.sources} or None,
            "entry": self.entry and self.entry.describe(),
            "outliers": self.outliers and asdict(self.outliers),
        }

    @staticmethod
    def arguments_from(description: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that `describe` stands for."""
        outliers = description["outliers"]
        return dict(description) | {"outliers": outliers and Outliers(**outliers)}

    @property
    def _identity(self) -> tuple[Any, ...]:
        """Priors play no part in a simulation."""
        sources = tuple((source.name, str(source)) for source in self.covariates.sources)
        return self.model.replace(priors=None), self.n, sources, self.covariates.token, str(self.entry), self.outliers

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Population) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __getstate__(self) -> dict[str, Any]:
        # The structure holds the families' lambdas, which cannot travel to a worker.
        return {key: value for key, value in vars(self).items() if key != "structure"}


def _fixed_key() -> Array:
    return random.as_key(jnp.array([0, 1], jnp.uint32))
