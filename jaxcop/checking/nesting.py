"""The likelihood-ratio test of two nested models (Wilks, 1938)."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcop.checking.comparison import are_same
from jaxcop.copulas import Independence, Rotated
from jaxcop.core.parameters import Family
from jaxcop.engine.program import compiled
from jaxcop.errors import InputError
from jaxcop.model import Model
from jaxcop.model.groups import Group
from jaxcop.model.sample import Designs, offset_key
from jaxcop.model.structure import Structure

# The searches find each maximum to far better than this.
_TOLERANCE = 1e-4


def likelihood_ratio(smaller: Any, larger: Any) -> pd.Series:
    """Test a model against a larger one that holds it, from their two `mle` fits.

    `statistic` is twice the gain in log-likelihood, and `df` the number of further parameters.
    The `p_value` is chi-squared's. Where the smaller model lies at the end of a parameter's range,
    as independence does for Clayton, it is that of a mixture of chi-squares (Self and Liang, 1987):
    exact for one or two such ends, and for more an upper bound (Kodde and Palm, 1986).

    Example:
        `likelihood_ratio(mle(model.replace(fixed={"rate[trt]": 0}), data), mle(model, data))`
    """
    from scipy.special import chdtrc

    for name, fit in (("smaller", smaller), ("larger", larger)):
        if not hasattr(fit, "loglik"):
            raise InputError(f"likelihood_ratio takes two results of jc.mle, but {name} is a {type(fit).__name__}.")
        if fit.record["two_step"] or fit.status not in ("ok", "boundary"):
            why = "is a two-step fit" if fit.record["two_step"] else f"has the status {fit.status}"
            raise InputError(f"The {name} fit {why}, so its log-likelihood is not a maximum.")
    if not are_same(smaller.data, larger.data):
        raise InputError("The two fits are of different data.")
    if (df := len(larger.parameter_names) - len(smaller.parameter_names)) < 1:
        raise InputError(
            f"The models are not nested, or are in the wrong order: the smaller has {len(smaller.parameter_names)} "
            f"parameters and the larger {len(larger.parameter_names)}. jc.compare ranks any models."
        )
    at_ends = _ends(smaller, larger) if smaller._has_lifetimes and larger._has_lifetimes else []
    statistic = 2 * (larger.loglik - smaller.loglik)
    if statistic < -_TOLERANCE:
        raise InputError(
            f"The larger model's log-likelihood is the lower, by {-statistic / 2:.3g}. So the models are not nested, "
            "or its search missed the maximum: give it a start= near the smaller fit."
        )
    shares = _shares(larger.covariance, at_ends)
    tails = [chdtrc(df - k, statistic) if df > k else 0.0 for k in range(len(shares))]
    p_value = float(np.dot(shares, tails)) if statistic > 1e-8 else 1.0
    return pd.Series({"statistic": max(statistic, 0.0), "df": df, "p_value": p_value})


def _shares(covariance: pd.DataFrame, at_ends: list[tuple[str, int]]) -> list[float]:
    """Of the chi-squares with df, df - 1, ... degrees of freedom. `at_ends` are names, with the way inward."""
    if len(at_ends) != 2:
        return [0.5, 0.5] if at_ends else [1.0]
    (a, first), (b, second) = at_ends
    correlation = first * second * covariance.at[a, b] / math.sqrt(covariance.at[a, a] * covariance.at[b, b])
    both_inside = 0.25 + math.asin(np.clip(correlation, -1, 1)) / (2 * math.pi)
    return [both_inside, 0.5, 0.5 - both_inside]


def _ends(smaller: Any, larger: Any) -> list[tuple[str, int]]:
    """The larger model's parameters that the smaller holds at an end. It refuses models that are plainly not nested."""
    small, large, ends = smaller._structure, larger._structure, {}
    for member, held in _reductions(smaller.model, larger.model):
        own = {group.base: group for group in small.form.groups_of(member)}
        for group in large.form.groups_of(member):
            value = held.get(group.base, dict(small.fixed).get(own[group.base].name) if group.base in own else None)
            if dict(large.fixed).get(group.name, value) != value and (group.base in own or value is not None):
                raise _not_nested(f"the larger fixes {group.name}, and the smaller does not fix it at that value")
            if value in (group.parameter.lower, group.parameter.upper) and group in large.free_groups:
                if group.width:
                    raise _not_nested(f"at {group.base} = {value:g} its formula's coefficients have no meaning")
                ends[group.name] = 1 if value == group.parameter.lower else -1
    designs = [fit._structure.observe(fit.data).designs for fit in (smaller, larger)]
    for base in {g.base for g in small.form.groups} & {g.base for g in large.form.groups}:
        members = [
            j
            for j in (0, 1)
            if all(any(g.base == base and j in (g.members or (0,)) for g in x.form.groups) for x in (small, large))
        ]
        inner, outer = (
            _span(x, y, base, members, smaller.data._rows) for x, y in zip((small, large), designs, strict=True)
        )
        wanted = np.column_stack([inner[0], inner[1] - outer[1]])
        missed = wanted - outer[0] @ np.linalg.lstsq(outer[0], wanted)[0]
        if outer[0].size and (np.linalg.norm(missed, axis=0) > 1e-7 * np.linalg.norm(wanted, axis=0)).any():
            raise _not_nested(f"the larger cannot give {base} all the values that the smaller can")
    return list(ends.items())


def _span(
    structure: Structure, designs: Designs, base: str, members: list[int], rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """The columns that a parameter's link can take, over the members in turn, and what is added to them."""
    columns, offset = [np.zeros((rows * len(members), 0))], np.zeros(rows * len(members))

    def stacked(group: Group, parts: Any) -> np.ndarray:
        by_member = dict(zip(group.members or (0,), parts, strict=False))
        return np.concatenate([by_member.get(j, 0 * parts[0]) for j in members])

    for group in [group for group in structure.form.groups if group.base == base and members]:
        if group in structure.free_groups:
            columns.append(stacked(group, designs.get(group.name, [np.ones((rows, 1))] * 2)))
        elif group.parameter.lower < (value := dict(structure.fixed)[group.name]) < group.parameter.upper:
            offset += stacked(group, [np.full(rows, group.parameter.link(np.float64(value)))] * 2)
        if offset_key(group.name) in designs:
            offset += stacked(group, designs[offset_key(group.name)])[:, 0]
    matrix = np.hstack(columns)
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300), offset


def _reductions(smaller: Model, larger: Model) -> Iterator[tuple[int | None, Mapping[str, float]]]:
    """For the copula and each margin, the values at which the larger model's family becomes the smaller's."""
    if smaller.cure != larger.cure and (smaller.cure, larger.cure) != (None, "mixture"):
        raise _not_nested(f"no value of its parameters takes cure={larger.cure!r} to cure={smaller.cure!r}")
    uncured = {} if smaller.cure == larger.cure else {"cured": 0.0}
    own = [*smaller._own_code, *larger._own_code]
    pairs: list[tuple[Any, Any, Any]] = [(None, smaller._family(), larger._family())] * (larger.copula is not None)
    for member, simple, general in pairs + [
        (j, *x) for j, x in enumerate(zip(smaller.margins, larger.margins, strict=True))
    ]:
        while isinstance(simple, Rotated) and isinstance(general, Rotated):
            simple, general = simple.base, general.base
        held = _independent_at(general) if isinstance(simple, Independence) else general.reduction_to(simple)
        if held is None and simple not in own and general not in own:
            raise _not_nested(f"{simple.name} is not a special case of {general.name}")
        yield member, {**(held or {}), **({} if member is None else uncured)}


def _independent_at(copula: Family) -> dict[str, float]:
    """The ends of its ranges at which a copula is independence. There are none if that lies within them."""
    closed = [
        [x for x, has in ((p.lower, p.includes_lower), (p.upper, p.includes_upper)) if has]
        for p in copula.parameters.values()
    ]
    for values in itertools.product(*closed):
        params = dict(zip(copula.parameters, map(float, values), strict=True))
        if abs(compiled(_excess, copula, is_brief=True)(params)) < 1e-9:
            return params
    return {}


def _excess(copula: Any, params: Mapping[str, Any]) -> Any:
    return copula.log_cdf(jnp.array(-0.5), jnp.array(-1.0), params) + 1.5


def _not_nested(reason: str) -> InputError:
    return InputError(f"The models are not nested: {reason}. jc.compare ranks any models.")
