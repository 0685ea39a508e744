"""`fit` and `mle`. Each lays a model out for its data, and runs a method on the host."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.core import tracing
from jaxcop.core.density import Density, as_points
from jaxcop.core.problem import Problem, Specification, check_model
from jaxcop.engine import batches, hardware
from jaxcop.engine.hardware import DeviceChoice
from jaxcop.engine.hosted import Hosted, HostedLikelihood
from jaxcop.engine.program import compiled
from jaxcop.engine.progress import of_stages
from jaxcop.errors import ConvergenceWarning, InputError, check_choice, check_count, check_number, unknown
from jaxcop.fitting import methods
from jaxcop.fitting.base import Fit
from jaxcop.fitting.bayes import BayesFit
from jaxcop.fitting.likelihood_fit import MLEFit
from jaxcop.optimise import MLE
from jaxcop.samplers import Sampler, TwoStep

F = TypeVar("F", bound=Fit)
D = TypeVar("D", bound=Density)
# A partial likelihood is concave, so its search is short.
_FEW_GRADIENTS = 100


@tracing.unchecked()
def fit(
    model: Specification,
    data: object = None,
    sampler: Sampler | str = "auto",
    chains: int = 4,
    seed: int = 0,
    *,
    two_step: bool = False,
    precision: str = "auto",
    device: DeviceChoice = None,
    start: Mapping[str, ArrayLike] | None = None,
    progress: bool | None = None,
) -> BayesFit:
    """Sample the posterior of a `Model` or a `Target`.

    Args:
        model: What to fit.
        data: A `Data` for a `Model`, and for a `Target` whatever its functions read.
        seed: The same seed gives the same draws.
        sampler: A name or an object of `jc.samplers`.
        chains: The number of Markov chains. From 64 on they run side by side, and are judged by nested R-hat, so each
            may be short.
        two_step: Sample the margins, then the copula given their posterior means.
        precision: `"float32"` or `"float64"`. `"auto"` is float64, since one fit gains little.
        device: `"cpu"`, `"gpu"`, `"gpu:1"` or a JAX device.
        start: Values for any of the parameters. The search for modes tries them beside its own
            starts, and the chains of `nuts` and of the sweeps begin near them.
        progress: Name the running stage of a fit that takes more than a few seconds. By default
            only in a terminal or a notebook.

    Example:
        >>> post = jc.fit(jc.Model("amh", "weibull"), jc.datasets.retinopathy())  # doctest: +SKIP
        >>> post.summary()  # doctest: +SKIP
    """
    method = methods.resolve(sampler, "sampler")
    if not isinstance(method, Sampler):
        raise InputError(f"{method.name!r} is not a sampler. For maximum likelihood use jc.mle.")
    method = TwoStep(method) if two_step and not isinstance(method, TwoStep) else method
    chains, seed = check_count("chains", chains), check_count("seed", seed, 0)
    check_choice("precision", precision, hardware.PRECISIONS)
    precision = "float64" if precision == "auto" else precision
    device = hardware.devices(device)[0]
    problem, doubts = _prepared(model, data, method)
    method = method.snapshot(problem.dimension, chains)
    needs = batches.bytes_for(problem.work, len(problem.names), chains * method.kept(chains), method)
    hardware.check_memory(sum(needs), hardware.host_memory(), "This fit", "Keep fewer draws.")

    with of_stages("Fit", progress), jax.default_device(device), np.errstate(all="ignore"):
        key = batches.keys(["fit", seed], range(1))[0]
        posterior = problem.posterior(problem.prior_arguments(), hardware.is_wide(device))
        density = Hosted(_with_start(posterior, problem, start), problem.work, precision, device)
        problem.check_density(density)
        first = method.for_size(density.size)
        ran, result = first.followed_up(
            key, density, chains, first.checked(density, first.sample(key, density, chains))
        )
        record = {"method": methods.describe(method), "ran": ran.name, "seed": seed, "precision": precision}
        post = BayesFit._of(problem, result, ran, record, doubts)
    return _with_warnings(post)


@tracing.unchecked()
def mle(
    model: Specification,
    data: object,
    *,
    two_step: bool = False,
    device: DeviceChoice = None,
    start: Mapping[str, ArrayLike] | None = None,
    progress: bool | None = None,
    robust: bool = False,
) -> MLEFit:
    """Maximise a model's likelihood, in float64 and from several starts. Priors play no part.

    Args:
        model: A `Model` or a `Target`.
        data: A `Data` for a `Model`, and for a `Target` whatever its functions read.
        two_step: Fit the margins as if independent, then the copula given them.
        device: `"cpu"`, `"gpu"`, `"gpu:1"` or a JAX device.
        start: Values for any of the parameters, which the search tries beside its own starts.
        progress: Name the running stage of a slow fit. By default only in a terminal or a notebook.
        robust: Give sandwich standard errors, summed over the pairs, clusters or subjects. They hold even if the
            copula or the margins are wrong, though the estimates themselves may then be biased.

    Example:
        >>> jc.mle(jc.Model("clayton", "weibull"), jc.datasets.retinopathy()).aic  # doctest: +SKIP
        1669.16
    """
    method = MLE(two_step=bool(two_step), robust=bool(robust))
    problem, doubts = _prepared(model, data, method)
    with of_stages("Fit", progress):
        best = maximise(problem, method, doubts, device, start)
    return _with_warnings(best)


def maximise(
    problem: Problem,
    method: MLE,
    doubts: Sequence[str] = (),
    device: DeviceChoice = None,
    start: Mapping[str, ArrayLike] | None = None,
) -> MLEFit:
    """`mle`, without the checks before it or the warnings after it."""
    method = replace(method, interval="link").for_problem(problem)
    record = {
        "method": methods.describe(method),
        "ran": method.name,
        "precision": "float64",
        "two_step": method.two_step,
    } | ({"robust": True} if method.robust else {})
    record |= {"partial": True} if problem.is_partial else {}
    with jax.default_device(hardware.devices(device)[0]), np.errstate(all="ignore"):
        likelihood = _with_start(problem.likelihood(correlations=True), problem, start)
        density = HostedLikelihood(likelihood, problem.work, gradients=_FEW_GRADIENTS * problem.is_partial)
        problem.check_density(density)
        return MLEFit._of(problem, density, method.maximise(density), record, doubts)


def _prepared(model: object, data: object, method: Sampler | MLE) -> tuple[Problem, list[str]]:
    """The model laid out for its data, and warnings about them."""
    problem = check_model(model)._problem(data)
    method.check_applies(problem)
    method = method.for_problem(problem)
    doubts = problem.doubts_before(method.is_sampler, method.is_two_step)
    return problem, doubts + problem.doubts_about_errors(isinstance(method, MLE) and method.robust)


def _with_start(density: D, problem: Problem, start: Mapping[str, ArrayLike] | None) -> D:
    if start is None:
        return density
    point = as_points(_checked_start(problem, start)[:, None], problem.is_logged)[:, 0]
    position = compiled(_position, quickly=True)(density, point)
    if np.isnan(position).any():
        raise InputError(f"start={dict(start)} lies where a prior has no mass.")
    # An end of a range is infinitely far on the link scale.
    return density.starting_at(np.nan_to_num(position, posinf=5.0, neginf=-5.0))


def _checked_start(problem: Problem, start: Mapping[str, Any]) -> np.ndarray:
    """The values by parameter, with NaN for those left out."""
    if not isinstance(start, Mapping):
        raise InputError(f"start must be a mapping from parameter names to values, not {start!r}.")
    given = problem.by_entry(start)
    allowed = dict.fromkeys(name for names in problem.aliases for name in names)
    if others := [name for name in given if name not in allowed]:
        raise unknown("parameter in start:", others[0], allowed)
    values = np.full(len(problem.names), np.nan)
    for k, (names, within) in enumerate(zip(problem.aliases, problem.quantities().ranges, strict=False)):
        if (key := next((key for key in names if key in given), None)) is not None:
            values[k] = check_number(f"The start of {key}", given[key])
            if not within.contains(values[k]):
                raise InputError(f"The start of {key} is {values[k]:g}, but must lie in {within}.")
    problem.check_together("The start of", values)
    return values


def _position(density: Density, point: Array) -> Array:
    return density.position(point)


def _with_warnings(result: F) -> F:
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return result
