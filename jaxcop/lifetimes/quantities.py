"""What summaries report: the free parameters, then the quantities derived from them.

A program computes every *candidate* that the form allows, such as a hazard ratio for each
coefficient. Which of them mean something depends on the formulas, and is an argument.
"""

import string
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.parameters import Params, Range
from jaxcop.core.problem import Quantities
from jaxcop.lifetimes.form import Form, Values, places, plain
from jaxcop.lifetimes.likelihood.records import DesignMatrices
from jaxcop.lifetimes.structure import Structure
from jaxcop.margins import Weibull

_RANGES = {
    "kendall_tau": Range(-1, 1),
    "spearman_rho": Range(-1, 1),
    "pearson_rho": Range(-1, 1),
    "cure_fraction": Range(0, 1),
    "scale": Range(0),
    "rate": Range(0),
    "hazard_ratio": Range(0),
    "time_ratio": Range(0),
    "cure_odds_ratio": Range(0),
}


class _Kind(NamedTuple):
    """One derived quantity, or with `group` one for each of that group's coefficients."""

    name: str
    suffix: str = ""
    member: int | None = None
    group: str | None = None


def of(structure: Structure, correlations: bool = False) -> Quantities:
    """What is reported. `correlations` adds the correlations that may need quadrature, which studies do without."""
    return _select(structure, correlations)[0]


def chosen(structure: Structure, correlations: bool) -> np.ndarray:
    """Where the reported quantities lie among the form's `candidates`."""
    return _select(structure, correlations)[1]


@lru_cache(maxsize=256)
def _select(structure: Structure, correlations: bool) -> tuple[Quantities, np.ndarray]:
    form, columns = structure.form, {group.name: x for group, x in structure.columns.items()}
    kinds, order = _kinds(form.standard.widened(), correlations), [group.name for group in form.groups]
    rows, first = [], form.size
    for kind in kinds:
        if kind.group is None:
            rows.append(((kind.member or 0, -1, 0), kind.name + kind.suffix, kind.name, first))
        else:
            for k in _comparable(structure, kind):
                name = f"{kind.name}{kind.suffix}[{columns[kind.group].names[k]}]"
                rows.append(((kind.member or 0, order.index(kind.group), k), name, kind.name, first + k))
        first += _size(form, kind)
    rows.sort(key=lambda row: row[0])
    names = structure.names + tuple(row[1] for row in rows)
    own = form.groups_of(None)
    dependence = names.index(own[0].name) if len(own) == 1 and own[0].name in names else None
    reported = Quantities(
        names,
        structure.ranges + tuple(_RANGES.get(row[2].rstrip(string.digits), Range()) for row in rows),
        len(structure.free),
        np.pad(form.is_logged[structure.free], (0, len(rows))),
        dependence,
        tuple(names.index(x) for x in ("kendall_tau", "spearman_rho") if x in names and dependence is not None),
    )
    # JAX remembers how it converted an array, so one that is kept must suit both precisions.
    return reported, np.array([*structure.free, *(row[3] for row in rows)], np.int32)


def candidates(form: Form, point: Array, designs: DesignMatrices, seen: Sequence[Array], correlations: bool) -> Array:
    """The point, and then every quantity that may be derived from it. `seen` weighs each member's records."""
    derived = _derived(form, form.unpack(point), designs, seen, correlations)
    return jnp.concatenate([point, *map(jnp.atleast_1d, derived.values())])


def is_averaged(form: Form) -> bool:
    """Whether a quantity may be a mean over the pairs, and so take memory for each."""
    return any(group.width for group in form.groups) and any(
        kind.name == "cure_fraction" for kind in _kinds(form.standard.widened(), False)
    )


def chosen_in(wider: Form, form: Form, numbers: np.ndarray, correlations: bool) -> np.ndarray:
    """`chosen` for a widened form, padded to a length that depends on that form alone."""
    sizes = [
        [g.size for g in f.groups] + [_size(f, x) for x in _kinds(wider.standard, correlations)] for f in (form, wider)
    ]
    return np.pad(places(*sizes)[numbers], (0, sum(sizes[1]) - len(numbers)))


def _size(form: Form, kind: _Kind) -> int:
    return next((group.size for group in form.groups if group.name == kind.group), 1)


def _comparable(structure: Structure, kind: _Kind) -> list[int]:
    """The coefficients that compare two subjects: not the intercept, nor one whose covariate acts elsewhere too.

    Nor does one that compares strata or unlike margins, whose ratio of hazards changes with time.
    """
    columns = {g.name: x for g, x in structure.columns.items() if kind.member in g.members}
    own = columns.pop(str(kind.group))
    elsewhere = {name for other in columns.values() for name in other.variables_within_strata()}
    unlike = () if kind.name == "cure_odds_ratio" else structure.member_contrasts
    slopes = range(own.has_intercept, len(own.names)) if own.has_intercept or structure.baselines else ()
    ratios = [k for k in slopes if (kind.group, k) not in unlike]
    return [k for k in ratios if not (own.is_stratum(k) or own.variables(k) & elsewhere)]


@lru_cache(maxsize=256)
def _kinds(form: Form, correlations: bool) -> tuple[_Kind, ...]:
    found: list[_Kind] = []

    def trace(point: Array) -> None:
        designs = {g.name: (jnp.ones((2, g.size)),) * len(g.declared) for g in form.groups if g.width}
        found.extend(_derived(form, form.unpack(point), designs, [jnp.ones(2)] * 2, correlations, is_named_only=True))

    jax.eval_shape(trace, jax.ShapeDtypeStruct((form.size,), jnp.result_type(float)))
    return tuple(found)


def _derived(
    form: Form,
    values: Values,
    designs: DesignMatrices,
    seen: Sequence[Array],
    correlations: bool,
    is_named_only: bool = False,
) -> dict[_Kind, Array]:
    found = {
        _Kind(name): jnp.zeros(()) if is_named_only else f()
        for name, f in _of_copula(form, values, correlations).items()
    }
    is_one_margin = len(set(form.margins)) == 1 and all(group.name == group.base for group in form.groups)
    predictors = form.predictors(values, designs)
    members = range(len(form.margins))
    each = [_of_margin(form, values, form.params(j, values, predictors), seen[j], j) for j in members]
    if not is_one_margin:
        return found | {kind._replace(suffix=f"_{j + 1}"): x for j in members for kind, x in each[j].items()}
    found |= each[0]
    if len(each) == 2 and (cured := _Kind("cure_fraction", member=0)) in found:
        first, second = seen[0].sum(), seen[1].sum()
        found[cured] += second / (first + second) * (each[1][cured._replace(member=1)] - found[cured])
    return found


def _of_copula(form: Form, values: Values, correlations: bool) -> dict[str, Callable[..., Array]]:
    """By name, a function that computes each measure of dependence. Some are costly even to trace."""
    copula: Any = form.copula
    if copula is None or any(group.width for group in form.groups_of(None)):
        return {}
    params = form.params(None, values, {})
    found = {"kendall_tau": lambda: copula.kendall_tau(params)}
    if correlations:
        found["spearman_rho"] = lambda: copula.spearman_rho(params)
    weibulls = [x.as_given for x in form.margins if isinstance(x.as_given, Weibull) and x.is_power_law]
    if copula.pearson_rho and len(weibulls) == 2 and not any(group.width for group in form.groups):
        shapes = [margin.shape(form.params(j, values, {})) for j, margin in enumerate(weibulls)]
        found["pearson_rho"] = lambda: copula.pearson_rho(params, *shapes)
    return found


def _of_margin(form: Form, values: Values, params: Params, seen: Array, member: int) -> dict[_Kind, Array]:
    """A quantity that varies with covariates has no one value, and is left to `predict`.

    The exception is the cure fraction, whose mean over the sample is the share that is cured.
    """
    margin, found = form.margins[member], {}
    for name, value in margin.derived(params).items():
        if value.ndim == 0 or name == "cure_fraction":
            found[_Kind(name, member=member)] = value @ seen / seen.sum() if value.ndim else value
    for group in form.groups_of(member):

        def ratios(coefficient: Array, base: str = group.base) -> dict[str, Array]:
            return OrderedDict((k, x) for k, x in margin.ratios(base, coefficient, params).items() if x.ndim == 0)

        each = jax.vmap(ratios)(plain(values[group.name])) if group.width else {}
        found |= {_Kind(name, member=member, group=group.name): x for name, x in each.items()}
    return found
