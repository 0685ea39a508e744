"""Predictions from a fit: what may be asked."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxcop.core.parameters import Range
from jaxcop.data import Data
from jaxcop.data.covariates import encode_like, label
from jaxcop.data.durations import IN_DAYS, as_numbers, is_duration
from jaxcop.errors import DataWarning, InputError, check_choice, check_positive, unknown
from jaxcop.fitting.uncertainty import Scale
from jaxcop.lifetimes.likelihood.records import Records
from jaxcop.lifetimes.prediction import covariates, curves
from jaxcop.lifetimes.prediction.covariates import Parts, Rows
from jaxcop.lifetimes.prediction.curves import Curve
from jaxcop.lifetimes.prediction.distribution import Lifetime, Member
from jaxcop.lifetimes.prediction.grid import Grid
from jaxcop.lifetimes.structure import Structure


class Quantity(NamedTuple):
    """Something to predict.

    Attributes:
        compute: From a curve and its `at`, of shape (columns, 1 or 2), to values of shape (points, rows, columns).
        at: The names of the columns of `at`.
        is_of_pair: Whether it belongs to the pair, and not to a lifetime.
        is_integral: Whether each value takes many evaluations of its curve.
    """

    compute: Callable[[Curve, np.ndarray], np.ndarray]
    scale: Scale
    at: tuple[str, ...] = ("time",)
    is_of_pair: bool = False
    is_integral: bool = False


def _cumulative_hazard(curve: Curve, at: np.ndarray) -> np.ndarray:
    return curve.cumulative_hazard(at[:, 0])


QUANTITIES = {
    "survival": Quantity(_cumulative_hazard, Scale(Range(0), True, "survival")),
    "hazard": Quantity(lambda curve, at: curve.hazard(at[:, 0]), Scale(Range(0))),
    "cumulative_hazard": Quantity(_cumulative_hazard, Scale(Range(0), True)),
    "restricted_mean": Quantity(
        lambda curve, at: curve.restricted_mean(at[:, 0]), Scale(Range(0), True), is_integral=True
    ),
    "quantile": Quantity(lambda curve, at: curve.quantile(at[:, 0]), Scale(Range(0), True), ("p",)),
    "joint_survival": Quantity(
        lambda curve, at: curve.joint_cumulative_hazard(at),
        Scale(Range(0), True, "survival"),
        ("time_1", "time_2"),
        is_of_pair=True,
    ),
    "cure_fraction": Quantity(lambda curve, _: curve.cure_fraction(), Scale(Range(0, 1)), ()),
    "kendall_tau": Quantity(lambda curve, _: curves.kendall_tau(curve.grid), Scale(Range(-1, 1)), (), is_of_pair=True),
    "cumulative_incidence": Quantity(_cumulative_hazard, Scale(Range(0), True, "failure")),
}
#: The `cumulative_incidence` of a member whose follow-up a terminal event ends.
_BEFORE_TERMINAL_EVENT = Quantity(
    lambda curve, at: -np.log1p(-curve.incidence(at[:, 0])), Scale(Range(0), True, "failure"), is_integral=True
)


@dataclass(frozen=True)
class Question:
    """What to predict.

    Attributes:
        lifetimes: One for each block of rows in the answer. The pair's own quantities have `"first"`.
        given_time: When the other member failed, or until when it survived.
        rest: The records of a cluster, on which a new member's lifetime is conditioned.
        alive_at: The time that the lifetime is known to have outlasted, or one for each member.
    """

    name: str
    lifetimes: tuple[Lifetime, ...]
    given_time: float = 1.0
    rest: Records | None = None
    alive_at: tuple[float, ...] = ()

    @classmethod
    def checked(
        cls,
        structure: Structure,
        data: Data,
        name: str,
        member: Member | None = None,
        failed_at: float | None = None,
        survived_to: float | None = None,
        cluster: object = None,
        alive_at: object = None,
    ) -> "Question":
        check_choice("quantity", name, QUANTITIES)
        allowed: list[Member] = [1, 2, "first", "last"] if data.is_paired else [1]
        if member is not None and member not in allowed:
            raise unknown("member", member, allowed)
        given = [(event, time) for event, time in ((1, failed_at), (0, survived_to)) if time is not None]
        is_of_pair = QUANTITIES[name].is_of_pair
        if name == "cumulative_incidence" and data.terminal and (given or member == "last"):
            raise InputError(
                "With a terminal event, cumulative_incidence takes member=1, 2 or 'first', and no condition."
            )
        if data.terminal == "both" and (given or member == "last"):
            raise InputError("Of competing risks only the first is ever seen. Ask for member=1, 2 or 'first' alone.")
        if structure.form.copula is None and (given or is_of_pair):
            raise InputError("This prediction needs pairs, but the model has one lifetime.")
        if len(given) == 2:
            raise InputError("Give failed_at or survived_to, not both.")
        if is_of_pair and (given or member is not None):
            raise InputError(f"{name} belongs to the pair; it takes no member and no condition.")
        if given and member in ("first", "last"):
            raise InputError("A condition on the other member needs member=1 or member=2.")
        if cluster is not None and (given or is_of_pair):
            raise InputError("cluster= conditions a new member's lifetime on the rest. It takes no other condition.")
        event, time = given[0] if given else (None, 1.0)
        given_time = _in_unit_of(data, "The other member's time", time) if is_duration(time) else time
        members: list[Member] = ["first"] if is_of_pair else allowed[:2] if member is None else [member]
        members = [allowed[allowed.index(x)] if x in allowed else x for x in members]
        alive = (
            () if alive_at is None else _alive_at(structure, data, name, alive_at, bool(given) or cluster is not None)
        )
        lifetimes = tuple(
            Lifetime(x, event, event is not None and x == data.terminal, len(alive) == 2) for x in members
        )
        rest = None if cluster is None else _rest_of(structure, data, cluster)
        return cls(name, lifetimes, check_positive("The other member's time", given_time), rest, alive)

    def quantity(self, data: Data, lifetime: Lifetime) -> Quantity:
        is_ended = data.terminal and lifetime.member in (1, 2) and lifetime.member != data.terminal
        is_competed = self.name == "cumulative_incidence" and is_ended
        return _BEFORE_TERMINAL_EVENT if is_competed else QUANTITIES[self.name]

    def parts(self, data: Data, lifetime: Lifetime) -> Parts:
        """The parts of the model that the answer for a lifetime rests on."""
        if self.name == "kendall_tau":
            return (None,)
        is_marginal = lifetime.is_marginal and self.quantity(data, lifetime) is not _BEFORE_TERMINAL_EVENT
        return (int(lifetime.member) - 1,) if is_marginal else (0, 1, None)


def grid_of(
    structure: Structure, points: np.ndarray, rows: Rows, rest: Records | None = None, most_rows: int | None = None
) -> Grid:
    grid = Grid(structure.form, points, rows.designs, rows.size, rows.shares, 1 if rest is None else rest.size)
    return grid.distinct() if most_rows is None else grid.distinct().thinned(most_rows)


def typical_time(data: Data) -> float:
    times = np.append(data.time, () if data.upper is None else data.upper)
    return float(np.median(times[(times > 0) & (times < np.inf)]))


def columns_at(data: Data, name: str, times: object, p: object) -> pd.DataFrame:
    """The times, or the probabilities, at which a quantity is asked for."""
    if not (names := list(QUANTITIES[name].at)):
        return pd.DataFrame(index=[0])
    if name == "quantile" and times is not None:
        raise InputError("A quantile is asked for by its probability: give p=, not times.")
    argument, given = ("p", p) if name == "quantile" else ("times", times)
    values = np.atleast_1d(_in_unit_of(data, argument, given))
    reaches_infinity = name in ("restricted_mean", "cumulative_incidence")
    allowed = Range(0, 1) if name == "quantile" else Range(0, math.inf, "both" if reaches_infinity else "lower")
    if not (values.size and np.all(allowed.contains(values)) and values.shape[1:] in {(), (2,) * (len(names) - 1)}):
        raise InputError(f"{name} needs {argument}: a list of numbers in {allowed}, not {given!r}.")
    return pd.DataFrame(values.reshape(len(values), -1) * np.ones(len(names)), columns=names)


def _alive_at(structure: Structure, data: Data, name: str, given: object, has_condition: bool) -> tuple[float, ...]:
    if name == "kendall_tau":
        raise InputError("kendall_tau belongs to the copula; it takes no alive_at.")
    if isinstance(given, list | tuple):
        given = [0.0 if x is None else _in_unit_of(data, "alive_at", x) for x in given]
    times = np.atleast_1d(_in_unit_of(data, "alive_at", given))
    if times.shape not in ((1,), (2,)) or not ((times >= 0) & (times < np.inf)).all():
        raise InputError(f"alive_at must be a time of 0 or more, or one for each of two members, not {given!r}.")
    if len(times) == 2 and structure.form.copula is None:
        raise InputError("alive_at has a time for each of two members, but the model has one lifetime.")
    if len(times) == 2 and has_condition:
        raise InputError("With failed_at, survived_to or cluster, alive_at is one time: that of the member itself.")
    if len(times) == 2 and data.terminal:
        if name == "cumulative_incidence" and times[0] != times[1]:
            raise InputError("With a terminal event, cumulative_incidence takes one alive_at for both members.")
        # One who was seen to be free of the other event was alive then.
        times = np.where([data.terminal in (j, "both") for j in (1, 2)], times.max(), times)
    return tuple(np.resize(times, 2 if name == "joint_survival" else len(times)).tolist())


def _rest_of(structure: Structure, data: Data, cluster: object) -> Records:
    """The records of a cluster of the data, by its label, or of a new one."""
    if data._clusters is None:
        raise InputError("cluster= is for a clustered model. For a pair, give failed_at or survived_to.")
    if isinstance(cluster, Data):
        if cluster.is_paired or (cluster._clusters is not None and cluster.n > 1) or cluster.weights is not None:
            raise InputError("cluster must be a label, or a jc.Data of one cluster's members, a row each.")
        if lacking := sorted(structure.covariates - cluster.encoded.keys()):
            raise InputError(f"The cluster's members need the covariate {lacking[0]!r}.")
        rows = {name: encode_like(data.encoded[name], name, cluster.encoded[name]) for name in structure.covariates}
        arrays, subjects = cluster.arrays(), cluster._spells and cluster._spells.subjects
    else:
        labels = [label(x) for x in data.ids.tolist()]  # type: ignore[union-attr]
        if label(cluster) not in labels:
            raise unknown("cluster", cluster, labels)
        is_member = data._clusters.ids == labels.index(label(cluster))
        every = data.encoded, data.arrays(), data._spells and data._spells.subjects
        rows, arrays, subjects = jax.tree.map(lambda x: x[is_member], every)
    covariates.designs_at(structure, rows, len(arrays["time"]), (0, None))
    if subjects is not None:
        arrays = arrays | {"entry": None, "start": arrays["entry"], "subject": subjects}
    return structure.observe(Data(covariates=rows, cluster=np.zeros(len(arrays["time"])), **arrays))


def _in_unit_of(data: Data, name: str, times: object) -> np.ndarray:
    values, is_in_days = as_numbers(name, times)
    if is_in_days and IN_DAYS not in data.notes:
        warnings.warn(f"{IN_DAYS} That is right only if the data's times are days too.", DataWarning, stacklevel=2)
    return values
