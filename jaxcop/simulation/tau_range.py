"""The values of Kendall's tau that a model can reach."""

import itertools
import math
from collections.abc import Callable, Mapping

from jax import Array

from jaxcop.copulas import Copula
from jaxcop.core.parameters import Parameter
from jaxcop.engine.program import compiled
from jaxcop.model import Model
from jaxcop.model.structure import Structure


def at_ends(model: Model) -> list[float]:
    """Kendall's tau where each of the copula's free parameters is at an end that belongs to its range."""
    return [] if (copula := model._family()) is None else _at_corners(copula, model.fixed, _closed_ends)


def reach(structure: Structure) -> tuple[float, float]:
    """The least and the greatest Kendall's tau. Toward an end that the range leaves out, the bound is -1 or 1."""
    copula, fixed = structure.form.copula, dict(structure.fixed)
    assert copula is not None
    ends, (inside,) = _at_corners(copula, fixed, _closed_ends), _at_corners(copula, fixed, lambda x: [_middle(x)])
    return min([x for x in ends if x <= inside], default=-1.0), max([x for x in ends if x >= inside], default=1.0)


def kendall_tau(copula: Copula, params: Mapping[str, float]) -> float:
    return float(compiled(_kendall_tau, copula, is_brief=True)({name: float(x) for name, x in params.items()}))


def _at_corners(copula: Copula, fixed: Mapping[str, float], values: Callable[[Parameter], list[float]]) -> list[float]:
    choices = {name: [fixed[name]] if name in fixed else values(x) for name, x in copula.parameters.items()}
    return [kendall_tau(copula, dict(zip(choices, x, strict=True))) for x in itertools.product(*choices.values())]


def _closed_ends(declared: Parameter) -> list[float]:
    ends = (declared.lower, declared.includes_lower), (declared.upper, declared.includes_upper)
    return [end for end, is_included in ends if is_included and math.isfinite(end)]


def _middle(declared: Parameter) -> float:
    if declared.is_bounded:
        return (declared.lower + declared.upper) / 2
    return 0.0 if declared.is_real_line else declared.lower + 1 if math.isinf(declared.upper) else declared.upper - 1


def _kendall_tau(copula: Copula, params: Mapping[str, Array]) -> Array:
    return copula.kendall_tau(params)
