"""The covariates that a prediction is made at: those that the user gives, and those of the data."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxcop.core.drivers import Tensor
from jaxcop.data import Covariate, Data
from jaxcop.data.covariates import columns_of, encode_like, label
from jaxcop.errors import DataWarning, InputError, check_number, unknown
from jaxcop.lifetimes.likelihood.records import STRATA, DesignMatrices, offset_key
from jaxcop.lifetimes.prediction.distribution import PATH, Change
from jaxcop.lifetimes.structure import Structure

#: The parts of a model that a quantity rests on: the margins of members 0 and 1, and None for the copula.
Parts = tuple[int | None, ...]


class Rows(NamedTuple):
    """Rows of covariates.

    Attributes:
        shares: What each row counts for in an average, or None without one.
        shown: The columns that say which row an answer belongs to.
    """

    designs: DesignMatrices
    size: int
    shares: np.ndarray | None
    shown: pd.DataFrame


def rows_for(structure: Structure, data: Data, parts: Parts, given: object, average: bool) -> Rows:
    """The rows at which to predict. In an average, the covariates that are not `given` stay as in the data."""
    columns = columns_given(given, data)
    if (
        average
        and isinstance(given, Mapping)
        and (idle := sorted(columns.keys() & data.encoded.keys() - structure.covariates))
    ):
        message = f"{idle[0]!r} is not in the model, so setting it changes nothing. To average over a subgroup"
        warnings.warn(f"{message}, give its rows of the table as covariates.", DataWarning, stacklevel=2)
    if not (paths := {name: _checked_path(name, x) for name, x in columns.items() if isinstance(x, Mapping)}):
        return _constant_rows(structure, data, parts, columns, average)
    if of_copula := sorted(paths.keys() & variables(structure, (None,))):
        raise InputError(f"{of_copula[0]!r} is in the copula's formula, so it cannot change with time.")
    starts, spells = sorted({start for path in paths.values() for start in path}), []
    for start in starts:
        values = {name: path[max(x for x in path if x <= start)] for name, path in paths.items()}
        spells.append(_constant_rows(structure, data, parts, columns | values, average))
    first, *later = spells
    if any(rows.size != first.size for rows in later):
        raise InputError("A path needs as many rows of values at each of its times.")
    changes = tuple(
        Change(np.full((first.size, 1), np.log(x)), rows.designs) for x, rows in zip(starts[1:], later, strict=True)
    )
    words = {name: ", ".join(f"{label(x)} from {start:g}" for start, x in path.items()) for name, path in paths.items()}
    shown = {
        column: words[name] for name in words for column in (name, f"{name}_1", f"{name}_2") if column in first.shown
    }
    return first._replace(designs={**first.designs, PATH: changes}, shown=first.shown.assign(**shown))  # type: ignore[dict-item]


def _checked_path(name: str, path: Mapping[Any, object]) -> dict[float, object]:
    starts = {check_number(f"A time in the path of {name!r}", start): value for start, value in path.items()}
    if min(starts, default=1) != 0:
        raise InputError(f"The path of {name!r} maps times to values and begins at 0, as in {{0: 0, 12: 1}}.")
    return dict(sorted(starts.items(), key=lambda item: item[0]))


def _constant_rows(structure: Structure, data: Data, parts: Parts, columns: Mapping[str, Any], average: bool) -> Rows:
    needed = variables(structure, parts)
    covariates = {
        name: _checked(structure, data, name, columns[name]) if name in columns else _as_in_every_pair(data, name)
        for name in sorted(structure.covariates)
    }
    known = {name: covariate for name, covariate in covariates.items() if covariate is not None}
    sizes = {len(np.atleast_1d(covariate.values)) for covariate in known.values()} - {1}
    if len(sizes) > 1:
        raise InputError("Each covariate needs one value, or one for each row, or shape (rows, 2).")
    count = sizes.pop() if sizes else 1
    if not (lacking := sorted(needed - known.keys())):
        rows = _repeated(known, count)
        shown = _NOTHING if average or not rows else _shown(rows, count)
        shares = np.full(count, 1 / count) if average else None
        return Rows(designs_at(structure, rows, count, parts), count, shares, shown)
    if not average:
        raise InputError(f"The model needs a value of {lacking[0]!r}: give covariates=, or average=True.")
    if count > 1:
        raise InputError(
            f"To average over the data's {lacking[0]!r}, give each other covariate one value. "
            "To average over rows of your own, give every covariate."
        )
    return _of_data(structure, data, parts, known, lacking)


def designs_at(structure: Structure, rows: Mapping[str, Covariate], count: int, parts: Parts) -> DesignMatrices:
    """The design matrices at some covariates. Those that none of the `parts` reads are zero."""
    designs: dict[str, tuple[Tensor, ...]] = {}
    for group, columns in structure.columns.items():
        matrices, offsets = [], []
        for part in group.members or (None,):
            is_read = part in parts
            matrices.append(columns.matrix(rows, part or 0, count) if is_read else np.zeros((count, group.size)))
            is_offset = is_read and columns.fixed
            offsets.append(columns.offset(rows, part or 0, count) if is_offset else np.zeros((count, 1)))
        if not np.isfinite(offsets).all():
            raise InputError(
                f"A fixed term in the formula of {group.name!r} is not a finite number at these covariates."
            )
        if (faults := np.argwhere(~np.isfinite(matrices))).size:
            _, row, column = faults[0]
            values = ", ".join(f"{name} = {rows[name].decoded()[row]}" for name in sorted(columns.variables(column)))
            raise InputError(f"The formula's {columns.names[column]} is not a finite number at {values}.")
        designs |= {group.name: tuple(matrices)} | ({offset_key(group.name): tuple(offsets)} if columns.fixed else {})
    if structure.baselines:
        members = range(len(structure.baselines))
        designs[STRATA] = tuple(
            structure.strata(rows, j, count) if j in parts else np.zeros((count, 1)) for j in members
        )
    return designs


_NOTHING = pd.DataFrame(index=[0])


def _of_data(
    structure: Structure, data: Data, parts: Parts, known: Mapping[str, Covariate], lacking: list[str]
) -> Rows:
    """The data's own rows that have a record of each member in `parts`, with the `known` covariates set."""
    if data._clusters is not None and {0, 1} <= set(parts):
        firsts = np.unique(data._clusters.ids, return_index=True)[1][data._clusters.ids]
        if varying := [x for x in lacking if (data.encoded[x].values != data.encoded[x].values[firsts]).any()]:
            raise InputError(
                f"{varying[0]!r} differs within a cluster, so a prediction for two members needs it for each, "
                f"as in covariates={{{varying[0]!r}: [[1, 0]]}}."
            )
    # A subject with spells counts once, with the covariates that it began with.
    is_own = (data._first_rows & np.isfinite(data.time)).reshape(data._rows, -1)
    is_seen = is_own[:, list(parts)].all(1) if data.is_paired and None not in parts else is_own.all(1)
    weights = data._row_counts[is_seen].astype(float)
    own = jax.tree.map(lambda x: x[is_seen], {name: data.encoded[name] for name in lacking})
    rows = own | _repeated(known, weights.size)
    return Rows(designs_at(structure, rows, weights.size, parts), weights.size, weights / weights.sum(), _NOTHING)


def variables(structure: Structure, parts: Parts) -> set[str]:
    read = [x for group, x in structure.columns.items() if set(group.members or (None,)) & set(parts)]
    read += [columns for member, columns in enumerate(structure.baselines) if member in parts]
    return {name for columns in read for name in columns.variables()}


def columns_given(given: object, data: Data) -> dict[str, Any]:
    """A table may have other columns too, as rows of the fitted one do. In a mapping they would be slips."""
    columns = {name.strip() if name not in data.encoded else name: x for name, x in columns_of(given).items()}
    if isinstance(given, Mapping) and (slips := [name for name in columns if name not in data.encoded]):
        raise unknown("covariate", slips[0], data.encoded)
    stems = [x for x in data.encoded if x not in columns and {f"{x}_1", f"{x}_2"} <= columns.keys()]
    return columns | {x: np.column_stack([columns[f"{x}_1"], columns[f"{x}_2"]]) for x in stems}


def _checked(structure: Structure, data: Data, name: str, column: Any) -> Covariate:
    fitted = data.encoded[name]
    new = encode_like(fitted, name, column)
    if not new.values.size or new.values.shape[1:] not in ((), (2,)):
        raise InputError("Each covariate needs one value, or one for each row, or shape (rows, 2).")
    if not np.isfinite(new.values).all():
        raise InputError(f"A value of the covariate {name!r} is missing or infinite.")
    if new.values.ndim == 2 and (new.values[:, 0] != new.values[:, 1]).any():
        if len(structure.form.margins) == 1:
            raise InputError(f"{name!r} has a value for each of two members, but this prediction is of one lifetime.")
        if name in variables(structure, (None,)):
            raise InputError(f"{name!r} is in the copula's formula, so both members must have the same value.")
    factors = [factor for columns in structure.columns.values() for factor in columns.every_factor]
    if any(factor.level is not None and factor.expression.is_of(name) for factor in factors):
        levels = dict.fromkeys(x for x in fitted.decoded().ravel().tolist() if x is not None)
        if unseen := [x for x in np.ravel(new.decoded()).tolist() if x not in levels]:
            raise unknown(f"level of {name!r}:", unseen[0], levels)
    return new


def _as_in_every_pair(data: Data, name: str) -> Covariate | None:
    """A covariate that only tells the members apart, such as the treatment, need not be given."""
    covariate = data.encoded[name]
    if covariate.values.ndim < 2:
        return None
    least, greatest = np.nanmin(covariate.values, axis=0), np.nanmax(covariate.values, axis=0)
    return covariate.with_values(least[None]) if (least == greatest).all() else None


def _repeated(covariates: Mapping[str, Covariate], count: int) -> dict[str, Covariate]:
    return {k: x.with_values(np.broadcast_to(x.values, (count, *x.values.shape[1:]))) for k, x in covariates.items()}


def _shown(rows: Mapping[str, Covariate], count: int) -> pd.DataFrame:
    shown: dict[str, np.ndarray] = {}
    for name, covariate in rows.items():
        labels = [name] if covariate.values.ndim < 2 else [f"{name}_1", f"{name}_2"]
        shown |= dict(zip(labels, covariate.decoded().reshape(count, -1).T, strict=True))
    return pd.DataFrame(shown)
