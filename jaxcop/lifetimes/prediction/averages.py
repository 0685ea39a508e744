"""An integral of an averaged curve at each of a posterior's draws, with a control variate.

Draws times covariate rows times nodes soon pass a billion. But the log ratio of the average over all rows to
that over a few is small, and nearly linear in the parameters. So the whole average is taken at some of the
draws, that ratio is regressed on them, and it corrects the average over a few rows at every draw.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxcop.lifetimes.prediction.grid import Grid

# Up to so many draws times rows, every one is computed.
_MOST_CURVES = 2**17
_FEWEST_DRAWS, _DRAWS_A_COEFFICIENT, _FEWEST_ROWS = 128, 4, 16
# The means of the few rows matter more than their covariances.
_COVARIANCES_WEIGHT = 0.25
# The error that a draw's value may have, in posterior standard deviations. It adds 0.05% to their spread.
_TOLERANCE = 0.03


def over_draws(compute: Callable[[Grid], np.ndarray], grid: Grid, times: np.ndarray) -> np.ndarray:
    """`compute(grid)`, of shape (points, rows, times), for a quantity that is not negative and rises with time."""
    count, size = grid.points.shape
    chosen = max(_FEWEST_DRAWS, _DRAWS_A_COEFFICIENT * (size + 1))
    # The delta method's points, which are two for each parameter, are always too few.
    if grid.shares is None or count * grid.rows <= _MOST_CURVES or count < 4 * chosen:
        return compute(grid)
    some = np.linspace(0, count - 1, chosen).astype(int)
    # With blocks of one size, all the parts share a program.
    whole = replace(grid, block=(_FEWEST_DRAWS, _FEWEST_ROWS))
    pilot = replace(whole, points=grid.points[some])
    exact, regressors = compute(pilot)[:, 0], _regressors(grid.points, some)
    rows = _FEWEST_ROWS
    while 2 * rows <= grid.rows:
        few = _herded(grid.columns, grid.shares, rows), np.full(rows, 1 / rows)
        rough = compute(pilot.over(*few))[:, 0]
        gaps = np.where(exact == rough, 0.0, np.log(exact / rough))
        if not np.isfinite([exact, gaps]).all():
            break
        coefficients = regressors[some].T @ gaps
        # Each error is that of the regression without its own draw.
        errors = (gaps - regressors[some] @ coefficients) / (1 - (regressors[some] ** 2).sum(1, keepdims=True))
        if (np.sqrt(((exact * errors) ** 2).mean(0)) <= _TOLERANCE * exact.std(0)).all():
            values = compute(whole.over(*few))[:, 0] * np.exp(regressors @ coefficients)
            if not np.isfinite(values).all():
                break
            order = times.argsort()
            return np.maximum.accumulate(values[:, order], axis=1)[:, None, order.argsort()]
        rows *= 2
    return compute(whole)


def _herded(columns: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """Rows with nearly the means and covariances of all, chosen one by one (Chen, Welling and Smola, 2010)."""
    z = columns[:, np.ptp(columns, axis=0) > 0]
    z = z - shares @ z
    z = z / np.sqrt(shares @ z**2 * z.shape[1])

    def kernel(products: np.ndarray) -> np.ndarray:
        return products + _COVARIANCES_WEIGHT * products**2

    with_all = _COVARIANCES_WEIGHT * ((z @ (z.T * shares @ z)) * z).sum(1)
    # What each row would add to the squared distance between the chosen rows' moments and those of all.
    costs, chosen = kernel((z * z).sum(1)) / 2 - with_all, np.zeros(count, int)
    for k in range(count):
        chosen[k] = costs.argmin()
        costs += kernel(z @ z[chosen[k]]) - with_all
    return chosen


def _regressors(points: np.ndarray, some: np.ndarray) -> np.ndarray:
    """A constant and the parameters, combined so as to be orthonormal over `some` of the points."""
    varying = points[:, np.ptp(points[some], axis=0) > 0]
    columns = np.column_stack([np.ones(len(points)), (varying - varying.mean(0)) / varying.std(0)])
    _, lengths, axes = np.linalg.svd(columns[some], full_matrices=False)
    is_kept = lengths > 1e-8 * lengths[0]
    return columns @ axes[is_kept].T / lengths[is_kept]
