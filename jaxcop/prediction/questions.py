"""Predictions from a fit: what may be asked, and the table that answers it."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcop.core.parameters import Range
from jaxcop.data import Covariate, Data
from jaxcop.data.covariates import columns_of, encode_like, label
from jaxcop.data.durations import IN_DAYS, as_numbers, is_duration
from jaxcop.errors import DataWarning, InputError, check_choice, check_positive, unknown
from jaxcop.model.sample import Designs, Sample, offset_key
from jaxcop.model.structure import Structure
from jaxcop.prediction.distribution import Asked, Inputs

RANGES = {
    "survival": Range(0, 1),
    "hazard": Range(0),
    "cumulative_hazard": Range(0),
    "restricted_mean": Range(0),
    "quantile": Range(0),
    "joint_survival": Range(0, 1),
    "cure_fraction": Range(0, 1),
    "kendall_tau": Range(-1, 1),
    "cumulative_incidence": Range(0, 1),
    "frailty": Range(0),
}
_OF_THE_PAIR = ("joint_survival", "kendall_tau")


@dataclass(frozen=True)
class Question:
    """What to predict. `members` holds 1, 2, "first" or "last", or None for the pair as a whole."""

    quantity: str
    members: tuple[Any, ...]
    #: 1 if the other member failed at `given_time`, 0 if it survived to then, None if neither.
    given_event: int | None
    given_time: float
    average: bool

    @classmethod
    def checked(
        cls, data: Data, quantity: str, member: Any, failed_at: Any, survived_to: Any, average: bool
    ) -> "Question":
        check_choice("quantity", quantity, [name for name in RANGES if name != "frailty"])
        allowed: list[Any] = [1, 2, "first", "last"] if data.is_paired else [1]
        if member is not None and member not in allowed:
            raise unknown("member", member, allowed)
        given = [(d, t) for d, t in ((1, failed_at), (0, survived_to)) if t is not None]
        if quantity == "cumulative_incidence" and data.terminal and (given or member == "last"):
            raise InputError(
                "With a terminal event, cumulative_incidence takes member=1, 2 or 'first', and no condition."
            )
        if not data.is_paired and data._clusters is None and (given or quantity in _OF_THE_PAIR):
            raise InputError("This prediction needs pairs, but the model has one lifetime.")
        if len(given) == 2:
            raise InputError("Give failed_at or survived_to, not both.")
        if quantity in _OF_THE_PAIR and (given or member is not None):
            raise InputError(f"{quantity} belongs to the pair; it takes no member and no condition.")
        if given and member in ("first", "last"):
            raise InputError("A condition on the other member needs member=1 or member=2.")
        members = (None,) if quantity in _OF_THE_PAIR else tuple(allowed[:2]) if member is None else (member,)
        event, time = given[0] if given else (None, 1.0)
        time = _in_unit_of(data, "The other member's time", time) if is_duration(time) else time
        return cls(quantity, members, event, check_positive("The other member's time", time), bool(average))


def predict(
    structure: Structure,
    data: Data,
    question: Question,
    times: Any,
    p: Any,
    covariates: Any,
    summarise: Callable[..., np.ndarray],
    level: float,
    cluster: Any = None,
) -> pd.DataFrame:
    """The table of `Fit.predict`. `summarise` gives the estimates and their intervals."""
    points = _points(data, question.quantity, times, p)
    rows, shown = _covariate_rows(structure, data, covariates, question.average)
    if cluster is not None and (question.given_event is not None or question.quantity in _OF_THE_PAIR):
        raise InputError("cluster= conditions a new member's lifetime on the rest. It takes no other condition.")
    designs, count = designs_at(structure, rows)
    shares = complete_shares(data) if covariates is None else np.full(count, 1 / count)
    rest = None if cluster is None else _rest_of(structure, data, cluster)
    inputs = Inputs(designs, points.to_numpy(float), question.given_time, shares if question.average else None, rest)
    parts = []
    for member in question.members:
        asked = Asked(structure.form, question.quantity, member, question.given_event, data.terminal)
        summary = summarise(asked, inputs, level)
        table = shown.merge(points, how="cross", suffixes=("_covariate", ""))
        if member is not None and data.is_paired:
            table.insert(0, "member", member, allow_duplicates=True)
        ends = pd.DataFrame(summary.reshape(3, -1).T, columns=["estimate", "lower", "upper"])
        parts.append(pd.concat([table, ends], axis=1))
    return pd.concat(parts, ignore_index=True)


def frailties(structure: Structure, data: Data, summarise: Callable[..., np.ndarray], level: float) -> pd.DataFrame:
    """The table of `Fit.frailties`."""
    if data._clusters is None:
        raise InputError("Frailties belong to clusters. Give the data cluster=, and the model clustered=True.")
    inputs = Inputs({}, np.zeros((1, 1)), rest=structure.observe(data))
    summary = summarise(Asked(structure.form, "frailty", None, None), inputs, level).reshape(3, -1)
    counts = {
        "size": np.bincount(data._clusters.ids),
        "events": np.bincount(data._clusters.ids, data.event).astype(int),
    }
    return pd.DataFrame(
        counts | dict(zip(("estimate", "lower", "upper"), summary, strict=True)), pd.Index(data.ids, name="cluster")
    )


def _rest_of(structure: Structure, data: Data, cluster: Any) -> Sample:
    """The records of a cluster of the data, by its label, or of a new one."""
    if data._clusters is None:
        raise InputError("cluster= is for a clustered model. For a pair, give failed_at or survived_to.")
    if isinstance(cluster, Data):
        if cluster.is_paired or (cluster._clusters is not None and cluster.n > 1) or cluster.weights is not None:
            raise InputError("cluster must be a label, or a jc.Data of one cluster's members, a row each.")
        for name in sorted(structure.covariates - cluster.encoded.keys()):
            raise InputError(f"The cluster's members need the covariate {name!r}.")
        covariates = {
            name: encode_like(data.encoded[name], name, cluster.encoded[name]) for name in structure.covariates
        }
        arrays = cluster.arrays()
    else:
        labels = [label(x) for x in data.ids.tolist()]  # type: ignore[union-attr]
        if label(cluster) not in labels:
            raise unknown("cluster", cluster, labels[:30])
        rows = data._clusters.ids == labels.index(label(cluster))
        covariates, arrays = jax.tree.map(lambda x: x[rows], (data.encoded, data.arrays()))
    designs_at(structure, {name: covariates[name] for name in structure.covariates})
    return structure.observe(Data(covariates=covariates, cluster=np.zeros(len(arrays["time"])), **arrays))


def _in_unit_of(data: Data, name: str, times: Any) -> np.ndarray:
    values, is_in_days = as_numbers(name, times)
    if is_in_days and IN_DAYS not in data.notes:
        warnings.warn(f"{IN_DAYS} That is right only if the data's times are days too.", DataWarning, stacklevel=2)
    return values


def _points(data: Data, quantity: str, times: Any, p: Any) -> pd.DataFrame:
    if quantity in ("cure_fraction", "kendall_tau"):
        return pd.DataFrame(index=[0])
    name, given = ("p", p) if quantity == "quantile" else ("times", times)
    if quantity == "quantile" and times is not None:
        raise InputError("A quantile is asked for by its probability: give p=, not times.")
    values = np.atleast_1d(_in_unit_of(data, name, given))
    allowed = Range(0, 1) if name == "p" else Range(0, math.inf, "lower")
    shapes = [(), (2,)] if quantity == "joint_survival" else [()]
    if not (values.size and allowed.contains(values).all() and values.shape[1:] in shapes):
        raise InputError(f"{quantity} needs {name}: a list of numbers in {allowed}, not {given!r}.")
    if quantity == "joint_survival":
        return pd.DataFrame(values.reshape(len(values), -1) * np.ones(2), columns=["time_1", "time_2"])
    return pd.DataFrame({"p" if name == "p" else "time": values})


def _covariate_rows(
    structure: Structure, data: Data, given: Any, average: bool
) -> tuple[dict[str, Covariate], pd.DataFrame]:
    """The covariates to predict at, and the columns that show them."""
    nothing_shown = pd.DataFrame(index=[0])
    if given is None and average:
        return complete_rows(structure, data), nothing_shown
    columns = _columns(given, data)
    rows = {
        name: encode_like(data.encoded[name], name, columns[name]) if name in columns else _as_in_data(name, data)
        for name in sorted(structure.covariates)
    }
    sizes = {len(np.atleast_1d(c.values)) for c in rows.values()} - {1}
    if len(sizes) > 1 or any(c.values.shape[1:] not in ((), (2,)) for c in rows.values()):
        raise InputError("Each covariate needs one value, or one for each row, or shape (rows, 2).")
    count = sizes.pop() if sizes else 1
    shown: dict[str, np.ndarray] = {}
    for name, covariate in rows.items():
        _check_values(name, covariate, data.encoded[name], structure)
        rows[name] = Covariate(
            np.broadcast_to(covariate.values, (count, *covariate.values.shape[1:])), covariate.levels
        )
        labels = [name] if covariate.values.ndim < 2 else [f"{name}_1", f"{name}_2"]
        shown |= dict(zip(labels, rows[name].decoded().reshape(count, -1).T, strict=True))
    return rows, nothing_shown if average or not shown else pd.DataFrame(shown)


def _columns(given: Any, data: Data) -> dict[str, Any]:
    """A table may have other columns too, as rows of the fitted one do. In a mapping they would be slips."""
    columns = {name.strip() if name not in data.encoded else name: x for name, x in columns_of(given).items()}
    for name in [name for name in columns if name not in data.encoded and isinstance(given, Mapping)]:
        raise unknown("covariate", name, data.encoded)
    stems = [x for x in data.encoded if x not in columns and {f"{x}_1", f"{x}_2"} <= columns.keys()]
    return columns | {x: np.column_stack([columns[f"{x}_1"], columns[f"{x}_2"]]) for x in stems}


def designs_at(structure: Structure, rows: dict[str, Covariate]) -> tuple[Designs, int]:
    """The design matrices at some covariates, and their number of rows."""
    count = next((len(covariate.values) for covariate in rows.values()), 1)
    designs = structure.designs(rows, count)
    for group, columns in structure.columns.items():
        if not np.isfinite(designs.get(offset_key(group.name), 0)).all():
            raise InputError(
                f"A fixed term in the formula of {group.name!r} is not a finite number at these covariates."
            )
        for _, row, k in np.argwhere(~np.isfinite(designs[group.name]))[:1]:
            values = ", ".join(f"{name} = {rows[name].decoded()[row]}" for name in sorted(columns.variables(k)))
            raise InputError(f"The formula's {columns.names[k]} is not a finite number at {values}.")
    return designs, count


def complete_rows(structure: Structure, data: Data) -> dict[str, Covariate]:
    """The formulas' covariates, for the pairs that have both members."""
    return jax.tree.map(lambda x: x[_is_complete(data)], {name: data.encoded[name] for name in structure.covariates})


def complete_shares(data: Data) -> np.ndarray:
    """What each of `complete_rows` counts for in an average."""
    weights = (np.ones(data._rows) if data.weights is None else data._row_weights)[_is_complete(data)]
    return weights / weights.sum()


def _is_complete(data: Data) -> np.ndarray:
    return np.ones(data._rows, bool) if data.missing is None else ~data.missing.reshape(data._rows, -1).any(1)


def _as_in_data(name: str, data: Data) -> Covariate:
    """A covariate that only tells the members apart, such as the treatment, need not be given."""
    covariate = data.encoded[name]
    if covariate.values.ndim == 2:
        least, greatest = np.nanmin(covariate.values, axis=0), np.nanmax(covariate.values, axis=0)
        if (least == greatest).all():
            return Covariate(least[None], covariate.levels)
    raise InputError(f"The model needs a value of {name!r}: give covariates=, or average=True.")


def _check_values(name: str, new: Covariate, fitted: Covariate, structure: Structure) -> None:
    if not np.isfinite(new.values).all():
        raise InputError(f"A value of the covariate {name!r} is missing or infinite.")
    factors = [factor for columns in structure.columns.values() for factor in columns.every_factor]
    if any(f.level is not None and f.expression.is_of(name) for f in factors):
        known = [x for x in dict.fromkeys(fitted.decoded().ravel().tolist()) if x is not None]
        for level in [x for x in np.ravel(new.decoded()).tolist() if x not in known]:
            raise unknown(f"level of {name!r}:", level, known)
