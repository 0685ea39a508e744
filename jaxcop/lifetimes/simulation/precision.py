"""When a cell of a study may be computed in float32, which is over twice as fast."""

from collections.abc import Sequence

import numpy as np

from jaxcop.lifetimes.formulas.expressions import Covariates
from jaxcop.lifetimes.simulation.censoring import Censoring
from jaxcop.lifetimes.structure import Structure

#: float32 is used only up to this many pairs: the log-likelihood then errs by a few thousandths.
FLOAT32_PAIRS = 20_000
# A linear predictor loses about this factor of its accuracy to cancellation.
_WORST_CONDITION = 50


def suits_float32(
    structures: Sequence[Structure],
    covariates: Covariates,
    n: int,
    scheme: Censoring,
    truth: dict[str, float],
    log_time_reach: float,
) -> bool:
    """Whether nothing in a cell comes near float32's limits. `structures` are the fitted and the true one."""
    forms = [structure.form for structure in structures]
    families = [family for form in forms for family in (form.copula, *form.margins) if family]
    is_plain = all(_has_moderate_columns(structure, covariates) for structure in structures)
    sizes = [abs(x) for x in (*map(truth.get, structures[1].names), *(x for s in structures for _, x in s.fixed)) if x]
    is_moderate = all(1e-4 <= size <= 1e4 for size in sizes) and log_time_reach < 25
    is_moderate = is_moderate and abs(truth.get("kendall_tau", 0)) <= 0.8
    # Few events give a posterior whose tails leave float32's range.
    columns = max(group.size for group in forms[0].groups)
    has_events = scheme.setting == "share" and n * (1 - scheme.value) >= 10 + 5 * columns
    is_safe = n <= FLOAT32_PAIRS and all(family.float32_safe for family in families)
    return bool(is_plain and is_moderate and has_events and is_safe)


def _has_moderate_columns(structure: Structure, covariates: Covariates) -> bool:
    """Whether every formula multiplies a hazard, and has columns of moderate size that are far from collinear."""
    designs = structure.designs(covariates, max((len(np.atleast_1d(x.values)) for x in covariates.values()), default=1))
    for group, columns in structure.columns.items():
        rows = np.concatenate(designs[group.name])
        sizes = np.sqrt((rows**2).mean(0))
        is_multiplier = group.members and structure.form.margins[group.members[0]].proportional == group.base
        if columns.fixed or not (is_multiplier and (abs(np.log10(sizes + 1e-9)) < 3).all()):
            return False
        if np.linalg.cond(rows / sizes) > _WORST_CONDITION:
            return False
    return True
