"""Quantiles of a cluster's frailty `W`, given its records.

With `d` events and an exposure `s`, the records multiply the frailty's density by `w**d * exp(-s * w)`. Each
function here takes `log s` and any parameter with shape (scenarios, clusters), and mixes the scenarios by their
`weights`. It gives the quantiles at `shares`, with shape (shares, clusters).
"""

from collections.abc import Callable

import numpy as np

# The terms of the logarithmic distribution that are added one by one. An integral stands for the rest.
_EXACT_TERMS = 64
# A density is followed until it has fallen by this much on the log scale.
_DEPTH = 14.0
_ANGLES, _BINS = 96, 4096
# The cells along each angle, over all the scenarios.
_CELLS = 4800


def gamma(theta: np.ndarray, log_s: np.ndarray, d: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A frailty of mean 1 and variance `theta` becomes Gamma, with shape `1 / theta + d` and rate `1 / theta + s`."""
    from scipy.special import gammainc

    precision = 1 / np.maximum(theta, 1e-12)
    log_rate = np.logaddexp(np.log(precision), log_s)
    return np.exp(_invert(lambda log_w: gammainc(precision + d, np.exp(log_rate + log_w)), weights, shares, len(d)))


def logarithmic(log_s: np.ndarray, d: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Frank's frailty takes the value k = 1, 2, ... with a chance proportional to `k**(d - 1) * exp(-s * k)`.

    Here `s` includes the prior's own `-log(1 - exp(-theta))`.
    """
    from scipy.special import exp1, gammaincc, gammaln

    def log_beyond(k: np.ndarray | float) -> np.ndarray:
        x, order = np.exp(log_s) * (k + 0.5), np.maximum(d, 1)
        return np.where(d > 0, np.log(gammaincc(order, x)) + gammaln(order) - d * log_s, np.log(exp1(x)))

    k = np.arange(1, _EXACT_TERMS + 1)[:, None, None]
    log_sums = np.logaddexp.accumulate((d - 1) * np.log(k) - np.exp(log_s) * k)
    log_total = np.logaddexp(log_sums[-1], log_beyond(_EXACT_TERMS))

    def cdf(log_w: np.ndarray) -> np.ndarray:
        k = np.floor(np.exp(log_w)) + np.zeros_like(log_s)
        log_sum = np.take_along_axis(log_sums, np.clip(k, 1, _EXACT_TERMS).astype(int)[None] - 1, 0)[0]
        return np.where(k > _EXACT_TERMS, -np.expm1(log_beyond(k) - log_total), np.exp(log_sum - log_total) * (k > 0))

    return np.round(np.exp(_invert(cdf, weights, shares, len(d))))


def stable(alpha: np.ndarray, log_s: np.ndarray, d: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The positive stable frailty has no density in closed form, but is `(A(U) / E)**((1 - alpha) / alpha)`.

    There `U` is uniform, `E` is exponential, and `A` is Zolotarev's function (Kanter, 1975). Their joint law given
    the records is put on a grid, which closes in on the angles `U` that hold its mass.
    """
    alpha = np.clip(alpha, 1e-3, 1 - 1e-6)
    found = [_stable(alpha[:, [j]], log_s[:, [j]], events, weights, shares) for j, events in enumerate(d)]
    return np.exp(np.transpose(found))


def _stable(alpha: np.ndarray, log_s: np.ndarray, d: int, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Given an angle, `r = log(s * W)` has the log-density `level + (d - c) * r - exp(r) - exp(level - c * r)`."""
    c, steps = alpha / (1 - alpha), (np.arange(_ANGLES) + 0.5) / _ANGLES
    first, last = np.full_like(c, -14.0), np.full_like(c, 60.0)
    for _ in range(3):
        logits = first + (last - first) * steps
        log_share, log_rest = -np.logaddexp(0, -logits), -np.logaddexp(0, logits)
        angle, log_sine = np.pi * np.exp(log_share), np.log(np.sin(np.pi * np.exp(np.minimum(log_share, log_rest))))
        level = c * (np.log(np.sin(alpha * angle)) + log_s) + np.log(np.sin((1 - alpha) * angle)) - (1 + c) * log_sine
        mode = _stable_mode(level, c, d)
        own, other = np.exp(mode), np.exp(level - c * mode)
        (own_short, own_long), (other_short, other_long) = _reaches(own), _reaches(other)
        left, right = np.minimum(own_long, other_short / c), np.minimum(own_short, other_long / c)
        log_mass = level + (d - c) * mode - own - other + np.log(left + right) + log_share + log_rest
        log_mass = np.nan_to_num(log_mass, nan=-np.inf)
        is_near, width = log_mass > log_mass.max(1, keepdims=True) - _DEPTH, (last - first) / _ANGLES
        first = np.where(is_near, logits, np.inf).min(1, keepdims=True) - width
        last = np.where(is_near, logits, -np.inf).max(1, keepdims=True) + width
    # The cells of each angle and scenario are staggered, so that together they cover the line evenly.
    count, stagger = max(_CELLS // len(weights), 24), np.arange(logits.size).reshape(logits.shape) * 0.618034 % 1
    places = (np.arange(count)[:, None, None] + stagger) / count
    offsets = places * (left + right) - left
    log_cells = log_mass - own * (np.expm1(offsets) - offsets) - other * (np.expm1(-c * offsets) + c * offsets)
    cells = np.nan_to_num(np.exp(log_cells - log_mass.max(1, keepdims=True)))
    cells *= weights[:, None] / cells.sum((0, 2), keepdims=True)
    is_kept = cells > 1e-12
    masses, edges = np.histogram((mode + offsets - log_s)[is_kept], _BINS, weights=cells[is_kept])
    return np.interp(shares, np.append(0.0, masses.cumsum()), edges)


def _stable_mode(level: np.ndarray, c: np.ndarray, d: int) -> np.ndarray:
    """By Newton's method on `log(exp(r) + (c - d)+) = log(c * exp(level - c * r) + (d - c)+)`, nearly two lines."""
    r = (level + np.log(c)) / (1 + c)
    log_short, log_over = np.log(np.maximum(c - d, 0.0)), np.log(np.maximum(d - c, 0.0))
    for _ in range(6):
        falling = np.log(c) + level - c * r
        left, right = np.logaddexp(r, log_short), np.logaddexp(falling, log_over)
        r = r - (left - right) / (np.exp(r - left) + c * np.exp(falling - right))
    return r


def _reaches(height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on the `x` at which `height * (exp(x) - 1 - x)` reaches `_DEPTH`: above zero, and below it."""
    long = _DEPTH / height + np.sqrt(2 * _DEPTH / height)
    return np.log1p(long), long


def _invert(cdf: Callable[[np.ndarray], np.ndarray], weights: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """The logs of a mixture's quantiles, by bisection."""
    found = []
    for share in shares:
        low, high = np.full(count, -700.0), np.full(count, 700.0)
        for _ in range(40):
            middle = (low + high) / 2
            is_short = weights @ cdf(middle) < share
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        found.append(high)
    return np.array(found)
