"""Counting the evaluations of a density within a user's own sampler, inside the compiled program.

Each evaluation passes its argument through a mark, an operation that does nothing and survives
`grad` and `vmap`. The sampler is traced, and its marks are counted: at once where its loops have
fixed lengths, and otherwise by running it with a counter carried through them. A count that
cannot be known is NaN.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Result = TypeVar("Result")
#: The outputs of an operation, and how many evaluations it made.
Counted = tuple[list[Array], Array]
# The operations that run their one function once, on their own inputs.
_CALLS = (
    *("jit", "closed_call", "eval_jaxpr", "call_hi_primitive", "remat2"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"),
)
_mark = core.Primitive("evaluation")
_mark.def_impl(lambda x, count: x)
_mark.def_abstract_eval(lambda x, count: x)
mlir.register_lowering(_mark, lambda _, x, count: [x])
ad.primitive_jvps[_mark] = lambda primals, tangents, count: (_mark.bind(*primals, count=count), tangents[0])
batching.primitive_batchers[_mark] = lambda x, axes, count: (_mark.bind(*x, count=count * x[0].shape[axes[0]]), axes[0])


class _SolveLengths(Protocol):
    """How many constants each function of a `custom_linear_solve` takes."""

    matvec: int
    vecmat: int
    solve: int

    def __iter__(self) -> Iterator[int]: ...


def marked(density: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same density, whose evaluations `counted` counts. One with its gradient counts once."""
    return lambda position: density(_mark.bind(jnp.asarray(position), count=1))


def counted(function: Callable[..., Result], *arguments: object) -> tuple[Result, Array]:
    """A traced function's result, and how many times it evaluated marked densities."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    try:
        results, count = _run(traced, jax.tree.leaves(arguments))
    except (AttributeError, KeyError, TypeError):
        # Another JAX may lay its traces out differently. That loses the count, and not the draws.
        return function(*arguments), jnp.asarray(jnp.nan)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), count


def _inner(equation: core.JaxprEqn) -> list[core.Jaxpr | core.ClosedJaxpr]:
    """The traced functions that an equation runs."""
    primitive, params = equation.primitive, equation.params
    if primitive.name == "custom_linear_solve":
        # Its other functions serve only its derivatives.
        return [params["jaxprs"].solve]
    parts = [x for value in params.values() for x in (value if isinstance(value, tuple) else [value])]
    if found := [x for x in parts if hasattr(x, "eqns")]:
        return found
    if _is_high(equation):
        return [jax.make_jaxpr(partial(primitive.to_lojax, **params))(*(x.aval for x in equation.invars))]
    return []


def _is_high(equation: core.JaxprEqn) -> bool:
    """Whether JAX writes it out only as it compiles, as JAX 0.12 does for `custom_root`."""
    return equation.primitive.is_high(*(x.aval for x in equation.invars), **equation.params)


def _known_count(equation: core.JaxprEqn) -> int | None:
    """An equation's evaluations, or None if at best running it can tell."""
    if equation.primitive is _mark:
        return int(equation.params["count"])
    counts = [_known_count(each) for inner in _inner(equation) for each in inner.eqns]
    if None in counts:
        return None
    total, name = sum(filter(None, counts)), equation.primitive.name
    if name == "scan":
        return total * equation.params["length"]
    return total if total == 0 or name in (*_CALLS, "custom_linear_solve") else None


def _run(traced: core.Jaxpr | core.ClosedJaxpr, arguments: Sequence[Array]) -> Counted:
    jaxpr, consts, total = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ()), jnp.zeros(())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(variable: core.Var | core.Literal) -> Array:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in jaxpr.eqns:
        inputs = [read(x) for x in equation.invars]
        count: int | Array | None = _known_count(equation)
        if count is None and equation.primitive.name in _RULES:
            results, count = _RULES[equation.primitive.name](inputs, **equation.params)
        elif count is None and equation.primitive.name in _CALLS:
            results, count = _run(_inner(equation)[0], inputs)
        else:
            results = _bind(equation, inputs)
        total += jnp.nan if count is None else float(count) if isinstance(count, int) else count
        values.update(zip(equation.outvars, results, strict=True))
    return [read(x) for x in jaxpr.outvars], total


def _bind(equation: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    params = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    with equation.ctx.manager:
        results = equation.primitive.bind(*functions, *inputs, **params)
    return list(results) if equation.primitive.multiple_results else [results]


def _linear_solve(inputs: list[Array], const_lengths: _SolveLengths, jaxprs: Any, **_: object) -> Counted:
    """The inputs are each function's constants in turn, and then the right-hand side."""
    first = const_lengths.matvec + const_lengths.vecmat
    return _run(jaxprs.solve, [*inputs[first : first + const_lengths.solve], *inputs[sum(const_lengths) :]])


def _cond(inputs: list[Array], branches: Sequence[core.ClosedJaxpr], **_: object) -> Counted:
    return lax.switch(inputs[0], [lambda branch=branch: _run(branch, inputs[1:]) for branch in branches])


def _scan(inputs: list[Array], jaxpr: core.ClosedJaxpr, length: int, reverse: bool, **params: Any) -> Counted:
    if "ft_in" in params:  # Later versions of JAX describe the inputs by a tree.
        held, carried, _ = (len(list(part)) for part in params["ft_in"].update(inputs).unpack())
    else:
        held, carried = params["num_consts"], params["num_carry"]

    def step(carry: tuple[list[Array], Array], entries: list[Array]) -> tuple[tuple[list[Array], Array], list[Array]]:
        results, count = _run(jaxpr, [*inputs[:held], *carry[0], *entries])
        return (results[:carried], carry[1] + count), results[carried:]

    first = inputs[held : held + carried], jnp.zeros(())
    (last, total), kept = lax.scan(step, first, inputs[held + carried :], length, reverse)
    return [*last, *kept], total


def _while(
    inputs: list[Array],
    cond_jaxpr: core.ClosedJaxpr,
    cond_nconsts: int,
    body_jaxpr: core.ClosedJaxpr,
    body_nconsts: int,
    **_others: object,
) -> Counted:
    """Under `vmap` the condition has an entry for each lane, and lanes that have ended do not count."""
    first_carried = cond_nconsts + body_nconsts

    def tested(state: list[Array], total: float | Array, share: float | Array) -> tuple[list[Array], Array, Array]:
        (goes_on,), count = _run(cond_jaxpr, [*inputs[:cond_nconsts], *state])
        return state, jnp.asarray(goes_on), total + share * count

    def step(carry: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        old, goes_on, total = carry
        new, count = _run(body_jaxpr, [*inputs[cond_nconsts:first_carried], *old])
        if goes_on.ndim:
            lanes = [lax.broadcast_in_dim(goes_on, x.shape, range(goes_on.ndim)) for x in old]
            new = list(map(lax.select, lanes, new, old))
        share = goes_on.mean(dtype=total.dtype)
        return tested(new, total + share * count, share)

    last, _, total = lax.while_loop(lambda carry: carry[1].any(), step, tested(inputs[first_carried:], 0.0, 1.0))
    return last, total


_RULES: dict[str, Callable[..., Counted]] = {
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "scan": _scan,
    "while": _while,
}
