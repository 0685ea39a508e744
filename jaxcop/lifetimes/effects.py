"""Plain labels for the ratios of a summary, which are otherwise named by their formula's columns."""

import numpy as np
import pandas as pd

from jaxcop.data import Data
from jaxcop.data.covariates import label
from jaxcop.lifetimes.form import Group
from jaxcop.lifetimes.formulas.expressions import Expression
from jaxcop.lifetimes.formulas.formula import Factor
from jaxcop.lifetimes.structure import Structure

_LABELS = ["member", "covariate", "level", "reference", "measure"]


def labels(structure: Structure, data: Data, reported: tuple[str, ...]) -> pd.DataFrame:
    """For each ratio among the `reported` rows: its labels, and the name of its `coefficient`.

    A column of a spline or a polynomial is left out, since its ratio compares no two subjects.
    """
    rows: dict[str, tuple[object, ...]] = {}
    for group, columns in structure.columns.items():
        for k, (column, coefficient) in enumerate(zip(columns.names, structure.names_of(group), strict=True)):
            if not columns.factors[k] or any((x.expression.width or 1) > 1 for x in columns.factors[k]):
                continue
            ratios = [x for x in reported[len(structure.names) :] if x.partition("[")[2] == f"{column}]"]
            for name, member, measure in _of_group(structure, group, ratios):
                words = zip(*(_words(factor, data) for factor in columns.factors[k]), strict=True)
                rows[name] = (member, *(" x ".join(filter(None, x)) for x in words), measure, coefficient)
    table = pd.DataFrame(list(rows.values()), list(rows), [*_LABELS, "coefficient"])
    return table.loc[[name for name in reported if name in rows]]


def _of_group(structure: Structure, group: Group, names: list[str]) -> list[tuple[str, int | str, str]]:
    """Those ratios that are of the group's members, each with its member and its measure."""
    found: list[tuple[str, int | str, str]] = []
    for name in names:
        measure = name.partition("[")[0]
        if len(structure.form.margins) == 2 and measure.endswith(("_1", "_2")):
            if int(measure[-1]) - 1 in group.members:
                found.append((name, int(measure[-1]), measure[:-2]))
        elif group.members:
            found.append((name, "both" if len(group.members) == 2 else 1, measure))
    return found


def term(factors: tuple[Factor, ...]) -> str:
    """What a column of a formula is of: a covariate, an expression, or an interaction of those."""
    return " x ".join(_name(factor.expression) for factor in factors)


def _name(expression: Expression) -> str:
    if expression.is_of(expression.variables[0]):
        return expression.variables[0]
    return expression.text[2:-1] if expression.function == "I" else expression.text


def _words(factor: Factor, data: Data) -> tuple[str, str, str]:
    """A factor's covariate, the level at which its ratio is taken, and the level with which that is compared."""
    expression, name = factor.expression, _name(factor.expression)
    is_plain = expression.is_of(name)
    if expression.is_logical:
        return (name, "TRUE", "FALSE") if factor.level is None else (name, "FALSE", "TRUE")
    if factor.level is not None:
        levels = data.encoded[name].levels if is_plain else getattr(expression, "levels", None)
        levels = levels or tuple(map(label, np.unique(expression.values(data.encoded)).tolist()))
        return name, factor.level, expression.reference or levels[0]
    is_flag = is_plain and set(np.unique(expression.values(data.encoded))) == {0, 1}
    return (name, "1", "0") if is_flag else (name, "per unit", "")
