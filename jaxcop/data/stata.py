"""Stata's .dta files."""

import io
import warnings
from collections import Counter
from collections.abc import Mapping

import pandas as pd

from jaxcop.data import typed
from jaxcop.data.covariates import label
from jaxcop.data.grid import Grid, unreadable


def load(name: object, content: bytes) -> Grid:
    """A column whose values all have labels is categorical, and keeps its codes for use as times, flags or members."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        value_labels = _value_labels(content)
    except Exception as error:  # These readers raise whatever a damaged byte leads them into.
        raise unreadable(name, "Stata", error) from None
    found = typed.from_frame(frame)
    for k, labels in enumerate(value_labels):
        column, codes = frame.columns[k], found.cells.iloc[:, k]
        if not labels or codes.dtype.kind not in "iuf":
            continue
        used = sorted(codes.dropna().unique().tolist())
        words = {code: labels[code] for code in used if labels.get(code)}
        if words and len(words) == len(used):
            levels = _distinct(words)
            found.numbers[k] = codes.astype(float)
            found.cells.isetitem(k, pd.Categorical(codes.map(levels), list(levels.values()), ordered=True))
            if levels != words:
                found.notes.append(f"Codes of {column!r} that share a label are kept apart, with the code in brackets.")
        elif words:
            example = next(iter(words.values()))
            found.doubts.append(
                f"Only some values of {column!r} have labels, such as {example!r}; all were read as numbers."
            )
    return found


def _value_labels(content: bytes) -> list[Mapping[float | int, str]]:
    """The labels of each column's codes. pandas gives none at all if any column repeats a label."""
    import pyreadstat

    try:
        about = pyreadstat.read_dta(io.BytesIO(content), metadataonly=True, output_format="dict")[1]
    except (pyreadstat.ReadstatError, UnicodeError):
        # A file that was converted from an older version may hold text that is not UTF-8.
        about = pyreadstat.read_dta(io.BytesIO(content), metadataonly=True, output_format="dict", encoding="LATIN1")[1]
    return [about.variable_value_labels.get(name, {}) for name in about.column_names]


def _distinct(words: Mapping[float, str]) -> dict[float, str]:
    counts = Counter(label(word).strip() for word in words.values())
    return {
        code: f"{word} ({label(code)})" if counts[label(word).strip()] > 1 else word for code, word in words.items()
    }
