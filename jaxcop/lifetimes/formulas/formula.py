"""Formulas, and their design matrices.

formulaic parses a formula into terms. The columns are built here, because a study builds them
from simulated covariates inside its compiled program.
"""

import ast
import itertools
import math
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxcop.core.drivers import Tensor, namespace
from jaxcop.data.covariates import label
from jaxcop.errors import DataWarning, InputError, unknown
from jaxcop.lifetimes.formulas import bases, syntax
from jaxcop.lifetimes.formulas.expressions import Covariates, Expression
from jaxcop.lifetimes.formulas.strata import Strata

INTERCEPT = "Intercept"
MAX_COLUMNS = 200
#: Ends a formula from a file of the first release, whose estimates belong to that release's columns.
_LEGACY = "  # coded as in the first release"
Term = tuple[Expression, ...]


@cache
def parse(formula: str) -> tuple[Term, ...]:
    """The terms of a formula, by degree. The intercept is the term with no factors."""
    is_legacy = formula.endswith(_LEGACY)
    algebra, trees = syntax.split(formula.removesuffix(_LEGACY), is_legacy)
    factors = list(map(_factor, trees))
    expanded = _expanded(algebra if is_legacy else _without_in(algebra, formula), formula)
    terms = tuple(tuple(factors[int(name[1:])] for name in term) for term in expanded)
    if not terms or not all(factor.variables for term in terms for factor in term):
        raise InputError(f"Each term of the formula {formula!r} must name a covariate.")
    for offset in (factor for factor in factors if factor.function == "offset"):
        if [term for term in terms if offset in term] != [(offset,)]:
            raise InputError(f"In the formula {formula!r}, {offset.text} must be a term of its own, added with +.")
    if all(map(_is_offset, terms)):
        raise InputError(f"The formula {formula!r} has no coefficient to estimate. Keep its intercept.")
    return terms


def _factor(tree: ast.expr) -> Expression:
    factor = Expression.of(tree)
    return Strata.of(tree) if factor.function == "strata" else factor


def _is_offset(term: Term) -> bool:
    return len(term) == 1 and term[0].function == "offset"


def _is_strata(term: Sequence[Expression]) -> bool:
    return len(term) == 1 and isinstance(term[0], Strata)


def stratifiers(formula: str) -> list[Expression]:
    """The arguments of every `strata()` in a formula."""
    return [part for term in parse(formula) for factor in term if isinstance(factor, Strata) for part in factor.parts]


def is_recoded(formula: str) -> bool:
    """Whether the first release may have given this formula other columns.

    That release read `%in%` otherwise, and coded a comparison as one number even where R keeps both its levels.
    """
    if formula.endswith(_LEGACY):
        return False
    try:
        terms = parse(formula + _LEGACY)
    except InputError:
        return False
    try:
        if terms != parse(formula):
            return True
    except InputError:
        return True
    present = set(map(frozenset, terms))
    return any(
        frozenset(part) not in present
        for term in terms
        if any(factor.is_logical for factor in term)
        for size in range(len(term))
        for part in itertools.combinations(term, size)
    )


def as_legacy(formula: str) -> str:
    """A formula that keeps the columns which the first release gave to this one."""
    return formula + _LEGACY if is_recoded(formula) else formula


def _without_in(algebra: str, formula: str) -> str:
    """R's `a %in% (b + c)` is `a:b:c`. formulaic would add the terms `b` and `c`, and bind it more loosely."""
    while "%in%" in algebra:
        before, _, after = algebra.rpartition("%in%")
        words, depth, end = after.split(), 0, 0
        while end < len(words) and (depth or words[end] not in ("+", "-", "*", "/", ")")):
            depth += (words[end] == "(") - (words[end] == ")")
            end += 1
        names = dict.fromkeys(itertools.chain(*_expanded(" ".join(words[:end]), formula)))
        if not names:
            raise InputError(f"Cannot read the formula {formula!r}: %in% needs a covariate after it.")
        algebra = " ".join([before, ": (", " : ".join(names), ")", *words[end:]])
    return algebra


def _expanded(algebra: str, formula: str) -> list[list[str]]:
    # formulaic takes a twentieth of a first fit's time to import, and a plain sum has nothing to expand.
    if re.fullmatch(r"f\d+( \+ f\d+)*", algebra):
        return [[], *([name] for name in dict.fromkeys(algebra.split(" + ")))]
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        parsed: Any = Formula(algebra)
        terms = [[factor.expr for factor in term.factors if factor.expr != "1"] for term in parsed]
    except (FormulaicError, SyntaxError, AttributeError, TypeError, ValueError, RecursionError) as error:
        reason = "Two terms have no + between them." if re.search(r"f\d+ f\d", algebra) else str(error).splitlines()[0]
        raise InputError(f"Cannot read the formula {formula!r}: {reason}") from None
    return terms if all(re.fullmatch(r"f\d+", name) for term in terms for name in term) else []


def variables(formula: str) -> set[str]:
    """The covariates that a formula reads."""
    return {name for term in parse(formula) for factor in term for name in factor.variables}


class Factor(NamedTuple):
    """An expression's value, one of its columns, or the indicator of one of its levels."""

    expression: Expression
    level: str | None = None
    column: int = 0

    def evaluate(self, covariates: Covariates, member: int) -> Tensor:
        own = {name: covariates[name].of_member(member) for name in self.expression.variables}
        covariate = self.expression.evaluate(own, self.column)
        xp = namespace(covariate.values)
        values = xp.asarray(covariate.values, float)
        if self.level is None:
            return values
        if covariate.levels is None:
            code = float(self.level)
        else:
            code = covariate.levels.index(self.level) if self.level in covariate.levels else -1
        return xp.where(xp.isnan(values), np.nan, xp.asarray(values == code, float))


@dataclass(frozen=True)
class Columns:
    """The columns of a design matrix, each a product of factors, and their names.

    Attributes:
        fixed: The columns whose coefficients are fixed, and not at 0, with those coefficients. An `offset()` is
            one whose coefficient is 1.
        stratification: What divides the rows into strata, if anything does. It stays when their columns are fixed.
    """

    names: tuple[str, ...]
    factors: tuple[tuple[Factor, ...], ...]
    fixed: tuple[tuple[tuple[Factor, ...], float], ...] = ()
    stratification: Strata | None = None

    def fixing(self, values: Mapping[str, float]) -> "Columns":
        """Without some columns, whose coefficients have the given values."""
        free = [k for k, name in enumerate(self.names) if name not in values]
        fixed = tuple((self.factors[self.names.index(name)], x) for name, x in values.items() if x)
        names, factors = tuple(self.names[k] for k in free), tuple(self.factors[k] for k in free)
        return replace(self, names=names, factors=factors, fixed=self.fixed + fixed)

    def is_stratum(self, column: int) -> bool:
        """Whether a column only marks a stratum. A covariate's interaction with the strata does not."""
        return _is_strata([factor.expression for factor in self.factors[column]])

    @property
    def stratum_count(self) -> int:
        """The number of strata, which is 1 without `strata()`."""
        return len(self.stratification.levels) if self.stratification else 1

    def strata(self, covariates: Covariates, member: int, n: int) -> Tensor:
        """Each row's stratum, numbered from 0, or -1 where a covariate is missing. The covariates may be traced."""
        if self.stratification is None:
            return np.zeros(n, np.int32)
        with np.errstate(all="ignore"):
            numbers = Factor(self.stratification).evaluate(covariates, member)
        xp = namespace(numbers)
        return xp.broadcast_to(xp.where(xp.isnan(numbers), -1, numbers).astype(np.int32), (n,))

    def offset(self, covariates: Covariates, member: int, n: int) -> Tensor:
        """What the fixed coefficients add to a member's predictor, as one column."""
        factors, values = zip(*self.fixed, strict=True)
        return Columns((), factors).matrix(covariates, member, n) @ np.array(values)[:, None]

    @property
    def every_factor(self) -> list[Factor]:
        factors = [factor for column in (*self.factors, *(x for x, _ in self.fixed)) for factor in column]
        return factors + ([Factor(self.stratification)] if self.stratification else [])

    @property
    def has_intercept(self) -> bool:
        return not self.factors[0]

    def variables(self, column: int | None = None) -> set[str]:
        """The covariates behind one column, or behind all."""
        factors = self.every_factor if column is None else self.factors[column]
        return {name for factor in factors for name in factor.expression.variables}

    def variables_within_strata(self) -> set[str]:
        """The covariates that act within a stratum."""
        terms = [[factor.expression for factor in x] for x in (*self.factors, *(x for x, _ in self.fixed))]
        return {name for term in terms if not _is_strata(term) for factor in term for name in factor.variables}

    def matrix(self, covariates: Covariates, member: int, n: int) -> Tensor:
        """A member's design matrix. It is NaN or infinite where a covariate is outside a function's domain."""
        with np.errstate(all="ignore"):
            columns = [
                math.prod((factor.evaluate(covariates, member) for factor in column), start=np.ones(n))
                for column in self.factors
            ]
        return namespace(columns).stack(columns, axis=1)


def lay_out(
    formula: str,
    covariates: Covariates,
    known: bases.Learned | None = None,
    weights: np.ndarray | None = None,
    strata: Sequence[Expression] = (),
    members: Sequence[int] = (0,),
) -> Columns:
    """Lay out a formula's columns for these covariates, with treatment contrasts as in R.

    The strata are the combinations that `members` have of `strata`, and of what the formula's own `strata()` names.
    Their columns follow the main effects.
    """
    terms = [term for term in parse(formula) if not _is_strata(term)]
    if stratifying := [*strata, *stratifiers(formula)]:
        terms.insert(sum(len(term) < 2 for term in terms), (Strata.by(stratifying),))
    factors = dict.fromkeys(itertools.chain(*terms))
    if absent := {name for factor in factors for name in factor.variables} - set(covariates):
        where = f"the formula {formula!r}" if min(absent) in variables(formula) else "strata()"
        raise unknown(f"covariate in {where}:", min(absent), covariates)
    learned = {factor: factor.learn(covariates, known or {}, weights) for factor in factors}
    learned |= {factor: x.found_in(covariates, members) for factor, x in learned.items() if isinstance(x, Strata)}
    offsets = tuple(((Factor(learned[term[0]]),), 1.0) for term in terms if _is_offset(term))
    terms = [tuple(learned[factor] for factor in term) for term in terms if not _is_offset(term)]
    levels = {factor: _levels(factor, covariates) for factor in learned.values()}
    categorical = {factor for factor in levels if levels[factor]}
    columns = _columns(formula, terms, levels, categorical)
    if not formula.endswith(_LEGACY) and (logical := {factor for factor in levels if factor.is_logical}):
        # R codes a comparison as a factor. Where that adds no column, the model is the same and its names are kept.
        as_factors = _columns(formula, terms, levels, categorical | logical)
        columns = as_factors if len(as_factors.names) > len(columns.names) else columns
    if repeated := [name for name, count in Counter(columns.names).items() if count > 1]:
        raise InputError(
            f"Two columns of the formula {formula!r} would be called {repeated[0]!r}. "
            "Rename the covariate that has this name."
        )
    stratification = next((x for term in terms if len(term) == 1 and isinstance(x := term[0], Strata)), None)
    return replace(columns, fixed=offsets, stratification=stratification)


def _columns(
    formula: str, terms: list[Term], levels: Mapping[Expression, list[str] | None], categorical: set[Expression]
) -> Columns:
    names: list[str] = []
    columns: list[tuple[Factor, ...]] = []
    spanned: set[frozenset[Expression]] = set()
    counted = 0
    for place, term in enumerate(terms):
        coded = [f for f in term if f in categorical and (levels[f] or not _has_margin(term, f, terms[:place]))]
        for coding in _codings(term, coded, spanned):
            choices = [_choices(f, levels[f], coding[f] and f in coded) for f in term if f in coding]
            # How many strata are too many depends on the margin.
            counted += 0 if _is_strata(term) else math.prod(map(len, choices))
            if counted > MAX_COLUMNS:
                raise InputError(
                    f"The formula {formula!r} has over {MAX_COLUMNS} columns. "
                    "Is a numeric covariate being read as text?"
                )
            for parts in itertools.product(*choices):
                names.append(":".join(name for name, _ in parts) or INTERCEPT)
                columns.append(tuple(part for _, part in parts))
    return Columns(tuple(names), tuple(columns))


def _has_margin(term: Term, factor: Expression, earlier: list[Term]) -> bool:
    """R's rule for coding a factor of an interaction by contrasts: the rest lies within an earlier term."""
    return len(term) > 1 and any(set(term) - {factor} <= set(other) for other in earlier)


def _codings(
    term: Term, categorical: list[Expression], spanned: set[frozenset[Expression]]
) -> list[dict[Expression, bool]]:
    """What a term adds to the span: sets of its factors, each with whether it keeps every level.

    A term spans the contrasts of each subset of its categorical factors. A new subset and the
    same with one more factor merge into that factor with all its levels.
    """
    numeric = {factor: True for factor in term if factor not in categorical}
    codings: list[dict[Expression, bool]] = []
    for size in range(len(categorical) + 1):
        for subset in itertools.combinations(categorical, size):
            coding = numeric | dict.fromkeys(subset, False)
            if frozenset(coding) in spanned:
                continue
            spanned.add(frozenset(coding))
            for factor in subset:
                rest = {other: keeps for other, keeps in coding.items() if other != factor}
                if rest in codings:
                    codings.remove(rest)
                    coding[factor] = True
            codings.append(coding)
    return codings


def _choices(factor: Expression, levels: list[str] | None, keeps_all: bool) -> list[tuple[str, Factor]]:
    if factor.width:
        return [(f"{factor.text}[{k + 1}]", Factor(factor, column=k)) for k in range(factor.width)]
    if levels is None:
        # A comparison's column for TRUE is its value, and has its plain name.
        return [(f"{factor.text}[FALSE]", Factor(factor, "0"))] * keeps_all + [(factor.text, Factor(factor))]
    mark, kept = ("", levels) if keeps_all else ("T.", levels[1:])
    return [(f"{factor.text}[{mark}{level}]", Factor(factor, level)) for level in kept]


def _levels(factor: Expression, covariates: Covariates) -> list[str] | None:
    """A categorical factor's levels, its reference first; None for a numeric one."""
    if isinstance(factor, Strata):
        return list(factor.levels)
    if not (factor.is_name or factor.is_categorical):
        return None
    name = factor.variables[0]
    with np.errstate(all="ignore"):
        covariate = factor.evaluate({name: covariates[name].of_member(0) for name in factor.variables})
    if covariate.levels is not None:
        if covariate.doubt and factor.is_name:
            raise InputError(f"{covariate.doubt} Correct it, or write C({name}) to use it as categories.")
        levels = list(covariate.levels)
    elif factor.is_categorical:
        if covariate.doubt:
            warnings.warn(f"{covariate.doubt} They are one level of {factor.text}.", DataWarning, stacklevel=2)
        levels = [label(value) for value in np.unique(factor.values(covariates)).tolist()]
    else:
        return None
    if len(levels) < 2:
        raise InputError(f"The covariate {name!r} is constant, so its effect cannot be estimated.")
    reference = factor.reference or levels[0]
    if reference not in levels:
        raise unknown(f"level of {name!r}:", reference, levels)
    return [reference, *(level for level in levels if level != reference)]
