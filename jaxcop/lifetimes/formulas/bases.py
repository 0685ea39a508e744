"""R's `scale`, `poly` and `bs`, which take their centres and knots from the data.

Each function here learns a `Basis` from a covariate's values and their weights, with R's arguments. The basis then
gives the same columns for any other values: a prediction's, or a replicate's.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from jaxcop.core import weighted
from jaxcop.core.drivers import Tensor, namespace
from jaxcop.errors import InputError, check_count, check_number, check_positive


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


Basis = Polynomials | BSplines
#: By the text of the call that made it, such as `poly(age, 2)`.
Learned = Mapping[str, Basis]


def from_json(fields: Mapping[str, Any]) -> Basis:
    """The inverse of `dataclasses.asdict`."""
    kind: Any = BSplines if "knots" in fields else Polynomials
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
    degree, ends = check_count("degree", degree), [x.min(), x.max()] if boundary_knots is None else boundary_knots
    if np.shape(ends) != (2,):
        raise InputError("Boundary.knots must be two numbers, as in c(0, 100).")
    first, last = sorted(check_number("a knot", end) for end in ends)
    if knots is None:
        count = 0 if df is None else min(check_count("df", df, degree), x.size + degree) - degree
        inside = (x >= first) & (x <= last)
        knots = weighted.quantile(x[inside], weights[inside], np.linspace(0, 1, count + 2)[1:-1])
    inner = sorted(check_number("a knot", knot) for knot in np.ravel(knots).tolist())
    if not (first < last and all(first < knot < last for knot in inner)):
        raise InputError(f"the knots {inner} must lie between {first:g} and {last:g}. Lower df, or give other knots.")
    return BSplines((first, *inner, last), degree)


BY_NAME: dict[str, Callable[..., Basis]] = {"scale": scale, "poly": poly, "bs": bs}
