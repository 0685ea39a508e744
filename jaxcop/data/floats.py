"""Numbers that were stored in single precision."""

import numpy as np

_MOST_DIGITS = 9


def widened(values: np.ndarray) -> np.ndarray:
    """An array as float64, with each float32 or float16 as the decimal that it stands for.

    The float32 nearest to 0.1 is 0.10000000149, so a plain conversion would put it beyond a cut at 0.1.
    """
    wide = np.array(values, dtype=float)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return wide
    flat = wide.ravel().copy()
    # Whole numbers are exact as they are.
    pending = np.flatnonzero(np.isfinite(flat) & (flat != np.round(flat)))
    for digits in range(np.finfo(values.dtype).precision, _MOST_DIGITS + 1):
        exact = flat[pending]
        scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(exact))))
        decimal = np.round(exact * scale) / scale
        is_same = decimal.astype(values.dtype) == exact
        flat[pending[is_same]] = decimal[is_same]
        pending = pending[~is_same]
    return flat.reshape(values.shape)
