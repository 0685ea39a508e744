"""One factor of a formula, such as `age`, `log(age)`, `I(type == 'adult')`, `factor(stage)` or `poly(age, 2)`.

An expression is parsed and walked, never executed, so a formula from a file cannot run code.
"""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from jaxcop.core.calls import ARITHMETIC
from jaxcop.core.drivers import Tensor, namespace
from jaxcop.data.covariates import Covariate, label
from jaxcop.errors import InputError, unknown
from jaxcop.lifetimes.formulas import bases

#: Each function's name in NumPy and in `jax.numpy`.
_FUNCTIONS = dict.fromkeys(("I", "as.numeric", "offset"), "asarray")
_FUNCTIONS |= {name: name for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs")}
_CATEGORIES = ("C", "factor", "as.factor", "relevel")
_TESTS: dict[type, Callable[..., Tensor]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Not: lambda x: x == 0,
    ast.And: lambda *x: reduce(operator.and_, (part != 0 for part in x)),
    ast.Or: lambda *x: reduce(operator.or_, (part != 0 for part in x)),
}
Covariates = Mapping[str, Covariate]


@dataclass(frozen=True)
class Expression:
    """A factor.

    Attributes:
        text: As coefficients are named by it.
        learned: What each `scale`, `poly`, `bs` or `ns` in it has taken from the data, by that call's text.
    """

    text: str
    tree: ast.expr = field(compare=False)
    learned: tuple[tuple[str, bases.Basis], ...] = ()

    @classmethod
    def of(cls, tree: ast.expr) -> "Expression":
        return cls(ast.unparse(tree), tree)

    @property
    def variables(self) -> tuple[str, ...]:
        """The covariates that it reads. Raises `InputError` if it is not allowed."""
        return tuple(node.id.strip("`") for node in self._nodes(self._inner) if isinstance(node, ast.Name))

    @property
    def function(self) -> str:
        """The name of the function that it calls last, or no text."""
        return _called(self.tree)

    @property
    def is_name(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def is_categorical(self) -> bool:
        """Whether it is written `factor(...)` or the like."""
        return self._inner is not self.tree

    @property
    def is_logical(self) -> bool:
        """Whether its value is TRUE or FALSE, as that of `I(age > 60)` is."""
        node = self.tree
        while isinstance(node, ast.Call) and _called(node) == "I":
            node = node.args[0]
        is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        return is_negation or isinstance(node, ast.Compare | ast.BoolOp)

    @property
    def reference(self) -> str | None:
        """The level that `C(name, reference)` or `relevel(name, reference)` compares the others with."""
        if not (self.is_categorical and isinstance(self.tree, ast.Call)):
            return None
        given = [*self.tree.args[1:], *(keyword.value for keyword in self.tree.keywords)]
        return label(self._constant(given[0])) if given else None

    @property
    def width(self) -> int | None:
        """The number of its columns, if it is a `poly`, a `bs` or an `ns`."""
        is_basis = self.function in bases.OF_SEVERAL_COLUMNS
        return len(dict(self.learned)[self.text](np.zeros(1))) if is_basis else None

    def is_of(self, name: str) -> bool:
        """Whether it is that covariate itself, perhaps as categories."""
        return isinstance(self._inner, ast.Name) and self.variables == (name,)

    def learn(self, covariates: Covariates, known: bases.Learned, weights: np.ndarray | None) -> "Expression":
        """With its centres and knots taken from these covariates, unless they are `known`."""
        found = self
        for node in self._nodes(self._inner):
            if isinstance(node, ast.Call) and _called(node) in bases.BY_NAME:
                basis = known.get(ast.unparse(node)) or found._basis(node, covariates, weights)
                found = replace(found, learned=(*found.learned, (ast.unparse(node), basis)))
            elif isinstance(node, ast.Compare) and (matched := _matched_levels(node, covariates)):
                name, levels = matched[0], covariates[matched[0]].levels or ()
                if absent := [x for x in self._labels(matched[1]) if x not in levels]:
                    raise unknown(f"level of {name!r} in {self.text!r}:", absent[0], levels)
        return found

    def values(self, covariates: Covariates) -> np.ndarray:
        """Its finite values over all members, if it is numeric."""
        values = self._pooled(self._inner, covariates)
        return values[np.isfinite(values)]

    def evaluate(self, covariates: Covariates, column: int = 0) -> Covariate:
        """Its value at one member's covariates."""
        if isinstance(self._inner, ast.Name):
            return covariates[self.variables[0]]
        return Covariate(self._number(self._inner, covariates, column))

    @property
    def _inner(self) -> ast.expr:
        """Without the calls that only mark it as categorical."""
        node = self.tree
        while isinstance(node, ast.Call) and _called(node) in _CATEGORIES and node.args:
            has_reference = node is self.tree and _called(node) in ("C", "relevel")
            if len(node.args) + len(node.keywords) > 1 + has_reference or {k.arg for k in node.keywords} - {"ref"}:
                raise self._refusal()
            node = node.args[0]
        return node

    def _nodes(self, node: ast.expr) -> Iterator[ast.expr]:
        """Every part that has a value for each row, the innermost first."""
        match node:
            case ast.Name() | ast.Constant(value=int() | float() | str()):
                parts = []
            case ast.Compare(left=left, ops=[ast.In()], comparators=[choices]):
                self._constant(choices)
                parts = [left]
            case ast.Call() if _called(node) == "strata" or (_called(node) == "offset" and node is not self.tree):
                raise InputError(f"In {self.text!r}, {_called(node)}() must be a term of its own.")
            case ast.Call() if _called(node) in bases.OF_SEVERAL_COLUMNS and node is not self.tree:
                raise InputError(
                    f"{self.text!r} is not allowed in a formula: {_called(node)}() has several columns, "
                    "so it must be the outermost function."
                )
            case ast.Call(args=[argument], keywords=[]) if _called(node) in _FUNCTIONS:
                parts = [argument]
            case ast.Call(args=[argument, *settings], keywords=named) if _called(node) in bases.BY_NAME:
                for setting in [*settings, *(keyword.value for keyword in named)]:
                    self._constant(setting)
                parts = [argument]
            case _:
                parts = self._operation(node)[1]
        for part in parts:
            yield from self._nodes(part)
        yield node

    def _operation(self, node: ast.expr) -> tuple[type, list[ast.expr]]:
        op: ast.AST
        match node:
            case ast.UnaryOp(op=op, operand=operand):
                parts = [operand]
            case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]):
                parts = [left, right]
            case ast.BoolOp(op=op, values=parts):
                pass
            case _:
                raise self._refusal()
        if type(op) not in ARITHMETIC | _TESTS:
            raise self._refusal()
        return type(op), parts

    def _number(self, node: ast.expr, covariates: Covariates, column: int = 0) -> Tensor:
        match node:
            case ast.Name(id=name):
                return self._numeric(covariates[name.strip("`")])
            case ast.Constant(value=str() as text):
                raise InputError(f"{self.text!r} has the text {text!r}, which only a categorical covariate can equal.")
            case ast.Constant(value=number):
                return np.asarray(number, float)
            case ast.Call(args=[argument, *_]):
                x = self._number(argument, covariates)
                if _called(node) in _FUNCTIONS:
                    return getattr(namespace(x), _FUNCTIONS[_called(node)])(x)
                return dict(self.learned)[ast.unparse(node)](x)[column]
            case ast.Compare(ops=[op]) if matched := _matched_levels(node, covariates):
                covariate, wanted = covariates[matched[0]], self._labels(matched[1])
                codes = [k for k, level in enumerate(covariate.levels or ()) if level in wanted]
                return _test(lambda x: _is_among(x, codes) != isinstance(op, ast.NotEq), covariate.values)
            case ast.Compare(left=left, ops=[ast.In()], comparators=[choices]):
                numbers = [self._number(ast.Constant(x), {}) for x in np.ravel(self._constant(choices)).tolist()]
                return _test(lambda x: _is_among(x, numbers), self._number(left, covariates))
        kind, parts = self._operation(node)
        values = [self._number(part, covariates) for part in parts]
        return _test(_TESTS[kind], *values) if kind in _TESTS else ARITHMETIC[kind](*values)

    def _basis(self, call: ast.Call, covariates: Covariates, weights: np.ndarray | None) -> bases.Basis:
        x = self._pooled(call.args[0], covariates)
        x, weights = x[np.isfinite(x)], np.resize(1.0 if weights is None else weights, x.size)[np.isfinite(x)]
        named = {str(k.arg).replace(".", "_").lower(): self._constant(k.value) for k in call.keywords}
        try:
            return bases.BY_NAME[_called(call)](x, weights, *map(self._constant, call.args[1:]), **named)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(f"In {self.text!r}: {error}") from None

    def _pooled(self, node: ast.expr, covariates: Covariates) -> np.ndarray:
        used = {name: covariates[name] for name in self.variables}
        members = range(max(np.ndim(x.values) for x in used.values()) or 1)
        with np.errstate(all="ignore"):
            parts = [self._number(node, {name: x.of_member(j) for name, x in used.items()}) for j in members]
        return np.concatenate([np.ravel(part) for part in parts])

    def _numeric(self, covariate: Covariate) -> Tensor:
        if covariate.levels is not None:
            levels = f"Its levels are {', '.join(covariate.levels[:8])}."
            raise InputError(f"{self.text!r} does arithmetic on a categorical covariate. {covariate.doubt or levels}")
        return namespace(covariate.values).asarray(covariate.values, float)

    def _constant(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() | str() as value):
                return value
            case ast.Name(id="T" | "F" as letter):
                return letter == "T"
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
                return -number
            case ast.Call(func=ast.Name(id="c"), args=items, keywords=[]) | ast.List(elts=items) if items:
                return [self._constant(item) for item in items]
        raise self._refusal()

    def _labels(self, node: ast.expr) -> list[str]:
        given = self._constant(node)
        return [label(x) for x in (given if isinstance(given, list) else [given])]

    def _refusal(self) -> InputError:
        return InputError(
            f"{self.text!r} is not allowed in a formula. Use covariates, numbers, arithmetic, comparisons, "
            f"factor(name), C(name, reference), strata(name) and the functions "
            f"{', '.join([*_FUNCTIONS, *bases.BY_NAME])}."
        )


def _called(node: ast.expr) -> str:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id.removeprefix("np.")
    return ""


def _matched_levels(node: ast.Compare, covariates: Covariates) -> tuple[str, ast.expr] | None:
    """If it asks whether a categorical covariate is at some levels: its name, and those."""
    if not isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In):
        return None
    sides = node.left, node.comparators[0]
    for name, other in (sides, sides[::-1]):
        if isinstance(name, ast.Name) and covariates[name.id.strip("`")].levels and not isinstance(other, ast.Name):
            return name.id.strip("`"), other
    return None


def _is_among(x: Tensor, choices: Sequence[int | Tensor]) -> Tensor:
    return namespace(x).isin(x, np.array(choices, float))


def _test(test: Callable[..., Tensor], *values: Tensor) -> Tensor:
    """1 or 0, or missing where a value is."""
    xp = namespace(values)
    return xp.where(reduce(operator.or_, map(xp.isnan, values)), np.nan, xp.asarray(test(*values), float))
