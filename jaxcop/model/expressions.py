"""The arithmetic that a formula may hold, such as `log(age)` or `I(dose**2)`.

An expression is parsed and walked, never executed, so a formula from a file cannot run code.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxcop.core.drivers import AnyArray, namespace
from jaxcop.data.covariates import Covariate, label
from jaxcop.errors import InputError

#: Each function's name in NumPy and in `jax.numpy`.
_FUNCTIONS = {"I": "asarray", **{name: name for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs")}}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
Lookup = Callable[[str], Covariate]


@dataclass(frozen=True)
class Expression:
    """One factor of a formula: a covariate's name, `C(name)`, `C(name, reference)` or arithmetic."""

    text: str
    is_name: bool

    @property
    def variables(self) -> tuple[str, ...]:
        """The covariates that it reads. Raises `InputError` if it is not allowed."""
        found: list[str] = []
        self._compile(found)
        return tuple(found)

    @property
    def is_categorical(self) -> bool:
        """Whether it is written `C(...)`."""
        return not self.is_name and _as_category(self._parse()[0]) is not None

    @property
    def reference(self) -> str | None:
        """The level that `C(name, reference)` compares the others with."""
        category = None if self.is_name else _as_category(self._parse()[0])
        return None if category is None else category[1]

    def evaluate(self, lookup: Lookup) -> Covariate:
        return self._compile([])(lookup)

    def _parse(self) -> tuple[ast.expr, dict[str, str]]:
        quoted: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            quoted[f"_quoted_{len(quoted)}"] = match[1]
            return f"_quoted_{len(quoted) - 1}"

        try:
            return ast.parse(re.sub("`([^`]*)`", alias, self.text), mode="eval").body, quoted
        except (SyntaxError, ValueError, RecursionError):
            raise self._refusal() from None

    def _compile(self, found: list[str]) -> Callable[[Lookup], Covariate]:
        if self.is_name:
            found.append(self.text)
            return lambda lookup: lookup(self.text)
        tree, quoted = self._parse()
        category = _as_category(tree)
        return self._walk(tree if category is None else category[0], quoted, found)

    def _walk(self, node: ast.expr, quoted: Mapping[str, str], found: list[str]) -> Callable[[Lookup], Covariate]:
        def apply(function: Callable[..., Any], *nodes: ast.expr) -> Callable[[Lookup], Covariate]:
            parts = [self._walk(part, quoted, found) for part in nodes]
            return lambda lookup: Covariate(_as_float(function(*(self._numeric(part(lookup)) for part in parts))))

        match node:
            case ast.Name(id=name):
                found.append(quoted.get(name, name))
                return lambda lookup: lookup(quoted.get(name, name))
            case ast.Constant(value=int() | float() as number):
                return lambda _: Covariate(float(number))
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], left, right)
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], left, right)
            case ast.Call(func=function, args=[argument], keywords=[]):
                name = ast.unparse(function).removeprefix("np.")
                if name in _FUNCTIONS:
                    return apply(lambda x: getattr(namespace(x), _FUNCTIONS[name])(x), argument)
        raise self._refusal()

    def _numeric(self, covariate: Covariate) -> AnyArray:
        if covariate.levels is not None:
            raise InputError(
                f"{self.text!r} does arithmetic on a categorical covariate, whose levels are "
                f"{', '.join(covariate.levels[:8])}."
            )
        return _as_float(covariate.values)

    def _refusal(self) -> InputError:
        return InputError(
            f"{self.text!r} is not allowed in a formula. Use covariates, numbers, arithmetic, "
            f"comparisons, C(name), C(name, reference) and the functions {', '.join(_FUNCTIONS)}."
        )


def _as_float(x: Any) -> AnyArray:
    return namespace(x).asarray(x, float)


def _as_category(node: ast.expr) -> tuple[ast.expr, str | None] | None:
    match node:
        case ast.Call(func=ast.Name(id="C"), args=[ast.Name() as name], keywords=[]):
            return name, None
        case ast.Call(func=ast.Name(id="C"), args=[ast.Name() as name, ast.Constant(value=level)], keywords=[]):
            return name, label(level)
    return None
