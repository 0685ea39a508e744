"""Racing samplers over fixed posteriors whose answers are known."""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxcop.bench import accuracy, scoring
from jaxcop.bench.result import Benchmark
from jaxcop.bench.targets import TARGETS, Posterior
from jaxcop.core.problem import Specification
from jaxcop.engine import hardware
from jaxcop.engine import progress as progress_bar
from jaxcop.engine.hardware import DeviceChoice
from jaxcop.engine.program import compiled, running_clock
from jaxcop.errors import ConvergenceWarning, InputError, check_choice, check_count
from jaxcop.fitting import methods as known_methods
from jaxcop.fitting.bayes import BayesFit
from jaxcop.fitting.running import fit
from jaxcop.samplers import Auto, Sampler
from jaxcop.saving import folders
from jaxcop.study import axes

_COLUMNS = (
    *("target", "method", "status", "ran", "rhat", "error", "error_mcse", "sd_error", "biased"),
    *("ess", "ess_per_second", "ess_per_evaluation", "seconds", "compile_seconds", "message"),
)
# A run that is quicker than this is timed again, without all that a first call sets up.
_QUICK_SECONDS = 2.0


def suite(
    methods: Sampler | str | Sequence[Sampler | str] | Mapping[str, Sampler | str],
    targets: str | Sequence[str] | Mapping[str, Posterior | Specification | str] | None = None,
    *,
    chains: int = 4,
    seed: int = 0,
    precision: str = "auto",
    device: DeviceChoice = None,
    progress: bool | None = None,
) -> Benchmark:
    """Fit each posterior by each sampler, and judge the draws against its known means and sds.

    The table has a row for each `target` and `method`; see `Benchmark`. A sampler that raises an error has
    the status `failed`, and that error as its `message`. Each row compiles its programs afresh.

    Args:
        methods: Names or objects of `jc.samplers`: a list, or a dict by label.
        targets: Names from `TARGETS`, by default all. A dict by label may also hold your own: each a
            `Posterior`, or a `Target` that needs no data.
        chains, seed, precision, device: As in `jc.fit`.
        progress: Show a progress bar. By default only in a terminal or a notebook.

    Example:
        >>> print(jc.bench.suite(["auto", "nuts"], ["banana", "funnel"]))  # doctest: +SKIP
    """
    samplers, posteriors = axes.labelled("methods", methods, _sampler, lambda x: x.name), _posteriors(targets)
    chains, seed = check_count("chains", chains), check_count("seed", seed, 0)
    check_choice("precision", precision, hardware.PRECISIONS)
    device = hardware.devices(device)[0]
    rows = []
    with progress_bar.bar("Suite", len(posteriors) * len(samplers), progress) as advance:
        for target, given in posteriors.items():
            posterior = given if given.moments else _with_reference(target, given, device)
            for label, sampler in samplers.items():
                run = partial(_quiet_fit, posterior, sampler, chains, seed, precision, device)
                rows.append({"target": target, "method": label} | _row(run, posterior))
                advance(1)
    machine = {"device": hardware.describe(device), "cores": hardware.cores()}
    settings = {"layout": "wide" if hardware.is_wide(device) else "grouped", "chains": chains, "seed": seed}
    settings["precision"] = "float64" if precision == "auto" else precision
    return Benchmark(pd.DataFrame(rows, columns=list(_COLUMNS)), machine | settings | folders.versions())


def _sampler(method: object) -> Sampler:
    if not isinstance(sampler := known_methods.resolve(method, "sampler"), Sampler):
        raise InputError(f"The suite races samplers, and {sampler.name!r} is not one.")
    return sampler


def _posteriors(targets: object) -> dict[str, Posterior]:
    """By label. A mistake in any is found here, before anything runs."""

    def resolve(target: object) -> Posterior:
        if isinstance(target, str):
            check_choice("target", target, TARGETS)
            return TARGETS[target]
        if not isinstance(target, Posterior | Specification):
            raise InputError(f"A target is a name from jc.bench.TARGETS or a jc.bench.Posterior, not {target!r}.")
        posterior = target if isinstance(target, Posterior) else Posterior(target)
        names = posterior.model._problem(posterior.data).quantities(correlations=True).names
        if posterior.moments is None:
            return posterior
        moments: dict[str, tuple[float, float]] = {}
        for name, pair in posterior.moments.items():
            # One pair for a whole array serves each entry that has none of its own.
            entries = [] if name in names else [row for row in names if row.startswith(f"{name}[")]
            if not entries:
                check_choice("row in moments:", name, names)
            moments |= {row: posterior.moments.get(row, pair) for row in entries or [name]}
        return replace(posterior, moments=moments)

    if isinstance(targets, Mapping):
        return {str(label): resolve(x) for label, x in axes.listed("targets", list(targets.items()))}
    given = list(TARGETS) if targets is None else axes.listed("targets", targets)
    posteriors = list(map(resolve, given))
    labels = [x if isinstance(x, str) else found.model.label for x, found in zip(given, posteriors, strict=True)]
    axes.check_distinct("targets", labels)
    return dict(zip(labels, posteriors, strict=True))


def _quiet_fit(
    posterior: Posterior, sampler: Sampler, chains: int, seed: int, precision: str, device: DeviceChoice
) -> BayesFit:
    """The table has the status, so no warning repeats it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return fit(
            posterior.model, posterior.data, sampler, chains, seed, precision=precision, device=device, progress=False
        )


def _with_reference(label: str, posterior: Posterior, device: DeviceChoice) -> Posterior:
    """With the moments of a long run, if that mixes. Its seed is none that a race is likely to have."""
    reference = _quiet_fit(posterior, Auto(accuracy.REFERENCE_ESS), 4, 2**31, "float64", device)
    if reference.status != "ok":
        message = f"The reference run of {label} did not mix, so no error is shown. Give its moments."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return posterior
    moments = {name: (x.mean(), x.std()) for name, x in reference.draws.items()}
    return replace(posterior, moments=moments, error=_least_ess(reference) ** -0.5)


def _row(run: Callable[[], BayesFit], posterior: Posterior) -> dict[str, object]:
    # A method must not find its programs left over from the one before it.
    compiled.cache_clear()  # type: ignore[attr-defined]
    try:
        result, seconds, compile_seconds = _timed(run)
        seconds = _timed(run)[1] if seconds < _QUICK_SECONDS else seconds
    except Exception as error:  # Failure is data: no method stops a race.
        return {"status": "failed", "message": f"{type(error).__name__}: {error}"} | accuracy.BLANK
    ess, rhat = _least_ess(result), result.summary()["rhat"][list(result.parameter_names)]
    row = {"status": result.status, "ran": result.ran, "rhat": rhat.max(skipna=False), "message": ""}
    row |= {"ess": ess, "ess_per_second": ess / seconds, "seconds": seconds, "compile_seconds": compile_seconds}
    row["ess_per_evaluation"] = ess / (result.record["evaluations"] or math.nan)
    if posterior.moments is None:
        return row | accuracy.BLANK
    own = result.summary()["ess"].to_dict() if result._is_resampled else None
    return row | accuracy.against_moments(result.draws, posterior.moments, posterior.error, own)


def _least_ess(result: BayesFit) -> float:
    """Resampled draws look independent whatever their weights were, so their sampler's own ESS counts."""
    if result._is_resampled:
        return float(result.summary()["ess"][list(result.parameter_names)].fillna(0).min())
    return scoring.least_ess(np.stack(list(result.draws.values())))


def _timed(run: Callable[[], BayesFit]) -> tuple[BayesFit, float, float]:
    """A fit, the seconds that it ran, and those that it spent tracing and compiling."""
    began, began_running = time.perf_counter(), running_clock()
    result = run()
    seconds = running_clock() - began_running
    return result, seconds, time.perf_counter() - began - seconds
