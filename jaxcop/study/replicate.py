"""What is done for one replicate: simulation, fitting, diagnostics and summaries. It is traced into one program."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.core import random, tracing
from jaxcop.core.density import Density, Likelihood, as_reported
from jaxcop.core.drivers import TRACED, Count, Tensor, barrier, driver_of
from jaxcop.core.method import Method, Status
from jaxcop.core.numerics import as_float
from jaxcop.core.packing import Packed
from jaxcop.core.population import Censoring, Population, Scheme
from jaxcop.core.problem import Problem, Quantities, Specification
from jaxcop.diagnostics.intervals import INTERVALS
from jaxcop.diagnostics.intervals import summarise as summarise_draws
from jaxcop.diagnostics.shifts import Estimates, Weighted
from jaxcop.engine import hardware
from jaxcop.engine.batches import over_first, over_replicates
from jaxcop.errors import ConvergenceWarning, InputError, check_choice, check_count, check_level
from jaxcop.fitting import criteria, evidence, methods
from jaxcop.optimise import MLE, intervals
from jaxcop.optimise.profile import profile
from jaxcop.samplers import Sampler
from jaxcop.samplers.chains import Chains, Report
from jaxcop.samplers.qmc import TAILS
from jaxcop.study import estimator
from jaxcop.study.estimator import Estimator
from jaxcop.study.fallback import Handover
from jaxcop.study.simulating import population_of

if TYPE_CHECKING:
    from jaxcop.lifetimes.simulation.outliers import Outliers

#: What a program gives for each replicate and quantity.
FIELDS = (*estimator.FIELDS, "ess", "iat", "rhat", "acceptance")
#: A program's results by name: arrays with a row for each replicate, or trees of those.
Arrays = dict[str, Any]
#: A method of a study: also a bare function from a data set to its estimates.
StudyMethod = Method | str | Callable[[Any], Mapping[str, object]]
#: One method, several, or several by label.
StudyMethods = StudyMethod | Sequence[StudyMethod] | Mapping[str, StudyMethod]
# Beyond any stream that a sampler takes from the same key.
_EVIDENCE_STREAM = 2**30
_RESOLUTION = 5e-4


@dataclass(frozen=True)
class Settings:
    """How each replicate is fitted and summarised; see `run`."""

    chains: int = 1
    estimate: str = "mean"
    interval: str = "equal_tailed"
    level: float = 0.95
    criteria: bool | str = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "chains", check_count("chains", self.chains))
        object.__setattr__(self, "level", check_level(self.level))
        check_choice("estimate", self.estimate, ("mean", "median"))
        check_choice("interval", self.interval, INTERVALS)
        # Naming any criterion records all the cheap ones.
        named = [self.criteria] if isinstance(self.criteria, str) else self.criteria
        for name in (names := named if isinstance(named, list | tuple) else ()):
            check_choice("criterion", name, criteria.NAMES)
        object.__setattr__(self, "criteria", "evidence" if "evidence" in names else bool(self.criteria))


@dataclass(frozen=True)
class ProgramSpec:
    """All that a study's program is compiled for. True values, priors and the censoring's value are its arguments.

    Attributes:
        model: The fitted model, which may differ from the population's, without its priors.
        keeps_all: Also return the data and the draws.
    """

    population: Population
    model: Specification
    method: Method
    settings: Settings
    wide: bool
    keeps_all: bool = False

    def __post_init__(self) -> None:
        if self.model.priors:
            object.__setattr__(self, "model", self.model.replace(priors=None))
        if self.has_evidence and self.method.is_two_step:
            raise InputError(evidence.TWO_STEPS)

    @property
    def first(self) -> Method:
        """The method that the program runs."""
        method = self.method.for_problem(self.problem)
        return method.for_size(self.problem.dimension) if isinstance(method, Sampler) else method

    @property
    def untuned(self) -> tuple["ProgramSpec", object]:
        """What is compiled, and the sampler's settings, which are the program's last argument."""
        if not isinstance(self.method, Sampler) or (settings := self.method.traced_settings) is None:
            return self, None
        return replace(self, method=self.method.with_settings(None)), settings

    @property
    def has_evidence(self) -> bool:
        return self.settings.criteria == "evidence" and isinstance(self.method, Sampler)

    @cached_property
    def problem(self) -> Problem:
        return self.population.problem_of(self.model)

    @property
    def quantities(self) -> Quantities:
        return self.problem.quantities()

    @property
    def is_python(self) -> bool:
        """Whether the program only simulates, for an estimator that runs outside it."""
        return isinstance(self.method, Estimator) and not self.method.compiled

    def __getstate__(self) -> dict[str, object]:
        # The problem holds the families' lambdas, which cannot travel to a worker.
        return {key: value for key, value in vars(self).items() if key != "problem"}


def program(
    model: Specification,
    method: StudyMethod,
    n: int,
    *,
    layout: str | None = None,
    covariates: object = None,
    entry: object = None,
    outliers: "Outliers | None" = None,
    terminal: int | str | None = None,
    cluster_size: object = None,
    **settings: Any,
) -> Callable[[Array, Mapping[str, ArrayLike], Censoring | Array], Arrays]:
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
    population = population_of(
        model, n, covariates=covariates, entry=entry, outliers=outliers, terminal=terminal, cluster_size=cluster_size
    )
    # The caller compiles it, and so decides when a user's method is traced.
    spec = ProgramSpec(population, population.model, resolve_method(method), Settings(**settings), wide)
    if spec.is_python:
        raise InputError("A plain Python estimator cannot be compiled; see Estimator(compiled=True).")
    spec.method.check_applies(spec.problem)
    priors = population.problem.prior_arguments()
    prior_term = evidence.prior_term(population.problem) if spec.has_evidence else None
    for message in prior_term.doubts if prior_term else ():
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    def study_program(keys: Array, truth: Mapping[str, ArrayLike], censoring: Censoring | Array = 0.0) -> Arrays:
        scheme = population.scheme(censoring)
        # A GPU otherwise multiplies float32 matrices with ten bits of precision.
        with jax.default_matmul_precision("highest"), tracing.explained():
            arrays = run_batch(spec, keys, population.problem.vector(truth), scheme, priors)
        arrays.pop("handover", None)
        if prior_term:
            arrays["criteria"] |= prior_term.added_to(arrays["criteria"])
        return arrays

    study_program.names = spec.quantities.names  # type: ignore[attr-defined]
    return study_program


def resolve_method(method: object) -> Method:
    """A method of a study. A bare function is an estimator, and is compiled if it is jitted."""
    if callable(method) and not isinstance(method, type):
        return Estimator(method, compiled=isinstance(method, jax.stages.Wrapped))
    return methods.resolve(method)


def run_across_cells(
    spec: ProgramSpec,
    keys: Array,
    truths: Array,
    censorings: Scheme,
    priors: object,
    settings: Mapping[str, object] | None = None,
) -> Arrays:
    """The program for an accelerator, in which each replicate has true values and a censoring of its own."""

    def one(key: Array, truth: Array, censoring: Scheme) -> Arrays:
        return jax.tree.map(lambda x: x[0], run_batch(spec, key[None], truth, censoring, priors, settings=settings))

    return jax.vmap(one)(keys, truths, censorings)


def run_batch(spec: ProgramSpec, *arguments: Any, **keywords: Any) -> Arrays:
    """`run_packed`, with its results as a tree."""
    return run_packed(spec, *arguments, **keywords).unpacked()


def run_packed(
    spec: ProgramSpec,
    keys: Array,
    truth: Array,
    censoring: Scheme,
    priors: object,
    count: Count | None = None,
    settings: Mapping[str, object] | None = None,
) -> Packed[Arrays]:
    """The program: a replicate for each key. Those that run in turn stop after the first `count`.

    `settings` are traced values of the sampler's settings. An `evidence` still lacks its `evidence.prior_term`.
    """
    population, method, problem = spec.population, spec.first, spec.problem
    sampler = method if isinstance(method, Sampler) else None
    tuned = sampler if sampler is None or settings is None else sampler.with_settings(settings)
    with jax.named_scope("solve_censoring"):
        solved = population.solve(truth, censoring)

    def posterior(data: object) -> Density:
        return problem.given(data).posterior(priors, spec.wide)

    def simulate(key: Array) -> tuple[object, Array, object]:
        data_key, fit_key = random.split(key)
        with jax.named_scope("simulate"):
            data = barrier(population.draw(data_key, truth, censoring, solved))
        return data, fit_key, tuned and tuned.prepare(posterior(data))

    def sample(data: object, key: Array, prepared: object) -> tuple[Any, Array, Any]:
        if tuned is None:
            return data, key, None
        report = Report(problem.given(data).likelihood().quantities, spec.quantities.is_logged, spec.keeps_all)
        return data, key, tuned.sample_reporting(key, posterior(data), spec.settings.chains, prepared, report)

    def summarise(data: object, key: Array, chains: Any) -> Packed[Arrays]:
        with jax.named_scope("summarise"):
            if sampler is not None:
                chains = sampler.checked(posterior(data), chains)
                summary = of_draws(spec, sampler, key, posterior(data), problem.given(data).likelihood(), chains)
                summary["handover"] = Handover.of(sampler, data, key, chains, summary["status"])
            elif isinstance(method, MLE):
                summary = _of_maximum(spec, method, problem.given(data).likelihood())
            else:
                summary = {} if spec.is_python else _of_estimator(spec, data)
        blank = {field: jnp.full(len(spec.quantities.names), jnp.nan) for field in FIELDS}
        kept = {"data": data, "chains": chains} if spec.keeps_all or spec.is_python else {}
        return Packed.of(blank | summary | kept)

    keys, in_turn = random.as_key(keys), not spec.wide
    if method.fills_lanes and in_turn:
        return over_first(lambda key: summarise(*sample(*simulate(key))), keys, len(keys) if count is None else count)
    if method.fills_lanes:
        return over_replicates(lambda key: summarise(*sample(*simulate(key))), in_turn)(keys)
    return over_replicates(summarise, in_turn)(*jax.vmap(sample)(*over_replicates(simulate, in_turn)(keys)))


def of_draws(
    spec: ProgramSpec, sampler: Sampler, key: Tensor, posterior: Density, likelihood: Likelihood, chains: Chains
) -> Arrays:
    """A replicate's results from its chains, for either driver."""
    settings, rows, free, driver = spec.settings, spec.quantities, len(chains.draws), driver_of(key)
    of_quantity = partial(summarise_draws, estimate=settings.estimate, interval=settings.interval, level=settings.level)
    points = chains.draws.reshape(free, -1)
    values = likelihood.quantities(points).reshape(-1, *chains.draws.shape[1:])
    reported = as_reported(values, rows.is_logged)
    moments = (jax.vmap(of_quantity) if spec.wide and driver is TRACED else partial(driver.vectorised, of_quantity))(
        reported
    )
    if chains.weighted is not None:
        moments = _by_weights(settings, rows.is_logged, *chains.weighted, moments)
    mixing, status = sampler.judge(chains, values, rows.is_logged)
    acceptance = driver.xp.pad(chains.acceptance, (0, len(values) - free), constant_values=jnp.nan)
    summary: Arrays = dict(zip(FIELDS, (*moments, *mixing, acceptance), strict=True))
    summary["status"] = status
    if settings.criteria:
        terms = criteria.terms(likelihood, points, mixing.ess[:free])
        summary["criteria"] = criteria.where_defined(likelihood, criteria.totals(terms, posterior.size))
    if spec.has_evidence:
        found = evidence.of_replicate(random.split(key, 1, _EVIDENCE_STREAM)[0], posterior, chains.draws)
        summary["criteria"] |= {"evidence": found.estimate, "evidence_mcse": found.mcse}
    return summary | {name: getattr(chains, name) for name in ("sweeps", "evaluations", "misses_a_mode")}


def _by_weights(
    settings: Settings, is_logged: np.ndarray, weighted: Weighted, known: Estimates, resampled: tuple[Tensor, ...]
) -> tuple[Tensor, ...]:
    """An estimate, an sd and an interval. Only the shortest interval comes from the `resampled` draws."""
    tail, median = (1 - settings.level) / 2, [0.5] if settings.estimate == "median" else []
    if median or not np.isclose(tail, TAILS[0]):
        known = weighted.estimates(is_logged, np.array([tail, 1 - tail, *median]), _RESOLUTION)
    ends = resampled[2:] if settings.interval == "hpd" else (known.quantiles[:, 0], known.quantiles[:, 1])
    return known.quantiles[:, 2] if median else known.mean, known.sd, *ends


def _of_maximum(spec: ProgramSpec, method: MLE, density: Likelihood) -> Arrays:
    rows, level, maximum = spec.quantities, spec.settings.level, method.maximise(density)
    if method.interval == "profile":
        ends = profile(density, rows, maximum.position, maximum.covariance, maximum.loglik, level)
    else:
        ends = intervals.wald(density, rows, maximum.estimates, maximum.se, level, method.interval == "link")
    columns = *intervals.reported(rows, maximum.estimates, maximum.se), *ends
    # A search that could not begin is still at its start, which is no estimate.
    found = [jnp.where(jnp.isfinite(maximum.loglik), x, jnp.nan) for x in columns]
    summary = dict(zip(estimator.FIELDS, found, strict=True)) | {"status": maximum.status}
    if not spec.settings.criteria:
        return summary
    loglik = maximum.loglik + (np.nan if spec.problem.is_partial else 0)
    return summary | {
        "criteria": criteria.where_defined(density, criteria.penalised(loglik, density.size, density.observations))
    }


def _of_estimator(spec: ProgramSpec, data: object) -> Arrays:
    assert isinstance(spec.method, Estimator)
    function = spec.method.own_code or spec.method.function
    returned = function(spec.population.as_traced(data))
    rows = estimator.as_rows(returned, spec.quantities.names, spec.settings.level)
    table = jnp.array([[as_float(x) for x in row] for row in rows])
    is_finite = jnp.isfinite(jnp.stack([table[spec.quantities.names.index(name), 0] for name in returned])).all()
    status = jnp.where(is_finite, int(Status.ok), int(Status.failed))
    return dict(zip(estimator.FIELDS, table.T, strict=True)) | {"status": status}
