"""A true `kendall_tau` in place of the dependence, so that copulas can be compared at one strength."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcop.errors import InputError, check_number
from jaxcop.model.structure import Structure
from jaxcop.simulation.tau_range import kendall_tau

_TAU = "kendall_tau"
# The search reaches this far on the link scale, which is a dependence of 20,000.
_REACH = 10.0


def with_dependence(structure: Structure, truth: Any) -> Any:
    """The true values, with the `dependence` that gives their `kendall_tau` in its place."""
    if not (isinstance(truth, Mapping) and _TAU in truth):
        return truth
    tau, rest = check_number("The true kendall_tau", truth[_TAU]), {k: x for k, x in truth.items() if k != _TAU}
    copula, groups = structure.form.copula, structure.form.groups_of(None)
    if copula is not None and not groups and tau == 0:
        return rest
    known = {group.name: (dict(structure.fixed) | rest).get(group.name) for group in groups}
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
            f"The true kendall_tau is {tau:g}, but the {copula.name} copula has only {least:g} to {greatest:g}."
        )
    from scipy.optimize import brentq

    # A replicate's data depend on its true values, so those must not depend on a machine's last digits.
    return rest | {name: float(f"{round(brentq(miss, *ends, xtol=1e-14), 11):.10g}") + 0.0}
