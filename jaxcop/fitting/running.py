"""`fit` and `mle`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcop.checking import identification
from jaxcop.core import settings
from jaxcop.core.method import Status
from jaxcop.core.outline import Outline, Specification
from jaxcop.custom import Target, doubts
from jaxcop.custom.targets import check_finite_start
from jaxcop.engine import batches, hardware
from jaxcop.engine.progress import of_stages
from jaxcop.errors import ConvergenceWarning, InputError, check_choice, check_count
from jaxcop.fitting import methods, targets
from jaxcop.fitting.base import Fit
from jaxcop.fitting.bayes import BayesFit
from jaxcop.fitting.likelihood_fit import MLEFit
from jaxcop.model import Model
from jaxcop.optimise import MLE
from jaxcop.samplers import Sampler, TwoStep

F = TypeVar("F", bound=Fit)


@settings.unchecked()
def fit(
    model: Specification,
    data: Any = None,
    sampler: Sampler | str = "auto",
    chains: int = 4,
    seed: int = 0,
    *,
    two_step: bool = False,
    precision: str = "auto",
    device: Any = None,
    start: Mapping[str, float] | None = None,
    progress: bool | None = None,
) -> BayesFit:
    """Sample the posterior of a `Model` or a `Target`.

    Args:
        sampler: A name or an object of `jc.samplers`.
        chains: From 64 on they run side by side, and are judged by nested R-hat, so each may be short.
        two_step: Sample the margins, then the copula given their posterior means.
        precision: `"float32"` or `"float64"`. `"auto"` is float64, since one fit gains little.
        device: `"cpu"`, `"gpu"`, `"gpu:1"` or a JAX device.
        start: Values for any of the parameters. The search for modes tries them beside its own
            starts, and the chains of `nuts` and of the sweeps begin near them.
        progress: Name the running stage of a fit that takes more than a few seconds. By default
            only in a terminal or a notebook.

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
    device = hardware.devices(device)[0]
    model, data, outline, notes = _prepare(model, data, method)
    method = method.snapshot(len(outline.names), chains)
    needs = batches.bytes_for(targets.rows(data), len(outline.names), chains * method.kept(chains), method)
    hardware.check_memory(sum(needs), hardware.host_memory(), "This fit", "Keep fewer draws.")

    with of_stages("Fit", progress), jax.default_device(device), np.errstate(all="ignore"):
        key = batches.keys(["fit", seed], range(1))[0]
        target = targets.posterior(model, outline, data, start, precision, device)
        _check_start(model, target)
        if precision == "float32" and isinstance(model, Target):
            doubts.check_float32(model._outline.code, data)
        ran: Any = method
        while True:
            result = ran.checked(target, ran.sample(key, target, chains))
            record = {"method": methods.describe(method), "ran": ran.name, "seed": seed, "precision": precision}
            post = BayesFit.from_chains(model, data, result, ran, record, notes)
            # A fallback starts from the same mode, and would miss the same one.
            if post.status == Status.ok.name or result.misses_a_mode or (ran := ran.fallback) is None:
                break
    return _with_warnings(post)


@settings.unchecked()
def mle(
    model: Specification,
    data: Any,
    *,
    two_step: bool = False,
    device: Any = None,
    start: Mapping[str, float] | None = None,
    progress: bool | None = None,
) -> MLEFit:
    """Maximise a model's likelihood, in float64 and from several starts. Priors play no part.

    Args:
        two_step: Fit the margins as if independent, then the copula given them.
        device, start, progress: As in `fit`.

    Example:
        >>> mle(Model("clayton", "weibull"), jc.datasets.retinopathy()).aic  # doctest: +SKIP
        1669.16
    """
    method = MLE(two_step=bool(two_step))
    model, data, _, notes = _prepare(model, data, method)
    with of_stages("Fit", progress):
        best = maximise(model, data, method, notes, device, start)
    return _with_warnings(best)


def maximise(
    model: Specification, data: Any, method: MLE, notes: Sequence[str] = (), device: Any = None, start: Any = None
) -> MLEFit:
    """`mle`, without the checks before it or the warnings after it."""
    method = replace(method, interval="link")
    record = {
        "method": methods.describe(method),
        "ran": method.name,
        "precision": "float64",
        "two_step": method.two_step,
    }
    with jax.default_device(hardware.devices(device)[0]), np.errstate(all="ignore"):
        target = targets.likelihood(model._outline_for(data), data, start)
        _check_start(model, target)
        return MLEFit.from_maximum(model, data, target, method.maximise(target), record, notes)


def _prepare(model: Any, data: Any, method: Sampler | MLE) -> tuple[Specification, Any, Outline, list[str]]:
    """The model and the data as they are fitted, and warnings about them."""
    if isinstance(model, Target):
        method.check_applies(model._outline)
        if model.log_likelihood is None and isinstance(method, MLE):
            raise InputError("mle needs a Target with a log_likelihood.")
        model, data = targets.prepared(model, data)
        return model, data, model._outline, doubts.before_fit(model._outline.code, data)
    if not isinstance(model, Model):
        raise InputError(f"model must be a jc.Model or a jc.Target, not {model!r}.")
    model._check_members(data)
    identification.check_pair_covariates(model, data)
    model, data = targets.prepared(model, data)
    outline = model._outline_for(data)
    method.check_applies(outline, data.entry is not None, data.terminal is not None)
    notes = identification.before_fit(outline.structure, data, isinstance(method, Sampler))
    return model, data, outline, notes + (data._undeclared_terminal() if method.is_two_step else [])


def _check_start(model: Specification, target: Any) -> None:
    if isinstance(model, Target):
        check_finite_start(target)


def _with_warnings(result: F) -> F:
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return result
