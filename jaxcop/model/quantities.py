"""What summaries report: the free parameters, then the quantities derived from them."""

from functools import lru_cache

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.core.parameters import Range
from jaxcop.margins import Weibull
from jaxcop.model.sample import Member, Sample, Times
from jaxcop.model.structure import Structure, Values

_RANGES = {
    "kendall_tau": Range(-1, 1),
    "spearman_rho": Range(-1, 1),
    "pearson_rho": Range(-1, 1),
    "cure_fraction": Range(0, 1),
    "scale": Range(0),
    "hazard_ratio": Range(0),
    "time_ratio": Range(0),
    "cure_odds_ratio": Range(0),
}


def evaluate(structure: Structure, free: Array, sample: Sample, extras: bool = False) -> Array:
    """All the quantities of `names`, for one vector of free parameters.

    `extras` adds the correlations that may need quadrature, which studies do without.
    """
    derived = _derived(structure, structure.unpack(free), sample, extras)
    return jnp.concatenate([free, *(value[None] for value in derived.values())])


def evaluate_draws(structure: Structure, draws: Array, sample: Sample, extras: bool = False) -> Array:
    """`evaluate` for draws of shape (parameters, chains, draws)."""
    flat = draws.reshape(draws.shape[0], -1)
    if sample.designs:
        # A quantity may be averaged over the pairs; bound the memory that takes.
        rows = jax.lax.map(lambda x: evaluate(structure, x, sample, extras), flat.T, batch_size=256).T
    else:
        rows = jax.vmap(lambda x: evaluate(structure, x, sample, extras), 1, 1)(flat)
    return rows.reshape(-1, *draws.shape[1:])


@lru_cache(maxsize=256)
def names(structure: Structure, extras: bool = False) -> tuple[str, ...]:
    found = list(structure.names)

    def trace(free: Array, column: Array) -> None:
        designs = {b.name: ((column,) * len(b.names),) * len(b.declared) for b in structure.blocks if b.design}
        member = Member(Times(column), column, None, None, None)
        found.extend(_derived(structure, structure.unpack(free), Sample((member,) * 2, designs), extras))

    shapes = (jax.ShapeDtypeStruct((size,), jnp.result_type(float)) for size in (len(found), 2))
    jax.eval_shape(trace, *shapes)
    return tuple(found)


def ranges(structure: Structure, extras: bool = False) -> tuple[Range, ...]:
    derived = names(structure, extras)[len(structure.names) :]
    bases = (name.partition("[")[0].removesuffix("_1").removesuffix("_2") for name in derived)
    return structure.ranges + tuple(_RANGES.get(base, Range()) for base in bases)


def _derived(structure: Structure, values: Values, sample: Sample, extras: bool) -> dict[str, Array]:
    found = _of_copula(structure, values, extras)
    is_one_margin = len(set(structure.margins)) == 1 and all(block.name == block.base for block in structure.blocks)
    for member in range(1 if is_one_margin else 2):
        suffix = "" if is_one_margin else f"_{member + 1}"
        found |= _of_margin(structure, values, sample, member, suffix)
    return found


def _of_copula(structure: Structure, values: Values, extras: bool) -> dict[str, Array]:
    copula = structure.copula
    if copula is None or any(block.design for block in structure.blocks_of(None)):
        return {}
    params = structure.params(None, values, {})
    found = {"kendall_tau": copula.kendall_tau(params)}
    if extras:
        found["spearman_rho"] = copula.spearman_rho(params)
    weibulls = [margin for margin in structure.margins if isinstance(margin, Weibull)]
    if hasattr(copula, "pearson_rho") and len(weibulls) == 2 and not structure.covariates:
        shapes = (m.shape(structure.params(j, values, {})) for j, m in enumerate(weibulls))
        found["pearson_rho"] = copula.pearson_rho(params, *shapes)
    return found


def _of_margin(structure: Structure, values: Values, sample: Sample, member: int, suffix: str) -> dict[str, Array]:
    """A quantity that varies with covariates has no one value, and is left to `predict`.

    The exception is the cure fraction, whose mean over the sample is the share that is cured.
    """
    margin, params = structure.margins[member], structure.params(member, values, sample.designs)
    found = {}
    for name, value in margin.derived(params).items():
        if value.ndim == 0:
            found[name + suffix] = value
        elif name == "cure_fraction":
            found[name + suffix] = jnp.average(value, weights=sample.seen(member))
    designs = {block: block.design for block in structure.blocks_of(member) if block.design}
    for block, design in designs.items():
        elsewhere = {x for b, other in designs.items() if b != block for x in other.variables()}
        for k in range(1, len(design.names)) if design.has_intercept else ():
            if not design.variables(k) & elsewhere:
                ratios = margin.ratios(block.base, values[block.name][k], params).items()
                found |= {f"{x}{suffix}[{design.names[k]}]": r for x, r in ratios if r.ndim == 0}
    return found
