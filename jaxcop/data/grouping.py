"""A data set's clusters, its subjects and its weights."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from jaxcop.data import spells
from jaxcop.data.clusters import Clusters
from jaxcop.data.durations import as_numbers, is_missing
from jaxcop.data.spells import Spells
from jaxcop.errors import BadValueError, InputError

SUPPORTED = (
    "Clusters take exact and right-censored times, with the copulas clayton, positive_stable, gumbel, "
    "frank and independence."
)


class Grouping(NamedTuple):
    """The rows by observation, which is a cluster, or else a subject or a pair that has spells.

    Attributes:
        ids: The observations' labels, in sorted order.
        units: Which row is in which. Their sizes are those of clusters, in lifetimes.
    """

    ids: np.ndarray
    units: Clusters
    spells: Spells | None

    @classmethod
    def of(
        cls, arrays: Mapping[str, np.ndarray], cluster: npt.ArrayLike | None, subject: np.ndarray | None
    ) -> "Grouping":
        """From a label for each row. At least one of the two kinds is given."""
        if cluster is None:
            ids, subjects = _numbered("subject", subject, len(arrays["time"]))
            return cls(ids, Clusters(subjects, ids.size, 1), Spells.of(arrays, subjects))
        if arrays["time"].ndim != 1:
            raise InputError(f"With cluster, time has one dimension, and not the shape {arrays['time'].shape}.")
        if arrays["upper"] is not None and (arrays["upper"] < np.inf).any():
            raise InputError(f"Clusters cannot have interval- or left-censored times. {SUPPORTED}")
        ids, codes = _numbered("cluster", cluster, len(arrays["time"]))
        clusters = Clusters(codes, ids.size, int(np.bincount(codes).max()))
        if subject is None:
            return cls(ids, clusters, None)
        subjects = spells.within_clusters(arrays, _numbered("subject", subject, len(codes))[1], codes)
        own = Spells.of(arrays, subjects)
        return cls(ids, replace(clusters, largest=int(np.bincount(codes, own.is_last).max())), own)


def _numbered(name: str, given: npt.ArrayLike | None, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in sorted order, and each row's place among them."""
    labels = np.asarray(given)
    if labels.shape != (rows,):
        raise InputError(f"{name} needs a label for each of the {rows} rows, but has shape {labels.shape}.")
    if labels.dtype.kind not in "iub" and (blanks := np.flatnonzero(list(map(is_missing, labels.tolist())))).size:
        raise InputError(f"{name}[{blanks[0]}] is missing, but every row needs the label of its {name}.")
    try:
        distinct, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise InputError(f"The labels in {name} must be all numbers or all text.") from None
    return distinct, codes.astype(np.int32)


def are_subjects(arrays: Mapping[str, np.ndarray], clusters: Clusters) -> tuple[bool, str]:
    """Whether the rows of each cluster follow one another, as one subject's spells do; and a note that says so."""
    ids = np.asarray(clusters.ids)
    if not spells.overlapping(arrays, ids).size:
        return True, "The rows of each cluster follow one another, so they were read as the spells of one subject."
    return False, "Rows of a cluster overlap, so each was read as a lifetime of its own, which enters at its start."


def nearly_subjects(arrays: Mapping[str, np.ndarray], clusters: Clusters, labels: np.ndarray) -> list[str]:
    """A warning if only a few clusters have rows that overlap, which may then be slips."""
    ids = np.asarray(clusters.ids)
    overlapping = spells.overlapping(arrays, ids)
    if not 0 < 2 * overlapping.size < (np.bincount(ids) > 1).sum():
        return []
    return [
        f"The rows of most clusters follow one another, but those of {labels[overlapping[0]]} overlap, so every row "
        "was read as a lifetime with delayed entry. If they are spells, name their subject with subject= (--subject)."
    ]


def checked_weights(given: npt.ArrayLike, rows: int, clusters: Clusters | None) -> np.ndarray:
    """A weight for each row, or for each cluster or subject."""
    weights = as_numbers("weights", given)[0]
    if weights.shape not in ((rows,), (clusters.count if clusters else rows,)):
        raise InputError(f"weights needs one number for each of the {rows} rows, but has shape {weights.shape}.")
    if (is_wrong := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise BadValueError("weights", weights, is_wrong, "a weight must be a finite number, and not negative")
    if not weights.any():
        raise InputError("Every weight is 0.")
    if clusters is None or weights.size != rows:
        return weights
    firsts = weights[np.unique(clusters.ids, return_index=True)[1]]
    if (is_wrong := weights != firsts[clusters.ids]).any():
        rule = "a weight is a cluster's or a subject's, and must be the same in its rows"
        raise BadValueError("weights", weights, is_wrong, rule)
    return firsts
