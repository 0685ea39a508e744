"""Kendall's tau of a model: the values that it can reach, and the dependence that gives a true one."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxcop.copulas import Copula
from jaxcop.core.parameters import Parameter
from jaxcop.engine.program import compiled
from jaxcop.errors import InputError, check_number
from jaxcop.lifetimes.form import Group
from jaxcop.lifetimes.structure import Structure

_TAU = "kendall_tau"
# The search reaches this far on the link scale, which is a dependence of 20,000.
_REACH = 10.0


def with_dependence(
    copula: Copula | None, groups: Sequence[Group], fixed: Mapping[str, float], truth: Any, kind: str = "true"
) -> Any:
    """Some values, with the `dependence` that gives their `kendall_tau` in its place. `groups` are the copula's."""
    if not (isinstance(truth, Mapping) and _TAU in truth):
        return truth
    tau, rest = check_number(f"The {kind} kendall_tau", truth[_TAU]), {k: x for k, x in truth.items() if k != _TAU}
    if copula is not None and not groups and tau == 0:
        return rest
    known = {group.name: {**fixed, **rest}.get(group.name) for group in groups}
    wanted = [group for group in groups if known[group.name] is None]
    if copula is None or len(wanted) != 1 or any(group.width for group in groups):
        raise InputError(
            f"kendall_tau = {tau:g} stands for one parameter of the copula that has no formula and no other value. "
            f"This model's copula has {', '.join(known) or 'none'}."
        )
    (name,), declared = [group.name for group in wanted], wanted[0].parameter
    others = {k: check_number(f"The true {k}", x) for k, x in known.items() if k != name}

    def miss(value: float) -> float:
        return kendall_tau(copula, others | {name: value}) - tau

    ends = declared.unlink(
        np.array([-1.0, 1.0]) * (2e4 if declared.is_real_line else 3 * _REACH if declared.is_bounded else _REACH)
    )
    ends = np.where([declared.includes_lower, declared.includes_upper], [declared.lower, declared.upper], ends)
    misses = [miss(end) for end in ends]
    if min(map(abs, misses)) < 1e-12:
        return rest | {name: float(ends[np.abs(misses).argmin()])}
    if not misses[0] * misses[1] < 0:
        least, greatest = sorted(round(x + tau, 3) + 0.0 for x in misses)
        raise InputError(
            f"The {kind} kendall_tau is {tau:g}, but the {copula.name} copula has only {least:g} to {greatest:g}."
        )
    from scipy.optimize import brentq

    # A replicate's data depend on its true values, so those must not depend on a machine's last digits.
    return rest | {name: float(f"{round(brentq(miss, *ends, xtol=1e-14), 11):.10g}") + 0.0}


def at_ends(copula: Copula | None, fixed: Mapping[str, float]) -> list[float]:
    """Kendall's tau where each of a copula's free parameters is at an end that belongs to its range."""
    return [] if copula is None else _at_corners(copula, fixed, _closed_ends)


def reach(structure: Structure) -> tuple[float, float]:
    """The least and the greatest Kendall's tau. Toward an end that the range leaves out, the bound is -1 or 1."""
    copula, fixed = structure.form.copula, dict(structure.fixed)
    assert copula is not None
    ends, (inside,) = _at_corners(copula, fixed, _closed_ends), _at_corners(copula, fixed, lambda x: [_middle(x)])
    return min([x for x in ends if x <= inside], default=-1.0), max([x for x in ends if x >= inside], default=1.0)


def kendall_tau(copula: Copula, params: Mapping[str, float]) -> float:
    return float(compiled(_kendall_tau, copula, quickly=True)({name: float(x) for name, x in params.items()}))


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
