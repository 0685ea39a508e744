"""`fit` and `mle`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

from jax import Array

from jaxcop.core import random
from jaxcop.core.method import Method, Status
from jaxcop.data import Data
from jaxcop.engine import blocks, hardware
from jaxcop.engine.program import compiled
from jaxcop.errors import ConvergenceWarning, InputError, check_choice, check_count
from jaxcop.inference import checks, methods
from jaxcop.inference.base import Fit
from jaxcop.inference.bayes import BayesFit
from jaxcop.inference.likelihood_fit import MLEFit
from jaxcop.model import Model
from jaxcop.model.posterior import Posterior
from jaxcop.model.sample import observe
from jaxcop.model.structure import Structure
from jaxcop.optimise import MLE, intervals
from jaxcop.optimise.mle import Objective
from jaxcop.samplers import Sampler, TwoStep
from jaxcop.samplers.base import Chains

F = TypeVar("F", bound=Fit)
# About 500 pairs under `auto`. Such a fit compiles for far longer than it runs.
_BRIEF_EFFORT = 500_000


def fit(
    model: Model,
    data: Data,
    sampler: Sampler | str = "auto",
    chains: int = 4,
    seed: int = 0,
    *,
    two_step: bool = False,
    precision: str = "auto",
    device: Any = None,
) -> BayesFit:
    """Sample a model's posterior.

    Args:
        sampler: A name or an object of `jc.samplers`.
        two_step: Sample the margins, then the copula given their posterior means.
        precision: `"float32"` or `"float64"`. `"auto"` is float64, since one fit gains little.
        device: `"cpu"`, `"gpu"`, `"gpu:1"` or a JAX device.

    Example:
        >>> post = fit(Model("amh", "weibull"), jc.datasets.retinopathy())  # doctest: +SKIP
        >>> post.summary()  # doctest: +SKIP
    """
    method = methods.resolve(sampler, "sampler")
    if not isinstance(method, Sampler):
        raise InputError(f"{method.name!r} is not a sampler. For maximum likelihood use jc.mle.")
    method = TwoStep(method) if two_step and not isinstance(method, TwoStep) else method
    chains, seed = check_count("chains", chains), check_count("seed", seed, 0)
    check_choice("precision", precision, hardware.PRECISIONS)
    precision = "float64" if precision == "auto" else precision
    target = hardware.devices(device)[0]
    model, structure, notes = _prepare(model, data, method)
    wide = hardware.is_wide(target)
    needs = blocks.bytes_for(data.n, len(structure.names), chains * method.kept(chains), wide, method)
    hardware.check_memory(sum(needs), hardware.memory(target), "This fit", "Keep fewer draws.")

    key, padded = blocks.keys(["fit", seed], range(1))[0], blocks.padded(data, structure.covariates)

    def run(ran: Sampler) -> BayesFit:
        program = compiled(_sample, structure, ran, chains, wide, is_brief=_is_brief(ran, padded))
        result = program(key, padded, precision=precision, device=target)
        record = {"method": methods.describe(method), "ran": ran.name, "seed": seed, "precision": precision}
        return BayesFit.from_chains(model, data, result, ran, record, notes)

    post = run(method)
    if post.status != Status.ok.name and isinstance(method.fallback, Sampler):
        post = run(method.fallback)
    return _with_warnings(post)


def mle(model: Model, data: Data, *, two_step: bool = False, device: Any = None) -> MLEFit:
    """Maximise a model's likelihood, in float64. Priors play no part.

    Args:
        two_step: Fit the margins as if independent, then the copula given them.
        device: As in `fit`.

    Example:
        >>> mle(Model("clayton", "weibull"), jc.datasets.retinopathy()).aic  # doctest: +SKIP
        1669.16
    """
    method = MLE(two_step=bool(two_step))
    model, _, notes = _prepare(model, data, method)
    return _with_warnings(maximise(model, data, method, notes, device))


def maximise(model: Model, data: Data, method: MLE, notes: Sequence[str] = (), device: Any = None) -> MLEFit:
    """`mle`, without the checks before it or the warnings after it."""
    structure = model.structure_for(data)
    padded, target = blocks.padded(data, structure.covariates), hardware.devices(device)[0]
    ran = method = replace(method, interval="link")
    maximum, estimates = compiled(_maximise, structure, ran, is_brief=_is_brief(ran, padded))(padded, device=target)
    if maximum.status == Status.failed and isinstance(method.fallback, MLE):
        ran = method.fallback
        maximum, estimates = compiled(_maximise, structure, ran)(padded, device=target)
    record = {"method": methods.describe(method), "ran": ran.name, "precision": "float64"}
    return MLEFit.from_maximum(model, data, maximum, estimates, record | {"two_step": method.two_step}, notes)


def _prepare(model: Model, data: Data, method: Sampler | MLE) -> tuple[Model, Structure, list[str]]:
    if not isinstance(model, Model):
        raise InputError(f"model must be a jc.Model, not {model!r}.")
    model = model.adapted_to(data)
    structure = model.structure_for(data)
    methods.check_applies(method, structure, data.entry is not None)
    return model, structure, checks.before_fit(structure, data, isinstance(method, Sampler))


def _is_brief(method: Method, data: Data) -> bool:
    return method.effort * data.n <= _BRIEF_EFFORT


def _with_warnings(result: F) -> F:
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result


def _sample(structure: Structure, sampler: Sampler, chains: int, wide: bool, key: Array, data: Data) -> Chains:
    return sampler.sample(random.as_key(key), Posterior(structure, observe(structure, data), wide), chains)


def _maximise(structure: Structure, method: MLE, data: Data) -> Any:
    objective = Objective(structure, observe(structure, data))
    maximum = method.maximise(objective)
    return maximum, intervals.estimates(objective, maximum, extras=True)
