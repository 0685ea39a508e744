"""Traces for Perfetto."""

import copy
import gzip
import json
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import jax

from jaxcop.samplers import NUTS, FromKernel
from jaxcop.samplers.sweeps import Sweeping
from jaxcop.saving.folders import PathLike
from jaxcop.study.batch import Batch

# What JAX adds to an operation's path, as opposed to the scopes that we name.
_PLUMBING = re.compile(r"while|body|cond|closed_call|branch_\d+_fun|body_pred|.*->.*|")


def trace(batch: Batch, folder: PathLike, name: str) -> None:
    """Write `name.trace.json.gz`, in which each kernel bears the name of its stage."""
    batch = replace(_shortened(batch), is_profiled=True)
    stages = _stages(batch.compile().call.as_text() or "")
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as scratch:
        with jax.profiler.trace(scratch, profiler_options=options):
            batch.run(batch.cell.spec, batch.numbers)
        document = json.loads(gzip.decompress(next(Path(scratch).rglob("*.trace.json.gz")).read_bytes()))
    for event in document["traceEvents"]:
        # On a CPU the profiler knows only XLA's own names for the kernels.
        event["name"] = stages.get(event.get("args", {}).get("hlo_op"), event.get("name", ""))
    path = Path(folder) / f"{re.sub(r'[^A-Za-z0-9_.-]', '_', name)}.trace.json.gz"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(json.dumps({"traceEvents": document["traceEvents"]}).encode(), 3))


def _shortened(batch: Batch) -> Batch:
    """A trace has an event for every kernel of every step, so it shows only the first steps."""
    method = batch.cell.spec.method
    shorter = {"draws": 10, "warmup": 20} if isinstance(method, NUTS | FromKernel) else {}
    if isinstance(method, Sweeping):
        shorter = {"iterations": min(method.iterations, 40), "burn_in": 0, "thin": 1}
    method = copy.copy(method)
    vars(method).update(shorter)
    return replace(batch, cell=replace(batch.cell, spec=replace(batch.cell.spec, method=method)))


def _stages(program: str) -> dict[str, str]:
    """From the name of each of a compiled program's operations to its named scopes."""
    stages = {}
    for operation, path in re.findall(r'%(\S+) = .*op_name="([^"]*)"', program):
        parts = [re.sub(r"jit\([^()]*\)|\w+\(|\)", "", part) for part in path.split("/")[:-1]]
        if scopes := [part for part in parts if not _PLUMBING.fullmatch(part)]:
            stages[operation] = "/".join(scopes).removeprefix("sampling/")
    return stages
