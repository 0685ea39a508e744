"""Simulating one data set, and what a study must know of a cell before it runs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import random
from jaxcop.data import Data
from jaxcop.engine import batches, hardware
from jaxcop.engine.program import compiled, is_brief
from jaxcop.errors import InputError, check_count
from jaxcop.model import Model, quantities
from jaxcop.simulation import censoring as schemes
from jaxcop.simulation.censoring import Censoring, TypeII, Visits
from jaxcop.simulation.outliers import Outliers
from jaxcop.simulation.population import CENSUS, Population

_LEAST_SEEN = 0.002


class Survey(NamedTuple):
    """A population under some true values.

    Attributes:
        derived: The true value of every derived quantity that summaries report.
        cured: Each member's share that never fails.
        seen: The share of pairs that outlive their entry times.
        log_time_reach: The largest size of a finite log lifetime.
    """

    derived: Any
    cured: Any
    seen: Any
    log_time_reach: Any


def simulate(
    model: Model,
    truth: Mapping[str, float],
    n: int,
    censoring: float | str | Censoring = 0.0,
    seed: int = 0,
    *,
    covariates: Any = None,
    entry: Any = None,
    outliers: Outliers | None = None,
) -> Data:
    """Simulate `n` pairs. They are replicate 0 of a study of the same cell and seed.

    Args:
        truth: A value for each of the model's free parameters.
        censoring: Each member's expected censored share under uniform censoring, or a scheme of
            `jc.censoring`.
        covariates: A mapping from names to distributions (`"bernoulli(0.5)"`, `"normal(0, 1)"`,
            `"categorical('a', 'b')"`), to fixed values, or to a pair with one for each member.
            Or a JAX function of `(key, n)` that returns a mapping of arrays.
        entry: The entry time's distribution, or a pair of them. Only pairs in which both members
            outlive their entry are seen.
        outliers: Times to lengthen afterwards.

    Example:
        >>> simulate(Model(None, "weibull"), {"shape": 2, "rate": 1}, n=50, censoring=0.2)
        <Data: 50 lifetimes>
    """
    population, scheme = Population(model, n, covariates, entry, outliers), schemes.resolve(censoring)
    values = population.check_truth(truth)
    hardware.check_memory(400.0 * population.n, hardware.host_memory(), "This data set", "Lower n.")
    check_cell(population, survey(population, values), scheme)
    key = batches.keys(address(check_count("seed", seed, 0), values, population.n, scheme), range(1))
    program = compiled(_simulate, population, is_brief=is_brief(100 * population.n))
    return as_data(program(key[0], as_vector(values), scheme))


def address(seed: int, truth: Mapping[str, float], n: int, censoring: Censoring) -> list[Any]:
    """All that a replicate's random numbers depend on, beside its number."""
    return [seed, dict(truth), n, censoring.label]


def survey(population: Population, truth: Mapping[str, float]) -> Survey:
    return compiled(_survey, population.resized(CENSUS), is_brief=True)(as_vector(truth))


def as_vector(truth: Mapping[str, float]) -> np.ndarray:
    """True values from `Population.check_truth`, as a program takes them."""
    return np.array(list(truth.values()))


def check_cell(population: Population, found: Survey, censoring: Censoring) -> None:
    """Refuse censoring, or entry times, that the true values make impossible."""
    if not found.seen >= _LEAST_SEEN:
        raise InputError(
            f"Only {float(found.seen):.2%} of pairs would outlive their entry times; "
            f"a simulation needs {_LEAST_SEEN:.1%}. Make the entry times earlier."
        )
    if isinstance(censoring, TypeII) and censoring.setting == "failures":
        if censoring.value > population.n:
            raise InputError(f"{censoring.label} asks for more failures than n = {population.n}.")
    elif not isinstance(censoring, Visits) and censoring.setting == "share":
        member = int(np.argmax(found.cured))
        if found.cured[member] > 0 and censoring.value <= found.cured[member]:
            whose = f" of member {member + 1}" if len(found.cured) == 2 else ""
            raise InputError(
                f"A censored share of {censoring.value:g} is impossible: the cure fraction{whose} is "
                f"{found.cured[member]:.3f}, and the cured are always censored. Ask for a larger "
                "share, or for a fixed end such as 'type1(time=10)'."
            )


def as_data(simulated: Data) -> Data:
    """Checked data from a program's output."""
    try:
        return Data(covariates=simulated.encoded, **simulated.arrays())
    except InputError as error:
        raise InputError(f"These true values give lifetimes that no computer number holds: {error}") from None


def _simulate(population: Population, key: Array, truth: Array, censoring: Censoring) -> Data:
    values = population.structure.form.split(truth)
    data_key = random.split(random.as_key(key))[0]
    return population.draw(data_key, values, censoring, population.censoring_scales(values, censoring))


def _survey(population: Population, truth: Array) -> Survey:
    structure, form = population.structure, population.structure.form
    values = form.split(truth)
    subjects, weights = population.census(values)
    is_cured, designs = jnp.isinf(subjects.lifetimes), structure.designs(subjects.covariates, CENSUS)
    candidates = quantities.candidates(form, form.pack(values), designs, [weights] * 2, extras=False)
    return Survey(
        candidates[quantities.chosen(structure, extras=False)[form.size :]],
        is_cured @ weights,
        subjects.is_seen.mean(),
        jnp.where(is_cured, 0.0, jnp.abs(jnp.log(subjects.lifetimes))).max(),
    )
