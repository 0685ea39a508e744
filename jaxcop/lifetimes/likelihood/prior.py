"""Which prior each parameter has. Their numbers are arguments of a program, and only their kinds are compiled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxcop import priors as distributions
from jaxcop.core.parameters import Range
from jaxcop.core.transforms import Transform
from jaxcop.lifetimes.form import Group
from jaxcop.lifetimes.formulas.formula import Columns
from jaxcop.lifetimes.structure import Structure
from jaxcop.priors import Normal, Prior, fitted_to, transform

#: By group name: the user's prior for each of its numbers, or None for the default.
Given = dict[str, tuple[Prior | None, ...]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScalarPrior:
    """The prior of a parameter that has no formula. A default one applies to its unit-free value."""

    distribution: Prior
    is_default: Any
    support: Transform


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoefficientPrior:
    """The prior of a formula's coefficients.

    A default applies to the coefficient of a whitened covariate, and a user's prior to the user's own.

    Attributes:
        mean, sd: For each coefficient, its normal prior; an `sd` of infinity where it has another.
        is_default: For each coefficient.
        at_means: The parameter's own default, which applies at the covariates' means if `has_intercept`.
        others: By coefficient's number, a user's prior that is not normal.
        supports: Likewise, for those of them that do not cover the whole line.
    """

    mean: Any
    sd: Any
    is_default: Any
    at_means: Prior
    has_intercept: Any
    others: dict[int, Prior]
    supports: dict[int, Transform]

    def padded(self, width: int) -> "CoefficientPrior":
        def pad(x: np.ndarray, blank: Any) -> np.ndarray:
            return np.pad(x, (0, width - len(x)), constant_values=blank)

        return replace(self, mean=pad(self.mean, 0), sd=pad(self.sd, 1), is_default=pad(self.is_default, True))


Priors = dict[str, Any]


def chosen(group: Group, columns: Columns | None, priors: Mapping[str, Prior]) -> tuple[Prior | None, ...]:
    """The user's prior for each of a group's numbers, fitted to its range."""
    keys = [group.setting(priors, column) for column in (columns.names if columns else [None])]
    return tuple(None if key is None else fitted_to(group.range, key, priors[key]) for key in keys)


def given(structure: Structure, priors: Mapping[str, Prior]) -> Given:
    """Share out a model's priors."""
    return {group.name: chosen(group, structure.columns.get(group), priors) for group in structure.free_groups}


def default(group: Group, columns: Columns | None = None, index: int = 0) -> Prior:
    """The default prior of the unit-free value, or of a coefficient of whitened covariates."""
    if columns is None or (index == 0 and columns.has_intercept):
        return distributions.resolve(group.parameter.default_prior).over(group.parameter)
    return Normal(0, 2.5 if columns.has_intercept else 5)


def each(structure: Structure, priors: Mapping[str, Prior]) -> list[Prior]:
    """Every free parameter's prior, the defaults too."""
    own = given(structure, priors)
    return [
        prior or default(group, structure.columns.get(group), k)
        for group in structure.free_groups
        for k, prior in enumerate(own[group.name])
    ]


def as_arguments(structure: Structure, priors: Mapping[str, Prior]) -> Priors:
    """By group name, its `ScalarPrior` or its `CoefficientPrior`."""
    found: Priors = {}
    for group, (name, own) in zip(structure.free_groups, given(structure, priors).items(), strict=True):
        if group.width:
            found[name] = _of_coefficients(group, structure.columns[group], own)
        else:
            found[name] = ScalarPrior(
                (own[0] or default(group)).snapshot(), own[0] is None, transform(group.range, own[0])
            )
    return found


def _of_coefficients(group: Group, columns: Columns, own: tuple[Prior | None, ...]) -> CoefficientPrior:
    has_intercept = columns.has_intercept and own[0] is None
    priors = [None if k == 0 and has_intercept else x or default(group, columns, k) for k, x in enumerate(own)]
    mean, sd = np.array([(x.mean, x.sd) if type(x) is Normal else (0.0, np.inf) for x in priors]).T
    others = {k: x.snapshot() for k, x in enumerate(priors) if x is not None and type(x) is not Normal}
    supports = {k: transform(Range(), x) for k, x in others.items() if not x.support.is_real_line}
    is_default = np.array([x is None for x in own])
    return CoefficientPrior(mean, sd, is_default, default(group), has_intercept, others, supports)


def describe(structure: Structure, priors: Mapping[str, Prior]) -> dict[str, str]:
    """Each free parameter's prior, in words."""
    words, own = {}, given(structure, priors)
    for group in structure.free_groups:
        columns = structure.columns.get(group)
        for index, (name, prior) in enumerate(zip(structure.names_of(group), own[group.name], strict=True)):
            scales = []
            if columns:
                is_intercept = index == 0 and columns.has_intercept
                scales = [f"{group.name} at the mean covariates" if is_intercept else "whitened"]
            if group.parameter.prior_has_time_unit and not (columns and index):
                scales.append("time in units of its geometric mean")
            usual = f"{default(group, columns, index)} (default{''.join(f'; {s}' for s in scales)})"
            words[name] = usual if prior is None else str(prior)
    return words
