"""Covariates as numbers that JAX can carry."""

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxcop.core import calls
from jaxcop.core.drivers import Tensor
from jaxcop.core.tables import as_pandas, as_series
from jaxcop.data.durations import as_numbers, is_duration, is_missing
from jaxcop.data.floats import widened
from jaxcop.errors import InputError, unknown


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Covariate:
    """Values of shape (n,), or (n, 2) if they differ between members. NaN marks a missing one.

    For a categorical covariate the values are positions in `levels`. `doubt` says which cells leave it
    unclear whether the column holds numbers or categories. A formula refuses such categories unless it
    asks for them with `factor()`, and warns when it makes categories of such numbers.
    """

    values: Tensor
    levels: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    doubt: str | None = field(default=None, metadata={"static": True})

    def with_values(self, values: Tensor) -> "Covariate":
        return replace(self, values=values)

    def of_member(self, member: int) -> "Covariate":
        return self if np.ndim(self.values) < 2 else self.with_values(self.values[:, member])

    def subset(self, rows: np.ndarray) -> "Covariate":
        """Some rows, with only the levels that they have."""
        values = self.values[rows]
        if self.levels is None:
            return self.with_values(values)
        used = np.unique(values[~np.isnan(values)])
        codes = np.where(np.isnan(values), np.nan, np.searchsorted(used, values))
        return replace(self, values=codes, levels=tuple(self.levels[int(k)] for k in used))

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
    column = as_series(column)
    declared = getattr(getattr(column, "dtype", None), "categories", None)
    try:
        values = np.asarray(column, dtype=object if isinstance(column, list | tuple) else None)
    except ValueError:
        raise InputError(f"The covariate {name!r} is not a rectangular array.") from None
    if declared is None and values.dtype.kind in "biufm":
        return Covariate(as_numbers(name, values)[0])
    cells = [None if is_missing(cell) else cell for cell in values.ravel().tolist()]
    present = [cell for cell in cells if cell is not None]
    if declared is None and all(isinstance(cell, int | float | np.number) for cell in present):
        return Covariate(np.array(cells, dtype=float).reshape(values.shape))
    if declared is None and all(map(is_duration, present)):
        return Covariate(as_numbers(name, values)[0])
    used = {label(cell) for cell in present}
    order = sorted(used) if declared is None else [x for x in dict.fromkeys(map(label, declared)) if x in used]
    position = {level: index for index, level in enumerate(order)}
    codes = [np.nan if cell is None else position[label(cell)] for cell in cells]
    return Covariate(np.array(codes, dtype=float).reshape(values.shape), tuple(order))


def encode_all(covariates: object) -> dict[str, Covariate]:
    """Encode a mapping or a DataFrame of covariates."""
    return {name: encode(name, column) for name, column in columns_of(covariates).items()}


def columns_of(covariates: object) -> dict[str, Any]:
    """The columns of a mapping or of a table, by name."""
    if (covariates := as_pandas(covariates)) is None:
        return {}
    if not (isinstance(covariates, Mapping) or hasattr(covariates, "columns")):
        raise InputError(
            f"covariates must be a mapping of names to arrays, or a DataFrame, not a {type(covariates).__name__}."
        )
    return {str(name): column for name, column in covariates.items()}


def encode_like(fitted: Covariate, name: str, column: Any) -> Covariate:
    """New values of a covariate, as numbers or as positions in its fitted levels, however they are typed."""
    cells = np.asarray(column.decoded() if isinstance(column, Covariate) else column)
    if cells.dtype.kind == "f":
        cells = widened(cells).astype(object)
    elif cells.dtype.kind != "m":
        cells = np.asarray(column, object) if isinstance(column, list | tuple) else cells.astype(object)
    if any(map(is_missing, cells.ravel().tolist())):
        raise InputError(f"A value of the covariate {name!r} is missing.")
    if fitted.levels is None:
        try:
            return Covariate(as_numbers(name, cells)[0])
        except InputError:
            raise InputError(f"The covariate {name!r} takes numbers, not {cells.ravel()[0]!r}.") from None
    codes = {label(level).strip(): k for k, level in enumerate(fitted.levels)}
    codes |= {label(level): k for k, level in enumerate(fitted.levels)}
    words = [label(x) if label(x) in codes else label(x).strip() for x in cells.ravel().tolist()]
    if absent := [word for word in words if word not in codes]:
        raise unknown(f"level of {name!r}:", absent[0], fitted.levels)
    return fitted.with_values(np.reshape([float(codes[word]) for word in words], cells.shape))


def alike_levels(covariates: Mapping[str, Covariate]) -> list[str]:
    """A warning for each covariate that has levels which differ only in case or in spaces."""
    return [doubt for name, x in covariates.items() for doubt in alike_labels(name, x.levels or (), "levels")]


def alike_labels(name: str, distinct: Iterable[str], kind: str) -> list[str]:
    """One warning if some of a column's distinct labels differ only in case or in spaces, and otherwise none."""
    spellings: dict[str, list[str]] = {}
    for text in distinct:
        visible = text.replace("\u200b", "").replace("\ufeff", "")
        spellings.setdefault(" ".join(visible.casefold().split()), []).append(text)
    alike = [" and ".join(map(repr, texts)) for texts in spellings.values() if len(texts) > 1]
    if not alike:
        return []
    return [f"In {name!r}, {kind} that differ only in case or spaces are kept apart: {'; '.join(alike[:5])}."]


def label(value: object) -> str:
    """A level as text. The number 1 and the number 1.0 are the same level, as are two Unicode forms of a word."""
    return calls.number(value) if isinstance(value, float) else unicodedata.normalize("NFC", str(value))
