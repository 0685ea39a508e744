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
from jaxcop.core.snapshots import Snapshot, frozen, thawed
from jaxcop.custom.densities import called
from jaxcop.custom.problem import CustomProblem
from jaxcop.engine.hosted import Hosted
from jaxcop.engine.program import compiled
from jaxcop.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from jaxcop.custom.target import Target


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

    def scheme(self, given: object) -> Whole:
        return Whole.checked(given)

    def draw(self, key: Array, truth: Array, scheme: Whole, solved: None) -> object:
        arguments = jax.random.key_data(key), self.model._code.split(truth), self.n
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
