"""A data set's clusters and its weights."""

from collections.abc import Mapping

import numpy as np
import numpy.typing as npt

from jaxcop.data.clusters import Clusters
from jaxcop.data.durations import as_numbers, is_missing
from jaxcop.errors import BadValueError, InputError

SUPPORTED = (
    "Clusters take exact and right-censored times, with the copulas clayton, positive_stable, gumbel, "
    "frank and independence."
)


def clusters_of(
    given: npt.ArrayLike, arrays: Mapping[str, np.ndarray], ids: np.ndarray | None
) -> tuple[np.ndarray, Clusters]:
    """The clusters' labels in sorted order, and which lifetime is in which."""
    labels, time = np.asarray(given), arrays["time"]
    if time.ndim != 1 or labels.shape != time.shape or ids is not None:
        raise InputError(
            f"With cluster, time has one dimension, cluster has a label for each time, and there are no ids. "
            f"Their shapes are {time.shape} and {labels.shape}."
        )
    if arrays["upper"] is not None and (arrays["upper"] < np.inf).any():
        raise InputError(f"Clusters cannot have interval- or left-censored times. {SUPPORTED}")
    if arrays["entry"] is not None and arrays["entry"].any():
        raise InputError(f"Clusters cannot have delayed entry. {SUPPORTED}")
    if blanks := [k for k, label in enumerate(labels.tolist()) if is_missing(label)]:
        raise InputError(f"cluster[{blanks[0]}] is missing, but every lifetime needs the label of its cluster.")
    try:
        distinct, codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    except TypeError:
        raise InputError("The labels in cluster must be all numbers or all text.") from None
    return distinct, Clusters(codes.astype(np.int32), distinct.size, int(sizes.max()))


def checked_weights(given: npt.ArrayLike, rows: int, clusters: Clusters | None) -> np.ndarray:
    """A weight for each row, or for each cluster."""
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
        raise BadValueError("weights", weights, is_wrong, "a weight is a cluster's, and must be the same in its rows")
    return firsts
