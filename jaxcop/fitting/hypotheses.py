"""Arithmetic on the rows of a summary, such as `rate_1[age] - rate_2[age]`. The text is parsed, and never executed."""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.core.calls import ARITHMETIC
from jaxcop.core.parameters import Range
from jaxcop.errors import InputError, unknown
from jaxcop.fitting.uncertainty import Scale, Uncertainty

_OPERATORS: dict[type, Callable[..., Any]] = ARITHMETIC | {ast.UAdd: operator.pos}
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}


def table(texts: object, rows: Mapping[str, np.ndarray], uncertainty: Uncertainty, level: float) -> pd.DataFrame:
    """The table of `Fit.hypothesis`. `rows` has each row of the summary at the uncertainty's points."""
    texts = [texts] if isinstance(texts, str) else texts
    if not (isinstance(texts, Sequence) and texts and all(isinstance(text, str) for text in texts)):
        raise InputError(f"A hypothesis is text such as 'shape_1 - shape_2', or a list of those, not {texts!r}.")
    with np.errstate(all="ignore"):
        values = np.stack([evaluate(text, rows) for text in texts], axis=1)
        ends = uncertainty.summarise(values[:, None], Scale(Range()), level)[:, 0]
        columns = dict(zip(("estimate", "lower", "upper"), ends, strict=True)) | uncertainty.against_zero(values)
    return pd.DataFrame(columns, pd.Index(texts, name="hypothesis"))


def evaluate(text: str, rows: Mapping[str, np.ndarray]) -> np.ndarray:
    """The value of an expression, or for `a = b` that of `a - b`."""
    used: dict[str, np.ndarray] = {}

    def alias(match: re.Match[str]) -> str:
        used[name := f"_row{len(used)}_"] = rows[match[0]]
        return name

    # A row's name may hold any character, so the names are found before the rest is parsed.
    names = "|".join(map(re.escape, sorted(rows, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])(?:{names})(?![\w\[(])", alias, text)
    for word in re.findall(r"(?<![\w.])[^\W\d][\w.]*(?:\[[^\]]*\]+)?", plain):
        if word not in used and word not in _FUNCTIONS:
            raise unknown("row of the summary:", word, rows)
    refusal = InputError(
        f"Cannot read the hypothesis {text!r}. Use rows of the summary, numbers, + - * / ^, one =, "
        f"and the functions {', '.join(_FUNCTIONS)}."
    )

    def value(node: ast.expr) -> np.ndarray:
        match node:
            case ast.Name(id=name) if name in used:
                return used[name]
            case ast.Constant(value=int() | float() as number):
                return np.asarray(number, float)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
                return _FUNCTIONS[name](value(argument))
        raise refusal

    try:
        sides = [value(ast.parse(x.strip(), mode="eval").body) for x in re.split("==?", plain.replace("^", "**"))]
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise refusal from None
    if len(sides) > 2 or not used:
        raise refusal
    found = sides[0] - sides[1] if len(sides) == 2 else sides[0]
    if not np.isfinite(found).all() and all(np.isfinite(x).all() for x in used.values()):
        raise InputError(f"{text!r} is not a finite number at the values that the fit gives those rows.")
    return found
