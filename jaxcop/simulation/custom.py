"""The data sets of a `Target`, from its user's `simulate`."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import random
from jaxcop.core.outline import Outline
from jaxcop.core.snapshots import Snapshot, frozen, thawed
from jaxcop.custom import Target, doubts
from jaxcop.custom.targets import called, check_finite_start
from jaxcop.engine.hosted import Hosted
from jaxcop.engine.program import compiled
from jaxcop.errors import ConvergenceWarning, InputError
from jaxcop.simulation.censoring import Censoring, Uniform
from jaxcop.simulation.population import Population, Survey, as_vector


class CustomPopulation(Population):
    # JAX's own random functions give unrelated numbers at the two precisions.
    is_precision_free = False

    def __init__(self, model: Target, n: int) -> None:
        super().__init__(model, n)
        if model.simulate is None:
            raise InputError(
                "A study of a Target needs its simulate=lambda key, params, n: ..., which makes a data set."
            )
        probes = [(np.array([1, k], np.uint32), params, self.n) for k, params in enumerate(model._probes())]
        simulate = Snapshot(
            f"The simulate of {model.name}",
            partial(_simulate, model.simulate),
            probes[0],
            lambda: probes,
            model.simulate,
        )
        self.model = model.replace(simulate=simulate)
        self.model = self.snapshot_of(self.model)

    def snapshot_of(self, model: Target) -> Target:
        simulate = self.model.simulate
        return model._snapshot_for(simulate.result_shapes, simulate.at_probes)

    @property
    def members(self) -> int:
        """A row of unknown work counts as a pair. A batch that outgrows a core's cache loses more than a small one."""
        return 2

    def outline_of(self, model: Target) -> Outline:
        return model._outline

    def rival(self, given: Any) -> Target:
        if not isinstance(given, Target):
            raise InputError(f"In a study of a Target, fit takes other Targets, not {given!r}.")
        return given

    def survey(self, truth: Mapping[str, float], precision: str = "float64") -> Survey:
        """One trial data set finds the mistakes in the user's code, before any long compilation."""
        data = compiled(_trial, self, is_brief=True)(as_vector(truth), precision=precision)
        posterior = self.outline.posterior(self.outline.prior_arguments(self.model.priors), self.as_data(data))
        check_finite_start(Hosted(posterior, is_small=True, precision=precision))
        for doubt in doubts.before_fit(self.model._outline.code, self.as_data(data)):
            warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
        return Survey(dict(truth))

    def check_cell(self, survey: Survey, censoring: Censoring) -> None:
        if censoring.label != 0:
            raise InputError("censoring needs a model of lifetimes. A Target's own simulate makes its data whole.")

    def draw(self, key: Array, truth: Array, censoring: Censoring, solved: None) -> Any:
        words, params = jax.random.key_data(key), self.model._outline.code.split(truth)
        data = called("simulate(key, params, n)", lambda *x: frozen(self.model.simulate(*x)), words, params, self.n)
        if not jax.tree.leaves(data):
            raise InputError("simulate must return a data set: an array, or a tree of them.")
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), data)

    def as_data(self, simulated: Any) -> Any:
        return thawed(simulated)

    as_traced = as_data

    @property
    def _identity(self) -> tuple[Any, ...]:
        return self.outline, self.model.simulate, self.n


def _simulate(simulate: Callable[..., Any], words: Array, params: Mapping[str, Array], n: int) -> Any:
    return simulate(random.as_key(words), params, n)


def _trial(population: CustomPopulation, truth: Array) -> Any:
    return population.draw(random.as_key(np.zeros(2, np.uint32)), truth, Uniform(0), None)
