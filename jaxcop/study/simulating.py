"""Simulating one data set."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxcop.core import random
from jaxcop.core.population import Population, Scheme, as_vector
from jaxcop.core.problem import Specification, check_model
from jaxcop.engine import batches, hardware
from jaxcop.engine.program import compiled, is_little_work
from jaxcop.errors import check_count

if TYPE_CHECKING:
    from jaxcop.data.container import Data
    from jaxcop.lifetimes.simulation.outliers import Outliers


def simulate(
    model: Specification,
    truth: Mapping[str, float],
    n: int,
    censoring: float | str | Scheme = 0.0,
    seed: int = 0,
    *,
    covariates: object = None,
    entry: object = None,
    outliers: "Outliers | None" = None,
    terminal: int | str | None = None,
    cluster_size: object = None,
) -> "Data | Any":
    """Simulate `n` pairs or clusters. They are replicate 0 of a study of the same cell and seed.

    Args:
        truth: A value for each of the model's free parameters. `kendall_tau` may stand for `dependence`.
        censoring: Each member's expected censored share under uniform censoring, or a scheme of
            `jc.censoring`.
        covariates: A mapping from names to distributions (`"bernoulli(0.5)"`, `"normal(0, 1)"`,
            `"categorical('a', 'b')"`), to fixed values, or to a pair with one for each member.
            `"switch(exponential(1))"` is 0 until a time of that distribution and then 1, which gives spells.
            Or a JAX function of `(key, n)` that returns a mapping of arrays.
        entry: The entry time's distribution, or a pair of them. Only pairs or clusters in which all members
            outlive their entry are seen.
        outliers: Times to lengthen afterwards.
        terminal: The member, 1 or 2, whose event ends the other's follow-up. `censoring` is then that
            member's, and ends the follow-up of both. With `"both"` the members are competing risks, and
            `censoring` is the share in which neither event is seen.
        cluster_size: For a clustered model: the members of each cluster, or a list of sizes to draw from.
            As in a pair, a covariate is the cluster's, or if it has two entries its members' in turn.

    Example:
        >>> import jaxcop as jc
        >>> jc.simulate(jc.Model(None, "weibull"), {"shape": 2, "rate": 1}, n=50, censoring=0.2)
        <Data: 50 lifetimes>
    """
    settings = {"covariates": covariates, "entry": entry, "outliers": outliers, "terminal": terminal}
    population = population_of(model, n, **settings, cluster_size=cluster_size)
    scheme, values = population.scheme(censoring), population.check_truth(truth)
    hardware.check_memory(400.0 * population.rows, hardware.host_memory(), "This data set", "Lower n.")
    population.check_cell(population.under(values), scheme)
    key = batches.keys(address(check_count("seed", seed, 0), values, population.n, scheme), range(1))
    program = compiled(_simulate, population, quickly=is_little_work(100 * population.rows))
    return population.as_data(program(key[0], as_vector(values), scheme))


def population_of(model: object, n: int, **simulation: object) -> Population:
    """The population of a model. The keywords of `simulate` that were given go to it unread."""
    return check_model(model)._population(n, **{name: x for name, x in simulation.items() if x is not None})


def address(seed: int, truth: Mapping[str, float], n: int, censoring: Scheme) -> list[object]:
    """All that a replicate's random numbers depend on, beside its number."""
    return [seed, dict(truth), n, censoring.label]


def probes(population: Population, truth: Mapping[str, float], censoring: Scheme) -> list[object]:
    """A few data sets, as a program gives them, on which to try a user's estimator."""
    program = compiled(_simulate, population, quickly=is_little_work(100 * population.rows))
    return [program(key, as_vector(truth), censoring) for key in batches.keys("probes", range(3))]


def shapes(population: Population, censoring: Scheme) -> object:
    """The shapes of a traced data set."""
    return _shapes(population, jax.tree.structure(censoring))


@lru_cache(maxsize=64)
def _shapes(population: Population, scheme: jax.tree_util.PyTreeDef) -> object:
    arguments = (
        np.zeros(2, np.uint32),
        np.zeros(len(population.problem.names)),
        jax.tree.unflatten(scheme, [1.0] * scheme.num_leaves),
    )
    with jax.enable_x64(True):
        return jax.eval_shape(partial(_simulate, population), *arguments)


def _simulate(population: Population, key: Array, truth: Array, censoring: Scheme) -> object:
    return population.draw(random.split(random.as_key(key))[0], truth, censoring, population.solve(truth, censoring))
