"""Plain labels for the ratios of a summary, which are otherwise named by their formula's columns."""

import numpy as np
import pandas as pd

from jaxcop.data import Data
from jaxcop.data.covariates import label
from jaxcop.lifetimes.form import Group
from jaxcop.lifetimes.formulas.expressions import Expression
from jaxcop.lifetimes.formulas.formula import Columns, Factor
from jaxcop.lifetimes.structure import Structure

_LABELS = ["member", "covariate", "level", "reference", "measure"]


def labels(structure: Structure, data: Data, reported: tuple[str, ...]) -> pd.DataFrame:
    """For each ratio among the `reported` rows: its labels, where it `holds`, and the name of its `coefficient`."""
    rows: dict[str, tuple[object, ...]] = {}
    for group, columns in structure.columns.items():
        curved = _curved(columns)
        for k, (column, coefficient) in enumerate(zip(columns.names, structure.names_of(group), strict=True)):
            ratios = [x for x in reported[len(structure.names) :] if x.partition("[")[2] == f"{column}]"]
            if not ratios or columns.variables(k) & curved or _is_entangled(columns, k, curved):
                continue
            words, holds = _column_words(columns, k, data), _where_it_holds(columns, k, data)
            for name, member, measure in _of_group(structure, group, ratios):
                rows[name] = (member, *words, measure, holds, coefficient)
    table = pd.DataFrame(list(rows.values()), list(rows), [*_LABELS, "holds", "coefficient"])
    return table.loc[[name for name in reported if name in rows]]


def _curved(columns: Columns) -> set[str]:
    """The covariates that enter by a spline, a polynomial or several terms, and so have no one ratio."""
    numeric, by_covariate = set[str](), dict[str, set[tuple[str, int]]]()
    for factor in (
        factor for k, column in enumerate(columns.factors) if not columns.is_stratum(k) for factor in column
    ):
        for name in factor.expression.variables:
            by_covariate.setdefault(name, set()).add((factor.expression.text, factor.column))
            numeric |= {name} if factor.level is None and not factor.expression.is_logical else set()
    return {name for name in numeric if len(by_covariate[name]) > 1}


def _is_entangled(columns: Columns, number: int, curved: set[str]) -> bool:
    """Whether a column's covariates also act through an offset, a fixed term, or an interaction with a curve."""

    def parts(factors: tuple[Factor, ...]) -> list[tuple[Expression, int]]:
        return [(factor.expression, factor.column) for factor in factors]

    others = [factors for factors, _ in columns.fixed if parts(factors) != parts(columns.factors[number])]
    others += [factors for k, factors in enumerate(columns.factors) if columns.variables(k) & curved]
    own = columns.variables(number)
    return any(own <= {name for factor in factors for name in factor.expression.variables} for factors in others)


def _column_words(columns: Columns, number: int, data: Data) -> tuple[str, str, str]:
    """A column's covariate, level and reference. A factor that keeps all its levels compares none: it says where."""
    factors = columns.factors[number]
    alike = [x for x in columns.factors if [f.expression for f in x] == [f.expression for f in factors]]
    compared, within = [], []
    for place, factor in enumerate(factors):
        name, level, reference = words = _words(factor, data)
        is_contrast = f"{factor.expression.text}[T." in columns.names[number]
        if not is_contrast and any(x[place].level is not None for x in alike):
            within.append(f"{name} = {level}")
        else:
            compared.append(words)
    if not compared:
        return ", ".join(within), "", ""
    name, level, reference = (" x ".join(filter(None, x)) for x in zip(*compared, strict=True))
    return name + f" ({', '.join(within)})" * bool(within), level, reference


def _where_it_holds(columns: Columns, number: int, data: Data) -> str:
    """A term that is part of an interaction has its ratio where the interaction's other factors are 0."""
    own, places = {factor.expression for factor in columns.factors[number]}, dict[str, None]()
    for name, factors in zip(columns.names, columns.factors, strict=True):
        if own < {factor.expression for factor in factors}:
            others = [x for x in factors if x.expression not in own]
            if all(x.level is None or f"{x.expression.text}[T." in name for x in others):
                places |= {
                    f"{what} = {reference or 0}": None for what, _, reference in (_words(x, data) for x in others)
                }
    return ", ".join(places)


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
    values = np.unique(expression.values(data.encoded)).tolist() if is_plain else []
    if len(values) == 2 and values[1] - values[0] == 1:
        return name, label(values[1]), label(values[0])
    return name, "per unit", ""
