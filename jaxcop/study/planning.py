"""The size that a trial needs, found by simulation.

A pilot study gives the estimate's standard error, and from it a first guess. Studies at sizes around
that guess then give the power, whose probit is nearly a straight line in the square root of `n`.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxcop import display
from jaxcop.core.population import Censoring
from jaxcop.core.problem import Specification
from jaxcop.errors import ConvergenceWarning, InputError, check_count, check_level, check_number
from jaxcop.study.replicate import StudyMethod
from jaxcop.study.result import StudyResult
from jaxcop.study.running import run

_PILOT_SIZE, _PILOT_REPLICATES = 200, 100
_LEAST, _MOST = 5, 200_000
_AROUND = (0.75, 1.3)
_MAX_ROUNDS = 4


@dataclass(frozen=True, repr=False)
class SampleSize:
    """The number of pairs, or of clusters, at which a test has the asked `power`.

    Attributes:
        interval: A 95% interval for `n`, from the simulation's own error. More replicates narrow it.
        curve: A row for each size that was simulated: `power`, `power_mcse`, `replicates` and `failed`.
        line: The intercept and the slope of the power's probit against the square root of `n`.
    """

    n: int
    interval: tuple[int, int]
    power: float
    curve: pd.DataFrame
    line: tuple[float, float]

    def __repr__(self) -> str:
        lower, upper = self.interval
        heading = f"n = {self.n} gives a power of {self.power:g} (95% Monte Carlo interval {lower} to {upper})"
        return f"{heading}\n\n{display.text(self.curve)}"


def sample_size(
    model: Specification,
    truth: Mapping[str, float],
    null: Mapping[str, float],
    power: float = 0.8,
    censoring: Censoring = 0.0,
    method: StudyMethod = "mle",
    replicates: int = 1500,
    seed: int = 0,
    **settings: Any,
) -> SampleSize:
    """The `n` at which a two-sided test of `null` has that `power`. A fit that fails does not reject.

    Args:
        null: As in `StudyResult.power`.
        replicates: For each size. Two sizes are usually enough.
        settings: Those of `run`, such as `covariates`, `cluster_size`, and `level=0.99` for a test at 1%.

    Example:
        `sample_size(model, truth, {"rate[trt]": 0}, censoring=0.4, covariates={"trt": (1, 0)}).n`
    """
    level, replicates = check_level(settings.get("level", 0.95)), check_count("replicates", replicates, 50)
    if not 1 - level < check_number("power", power) < 1:
        raise InputError(f"power must lie between the test's size, {1 - level:.3g}, and 1, not {power!r}.")
    for name in sorted(settings.keys() & {"n", "methods", "fit", "only"}):
        raise InputError(f"sample_size takes no {name}: it finds n, for one model and one method.")

    def study(sizes: list[int], count: int) -> StudyResult:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return run(model, truth, sizes, [censoring], [method], count, seed, **settings)

    pilot = study([_PILOT_SIZE], _PILOT_REPLICATES)
    if len(pilot.power(null)) != 1:
        raise InputError("sample_size takes one truth.")
    guess, curve = _first_guess(pilot, null, power, level), pd.DataFrame()
    for _ in range(_MAX_ROUNDS):
        if guess > _MOST:
            raise InputError(
                f"That power would need n of about {guess:.2g}, and the limit is {_MOST:,}. The effect is too small."
            )
        sizes = {max(round(guess * _AROUND[0]), _LEAST), max(round(guess * _AROUND[1]), _LEAST + 3)}
        if new := sorted(sizes - set(curve.get("n", ()))):
            curve = pd.concat([curve, _with_failures(study(new, replicates).power(null))]).sort_values(
                "n", ignore_index=True
            )
        line, covariance = _probit_line(curve[curve["n"].between(guess / 2.5, max(guess, _LEAST) * 2.5)])
        root = (NormalDist().inv_cdf(power) - line[0]) / line[1] if line[1] > 0 else math.nan
        if curve["power"].iloc[0] >= power and curve["n"].iloc[0] == _LEAST:
            raise InputError(
                f"Even n = {_LEAST} has a power of {curve['power'].iloc[0]:.2f}, so the test may not hold its size."
            )
        if root > 0 and 0.95 * curve["n"].min() <= root**2 <= 1.05 * curve["n"].max():
            half = 1.96 * math.sqrt(np.array([1, root]) @ covariance @ np.array([1, root])) / line[1]
            _warn_of_failures(curve)
            ends = math.floor(max(root - half, 1) ** 2), math.ceil((root + half) ** 2)
            return SampleSize(math.ceil(root**2), ends, float(power), curve, (float(line[0]), float(line[1])))
        step = 2.5 if curve["power"].mean() < power else 0.4
        guess = min(max(root**2, guess / 3), 3 * guess) if root > 0 else guess * step
    raise InputError(f"The power does not rise through {power:g} as n grows:\n{display.text(curve)}")


def _first_guess(pilot: StudyResult, null: Mapping[str, float], power: float, level: float) -> float:
    """By the normal approximation, for the hardest of the null's values."""
    rows, needed = pilot.summary().set_index("parameter"), []
    for name, value in null.items():
        if not abs(rows["true"][name] - value) > 1e-9 * abs(value):
            raise InputError(
                f"The true {name} equals its null value, {value:g}, so no n gives more power than the test's size."
            )
        ends = pilot.replicates.query("parameter == @name and status != 'failed'")
        # An interval of a positive quantity is even on the log scale.
        scale = np.log if min(value, rows["true"][name], ends["lower"].min()) > 0 else np.asarray
        half_width = np.nanmedian(scale(ends["upper"]) - scale(ends["lower"])) / 2
        share = 1 + NormalDist().inv_cdf(power) / NormalDist().inv_cdf((1 + level) / 2)
        needed.append(_PILOT_SIZE * (share * half_width / (scale(rows["true"][name]) - scale(value))) ** 2)
    if not np.isfinite(needed).all():
        raise InputError(f"The method gives no finite interval for {', '.join(null)} with n = {_PILOT_SIZE}.")
    return max(needed)


def _with_failures(table: pd.DataFrame) -> pd.DataFrame:
    total = table["replicates"] + table["failed"]
    power = table["power"].fillna(0) * table["replicates"] / total
    columns = {"power": power, "power_mcse": np.sqrt(power * (1 - power) / total), "replicates": total}
    return pd.DataFrame({"n": table["n"], **columns, "failed": table["failed"]})


def _probit_line(curve: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """By weighted least squares on the probits (Berkson, 1955), with its covariance."""
    count = curve["replicates"].to_numpy()
    share = (curve["power"].to_numpy() * count + 0.5) / (count + 1)
    probits, columns = (
        np.array([NormalDist().inv_cdf(x) for x in share]),
        np.column_stack([np.ones(len(curve)), np.sqrt(curve["n"])]),
    )
    weights = count * np.exp(-(probits**2)) / (2 * math.pi * share * (1 - share))
    covariance = np.linalg.pinv(columns.T * weights @ columns)
    return covariance @ (columns.T * weights @ probits), covariance


def _warn_of_failures(curve: pd.DataFrame) -> None:
    if (share := (curve["failed"] / curve["replicates"]).max()) > 0.02:
        message = f"Up to {share:.0%} of the fits found no maximum, and count as not rejecting."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
