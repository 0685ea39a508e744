"""Where a cold study's seconds and XLA's kernels come from: `python benchmarks/kernels.py [method] [covariates]`.

XLA's cost is mostly for each kernel, and a count is free of noise. The study is that of `cold.py`.
"""

import re
import sys
import time
from collections import Counter

import numpy as np

import jaxcop as jc
from jaxcop.study.batch import Batch
from jaxcop.study.design import Design
from jaxcop.study.replicate import Settings

TRUTH = {"shape_1": 2, "rate_1": 1, "shape_2": 3, "rate_2": 1, "dependence": 2}
STAGES = [
    "solve_censoring",
    "simulate",
    "finding_the_m",
    "fitting_the_proposal",
    "checking_the_mixing",
    "sampling",
    "summarise",
]
NO_KERNEL = [
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "while",
    "conditional",
    "call",
    "opt-barrier",
    "copy",
]


def batch_of(method: str, covariates: int = 0) -> Batch:
    columns = {f"x{j}": x for j, x in enumerate(np.random.default_rng(0).normal(size=(covariates, 200)))}
    model = jc.Model("clayton", "weibull", formulas={"rate": " + ".join(columns)} if columns else None)
    names = model.parameter_names(jc.Data(np.ones((200, 2)), np.ones((200, 2)), columns))
    grid = {"truth": {name: TRUTH.get(name, 0.1) for name in names}, "n": 200, "censoring": 0.2, "methods": method}
    rest = {"fit": None, "settings": Settings(), "simulation": {"covariates": columns or None}, "precision": "auto"}
    cell = Design(model, **grid, replicates=200, seed=0, **rest).cells[0]
    return Batch(cell, range(cell.batch_size), "cpu:0")


def kernels(program: str) -> list[tuple[str, str]]:
    """The source and the text of each instruction of a compiled program that runs as a kernel of its own."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) \(.*?\{\n(.*?)^\}", program, re.S | re.M))
    found, waiting = [], [(re.findall(r"^ENTRY %?([\w.\-]+)", program, re.M)[0], "")]
    while waiting:
        name, outer = waiting.pop()
        for line in bodies[name].splitlines():
            # What XLA makes itself has no source, and is counted with its loop.
            source = outer + "".join(re.findall(r'op_name="(.*?)"', line))
            opcode = re.findall(r"= (?:\(.*?\)|\S+) ([a-z\-]+)\(", line)[0]
            is_whole = opcode == "call" and "xla_cpu_small_call" in line
            if opcode in ("while", "conditional", "call") and not is_whole:
                called = re.findall(
                    r"(?:condition|body|to_apply|_computation)=(%[\w.\-]+)|_computations=\{(.*?)\}", line
                )
                waiting += [(x, source) for x in re.findall(r"%([\w.\-]+)", str(called))]
            if is_whole or opcode not in NO_KERNEL:
                found.append((source, line))
    return found


def main(method: str = "auto", covariates: str = "0") -> None:
    batch = batch_of(method, int(covariates))
    began = time.process_time()
    found = kernels(batch.compile().call.as_text())
    print(f"{began:.1f} CPU s to the design, {time.process_time() - began:.1f} s to compile {len(found)} kernels")
    for stage, count in Counter(next((x for x in STAGES if x in source), "other") for source, _ in found).items():
        print(f"{stage:<24}{count:5}")


if __name__ == "__main__":
    main(*sys.argv[1:])
