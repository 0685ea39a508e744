"""Checks of a model's `formulas`, `priors` and `fixed`, which all name parameters in one way."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxcop.errors import InputError, check_choice, unknown
from jaxcop.lifetimes.form import Group
from jaxcop.lifetimes.formulas import formula
from jaxcop.lifetimes.formulas.expressions import Expression
from jaxcop.lifetimes.formulas.formula import Columns
from jaxcop.lifetimes.likelihood import prior
from jaxcop.priors import Prior


class Regression(NamedTuple):
    """A group's formula, and what its margin is stratified by."""

    text: str
    strata: tuple[Expression, ...]


def regressions(
    groups: Sequence[Group], formulas: Mapping[str, str], fixed: Mapping[str, float]
) -> dict[Group, Regression]:
    """The groups that have coefficients: those with a formula, and every free one of a margin that has strata."""
    texts = {group: formulas[key] for group in groups if (key := group.setting(formulas))}
    strata: dict[int, dict[Expression, None]] = {0: {}, 1: {}}
    for group, text in texts.items():
        if formula.stratifiers(text) and not group.members:
            raise InputError(
                f"strata() gives a margin a baseline for each stratum, so the formula of {group.name!r} cannot have "
                "it. For a dependence that differs between groups, use factor()."
            )
        for member in group.members:
            strata[member] |= dict.fromkeys(formula.stratifiers(text))
    found = {}
    for group in groups:
        own = tuple(strata[group.members[0]]) if group.members else ()
        if group not in texts and group.setting(fixed):
            continue
        if len(group.members) == 2 and strata[0].keys() != strata[1].keys():
            raise InputError(
                f"{group.name!r} is shared, but the members have different strata. "
                "Give both the same strata(), or do not share it."
            )
        if group in texts or own:
            found[group] = Regression(texts.get(group, "1"), own)
    return found


def check(
    groups: Sequence[Group], formulas: Mapping[str, str], priors: Mapping[str, Prior], fixed: Mapping[str, float]
) -> None:
    """All that can be checked without the covariates."""
    allowed = dict.fromkeys(name for group in groups for name in (group.base, group.name))
    for key, text in formulas.items():
        check_choice("parameter in formulas:", key, allowed)
        if not isinstance(text, str):
            raise InputError(f"The formula of {key!r} must be text, not {text!r}.")
        formula.parse(text)
    with_formula = regressions(groups, formulas, fixed)
    for kind, what, settings in (("priors", "prior", priors), ("fixed", "fixed value", fixed)):
        for key in settings:
            name, bracket, _ = str(key).partition("[")
            check_choice(f"parameter in {kind}:", name, allowed)
            if bracket and not any(name in (g.name, g.base) for g in with_formula):
                raise InputError(f"There is a {what} for {key!r}, but no formula for {name!r}.")
    for group in groups:
        own, held = group.setting(priors), group.setting(fixed)
        if group not in with_formula:
            prior.chosen(group, None, priors)
            if held is not None and not group.range.contains(fixed[held]):
                raise InputError(f"{held} is fixed at {fixed[held]:g}, but must lie in {group.range}.")
        elif own is not None and not priors[own].support.is_real_line:
            raise InputError(
                f"{group.name!r} has {'a formula' if group.setting(formulas) else 'strata'}, so its prior applies to "
                f"coefficients on the link scale and must cover the real line, which {priors[own]} does not. "
                "Use normal(mean, sd)."
            )
    if all(group not in with_formula and group.setting(fixed) for group in groups):
        raise InputError("Every parameter is fixed. Leave one free, or use model.log_likelihood for its value.")


def check_coefficients(kind: str, settings: Mapping[str, object], columns: Mapping[Group, Columns]) -> None:
    """Refuse a setting for a coefficient that no formula has."""
    known = [f"{name}[{x}]" for group in columns for name in (group.name, group.base) for x in columns[group].names]
    if strays := [key for key in settings if "[" in key and key not in known]:
        raise unknown(f"coefficient in {kind}:", strays[0], dict.fromkeys(known))


def beside_baselines(
    groups: Sequence[Group], whole: Mapping[Group, Columns], fixed: Mapping[str, float]
) -> tuple[dict[Group, Columns], dict[str, float], tuple[Columns, ...]]:
    """For Cox margins, whose baselines absorb the intercept and the strata's columns.

    Returns the columns that are left, the fixed values, and each member's columns with their strata. A rate that is
    left no coefficient is fixed at 1.
    """
    left, held, baselines = dict(whole), dict(fixed), list[Columns]()
    for group in (group for group in groups if group.members):
        columns = left.pop(group, Columns((), ()))
        absorbed = [name for k, name in enumerate(columns.names) if not columns.factors[k] or columns.is_stratum(k)]
        values = {name: fixed[key] for name in columns.names if (key := group.setting(fixed, name))}
        columns = columns.fixing(values | dict.fromkeys(absorbed, 0.0))
        if columns.fixed and not columns.names:
            raise InputError(
                f"Under a Cox margin, the offset or fixed terms of {group.name!r} need a free one beside them."
            )
        left, held = (left | {group: columns}, held) if columns.names else (left, held | {group.name: 1.0})
        baselines += [columns] * len(group.members)
    return left, held, tuple(baselines)


def free_columns(group: Group, columns: Columns, fixed: Mapping[str, float]) -> Columns:
    if len(columns.names) > formula.MAX_COLUMNS:
        raise InputError(
            f"{columns.stratum_count} strata give {group.name!r} over {formula.MAX_COLUMNS} coefficients. "
            "Stratify by fewer groups."
        )
    values = {name: fixed[key] for name in columns.names if (key := group.setting(fixed, name))}
    if len(values) == len(columns.names):
        raise InputError(f"Every coefficient of {group.name!r} is fixed. Leave one free, or drop its formula.")
    return columns.fixing(values)
