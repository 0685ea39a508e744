"""The summary of a posterior whose draws have weights."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcop.diagnostics.shifts import Estimates, Weighted
from jaxcop.samplers.chains import Report
from jaxcop.samplers.qmc import TAILS

# Fine enough to add nothing to the Monte Carlo error of a quantile.
_DRAWS_A_BRACKET = 4


def tables(weighted: Weighted, free: int, report: Report, names: pd.Index) -> dict[str, pd.DataFrame]:
    """The draws of every quantity, with logs for those that can overflow, and their weights."""
    points, weights = (
        np.hstack(list(weighted.values[: weighted.blocks, :free])),
        np.ravel(weighted.weights[: weighted.blocks]),
    )
    # A draw of no weight may lie where nothing can be computed.
    values = report.quantities(np.where(weights > 0, points, points[:, [weights.argmax()]]).astype(float))
    return {
        "weighted_draws": pd.DataFrame(np.transpose(values), columns=list(names)),
        "weighted_logs": pd.DataFrame({"is_logged": report.is_logged}),
        "weights": pd.DataFrame({"weight": weights / weights.sum(dtype=float)}),
    }


def estimates(saved: Mapping[str, pd.DataFrame], probabilities: np.ndarray = TAILS) -> Estimates:
    """From those tables."""
    values, weights = saved["weighted_draws"].to_numpy().T, saved["weights"]["weight"].to_numpy()
    is_logged = saved["weighted_logs"]["is_logged"].to_numpy()
    with np.errstate(all="ignore"):
        return Weighted(values[None], weights[None], 1).estimates(
            is_logged, probabilities, _DRAWS_A_BRACKET / len(weights)
        )


def summary(
    saved: Mapping[str, pd.DataFrame], resampled: pd.DataFrame, level: float, interval: str, extras: Sequence[str]
) -> pd.DataFrame:
    """The summary of the `resampled` draws, with all that the weighted ones give in its place."""
    found, tails = estimates(saved, np.array([(1 - level) / 2, 0.5, (1 + level) / 2])), estimates(saved).ess_tail
    columns = {"mean": found.mean, "sd": found.sd, "median": found.quantiles[:, 1]}
    columns |= {} if interval == "hpd" else {"lower": found.quantiles[:, 0], "upper": found.quantiles[:, 2]}
    table = resampled.assign(**columns, mcse=found.sd / found.ess_mean**0.5)
    return table.assign(**{name: tails if name == "ess_tail" else np.nan for name in extras})
