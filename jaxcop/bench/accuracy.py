"""Whether a method is right as well as fast: its draws against a long reference run, or known moments."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxcop.bench.scoring import MOST_SD_ERROR, MOST_Z, Sizes, credited
from jaxcop.core.tracing import NoDerivativeError
from jaxcop.diagnostics import geyer
from jaxcop.errors import ConvergenceWarning
from jaxcop.samplers import Auto
from jaxcop.study.batch import Batch

#: The data sets that are compared, and the effective draws of the reference on each.
DATA_SETS, REFERENCE_ESS = 8, 10_000
BLANK: dict[str, object] = {"error": np.nan, "error_mcse": np.nan, "sd_error": np.nan, "biased": None}
# A right method passes this and `MOST_Z` in about 999 runs of 1,000.
_MOST_MEAN_SQUARE = 5.0
_PROBES = (0.1, 0.5, 0.9)


def reference_for(batch: Batch) -> list[np.ndarray | None]:
    """The draws of `auto` on a batch's first data sets; None for one on which it did not reach the status ok."""
    cell = batch.cell
    spec = replace(cell.spec, method=Auto(REFERENCE_ESS), settings=replace(cell.spec.settings, chains=1))
    cell = replace(cell, spec=spec, batch_size=DATA_SETS)
    try:
        columns = Batch(cell, range(DATA_SETS), batch.device)()
    except NoDerivativeError:
        columns = {"draws": np.zeros(DATA_SETS), "status": np.zeros(DATA_SETS)}
    found = [
        draws if status == "ok" else None for draws, status in zip(columns["draws"], columns["status"], strict=True)
    ]
    if all(draws is None for draws in found):
        warnings.warn(
            "The reference run did not mix on any data set, so no error is shown.", ConvergenceWarning, stacklevel=3
        )
    return found


def measure(
    draws: np.ndarray, reference: list[np.ndarray | None], most_ess: np.ndarray | None = None
) -> dict[str, object]:
    """For the worst parameter, root mean squares over the data sets, in posterior sds.

    `biased` rests on the chances of lying below the reference's median and within its central 80%
    too, since those have a sound Monte Carlo error even where a posterior has heavy tails. It also marks an
    sd that is far off on most data sets, as a few stray chains make it while they hardly move those chances.

    Args:
        most_ess: For each data set and parameter, the most that its draws are worth if they were resampled.
    """
    limits = np.full((len(draws), len(draws[0])), np.inf) if most_ess is None else most_ess
    pairs = [
        (np.asarray(x, float), np.asarray(y, float), most)
        for x, y, most in zip(draws, reference, limits, strict=False)
        if y is not None
    ]
    if not pairs:
        return BLANK
    with np.errstate(all="ignore"):
        # Each is of shape (data sets, parameters, measures).
        gaps, errors = np.moveaxis(np.array([[*map(_gaps, *pair)] for pair in pairs]), 2, 0)
        spreads = np.array([x.std((1, 2)) / y.std((1, 2)) - 1 for x, y, _ in pairs])
        has_right_sd = abs(np.median(np.log1p(spreads), 0)) < MOST_SD_ERROR
        z, worst = gaps / errors, (gaps[..., 0] ** 2).mean(0).argmax()
    is_within = (abs(z.sum(0)) < MOST_Z * len(z) ** 0.5) & (
        (z**2).mean(0) < _MOST_MEAN_SQUARE * (DATA_SETS / len(z)) ** 0.75
    )
    rms = [np.sqrt((x**2).mean(0)) for x in (gaps[:, worst, 0], errors[:, worst, 0], spreads)]
    return {
        "error": rms[0],
        "error_mcse": rms[1],
        "sd_error": rms[2].max(),
        "biased": not (is_within.all() and has_right_sd.all()),
    }


def against_moments(
    draws: Mapping[str, np.ndarray],
    moments: Mapping[str, tuple[float, float]],
    error: float,
    most_ess: Mapping[str, float] | None = None,
) -> dict[str, object]:
    """The same measures for one run, against known means and sds whose own `error` is in sds.

    Resampled draws are worth at most their sampler's own ESS, which is `most_ess`.
    """
    rows = []
    with np.errstate(all="ignore"):
        for name, (mean, sd) in moments.items():
            x, sizes = draws[name], Sizes.of(draws[name])
            sizes = Sizes(*np.fmin(sizes, most_ess[name] if most_ess else np.inf))
            kurtosis = np.mean(((x - x.mean()) / x.std()) ** 4)
            # The error of a log sd is sqrt((kurtosis - 1) / (4 * ESS)). A short run understates the kurtosis.
            variances = 1 / credited(sizes.mean), (np.fmax(kurtosis, 3) - 1) / (4 * credited(sizes.square))
            rows.append([abs(x.mean() - mean) / sd, x.std() / sd, *np.sqrt(np.add(variances, error**2))])
        gaps, ratios, gap_errors, sd_errors = np.transpose(rows)
        is_within = (gaps < MOST_Z * gap_errors) & (abs(np.log(ratios)) < np.fmin(MOST_Z * sd_errors, MOST_SD_ERROR))
    found = {"error": gaps.max(), "error_mcse": gap_errors[gaps.argmax()], "sd_error": abs(ratios - 1).max()}
    return found | {"biased": not is_within.all()}


def _gaps(draws: np.ndarray, reference: np.ndarray, most_ess: float) -> np.ndarray:
    """For one parameter, the differences in three means, and below those their Monte Carlo errors."""
    low, middle, high = np.quantile(reference, _PROBES)
    rows = []
    for function in (lambda x: x, lambda x: 1.0 * (x < middle), lambda x: 1.0 * ((x > low) & (x < high))):
        ours, theirs = function(draws), function(reference)
        sizes = [credited(min(float(geyer.ess(x)), most)) for x, most in ((ours, most_ess), (theirs, np.inf))]
        rows.append([(ours.mean() - theirs.mean()) / theirs.std(), (1 / sizes[0] + 1 / sizes[1]) ** 0.5])
    return np.array(rows).T
