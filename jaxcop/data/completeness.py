"""Which records lack a covariate."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxcop.data.covariates import Covariate
from jaxcop.errors import InputError, unknown


def lacking(
    covariates: Mapping[str, Covariate], names: str | Sequence[str] | None, missing: np.ndarray | None
) -> dict[str, np.ndarray]:
    """For each of the named covariates, or of all, the rows in which a member that has a record lacks it."""
    given = covariates if names is None else names
    found = {}
    for name in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        if not isinstance(name, str) or name not in covariates:
            raise unknown("covariate", name, covariates)
        is_absent = np.isnan(covariates[name].values)
        if missing is not None and is_absent.ndim == 2:
            is_absent &= ~missing
        elif missing is not None and name.endswith(("_1", "_2")) and {name[:-1] + j for j in "12"} <= covariates.keys():
            is_absent &= ~missing[:, int(name[-1]) - 1]
        found[name] = np.asarray(is_absent.reshape(len(is_absent), -1).any(1))
    return found


def kept(lacking: Mapping[str, np.ndarray], owners: np.ndarray, unit: str) -> tuple[np.ndarray, str]:
    """The rows whose owner, a pair or a subject, lacks nothing in any of its rows; and a note on the others."""
    by_owner = {name: np.bincount(owners, x) > 0 for name, x in lacking.items()}
    is_lost = np.any([np.zeros(owners.max() + 1, bool), *by_owner.values()], axis=0)
    counts = ", ".join(f"{name!r} in {x.sum()}" for name, x in by_owner.items() if x.any())
    if is_lost.all():
        raise InputError(f"All {is_lost.size} {unit} lack a covariate ({counts}). Name only those that you need.")
    return ~is_lost[owners], f"Left out {is_lost.sum()} of {is_lost.size} {unit} for a missing covariate: {counts}."


def of_pair(before: Covariate, after: Covariate, missing: np.ndarray | None) -> Covariate:
    """A covariate with one value a pair, if its members differed only where one lacked it, and those rows are gone."""
    if after.values.ndim < 2 or not np.isnan(before.values).any():
        return after
    (first, second), missing = after.values.T, np.zeros(after.values.shape, bool) if missing is None else missing
    is_whole = ~missing.any(1)
    if not (is_whole.any() and np.array_equal(first[is_whole], second[is_whole], equal_nan=True)):
        return after
    return after.with_values(np.where(missing[:, 0], second, first))
