"""One block of a study, as a task that any thread or worker process can run."""

import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcop.core.method import Status
from jaxcop.engine import blocks, hardware
from jaxcop.engine.program import Executable, Program, compiled
from jaxcop.inference.simulating import as_data
from jaxcop.simulation.censoring import Censoring
from jaxcop.study import estimator
from jaxcop.study.programs import Arrays, Job, run_block

#: Columns with a row a replicate: a value, or for `FIELDS` a value for each quantity.
Block = dict[str, np.ndarray]


@dataclass(frozen=True)
class Task:
    """The replicates `numbers` of one cell under one method. Calling it gives their `Block`.

    A program always runs `size` replicates from a multiple of `size`, so a replicate has the same
    place in the same shape however many are asked for.
    """

    job: Job
    truth: dict[str, float]
    censoring: Censoring
    address: list[Any]
    numbers: range
    size: int
    precision: str
    device: str
    is_profiled: bool = False

    def __call__(self) -> Block:
        self.compile()
        began = time.perf_counter()
        if self.job.is_python:
            block = self._by_python(self.run(self.job, self.whole_block))
        else:
            block = _flattened(self.run(self.job, self.whole_block), self.job)
            self._fall_back(block)
        seconds = (time.perf_counter() - began) / len(self.numbers)
        return block | {"replicate": np.array(self.numbers), "seconds": np.full(len(self.numbers), seconds)}

    @property
    def whole_block(self) -> range:
        first = self.numbers.start - self.numbers.start % self.size
        return range(first, first + self.size)

    def compile(self) -> Executable:
        arguments = np.zeros((self.size, 2), np.uint32), self.truth, self.censoring
        return self._program(self.job).compile(*arguments, **self._placement)

    def run(self, job: Job, numbers: range) -> Arrays:
        """The raw output of `job`'s program for these replicates of this cell."""
        arguments = blocks.keys(self.address, numbers), self.truth, self.censoring
        return self._program(job)(*arguments, **self._placement)

    def _program(self, job: Job) -> Program:
        return compiled(run_block, job, is_profiled=self.is_profiled)

    @property
    def _placement(self) -> dict[str, Any]:
        return {"precision": self.precision, "device": hardware.devices(self.device)[0]}

    def _fall_back(self, block: Block) -> None:
        """Redo each flagged replicate alone, so that the others do not affect it."""
        job = self.job.fallback
        flagged = np.flatnonzero(np.isin(block["status"], (Status.not_mixed.name, Status.failed.name)))
        for row in flagged if job else ():
            number = self.numbers[row]
            redone = _flattened(self.run(job, range(number, number + 1)), job)  # type: ignore[arg-type]
            for name, column in redone.items():
                block[name][row] = column[0] + block[name][row] if name in ("sweeps", "evaluations") else column[0]

    def _by_python(self, arrays: Arrays) -> Block:
        job, rows, errors = self.job, [], []
        assert isinstance(job.method, estimator.Estimator)
        for number in self.numbers:
            simulated = jax.tree.map(lambda x, row=number % self.size: x[row], arrays["data"])
            try:
                returned, error = job.method.function(as_data(simulated)), ""
            except Exception as raised:  # Failure is data: no replicate stops a study.
                returned, error = {job.names[0]: np.nan}, f"{type(raised).__name__}: {raised}"
            table = np.array(estimator.as_rows(returned, job.names, job.settings.level), dtype=float)
            if not error and not np.isfinite([table[job.names.index(name), 0] for name in returned]).all():
                error = "An estimate was not finite."
            rows.append(table)
            errors.append(error)
        blank = {name: x[: len(rows)] for name, x in arrays.items() if name not in ("data", "chains")}
        status = [Status.failed if e else Status.ok for e in errors]
        found = dict(zip(estimator.FIELDS, np.moveaxis(np.array(rows), 2, 0), strict=True))
        return _flattened(blank | found | {"status": status}, job) | {"error": np.array(errors, dtype=object)}


@dataclass(frozen=True)
class Compilation:
    """Compile a task's program ahead of need, on a core that would otherwise wait for it."""

    task: Task

    def __call__(self) -> None:
        self.task.compile()


def _flattened(arrays: Arrays, job: Job) -> Block:
    arrays = dict(arrays)
    status = np.array([Status(int(code)).name for code in arrays.pop("status")], dtype=object)
    numbers = {**arrays.pop("criteria", {}), **arrays}
    ran = np.full(status.size, job.method.name, dtype=object)
    return {name: np.array(x, dtype=float) for name, x in numbers.items()} | {"status": status, "ran": ran}
