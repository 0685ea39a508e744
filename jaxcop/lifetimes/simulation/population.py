"""What simulated pairs and clusters share: true values, covariates, and the scale of the censoring."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core import random
from jaxcop.core.numerics import as_float
from jaxcop.core.population import Population, Truth, as_vector
from jaxcop.core.problem import Problem
from jaxcop.core.snapshots import Snapshot
from jaxcop.data import Covariate, Data
from jaxcop.data.terminal import Terminal, check_member
from jaxcop.engine.program import Program, compiled
from jaxcop.errors import InputError
from jaxcop.lifetimes import concordance, quantities
from jaxcop.lifetimes.form import Values
from jaxcop.lifetimes.formulas import formula
from jaxcop.lifetimes.likelihood.records import Predictors
from jaxcop.lifetimes.model import Model
from jaxcop.lifetimes.problem import LifetimeProblem
from jaxcop.lifetimes.simulation.censoring import Censoring, TypeII, Visits, resolve
from jaxcop.lifetimes.simulation.generators import CovariateGenerator, Source
from jaxcop.lifetimes.simulation.outliers import Outliers
from jaxcop.lifetimes.simulation.switches import Paths
from jaxcop.lifetimes.structure import Structure
from jaxcop.margins import Cox

# Censoring is solved for on a fixed reference sample of this size, with evenly spread quantiles.
REFERENCE_SIZE = 4096
_LEAST_SEEN = 0.002
# Delayed entry redraws those who fail before it, up to this many times.
_MAX_REDRAWS = 20_000


class Subjects(NamedTuple):
    """Lifetimes and entry times of shape (members, n), with their covariates."""

    lifetimes: Array
    entry: Array
    covariates: dict[str, Covariate]

    @property
    def is_seen(self) -> Array:
        return (self.lifetimes > self.entry).all(0)


@dataclass(frozen=True)
class TrueLifetimes(Truth):
    """A population of lifetimes under some true values.

    Attributes:
        cured: Each member's share that never fails, or under competing risks the one share that has neither event.
        seen: The share of pairs or clusters that outlive their entry times.
        log_time_reach: The largest size of a finite log lifetime.
    """

    cured: np.ndarray
    seen: float
    log_time_reach: float


class LifetimePopulation(Population):
    """A subclass draws the data. The arguments are those of `jc.simulate`."""

    model: Model

    def __init__(
        self,
        model: Model,
        n: int,
        covariates: object = None,
        entry: object = None,
        outliers: Outliers | None = None,
        terminal: Terminal = None,
    ) -> None:
        super().__init__(model._snapshot(), n)
        if not (outliers is None or isinstance(outliers, Outliers)):
            raise InputError(f"outliers must be a jc.Outliers, not {outliers!r}.")
        if model.formulas and covariates is None:
            raise InputError(
                "The model has formulas, so a simulation needs covariates, as in covariates={'x': 'bernoulli(0.5)'}."
            )
        self.outliers, self.terminal = outliers, check_member(terminal)
        if self.terminal and (model.copula is None or outliers is not None):
            raise InputError("A terminal event needs a model of pairs, and no outliers.")
        self.covariates = CovariateGenerator(covariates, self.n)
        self.entry = None if entry is None else Source("entry", entry)
        for source in self._sources:
            source.check_size(self.n)
            if len(source.parts) == 2 and model.copula is None:
                raise InputError(f"{source.name!r} has two values, but the model has one lifetime.")

        if self.terminal and self.entry and len(self.entry.parts) == 2:
            raise InputError("With a terminal event both members enter at once, so give one entry.")
        if self.entry and self.entry.is_switch:
            raise InputError("entry takes a distribution of times, such as 'uniform(0, 1)', and not a switch.")
        if self.covariates.switches and outliers is not None:
            raise InputError("Outliers cannot be simulated beside a covariate that switches.")
        self._check_switches(model)

    def _check_switches(self, model: Model) -> None:
        texts = [text for key, text in model.formulas.items() if model.copula and key in model.copula.parameters]
        if names := [x for text in texts for x in formula.variables(text) if x in self.covariates.switches]:
            raise InputError(f"{names[0]!r} is in the copula's formula, so it cannot switch.")

    @property
    def _sources(self) -> list[Source]:
        return [*self.covariates.sources, *filter(None, [self.entry])]

    @property
    def members(self) -> int:
        return len(self.model.margins)

    @property
    def row_width(self) -> int:
        return self.members * (1 + len(self.covariates.switches) * (1 + (self.terminal == "both")))

    @cached_property
    def example_covariates(self) -> dict[str, Covariate]:
        """Enough covariates to lay out a formula."""
        if (fixed := self.covariates.fixed_values()) is not None:
            return fixed
        with jax.core.eval_context():
            drawn = Program(lambda: self.covariates.draw(fixed_key(), REFERENCE_SIZE), quickly=True)()
        flags = np.random.default_rng(0).integers(2, size=(len(self.covariates.switches), REFERENCE_SIZE))
        return drawn | {name: Covariate(1.0 * x) for name, x in zip(self.covariates.switches, flags, strict=True)}

    @cached_property
    def structure(self) -> Structure:
        return self.model.structure(self.example_covariates)

    def snapshot_of(self, model: Model) -> Model:
        return model._snapshot()

    def problem_of(self, model: Model) -> LifetimeProblem:
        """Its formulas take their levels, centres and knots from the population. Its data stand for their kind."""
        structure, entry = model.structure(self.example_covariates), self.entry and np.ones(())
        example = Data.unchecked(self.example_covariates, entry=entry, terminal=self.terminal)
        problem = model._problem_kind(model._knowing(structure.learned), example)
        problem.structure = structure
        return problem

    def rival(self, given: object) -> Model:
        model = self.model.replace(copula=given) if isinstance(given, str) else given
        if not isinstance(model, Model) or (len(model.margins), model.clustered) != (
            self.members,
            self.model.clustered,
        ):
            raise InputError(
                f"fit takes copula names, or models with as many lifetimes as the true one, not {given!r}."
            )
        self._check_switches(model)
        return model

    def check_truth(self, truth: Mapping[str, float]) -> dict[str, float]:
        form, fixed = self.structure.form, dict(self.structure.fixed)
        return super().check_truth(concordance.with_dependence(form.copula, form.groups_of(None), fixed, truth))

    def under(self, truth: Mapping[str, float], precision: str = "float64") -> TrueLifetimes:
        # One program serves every size, at which fixed covariates repeat.
        reference = copy.copy(self)
        reference.n, reference.outliers = REFERENCE_SIZE, None
        derived, cured, seen, reach = compiled(_population_summaries, reference, quickly=True)(as_vector(truth))
        names = self.problem.quantities().names
        values = dict(self.structure.fixed) | dict(zip(names, [*truth.values(), *derived.tolist()], strict=True))
        return TrueLifetimes(values, np.asarray(cured), float(seen), float(reach))

    def check_cell(self, truth: Truth, censoring: Censoring) -> None:
        assert isinstance(truth, TrueLifetimes)
        if not truth.seen >= _LEAST_SEEN:
            unit = "clusters" if self.model.clustered else "pairs"
            raise InputError(
                f"Only {float(truth.seen):.2%} of {unit} would outlive their entry times; "
                f"a simulation needs {_LEAST_SEEN:.1%}. Make the entry times earlier."
            )
        if censoring.setting == "share":
            member = self.terminal - 1 if isinstance(self.terminal, int) else int(np.argmax(truth.cured))
            if truth.cured[member] > 0 and censoring.value <= truth.cured[member]:
                whose = f" of member {member + 1}" if len(truth.cured) == 2 else ""
                raise InputError(
                    f"A censored share of {censoring.value:g} is impossible: the cure fraction{whose} is "
                    f"{truth.cured[member]:.3f}, and the cured are always censored. Ask for a larger "
                    "share, or for a fixed end such as 'type1(time=10)'."
                )

    def check_fitted(self, fitted: Problem, censoring: Censoring) -> None:
        if isinstance(censoring, Visits):
            fitted.of_lifetimes().check_intervals()

    def scheme(self, given: object) -> Censoring:
        censoring = resolve(given)
        if self.terminal and isinstance(censoring, Visits):
            raise InputError("A terminal event cannot be simulated with visits, since it ends them.")
        if self.covariates.switches and isinstance(censoring, Visits):
            raise InputError("A covariate that switches cannot be simulated with visits: spells need exact times.")
        is_counted = isinstance(censoring, TypeII) and censoring.setting == "failures"
        if is_counted and isinstance(censoring.value, float) and censoring.value > self.rows:
            raise InputError(f"{censoring.label} asks for more failures than n = {self.n}.")
        return censoring

    def true_values(self, fitted: Problem, truth: Truth) -> tuple[float, ...]:
        """A parameter has a true value only if its family, and its covariates, are the true ones."""
        assert isinstance(fitted, LifetimeProblem)
        structure, foreign = fitted.structure, set()
        forms = structure.form, self.structure.form
        for member in (None, *range(self.members)):
            families = [form.copula if member is None else form.margins[member] for form in forms]
            with_formula = [{group.base for group in form.groups_of(member) if group.width} for form in forms]
            # Cox's coefficients are those of any margin whose hazard they alone multiply.
            is_cox = isinstance(families[0], Cox) and with_formula[1] <= {getattr(families[1], "proportional", None)}
            if (families[0] != families[1] and not is_cox) or with_formula[0] != with_formula[1]:
                foreign |= {name for group in structure.form.groups_of(member) for name in structure.names_of(group)}
        known = {name: x for name, x in (self.model._held | truth.values).items() if name not in foreign}
        return tuple(known.get(name, np.nan) for name in fitted.quantities().names)

    def reference_sample(self, values: Values) -> tuple[Subjects, Array]:
        """Fixed subjects who stand for all possible ones, and the weight of each."""
        index = np.arange(REFERENCE_SIZE) + 0.5
        # Without delayed entry or competing risks only the margins matter, so the copula is left out.
        is_joint = self.entry is not None or self.terminal == "both"
        second = index * (math.sqrt(5) - 1) / 2 % 1 if is_joint else index / REFERENCE_SIZE
        exponentials = as_float(-np.log([index / REFERENCE_SIZE, second]))
        subjects = self._subjects(fixed_key(), values, exponentials, is_joint)
        return subjects, subjects.is_seen / subjects.is_seen.sum()

    def solve(self, truth: Array, censoring: Censoring) -> Array:
        """The scales of the censoring."""
        if censoring.setting != "share":
            return censoring.scales(self.censored(jnp.ones((self.members, 1))), jnp.ones(1))
        subjects, weights = self.reference_sample(self.structure.values(truth))
        return censoring.scales(self.censored(jnp.maximum(subjects.lifetimes - subjects.entry, 0.0)), weights)

    def censored(self, times: Array) -> Array:
        """What a scheme censors: each member's times, or under competing risks those of the first event."""
        return times.min(0, keepdims=True) if self.terminal == "both" else times

    def as_data(self, simulated: Data) -> Data:
        try:
            return self._checked(simulated)
        except InputError as error:
            raise InputError(f"These true values give lifetimes that no computer number holds: {error}") from None

    def share_seen(self, reference: Subjects) -> Array:
        return reference.is_seen.mean()

    def _checked(self, simulated: Data) -> Data:
        """Simulated arrays as a user's data, without the spare rows and with every check."""
        missing = np.zeros(simulated._rows, bool) if simulated.missing is None else simulated.missing
        is_kept = ~missing.reshape(simulated._rows, -1).all(1)
        given = simulated.arrays() | {"covariates": simulated.encoded, "cluster": simulated.cluster}
        if simulated._spells is not None:
            given |= {"start": given.pop("entry"), "subject": simulated._spells.subjects}
        return Data(**jax.tree.map(lambda x: x[is_kept], given), terminal=self.terminal)

    def paths(self, covariates: dict[str, Covariate], entry: Array) -> Paths:
        return Paths(covariates, self.covariates.switches, entry, self.terminal == "both")

    def _as_spells(self, data: Data, entry: Array) -> Data:
        """Data whose covariates are as they were drawn, with a row a spell if any of those switches."""
        return self.paths(data.encoded, entry).split(data) if self.covariates.switches else data

    def _lifetimes(self, values: Values, hazards: list[Array], predictors: Predictors, paths: Paths) -> Array:
        """Invert each margin at its cumulative hazards. A cured subject's lifetime is infinite."""
        if self.covariates.switches:
            return paths.lifetimes(self.structure, values, hazards)
        form = self.structure.form
        log_times = [
            x.log_time(jnp.log(hazards[j]), form.params(j, values, predictors)) for j, x in enumerate(form.margins)
        ]
        return jnp.exp(jnp.stack(log_times))

    @abstractmethod
    def _covariates(self, key: Array, n: int) -> dict[str, Covariate]:
        """The covariates of `n` independent subjects."""

    def _subjects(self, key: Array, values: Values, exponentials: Array, is_joint: bool) -> Subjects:
        """Invert the conditional copula, then each margin."""
        form, n = self.structure.form, exponentials.shape[1]
        covariate_key, entry_key = random.split(key)
        covariates = self._covariates(covariate_key, n)
        predictors = form.predictors(values, self.structure.designs(covariates, n))
        hazards = list(exponentials)
        if form.copula is not None and is_joint:
            params = form.params(None, values, predictors)
            hazards[1] = -form.copula.invert_conditional(-hazards[0], -hazards[1], params)
        entry = jnp.zeros((self.members, n), exponentials.dtype)
        if self.entry is not None:
            entry += jnp.maximum(self.entry.draw(entry_key, n).T, 0.0)
        lifetimes = self._lifetimes(values, hazards, predictors, self.paths(covariates, entry))
        return Subjects(lifetimes, entry, covariates)

    def describe(self) -> dict[str, object]:
        function, sources = self.covariates.function, {x.name: x.describe() for x in self.covariates.sources}
        return {
            "covariates": "function" if function else sources or None,
            "entry": self.entry and self.entry.describe(),
            "outliers": self.outliers and asdict(self.outliers),
        } | ({"terminal": self.terminal} if self.terminal else {})

    @property
    def _identity(self) -> tuple[Hashable, ...]:
        """Priors play no part in a simulation."""
        sources = tuple((source.name, str(source)) for source in self.covariates.sources)
        settings = str(self.entry), self.outliers, self.terminal, *self._code_of_covariates.values()
        return self.model.replace(priors=None), self.n, sources, *settings

    @property
    def own_code(self) -> dict[str, Snapshot]:
        return super().own_code | self._code_of_covariates

    @property
    def _code_of_covariates(self) -> dict[str, Snapshot]:
        function, sources = self.covariates.function, self._sources
        return ({function.what: function} if function else {}) | {k: x for s in sources for k, x in s.own_code.items()}


def _population_summaries(population: LifetimePopulation, truth: Array) -> tuple[Array, ...]:
    """The derived quantities' true values, then the other fields of `TrueLifetimes`."""
    structure, form = population.structure, population.structure.form
    values = structure.values(truth)
    subjects, weights = population.reference_sample(values)
    at_entry = population.paths(subjects.covariates, subjects.entry).at(subjects.entry[..., None])
    is_cured, designs = jnp.isinf(subjects.lifetimes), structure.designs(at_entry, weights.size)
    candidates = quantities.candidates(form, form.pack(values), designs, [weights] * 2, correlations=False)
    return (
        candidates[quantities.chosen(structure, correlations=False)[len(truth) :]],
        jnp.isinf(population.censored(subjects.lifetimes)) @ weights,
        population.share_seen(subjects),
        jnp.where(is_cured, 0.0, jnp.abs(jnp.log(subjects.lifetimes))).max(),
    )


def redrawn(attempt: Callable[[Array], Subjects], key: Array, is_seen: Callable[[Subjects], Array]) -> Subjects:
    """Subjects from attempts that are repeated for those who were not seen. One who never is has no lifetime."""

    def redraw(state: tuple[Subjects, Array]) -> tuple[Subjects, Array]:
        old, count = state
        new, keep = attempt(jnp.asarray(random.fold(key, count))), is_seen(old)
        covariates = jax.tree.map(lambda a, b: jnp.where(keep, a.T, b.T).T, old.covariates, new.covariates)
        lifetimes, entry = (jnp.where(keep, a, b) for a, b in zip(old[:2], new[:2], strict=True))
        return Subjects(lifetimes, entry, covariates), count + 1

    unseen = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, key))
    subjects, _ = lax.while_loop(lambda s: ~is_seen(s[0]).all() & (s[1] < _MAX_REDRAWS), redraw, (unseen, jnp.array(0)))
    return subjects._replace(lifetimes=jnp.where(is_seen(subjects), subjects.lifetimes, jnp.nan))


def fixed_key() -> Array:
    return random.as_key(jnp.array([0, 1], jnp.uint32))
