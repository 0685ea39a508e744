"""Traces for Perfetto."""

import gzip
import json
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import jax

from jaxcop.inference.files import PathLike
from jaxcop.samplers import NUTS
from jaxcop.samplers.sweeps import Sweep
from jaxcop.study.tasks import Task

# What JAX adds to an operation's path, as opposed to the scopes that we name.
_PLUMBING = re.compile(r"while|body|cond|closed_call|branch_\d+_fun|body_pred|.*->.*|")


def trace(task: Task, folder: PathLike, name: str) -> None:
    """Write `name.trace.json.gz`, in which each kernel bears the name of its stage."""
    task = replace(_shortened(task), is_profiled=True)
    stages = _stages(task.compile().call.as_text())
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as scratch:
        with jax.profiler.trace(scratch, profiler_options=options):
            task.run(task.job, task.numbers)
        document = json.loads(gzip.decompress(next(Path(scratch).rglob("*.trace.json.gz")).read_bytes()))
    for event in document["traceEvents"]:
        # On a CPU the profiler knows only XLA's own names for the kernels.
        event["name"] = stages.get(event.get("args", {}).get("hlo_op"), event.get("name", ""))
    path = Path(folder) / f"{re.sub(r'[^A-Za-z0-9_.-]', '_', name)}.trace.json.gz"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(json.dumps({"traceEvents": document["traceEvents"]}).encode(), 3))


def _shortened(task: Task) -> Task:
    """A trace has an event for every kernel of every step, so it shows only the first steps."""
    method = task.job.method
    if isinstance(method, Sweep):
        method = replace(method, iterations=min(method.iterations, 40), burn_in=0, thin=1)
    elif isinstance(method, NUTS):
        method = replace(method, draws=10, warmup=20)
    return replace(task, job=replace(task.job, method=method))


def _stages(program: str) -> dict[str, str]:
    """From the name of each of a compiled program's operations to its named scopes."""
    stages = {}
    for operation, path in re.findall(r'%(\S+) = .*op_name="([^"]*)"', program):
        parts = [re.sub(r"jit\([^()]*\)|\w+\(|\)", "", part) for part in path.split("/")[:-1]]
        if scopes := [part for part in parts if not _PLUMBING.fullmatch(part)]:
            stages[operation] = "/".join(scopes)
    return stages
