"""Counting the evaluations of a density within a user's own sampler, inside the compiled program.

Each evaluation passes its argument through a mark, an operation that does nothing and survives
`grad` and `vmap`. The sampler is traced, and its marks are counted: at once where its loops have
fixed lengths, and otherwise by running it with a counter carried through them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

_mark = core.Primitive("evaluation")
_mark.def_impl(lambda x, count: x)
_mark.def_abstract_eval(lambda x, count: x)
mlir.register_lowering(_mark, lambda _, x, count: [x])
ad.primitive_jvps[_mark] = lambda primals, tangents, count: (_mark.bind(*primals, count=count), tangents[0])
batching.primitive_batchers[_mark] = lambda x, axes, count: (_mark.bind(*x, count=count * x[0].shape[axes[0]]), axes[0])


def marked(density: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same density, whose evaluations `counted` counts. One with its gradient counts once."""
    return lambda position: density(_mark.bind(jnp.asarray(position), count=1))


def counted(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """A traced function's result, and how many times it evaluated marked densities."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results, count = _run(traced, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results), count


def _inner(equation: Any) -> list[Any]:
    params = [x for value in equation.params.values() for x in (value if isinstance(value, tuple) else [value])]
    return [x for x in params if hasattr(x, "eqns")]


def _known_count(equation: Any) -> int | None:
    """An equation's evaluations, or None if only running it can tell."""
    if equation.primitive is _mark:
        return int(equation.params["count"])
    counts: list[Any] = [_known_count(each) for inner in _inner(equation) for each in inner.eqns]
    if None in counts or (any(counts) and equation.primitive.name in ("while", "cond")):
        return None
    return sum(counts) * (equation.params["length"] if equation.primitive.name == "scan" else 1)


def _run(traced: Any, arguments: Sequence[Any]) -> tuple[list[Any], Array]:
    jaxpr, total = traced.jaxpr, jnp.zeros(())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in jaxpr.eqns:
        inputs, count = [read(x) for x in equation.invars], _known_count(equation)
        if count is None and equation.primitive.name in _RULES:
            results, count = _RULES[equation.primitive.name](inputs, **equation.params)
        else:
            results = _bind(equation, inputs)
        total += jnp.nan if count is None else float(count) if isinstance(count, int) else count
        values.update(zip(equation.outvars, results, strict=True))
    return [read(x) for x in jaxpr.outvars], total


def _bind(equation: Any, inputs: list[Any]) -> list[Any]:
    params = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    with equation.ctx.manager:
        results = equation.primitive.bind(*functions, *inputs, **params)
    return list(results) if equation.primitive.multiple_results else [results]


def _call(inputs: list[Any], **params: Any) -> tuple[list[Any], Any]:
    return _run(params.get("jaxpr") or params["call_jaxpr"], inputs)


def _cond(inputs: list[Any], branches: Any, **_: Any) -> tuple[list[Any], Any]:
    return lax.switch(inputs[0], [lambda branch=branch: _run(branch, inputs[1:]) for branch in branches])


def _scan(inputs: list[Any], jaxpr: Any, length: int, reverse: bool, **params: Any) -> tuple[list[Any], Any]:
    if "ft_in" in params:  # Later versions of JAX describe the inputs by a tree.
        held, carried, _ = (len(list(part)) for part in params["ft_in"].update(inputs).unpack())
    else:
        held, carried = params["num_consts"], params["num_carry"]

    def step(carry: tuple[list[Any], Array], entries: list[Any]) -> tuple[tuple[list[Any], Array], list[Any]]:
        results, count = _run(jaxpr, [*inputs[:held], *carry[0], *entries])
        return (results[:carried], carry[1] + count), results[carried:]

    first = inputs[held : held + carried], jnp.zeros(())
    (last, total), kept = lax.scan(step, first, inputs[held + carried :], length, reverse)
    return [*last, *kept], total


def _while(
    inputs: list[Any], cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int, **_others: Any
) -> tuple[list[Any], Any]:
    """Under `vmap` the condition has an entry for each lane, and lanes that have ended do not count."""
    first_carried = cond_nconsts + body_nconsts

    def tested(state: list[Any], total: Any, share: Any) -> tuple[list[Any], Array, Array]:
        (goes_on,), count = _run(cond_jaxpr, [*inputs[:cond_nconsts], *state])
        return state, jnp.asarray(goes_on), total + share * count

    def step(carry: tuple[list[Any], Array, Array]) -> tuple[list[Any], Array, Array]:
        old, goes_on, total = carry
        new, count = _run(body_jaxpr, [*inputs[cond_nconsts:first_carried], *old])
        if goes_on.ndim:
            lanes = [lax.broadcast_in_dim(goes_on, x.shape, range(goes_on.ndim)) for x in old]
            new = list(map(lax.select, lanes, new, old))
        share = goes_on.mean(dtype=total.dtype)
        return tested(new, total + share * count, share)

    last, _, total = lax.while_loop(lambda carry: carry[1].any(), step, tested(inputs[first_carried:], 0.0, 1.0))
    return last, total


_RULES: dict[str, Callable[..., tuple[list[Any], Any]]] = {"cond": _cond, "scan": _scan, "while": _while}
_RULES |= dict.fromkeys(("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"), _call)
