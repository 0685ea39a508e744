"""When a cell of a study may be computed in float32, which is over twice as fast."""

from collections.abc import Mapping

import numpy as np

from jaxcop.simulation.censoring import Censoring
from jaxcop.simulation.population import Population
from jaxcop.simulation.simulating import Survey
from jaxcop.study.replicate import Replicate

#: float32 is used only up to this many pairs: the log-likelihood then errs by a few thousandths.
FLOAT32_PAIRS = 20_000
# A linear predictor loses about this factor of its accuracy to cancellation.
_WORST_CONDITION = 50


def choose(asked: str, replicate: Replicate, scheme: Censoring, truth: Mapping[str, float], survey: Survey) -> str:
    """For `"auto"`, float32 where nothing in the cell comes near its limits of range or of rounding."""
    if replicate.method.needs_float64 or asked != "auto":
        return "float64" if replicate.method.needs_float64 else asked
    population = replicate.population
    forms = replicate.structure.form, population.structure.form
    families = [family for form in forms for family in (form.copula, *form.margins) if family]
    is_plain = population.entry is None and _has_tame_covariates(population, replicate)
    sizes = [abs(truth[name]) for name in population.structure.names if truth[name]]
    is_moderate = all(1e-4 <= size <= 1e4 for size in sizes) and survey.log_time_reach < 25
    is_moderate = is_moderate and abs(truth.get("kendall_tau", 0)) <= 0.8
    # Few events give a posterior whose tails leave float32's range.
    columns = max(group.size for group in forms[0].groups)
    has_events = scheme.setting == "share" and population.n * (1 - scheme.value) >= 10 + 5 * columns
    is_safe = population.n <= FLOAT32_PAIRS and all(family.float32_safe for family in families)
    return "float32" if is_plain and is_moderate and has_events and is_safe else "float64"


def _has_tame_covariates(population: Population, replicate: Replicate) -> bool:
    """Whether every formula multiplies a hazard, and has columns of moderate size that are far from collinear."""
    covariates = population.example_covariates
    count = max((np.size(x.values) if np.ndim(x.values) < 2 else len(x.values) for x in covariates.values()), default=1)
    for structure in (replicate.structure, population.structure):
        designs = structure.designs(covariates, count)
        for group in structure.columns:
            rows = np.concatenate(designs[group.name])
            sizes = np.sqrt((rows**2).mean(0))
            is_multiplier = group.members and structure.form.margins[group.members[0]].proportional == group.base
            if not (is_multiplier and (abs(np.log10(sizes + 1e-9)) < 3).all()):
                return False
            if np.linalg.cond(rows / sizes) > _WORST_CONDITION:
                return False
    return True
