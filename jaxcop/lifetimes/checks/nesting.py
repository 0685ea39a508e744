"""Whether one model lies within another, and where.

A smaller model is nested in a larger if the larger can take on each of its distributions. That is tried for
one that is in no way special: least squares looks for the larger's parameters that give the same cumulative
hazards and the same copula at the data's covariates. So no family need say what its special cases are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.data import Data
from jaxcop.engine.program import compiled
from jaxcop.errors import InputError
from jaxcop.fitting.likelihood_ratio import Nesting
from jaxcop.lifetimes.likelihood.coordinates import Coordinates
from jaxcop.lifetimes.likelihood.records import DesignMatrices
from jaxcop.lifetimes.structure import Structure

_ROWS, _PROBES_A_ROW = 512, 4
# The root mean square by which the logs of two cumulative hazards may differ, and yet be the same.
_SAME = 1e-6
# A coordinate beyond this, on the link scale, is on its way to an end of the range.
_FAR = 9.0


class Maximum(NamedTuple):
    """A model's fit, with its `position` and its `covariance` in the coordinates of the search."""

    structure: Structure
    data: Data
    position: np.ndarray
    covariance: np.ndarray


class _Probed(NamedTuple):
    """A model's values at the probes, and their derivatives, as functions of its coordinates."""

    values: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray]
    coordinates: Coordinates


def nesting(smaller: Maximum, larger: Maximum) -> Nesting:
    """Raises an `InputError` if the models are not nested, or if the test would have no chi-squared law."""
    small, large = _probed(smaller, larger)
    generic = _generic_position(smaller, small.coordinates)
    found, miss = _matched(large, small.values(generic), larger.position)
    if not miss < _SAME:
        raise _not_nested("no values of the larger's parameters give the distribution that the smaller has")
    # At an open end the derivatives vanish on the link scale, so they are taken near it, on the parameter's own.
    limits = _open_ends(large.coordinates, found)
    jacobian = large.jacobian(np.where(limits, -_FAR * limits, found)) * np.exp(_FAR * np.abs(limits))
    _, sizes, axes = np.linalg.svd(jacobian / len(jacobian) ** 0.5, full_matrices=False)
    if sizes[-1] < max(1e-8, 1e3 * miss, 30 * np.exp(-_FAR) * limits.any()):
        name = larger.structure.names[np.abs(axes[-1]).argmax()]
        raise _not_nested(f"the smaller is a limit of the larger, at which {name} has no meaning")
    held, touched = _ends(large.coordinates, found) + limits, _ends(large.coordinates, larger.position)
    if _ends(small.coordinates, smaller.position).any():
        at_estimate = _ends(large.coordinates, _matched(large, small.values(smaller.position), found)[0])
        touched = np.where(touched == 0, at_estimate, touched)
    return Nesting(np.linalg.lstsq(jacobian, small.jacobian(generic))[0], held, touched * (held == 0))


def _probed(*maxima: Maximum) -> list[_Probed]:
    """The probes are some rows of the data, each at a few times and at a few places in the unit square."""
    observed = [x.structure.observe(x.data) for x in maxima]
    is_whole = observed[0].seen(None) > 0
    columns = np.column_stack([is_whole, *jax.tree.leaves([records.designs for records in observed])])
    # Each column's extremes are among the rows, so that a rare level is too.
    rows = np.concatenate([columns.argmin(0), columns.argmax(0), np.linspace(0, is_whole.size - 1, _ROWS).astype(int)])
    shares = np.random.default_rng(0).uniform(0.02, 0.98, (2, _PROBES_A_ROW, rows.size))
    log_times = [member.last.log_t for member in observed[0].members]
    log_times = [x.min() + max(np.ptp(x), 1.0) * own for x, own in zip(log_times, shares, strict=False)]

    def probed(maximum: Maximum, designs: DesignMatrices, coordinates: Coordinates) -> _Probed:
        arguments = coordinates, jax.tree.map(lambda x: x[rows], designs), log_times, np.log(shares)
        program = compiled(_values_and_jacobian, quickly=True).bound(*arguments)
        return _Probed(lambda z: np.asarray(program(z)[1]), lambda z: np.asarray(program(z)[0]), coordinates)

    return [
        probed(x, records.designs, Coordinates.of(x.structure.form, records, x.structure.held))
        for x, records in zip(maxima, observed, strict=True)
    ]


def _values_and_jacobian(
    coordinates: Coordinates, designs: DesignMatrices, log_times: list[Array], log_survivals: Array, z: Array
) -> tuple[Array, Array]:
    form = coordinates.form

    def values(z: Array) -> tuple[Array, Array]:
        values = coordinates.values(z)[0]
        predictors = form.predictors(values, designs)
        parts = [
            margin.log_cumulative_hazard(log_times[j], form.params(j, values, predictors))
            for j, margin in enumerate(form.margins)
        ]
        if form.copula is not None:
            parts.append(form.copula.log_cdf(log_survivals[0], log_survivals[1], form.params(None, values, predictors)))
        return (jnp.stack(parts).ravel(),) * 2

    return jax.jacfwd(values, has_aux=True)(z)


def _generic_position(maximum: Maximum, coordinates: Coordinates) -> np.ndarray:
    """Near the estimate, but with no coefficient at zero and no parameter at an end of its range."""
    box, size = coordinates.box(), len(maximum.position)
    errors = np.clip(np.sqrt(np.abs(np.diag(maximum.covariance))), 0.01, 0.1)
    step = errors * np.random.default_rng(1).uniform(0.3, 0.6, size)
    return np.clip(maximum.position + step, box.lower + step, box.upper - step)


def _matched(model: _Probed, wanted: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
    """The position whose values are nearest to those `wanted`, and the root mean square of what is left."""
    from scipy.optimize import least_squares

    box, attempts = model.coordinates.box(), []
    for first, method in ((start, "dogbox"), (model.coordinates.start(), "trf")):
        tolerances = {"ftol": 1e-10, "xtol": 1e-13, "gtol": None, "max_nfev": 200}
        result = least_squares(
            lambda z: model.values(z) - wanted, first, model.jacobian, (box.lower, box.upper), method, **tolerances
        )
        attempts.append((result.x, float(np.sqrt(np.mean(result.fun**2)))))
        if attempts[-1][1] < _SAME:
            break
    return min(attempts, key=lambda attempt: attempt[1])


def _ends(coordinates: Coordinates, position: np.ndarray) -> np.ndarray:
    box = coordinates.box()
    return 1 * (position < box.lower + _SAME) - 1 * (position > box.upper - _SAME)


def _open_ends(coordinates: Coordinates, position: np.ndarray) -> np.ndarray:
    """As `_ends`, for a copula's parameter that has run to a finite end which its range leaves out."""
    groups = coordinates.free.groups
    is_open = [not (g.members or g.width) and g.range.closed == "neither" for g in groups]
    has_ends = np.isfinite([(g.range.lower, g.range.upper) for g in groups]) & np.array(is_open)[:, None]
    has_lower, has_upper = np.repeat(has_ends, [g.size for g in groups], axis=0).T
    return 1 * (has_lower & (position < -_FAR)) - 1 * (has_upper & (position > _FAR))


def _not_nested(reason: str) -> InputError:
    return InputError(f"The models are not nested: {reason}. jc.compare ranks any models.")
