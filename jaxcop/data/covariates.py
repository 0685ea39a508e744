"""Covariates as numbers that JAX can carry."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxcop.core import calls
from jaxcop.errors import InputError


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Covariate:
    """Values of shape (n,), or (n, 2) if they differ between members. NaN marks a missing one.

    For a categorical covariate the values are positions in `levels`. `doubt` is set if it is
    categorical only because of a few cells, and says which; a formula then refuses it.
    """

    values: Any
    levels: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    doubt: str | None = field(default=None, metadata={"static": True})

    def with_values(self, values: Any) -> "Covariate":
        return replace(self, values=values)

    def of_member(self, member: int) -> "Covariate":
        return self if self.values.ndim == 1 else self.with_values(self.values[:, member])

    def decoded(self) -> np.ndarray:
        """The numbers, or the labels with None where one is missing."""
        values = np.asarray(self.values)
        if self.levels is None:
            return values
        labels = np.array([*self.levels, None], dtype=object)
        return np.asarray(labels[np.nan_to_num(values, nan=len(self.levels)).astype(int)], object)


def encode(name: str, column: Any) -> Covariate:
    """Numbers and booleans stay numbers. Anything else is categorical, with sorted levels.

    A pandas categorical keeps its own order of levels.
    """
    if isinstance(column, Covariate):
        return column
    declared = getattr(getattr(column, "dtype", None), "categories", None)
    try:
        values = np.asarray(column, dtype=object if isinstance(column, list | tuple) else None)
    except ValueError:
        raise InputError(f"The covariate {name!r} is not a rectangular array.") from None
    if declared is None and values.dtype.kind in "biuf":
        return Covariate(values.astype(float))
    cells = [None if _is_missing(cell) else cell for cell in values.ravel().tolist()]
    present = [cell for cell in cells if cell is not None]
    if declared is None and all(isinstance(cell, int | float | np.number) for cell in present):
        return Covariate(np.array(cells, dtype=float).reshape(values.shape))
    used = {label(cell) for cell in present}
    order = sorted(used) if declared is None else [x for x in map(label, declared) if x in used]
    position = {level: index for index, level in enumerate(order)}
    codes = [np.nan if cell is None else position[label(cell)] for cell in cells]
    return Covariate(np.array(codes, dtype=float).reshape(values.shape), tuple(order))


def encode_all(covariates: Any) -> dict[str, Covariate]:
    """Encode a mapping or a DataFrame of covariates."""
    if covariates is None:
        return {}
    if not (isinstance(covariates, Mapping) or hasattr(covariates, "columns")):
        raise InputError(
            f"covariates must be a mapping of names to arrays, or a DataFrame, not a {type(covariates).__name__}."
        )
    return {str(name): encode(str(name), column) for name, column in covariates.items()}


def label(value: Any) -> str:
    """A level as text. The number 1 and the number 1.0 are the same level."""
    return calls.number(value) if isinstance(value, float) else str(value)


def _is_missing(cell: Any) -> bool:
    # pandas' NA and NaT are matched by name, so that pandas need not be loaded.
    is_nan = isinstance(cell, float) and cell != cell
    return cell is None or is_nan or type(cell).__name__ in ("NAType", "NaTType")
