"""The groups into which the levels of some covariates divide a data set's records."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from jaxcop.data import Covariate, Data
from jaxcop.data.covariates import label
from jaxcop.errors import InputError, unknown

#: A covariate's name, or several.
Names = str | Sequence[str]
# A numeric covariate with more values than this is a measurement, and not the label of a group.
_MOST_VALUES = 30


@dataclass(frozen=True)
class Groups:
    """Records by the levels of some covariates. A missing value is a level too, and the last.

    Attributes:
        levels: A row a group, and a column a covariate.
        codes: Each record's group, of shape (rows, members), or -1 where a member has no record.
    """

    levels: pd.DataFrame
    codes: np.ndarray

    @property
    def is_known(self) -> np.ndarray:
        """Which records have a value of every covariate."""
        return np.append(self.levels.notna().all(axis=1), False)[self.codes]

    @property
    def tells_members_apart(self) -> bool:
        """Whether the members of a pair are never in one group, as a treated and an untreated eye are not."""
        if self.codes.shape[1] == 1:
            return False
        first, second = self.codes[self.is_known.all(1)].T
        return bool(first.size and (first != second).all())

    def of_member(self, member: int) -> list[tuple[int, np.ndarray]]:
        """The groups that a member is found in, each with its rows."""
        codes = self.codes[:, member]
        order = codes.argsort(kind="stable")
        found, firsts = np.unique(codes[order], return_index=True)
        return [(int(k), rows) for k, rows in zip(found, np.split(order, firsts[1:]), strict=True) if k >= 0]

    def name(self, group: int) -> str:
        """Such as `rx = Lev, sex = 1`."""
        row = ((name, column.iloc[group]) for name, column in self.levels.items())
        return ", ".join(f"{name} missing" if pd.isna(x) else f"{name} = {label(x)}" for name, x in row)

    def missing(self, outcome: str) -> list[str]:
        """A sentence on the records that lack a value, if there are any, which ends with their `outcome`."""
        if not (count := int(((self.codes >= 0) & ~self.is_known).sum())):
            return []
        names = " or ".join(repr(name) for name, column in self.levels.items() if column.isna().any())
        return [f"The value of {names} is missing in {count} of {(self.codes >= 0).sum()} records. {outcome}"]


def groups_of(data: Data, names: Names | None, argument: str = "by") -> Groups:
    """Without any `names`, all the records are one group. Only `by` limits how many values a number may have."""
    is_seen = np.isfinite(data.time).reshape(data._rows, -1)
    covariates = _named(data, names, argument)
    if not covariates:
        return Groups(pd.DataFrame(index=[0]), np.where(is_seen, 0, -1))
    values, keys = {}, np.zeros(is_seen.sum(), int)
    for name, covariate in covariates.items():
        values[name] = np.broadcast_to(np.reshape(covariate.values, (data._rows, -1)), is_seen.shape)[is_seen]
        distinct, places = np.unique(values[name], return_inverse=True)
        if argument == "by" and covariate.levels is None and (count := (~np.isnan(distinct)).sum()) > _MOST_VALUES:
            raise InputError(
                f"{name!r} has {count} different values, which are too many for groups. Cut it into a few classes "
                "first, as pandas.qcut does, or make it text if its numbers are labels."
            )
        _, firsts, keys = np.unique(keys * distinct.size + places, return_index=True, return_inverse=True)
    codes = np.full(is_seen.shape, -1)
    codes[is_seen] = keys
    levels = {name: x.with_values(values[name][firsts]).decoded() for name, x in covariates.items()}
    return Groups(pd.DataFrame(levels), codes)


def rows_of(data: Data, rows: np.ndarray) -> Data:
    """Some rows, with the levels and the clusters of the whole, so that a model fitted to the whole can read them."""
    arrays = {name: x[rows] for name, x in data.arrays().items() if x is not None}
    encoded = {name: x.with_values(x.values[rows]) for name, x in data.encoded.items()}
    arrays |= {
        name: jax.tree.map(lambda x: x[rows], getattr(data, name)) for name in ("_clusters", "_subjects", "_spells")
    }
    arrays["weights"] = data.weights if data._grouping or data.weights is None else data.weights[rows]
    return Data.unchecked(encoded, terminal=data.terminal, members=data.members, **arrays)


def _named(data: Data, names: Names | None, argument: str) -> dict[str, Covariate]:
    listed = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(listed, Sequence | pd.Index) or not all(isinstance(name, str) for name in listed):
        raise InputError(f"{argument} must be the name of one of the data's covariates, or a list of such names.")
    if absent := [name for name in listed if name not in data.encoded]:
        raise unknown("covariate", absent[0], data.encoded)
    return {name: data.encoded[name] for name in listed}
