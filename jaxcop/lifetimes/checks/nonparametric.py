"""Survival curves that assume no model."""

import warnings
from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxcop.data import Data, terminal
from jaxcop.errors import DataWarning, InputError, check_level
from jaxcop.lifetimes.checks import estimators
from jaxcop.lifetimes.checks.estimators import Records

# Times that differ by less than this share are one time that was computed in two ways, as 0.1 + 0.2 and 0.3 are.
_ROUNDING = 1e-10


def kaplan_meier(data: Data, level: float = 0.95) -> pd.DataFrame:
    """Each member's Kaplan-Meier (1958) curve: `prod(1 - events / at_risk)` over the times so far.

    The columns are member (1 or 2), time, at_risk, events, survival, and the lower and upper ends
    of Greenwood's interval on the log-log scale. Members count as at risk from their entry.
    Interval-censored members get Turnbull's (1976) estimate, which has no such interval.

    With clusters the interval allows for them (Williams, 1995). A member whose follow-up a terminal
    event ends gets one less its cumulative incidence (Aalen and Johansen, 1978): the chance of never
    having had its event, dead or alive.

    Then, and under delayed entry, a `DataWarning` says where the curve may not be the member's survival function.
    """
    if not isinstance(data, Data):
        raise InputError(f"data must be a jc.Data, not a {type(data).__name__}.")
    table = curves(data, check_level(level))
    for doubt in _doubts(data, table):
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return table


def curves(data: Data, level: float = 0.95) -> pd.DataFrame:
    """`kaplan_meier`, without its checks and warnings."""
    width, parts = NormalDist().inv_cdf((1 + level) / 2), []
    weights = data._row_counts
    for member in range(data.time.ndim):
        is_seen = np.isfinite(data.column("time", member))
        own = {k: data.column(k, member)[is_seen] for k, x in data.arrays().items() if x is not None}
        own |= _tied({name: own[name] for name in ("time", "upper", "entry") if name in own}, own["event"])
        records = Records(own["time"], own["event"], weights[is_seen], own.get("entry"))
        if is_competed(data, member):
            estimate = estimators.aalen_johansen(records, terminal.is_ended(data.arrays(), 2 - member)[is_seen], width)
        elif "upper" in own:
            estimate = estimators.turnbull(records, own["upper"])
        else:
            clusters = None if data._clusters is None else np.asarray(data._clusters.ids)
            estimate = estimators.product_limit(records, width, clusters)
        parts.append(pd.DataFrame({"member": member + 1, **estimate}))
    return pd.concat(parts, ignore_index=True)


def is_competed(data: Data, member: int) -> bool:
    """Whether a terminal event ends this member's follow-up. Its checks then need exact times and one entry."""
    if data.terminal != 2 - member:
        return False
    if (
        data.upper is not None
        or data.missing is not None
        or (data.entry is not None and np.ptp(data.entry, axis=1).any())
    ):
        raise InputError(
            "With a terminal event, curves and residuals need exact or right-censored times, both members' records, "
            "and one entry time for a pair."
        )
    return True


def _doubts(data: Data, table: pd.DataFrame) -> list[str]:
    doubts = data._undeclared_terminal()
    if data.terminal:
        doubts.append(
            f"Data alone cannot give the survival function of {data.member_names[2 - data.terminal]}, whose follow-up "
            "the terminal event ends. Its curve is one less its cumulative incidence."
        )
    if data.entry is None:
        return doubts
    if data.is_paired:
        doubts.append(
            "A pair is seen only if both members outlive their entry. If they depend on each other, a member's "
            "Kaplan-Meier curve is then not its survival function. A fit's checks and plots allow for this."
        )
    for member, name in enumerate(data.member_names):
        ended = table["time"][(table["member"] == member + 1) & (table["survival"] < 1e-6)].min()
        if later := int((data.column("entry", member) >= ended).sum()):
            doubts.append(
                f"The curve of {name} reaches 0 at {ended:g}, when few were at risk, though {later} entered later. "
                "Begin it at a later time, by leaving out those who had left by then."
            )
    return doubts


def _tied(times: dict[str, np.ndarray], event: np.ndarray) -> dict[str, np.ndarray]:
    """The times, each moved down to the least that differs from it only by rounding."""
    distinct = np.unique(np.concatenate(list(times.values())))
    firsts = distinct[np.append(True, distinct[:-1] < distinct[1:] * (1 - _ROUNDING))] if distinct.size else distinct
    tied = {name: firsts[np.searchsorted(firsts, x, "right") - 1] for name, x in times.items()}
    # A tie must not close a record's own interval, nor put its event at its entry.
    if "upper" in tied:
        tied["upper"] = np.where(tied["upper"] > tied["time"], tied["upper"], times["upper"])
    if "entry" in tied:
        is_closed = (event == 1) & (tied["entry"] >= tied["time"])
        tied["entry"] = np.where(is_closed, np.nextafter(tied["time"], 0), tied["entry"])
    return tied
