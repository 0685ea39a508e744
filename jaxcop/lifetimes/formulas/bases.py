"""R's `scale`, `poly`, `bs` and `ns`, which take their centres and knots from the data.

Each function here learns a `Basis` from a covariate's values and their weights, with R's arguments. The basis then
gives the same columns for any other values: a prediction's, or a replicate's.
"""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from jaxcop.core import weighted
from jaxcop.core.drivers import Tensor, namespace
from jaxcop.errors import DataWarning, InputError, check_count, check_number, check_positive


@dataclass(frozen=True)
class Polynomials:
    """`p[k + 1] = (x - centres[k]) * p[k] - ratios[k] * p[k - 1]` from `p[0] = 1`, each divided by its norm."""

    centres: tuple[float, ...]
    ratios: tuple[float, ...]
    norms: tuple[float, ...]

    def __call__(self, x: Tensor) -> list[Tensor]:
        terms: list[Any] = [0.0, 1.0]
        for centre, ratio in zip(self.centres, self.ratios, strict=True):
            terms.append((x - centre) * terms[-1] - ratio * terms[-2])
        return [term / norm for term, norm in zip(terms[2:], self.norms, strict=True)]


@dataclass(frozen=True)
class BSplines:
    """All but the first B-spline, by de Boor's (1972) recurrence. The outer pieces go on past the outer knots."""

    knots: tuple[float, ...]
    degree: int

    def __call__(self, x: Tensor) -> list[Tensor]:
        xp, ends = namespace(x), [-np.inf, *self.knots[1:-1], np.inf]
        knots = [self.knots[0]] * self.degree + list(self.knots) + [self.knots[-1]] * self.degree
        pieces = [xp.asarray((x >= a) & (x < b), float) for a, b in itertools.pairwise(ends)]
        splines: list[Any] = [0.0] * self.degree + pieces + [0.0] * self.degree
        for order in range(1, self.degree + 1):
            widths = [knots[k + order] - knots[k] for k in range(len(splines))]
            shares = [spline / width if width else 0.0 for spline, width in zip(splines, widths, strict=True)]
            splines = [
                (x - knots[k]) * shares[k] + (knots[k + order + 1] - x) * shares[k + 1] for k in range(len(shares) - 1)
            ]
        return splines[1:]


@dataclass(frozen=True)
class NaturalSplines:
    """The cubic splines that are straight beyond the outer knots, as the mixtures of B-splines that R takes."""

    natural_knots: tuple[float, ...]

    def __call__(self, x: Tensor) -> list[Tensor]:
        xp, knots = namespace(x), self.natural_knots
        inside = xp.clip(x, knots[0], knots[-1])
        splines = BSplines(knots, 3)(inside)
        # Only these have a slope at an outer knot.
        below = 3 * xp.minimum(x - inside, 0) / (knots[1] - knots[0])
        above = 3 * xp.maximum(x - inside, 0) / (knots[-1] - knots[-2])
        splines = [splines[0] + below, *splines[1:]]
        splines[-2:] = splines[-2] - above, splines[-1] + above
        columns = xp.stack(splines, axis=-1)
        return [(columns * mixture).sum(-1) for mixture in self._mixtures()]

    def _mixtures(self) -> np.ndarray:
        """Orthonormal rows that have no curvature at the outer knots. Householder's reflections give R's own."""
        knots = np.array(self.natural_knots)
        curvatures, rotation = np.zeros((knots.size + 2, 2)), np.eye(knots.size + 1)
        for end, step in enumerate((1, -1)):
            near, far = np.abs(knots[::step][[1, min(2, knots.size - 1)]] - knots[::step][0])
            curvatures[::step][:3, end] = 1 / near, -1 / near - 1 / far, 1 / far
        for end in range(2):
            mirror = rotation @ curvatures[1:, end] * (np.arange(knots.size + 1) >= end)
            mirror[end] += np.linalg.norm(mirror) * (-1 if mirror[end] < 0 else 1)
            rotation -= 2 * np.outer(mirror, mirror @ rotation) / (mirror @ mirror)
        return rotation[2:]


Basis = Polynomials | BSplines | NaturalSplines
#: By the text of the call that made it, such as `poly(age, 2)`.
Learned = Mapping[str, Basis]


def from_json(fields: Mapping[str, Any]) -> Basis:
    """The inverse of `dataclasses.asdict`."""
    kind: Any = BSplines if "knots" in fields else NaturalSplines if "natural_knots" in fields else Polynomials
    return kind(**{name: tuple(x) if isinstance(x, list | tuple) else x for name, x in fields.items()})


def scale(x: np.ndarray, weights: np.ndarray, center: bool | float = True, scale: bool | float = True) -> Basis:
    """`(x - mean) / sd`. Either may be given as a number, or left out with FALSE."""
    centre = center * np.average(x, weights=weights) if isinstance(center, bool) else check_number("center", center)
    if scale is True:
        scale = np.sqrt(weights @ (x - centre) ** 2 / max(weights.sum() - 1, 1))
    return Polynomials((float(centre),), (0.0,), (1.0 if scale is False else check_positive("the scale", scale),))


def poly(x: np.ndarray, weights: np.ndarray, degree: int = 1, raw: bool = False) -> Basis:
    """Polynomials that are orthonormal over the data (Forsythe, 1957), or with `raw` the plain powers."""
    degree = check_count("degree", degree)
    if degree >= np.unique(x).size:
        raise InputError(f"the degree must be less than the number of distinct values, {np.unique(x).size}.")
    if raw:
        return Polynomials((0.0,) * degree, (0.0,) * degree, (1.0,) * degree)
    before, term, rows = np.zeros_like(x), np.sqrt(weights), []
    for _ in range(degree):
        centre, ratio = (x * term) @ term / (term @ term), term @ term / (before @ before or 1.0)
        before, term = term, (x - centre) * term - ratio * before
        rows.append((float(centre), float(ratio), float(np.linalg.norm(term))))
    return Polynomials(*zip(*rows, strict=True))


def bs(
    x: np.ndarray,
    weights: np.ndarray,
    df: int | None = None,
    knots: npt.ArrayLike | None = None,
    degree: int = 3,
    boundary_knots: Sequence[float] | None = None,
) -> Basis:
    """A B-spline basis of `df` columns, with inner knots at equally spaced quantiles unless they are given."""
    degree = check_count("degree", degree)
    count = 0 if df is None or knots is not None else check_count("df", df, degree) - degree
    return BSplines(_checked(_knots(x, weights, count, knots, boundary_knots)), degree)


def ns(
    x: np.ndarray,
    weights: np.ndarray,
    df: int | None = None,
    knots: npt.ArrayLike | None = None,
    *,
    boundary_knots: Sequence[float] | None = None,
) -> Basis:
    """A natural cubic spline basis of `df` columns, with `df - 1` inner knots that are placed as `bs` does."""
    count = 0 if df is None or knots is not None else check_count("df", df) - 1
    first, *inner, last = _knots(x, weights, count, knots, boundary_knots)
    within = [knot for knot in inner if first < knot < last]
    if knots is None and 0 < len(within) < len(inner):
        # As R does, where so many values are tied that a quantile is the least or the greatest.
        moved = {first: first + (within[0] - first) / 8, last: last - (last - within[-1]) / 8}
        inner = [moved.get(knot, knot) for knot in inner]
        warnings.warn(f"A knot of ns() fell on a boundary, so the inner ones are {inner}.", DataWarning, stacklevel=2)
    return NaturalSplines(_checked((first, *inner, last)))


def _knots(
    x: np.ndarray, weights: np.ndarray, count: int, inner: npt.ArrayLike | None, ends: Sequence[float] | None
) -> tuple[float, ...]:
    """The outer knots, and between them the given ones or else `count` quantiles."""
    ends = [x.min(), x.max()] if ends is None else ends
    if np.shape(ends) != (2,):
        raise InputError("Boundary.knots must be two numbers, as in c(0, 100).")
    first, last = sorted(check_number("a knot", end) for end in ends)
    if inner is None:
        inside = (x >= first) & (x <= last)
        inner = weighted.quantile(x[inside], weights[inside], np.linspace(0, 1, min(count, x.size) + 2)[1:-1])
    return first, *sorted(check_number("a knot", knot) for knot in np.ravel(inner).tolist()), last


def _checked(knots: tuple[float, ...]) -> tuple[float, ...]:
    first, *inner, last = knots
    if not (first < last and all(first < knot < last for knot in inner)):
        raise InputError(f"the knots {inner} must lie between {first:g} and {last:g}. Lower df, or give other knots.")
    return knots


BY_NAME: dict[str, Callable[..., Basis]] = {"scale": scale, "poly": poly, "bs": bs, "ns": ns}
OF_SEVERAL_COLUMNS = ("poly", "bs", "ns")
