"""Keeping a CPU program from waiting for its own threads.

XLA runs a program's operations on one pool, with a thread for each core. Two kinds of operation
queue parts of their work on that pool and then wait for them: LAPACK calls on a batch of matrices,
and FFTs. Once every thread is in such a wait, none is left to do the work. No lock can prevent it,
because one program may run several of them at once. So each is made to do its work in place.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

# jaxlib does a small batch in place. A batch's work is its size times the cube of its matrices' longer side, and
# these bounds on it are at most half of those measured in jaxlib 0.10: for the cheap routines, and for the rest.
_CHEAP_ROUTINES = ("potrf_ffi", "getrf_ffi", "geqrf_ffi", "trsm_ffi")
_CHEAP_WORK, _OTHER_WORK = 25_000, 2000
# It also counts a fixed cost for each matrix, however small.
_MOST_MATRICES = 500


def prevent(lowered: jax.stages.Lowered) -> dict[str, bool]:
    """Turn the program's large LAPACK calls into loops, and give the compiler options that its FFTs need."""
    module = lowered.compiler_ir("stablehlo")
    assert module is not None
    for call in _operations(module, stablehlo.CustomCallOp):
        routine = ir.StringAttr(call.attributes["call_target_name"]).value
        if not routine.startswith("lapack_"):
            continue
        shape = max(map(_shape, call.operands), key=len)
        batch, side = shape[:-2], max(n for x in call.operands for n in _shape(x)[len(shape) - 2 :])
        work = _CHEAP_WORK if routine.endswith(_CHEAP_ROUTINES) else _OTHER_WORK
        at_once = min(max(work // max(side, 1) ** 3, 1), _MOST_MATRICES)
        if math.prod(batch) > at_once:
            with module.context, call.location, ir.InsertionPoint(call):
                for old, new in zip(call.results, _in_a_loop(call, batch, at_once), strict=True):
                    old.replace_all_uses_with(new)
            call.erase()
    return {"xla_cpu_multi_thread_eigen": False} if _operations(module, stablehlo.FftOp) else {}


def _operations(module: ir.Module, kind: type[ir.OpView]) -> list[ir.Operation]:
    found = []

    def note(operation: ir.Operation) -> ir.WalkResult:
        found.append(operation)
        return ir.WalkResult.ADVANCE

    module.operation.walk(note, op_class=kind)
    return found


def _in_a_loop(call: ir.Operation, batch: Sequence[int], at_once: int) -> list[ir.Value]:
    """The results of a call, computed `at_once` matrices at a time. The last turn overlaps the one before it."""

    def with_rows(rows: int, x: ir.Value) -> ir.RankedTensorType:
        # The rank is kept, so that the call's layouts still apply.
        shape = [rows, *[1] * (len(batch) - 1), *_shape(x)[len(batch) :]]
        return ir.RankedTensorType.get(shape, ir.RankedTensorType(x.type).element_type)

    def corner(row: ir.Value, x: ir.Value) -> list[ir.Value]:
        return [row, *[_integer(0)] * (len(_shape(x)) - 1)]

    count = math.prod(batch)
    inputs = [stablehlo.reshape(with_rows(count, x), x) for x in call.operands]
    start = [_integer(0), *(_zeros(with_rows(count, x)) for x in call.results)]
    types = [x.type for x in start]
    loop = stablehlo.WhileOp(types, start)
    with ir.InsertionPoint(test := loop.cond.blocks.append(*types)):
        less = stablehlo.ComparisonDirectionAttr.get("LT")
        stablehlo.return_([stablehlo.compare(test.arguments[0], _integer(count), less)])
    with ir.InsertionPoint(body := loop.body.blocks.append(*types)):
        row, *outputs = body.arguments
        parts = [stablehlo.dynamic_slice(x, corner(row, x), with_rows(at_once, x).shape) for x in inputs]
        # The rule for sharding holds the size of the whole batch.
        attributes = {name: call.attributes[name] for name in call.attributes if name != "sdy.sharding_rule"}
        part = ir.Operation.create(call.name, [with_rows(at_once, x) for x in call.results], parts, attributes)
        filled = [
            stablehlo.dynamic_update_slice(x, new, corner(row, x)) for x, new in zip(outputs, part.results, strict=True)
        ]
        stablehlo.return_([stablehlo.add(row, _integer(at_once)), *filled])
    return [stablehlo.reshape(old.type, new) for old, new in zip(call.results, loop.results[1:], strict=True)]


def _shape(x: ir.Value) -> list[int]:
    return ir.RankedTensorType(x.type).shape


def _integer(value: int) -> ir.Value:
    return stablehlo.constant(ir.DenseElementsAttr.get(np.array(value, np.int32).data))


def _zeros(kind: ir.RankedTensorType) -> ir.Value:
    zero = stablehlo.convert(ir.RankedTensorType.get([], kind.element_type), _integer(0))
    return stablehlo.broadcast_in_dim(kind, zero, [])
