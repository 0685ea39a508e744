"""`strata(a, b)`: a factor whose levels are the combinations of `a` and `b` that the data have."""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxcop.core.drivers import Tensor, namespace
from jaxcop.data.covariates import Covariate, label
from jaxcop.errors import InputError, unknown
from jaxcop.lifetimes.formulas import bases
from jaxcop.lifetimes.formulas.expressions import Covariates, Expression


@dataclass(frozen=True)
class Strata(Expression):
    """A stratifying factor.

    Attributes:
        parts: Its arguments.
        combinations: For each stratum, the level of each part. They are sorted, with the last part changing fastest.
    """

    parts: tuple[Expression, ...] = ()
    combinations: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def of(cls, tree: ast.expr) -> "Strata":
        if not isinstance(tree, ast.Call) or tree.keywords or not tree.args:
            raise InputError(f"{ast.unparse(tree)!r} must list covariates and nothing else, as in strata(centre, sex).")
        return cls.by(map(Expression.of, tree.args))

    @classmethod
    def by(cls, parts: Iterable[Expression]) -> "Strata":
        distinct = tuple(dict.fromkeys(parts))
        tree = ast.Call(ast.Name("strata"), [part.tree for part in distinct], [])
        return cls(ast.unparse(tree), tree, parts=distinct)

    @property
    def variables(self) -> tuple[str, ...]:
        if not all(
            part.variables and part.function not in ("offset", *bases.OF_SEVERAL_COLUMNS) for part in self.parts
        ):
            raise InputError(f"Each argument of {self.text!r} must be a covariate, or a comparison such as age > 60.")
        return tuple(name for part in self.parts for name in part.variables)

    @property
    def levels(self) -> tuple[str, ...]:
        return tuple(map(", ".join, self.combinations))

    def learn(self, covariates: Covariates, known: bases.Learned, weights: np.ndarray | None) -> "Strata":
        parts = tuple(part.learn(covariates, known, weights) for part in self.parts)
        return replace(self, parts=parts, learned=tuple(item for part in parts for item in part.learned))

    def found_in(self, covariates: Covariates, members: Sequence[int]) -> "Strata":
        """With the combinations that these members have."""
        with np.errstate(all="ignore"):
            each = [self._of_parts({x: covariates[x].of_member(j) for x in self.variables}) for j in members]
        if doubts := [
            x.doubt for part, x in zip(self.parts, each[0], strict=True) if x.levels and part.is_name and x.doubt
        ]:
            raise InputError(f"{doubts[0]} Correct it, or put it in factor() to stratify by it as it is.")
        rows = np.concatenate([np.column_stack(np.broadcast_arrays(*(x.values for x in parts))) for parts in each])
        rows = np.unique(rows[np.isfinite(rows).all(1)], axis=0)
        if len(rows) < 2:
            is_members_own = any(np.ndim(covariates[x].values) == 2 for x in self.variables) and len(members) == 1
            hint = f" in member {members[0] + 1}. To stratify by member, give shared='all'" if is_members_own else ""
            raise InputError(f"{self.text} has only one stratum{hint}.")
        return replace(self, combinations=tuple(tuple(map(_level, each[0], row)) for row in rows.tolist()))

    def evaluate(self, covariates: Covariates, column: int = 0) -> Covariate:
        """Each row's stratum. One that was not fitted is refused, or is NaN where the covariates are traced."""
        parts = self._of_parts(covariates)
        xp = namespace([x.values for x in parts])
        # A combination is known by one number, whose digits are the places of its parts' levels.
        keys, known = xp.zeros(()), np.zeros(len(self.combinations))
        for part, levels in zip(parts, zip(*self.combinations, strict=True), strict=True):
            distinct, places = np.unique(levels, return_inverse=True)
            keys = keys * distinct.size + _place(part.values, [_code(part, x) for x in distinct.tolist()])
            known = known * distinct.size + places
        numbers = _place(keys, known)
        if xp is np:
            values = np.column_stack(np.broadcast_arrays(*(x.values for x in parts)))
            if (is_unknown := np.isnan(numbers) & np.isfinite(values).all(1)).any():
                stratum = ", ".join(map(_level, parts, values[is_unknown.argmax()].tolist()))
                raise unknown(f"stratum of {self.text}:", stratum, self.levels[:60])
        return Covariate(numbers, self.levels)

    def _of_parts(self, covariates: Covariates) -> list[Covariate]:
        return [part.evaluate(covariates) for part in self.parts]


def _level(covariate: Covariate, value: float) -> str:
    return label(float(value)) if covariate.levels is None else covariate.levels[int(value)]


def _code(covariate: Covariate, level: str) -> float:
    """The inverse of `_level`, and -1 for a level that the covariate does not have."""
    if covariate.levels is None:
        return float(level)
    return covariate.levels.index(level) if level in covariate.levels else -1


def _place(values: Tensor, choices: Sequence[float] | np.ndarray) -> Tensor:
    """Where each value lies among some choices, or NaN."""
    xp, order = namespace(values), np.argsort(choices)
    values, ordered = xp.asarray(values, float), xp.asarray(np.asarray(choices)[order], float)
    found = xp.minimum(xp.searchsorted(ordered, values), order.size - 1)
    return xp.where(ordered[found] == values, xp.asarray(order, float)[found], np.nan)
