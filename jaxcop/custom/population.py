"""The data sets of a `Target`, from its user's `simulate`."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import random
from jaxcop.core.population import Population, Truth, as_vector
from jaxcop.core.problem import Problem
from jaxcop.core.snapshots import Snapshot, frozen, thawed
from jaxcop.custom.code import called
from jaxcop.custom.problem import CustomProblem
from jaxcop.engine.hosted import Hosted
from jaxcop.engine.program import compiled
from jaxcop.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from jaxcop.custom.target import Target

# The data sets on which a derived quantity must be the same, to have a true value.
_DATA_SETS = 64


@jax.tree_util.register_static
@dataclass(frozen=True)
class Whole:
    """The one `Scheme` of a `Target`: its data are observed as `simulate` makes them."""

    label: float = 0.0

    @classmethod
    def checked(cls, censoring: object) -> "Whole":
        if not isinstance(censoring, jax.core.Tracer) and getattr(censoring, "label", censoring) != 0:
            raise InputError("censoring needs a model of lifetimes. A Target's own simulate makes its data whole.")
        return cls()


class CustomPopulation(Population):
    model: "Target"
    # JAX's own random functions give unrelated numbers at the two precisions.
    is_precision_free = False

    def __init__(self, model: "Target", n: int) -> None:
        super().__init__(model, n)
        if model.simulate is None:
            raise InputError(
                "A study of a Target needs its simulate=lambda key, params, n: ..., which makes a data set."
            )
        probes = [(np.array([1, k], np.uint32), params, self.n) for k, params in enumerate(model._probes())]
        what, function = f"The simulate of {model.name}", partial(_simulate, model.simulate)
        self._simulate = Snapshot(what, function, probes[0], lambda: probes, model.simulate)
        self.model = self.snapshot_of(model.replace(simulate=self._simulate))

    @property
    def row_width(self) -> int:
        """A row of unknown work counts as a pair. A batch that outgrows a core's cache loses more than a small one."""
        return 2

    def rival(self, given: object) -> "Target":
        if not isinstance(given, type(self.model)):
            raise InputError(f"In a study of a Target, fit takes other Targets, not {given!r}.")
        return given

    def snapshot_of(self, model: "Target") -> "Target":
        return model._snapshot_for(self._simulate.result_shapes, self._simulate.at_probes)

    def problem_of(self, model: "Target") -> CustomProblem:
        return CustomProblem(model, None)

    def under(self, truth: Mapping[str, float], precision: str = "float64") -> Truth:
        """One trial data set finds the mistakes in the user's code, before any long compilation."""
        data = compiled(_trial, self, quickly=True)(as_vector(truth), precision=precision)
        problem = self.problem.given(self.as_data(data))
        problem.check_density(Hosted(problem.posterior(problem.prior_arguments()), 0, precision))
        for doubt in problem.doubts_before(has_prior=True, is_two_step=False):
            warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
        return Truth(dict(truth))

    def true_values(self, fitted: Problem, truth: Truth) -> tuple[float, ...]:
        """A derived quantity that changes from one data set to the next has none."""
        rows, values = self.problem.quantities(), truth.values
        if len(rows.names) > rows.free:
            found = compiled(_further, self, quickly=True)(as_vector(values))
            is_constant = np.isclose(found, found[0], rtol=1e-12, atol=0).all(0)
            further = np.where(is_constant, found[0], np.nan).tolist()
            values = values | dict(zip(rows.names[rows.free :], further, strict=True))
        return super().true_values(fitted, Truth(values))

    def scheme(self, given: object) -> Whole:
        return Whole.checked(given)

    def draw(self, key: Array, truth: Array, scheme: Whole, solved: None) -> object:
        arguments = jax.random.key_data(key), self.model._code.params(truth), self.n
        data = called("simulate(key, params, n)", lambda *x: frozen(self._simulate(*x)), *arguments)
        if not jax.tree.leaves(data):
            raise InputError("simulate must return a data set: an array, or a tree of them.")
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), data)

    def as_data(self, simulated: object) -> object:
        return thawed(simulated)

    as_traced = as_data

    @property
    def _identity(self) -> tuple[Hashable, ...]:
        return self.model._code, self._simulate, self.n


def _simulate(simulate: Callable[..., object], words: Array, params: Mapping[str, Array], n: int) -> object:
    return simulate(random.as_key(words), params, n)


def _trial(population: CustomPopulation, truth: Array) -> object:
    return population.draw(random.as_key(np.zeros(2, np.uint32)), truth, Whole(), None)


def _further(population: CustomPopulation, truth: Array) -> Array:
    """The rows that follow the parameters, at the true values, for each of several data sets."""

    def of_one(key: Array) -> Array:
        return population.model._code.further(truth, thawed(population.draw(key, truth, Whole(), None)))

    return jax.lax.map(of_one, random.split(random.as_key(np.ones(2, np.uint32)), _DATA_SETS))
