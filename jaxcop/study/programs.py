"""The program of a study: simulation, fitting, diagnostics and summaries, for a block of replicates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.core import random
from jaxcop.core.method import Method, Status
from jaxcop.core.numerics import as_float
from jaxcop.data import Data
from jaxcop.diagnostics import hpd, split_rhat
from jaxcop.diagnostics.autocorrelation import ess_and_iat
from jaxcop.diagnostics.intervals import equal_tailed
from jaxcop.engine import hardware
from jaxcop.engine.blocks import over_replicates
from jaxcop.errors import InputError, check_choice, check_count, check_level
from jaxcop.inference import criteria, methods
from jaxcop.model import Model, quantities
from jaxcop.model.posterior import Posterior
from jaxcop.model.sample import observe
from jaxcop.model.structure import Structure
from jaxcop.optimise import MLE, intervals
from jaxcop.optimise.mle import Objective
from jaxcop.samplers import Sampler
from jaxcop.samplers.base import Chains
from jaxcop.simulation import censoring as schemes
from jaxcop.simulation.scenario import Scenario
from jaxcop.study import estimator
from jaxcop.study.estimator import Estimator

#: What a program gives for each replicate and quantity.
FIELDS = (*estimator.FIELDS, "ess", "iat", "rhat", "acceptance")
Arrays = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    """How each replicate is fitted and summarised; see `run`."""

    chains: int = 1
    estimate: str = "mean"
    interval: str = "equal_tailed"
    level: float = 0.95
    criteria: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "chains", check_count("chains", self.chains))
        object.__setattr__(self, "level", check_level(self.level))
        check_choice("estimate", self.estimate, ("mean", "median"))
        check_choice("interval", self.interval, ("equal_tailed", "hpd"))


@dataclass(frozen=True)
class Job:
    """All that is fixed in a program. True values and the censoring's value are its arguments.

    Attributes:
        model: The fitted model, which may differ from the scenario's.
        keeps_all: Also return the data and the draws.
    """

    scenario: Scenario
    model: Model
    method: Method
    settings: Settings
    wide: bool
    keeps_all: bool = False

    @property
    def structure(self) -> Structure:
        return self.model.structure(self.scenario.example_covariates)

    @property
    def names(self) -> tuple[str, ...]:
        return quantities.names(self.structure)

    @property
    def is_python(self) -> bool:
        """Whether the program only simulates, for an estimator that runs outside it."""
        return isinstance(self.method, Estimator) and not self.method.compiled

    @property
    def fallback(self) -> "Job | None":
        method = self.method.fallback
        return None if method is None else replace(self, method=method)


def program(
    model: Model,
    method: Any,
    n: int,
    *,
    layout: str | None = None,
    covariates: Any = None,
    entry: Any = None,
    outliers: Any = None,
    **settings: Any,
) -> Callable[[Array, Mapping[str, Any], Any], Arrays]:
    """The pure function `(keys, truth, censoring) -> arrays` that a study compiles.

    It takes a key for each replicate, a dict of true values, and a share or a censoring scheme.
    It returns `estimate`, `sd`, `lower`, `upper`, `ess`, `iat`, `rhat` and `acceptance`, of shape
    (replicates, quantities) in the order of its attribute `names`, and for each replicate a
    `status`: 0 ok, 1 not_mixed, 2 boundary, 3 no_maximum or 4 failed. It runs in the precision
    that JAX is set to, checks no value, and has no fallback.

    Args:
        layout: `"grouped"` suits a CPU and `"wide"` a GPU. By default that of JAX's first device.
        settings: `chains`, `estimate`, `interval`, `level` and `criteria`, as in `run`.
    """
    wide = hardware.is_wide(hardware.devices()[0], layout)
    job = Job(
        Scenario(model, n, covariates, entry, outliers), model, resolve_method(method), Settings(**settings), wide
    )
    if job.is_python:
        raise InputError("A plain Python estimator cannot be compiled; see Estimator(compiled=True).")

    def study_program(keys: Array, truth: Mapping[str, Any], censoring: Any) -> Arrays:
        return run_block(job, keys, truth, schemes.resolve(censoring))

    study_program.names = job.names  # type: ignore[attr-defined]
    return study_program


def resolve_method(method: Any) -> Method:
    """A method of a study. A bare function is an estimator, and is compiled if it is jitted."""
    if callable(method) and not isinstance(method, type):
        return Estimator(method, compiled=isinstance(method, jax.stages.Wrapped))
    return methods.resolve(method)


def run_block(job: Job, keys: Array, truth: Mapping[str, Any], censoring: schemes.Censoring) -> Arrays:
    scenario, method, structure = job.scenario, job.method, job.structure
    values = scenario.structure.from_names(truth)
    with jax.named_scope("solve_censoring"):
        scales = scenario.censoring_scales(values, censoring)

    def simulate_and_fit(key: Array) -> tuple[Data, Any]:
        data_key, fit_key = random.split(key)
        with jax.named_scope("simulate"):
            data = scenario.draw(data_key, values, censoring, scales)
        if not isinstance(method, Sampler):
            return data, None
        posterior = Posterior(structure, observe(structure, data), job.wide)
        return data, method.sample(fit_key, posterior, job.settings.chains)

    def summarise(data: Data, chains: Any) -> Arrays:
        with jax.named_scope("summarise"):
            if isinstance(method, Sampler):
                summary = _of_draws(job, method, data, chains)
            elif isinstance(method, MLE):
                summary = _of_maximum(job, method, data)
            else:
                summary = {} if job.is_python else _of_estimator(job, data)
        blank = {field: jnp.full(len(job.names), jnp.nan) for field in FIELDS}
        return blank | summary | ({"data": data, "chains": chains} if job.keeps_all or job.is_python else {})

    keys = random.as_key(keys)
    if method.fills_lanes:
        return over_replicates(lambda key: summarise(*simulate_and_fit(key)), in_turn=not job.wide)(keys)
    return over_replicates(summarise, in_turn=not job.wide)(*jax.vmap(simulate_and_fit)(keys))


def _of_draws(job: Job, sampler: Sampler, data: Data, chains: Chains) -> Arrays:
    structure, settings = job.structure, job.settings

    def of_quantity(draws: Array) -> tuple[Array, ...]:
        centre = draws.mean() if settings.estimate == "mean" else jnp.median(draws)
        ends = (hpd if settings.interval == "hpd" else equal_tailed)(draws, settings.level)
        return centre, draws.std(ddof=1), *ends, *ess_and_iat(draws), split_rhat(draws)

    values = quantities.evaluate_draws(structure, chains.draws, observe(structure, data))
    summary = dict(zip(FIELDS, over_replicates(of_quantity, not job.wide)(values), strict=False))
    free = len(structure.names)
    checked = (summary[field][:free] for field in ("estimate", "ess", "rhat"))
    summary["status"] = sampler.status(*checked, chains.is_trusted)  # type: ignore[call-arg]
    summary["acceptance"] = jnp.pad(chains.acceptance, (0, len(values) - free), constant_values=jnp.nan)
    if settings.criteria:
        terms = criteria.terms(structure, chains.draws.reshape(free, -1), data)
        summary["criteria"] = criteria.totals(terms, free)
    return summary | {"sweeps": chains.sweeps, "evaluations": chains.evaluations}


def _of_maximum(job: Job, method: MLE, data: Data) -> Arrays:
    structure, level = job.structure, job.settings.level
    objective = Objective(structure, observe(structure, data))
    maximum = method.maximise(objective)
    found = intervals.estimates(objective, maximum, extras=False)
    if method.interval == "profile":
        lower, upper = intervals.profile(objective, maximum, level, extras=False)
    else:
        lower, upper = intervals.wald(structure, found.value, found.se, level, method.interval == "link", False)
    summary = {"estimate": found.value, "sd": found.se, "lower": lower, "upper": upper, "status": maximum.status}
    if job.settings.criteria:
        return summary | {"criteria": criteria.penalised(maximum.loglik, len(structure.names), data.n)}
    return summary


def _of_estimator(job: Job, data: Data) -> Arrays:
    assert isinstance(job.method, Estimator)
    returned = job.method.function(data)
    rows = estimator.as_rows(returned, job.names, job.settings.level)
    table = jnp.array([[as_float(x) for x in row] for row in rows])
    is_finite = jnp.isfinite(jnp.stack([table[job.names.index(name), 0] for name in returned])).all()
    status = jnp.where(is_finite, int(Status.ok), int(Status.failed))
    return dict(zip(estimator.FIELDS, table.T, strict=True)) | {"status": status}
