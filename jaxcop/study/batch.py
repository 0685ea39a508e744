"""A batch of a cell's replicates: one call of its program, which any thread or worker process can make."""

import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcop.core.method import Status
from jaxcop.engine import batches, hardware
from jaxcop.engine.program import Executable, Program, compiled
from jaxcop.samplers.base import MISSED_MODE
from jaxcop.simulation.population import as_vector
from jaxcop.study import estimator
from jaxcop.study.cell import Cell
from jaxcop.study.replicate import Arrays, Replicate, run_batch

#: Columns with a row a replicate: a value, or for `FIELDS` a value for each quantity.
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Batch:
    """The replicates `numbers` of a cell. Calling it gives their `Columns`.

    A program always runs `batch_size` replicates from a multiple of that size, so a replicate has
    the same place in the same shape however many are asked for.
    """

    cell: Cell
    numbers: range
    device: str
    is_profiled: bool = False

    def __call__(self) -> Columns:
        replicate = self.cell.replicate
        self.compile()
        began = time.perf_counter()
        arrays = self.run(replicate, self.whole)
        columns = self._by_python(arrays) if replicate.is_python else _as_columns(arrays, replicate)
        seconds = time.perf_counter() - began + self._fall_back(columns)
        if (is_missed := columns.pop("misses_a_mode", np.zeros(1)) > 0).any():
            columns["error"] = np.where(is_missed, f"{MISSED_MODE}.", "").astype(object)
        count = len(self.numbers)
        return columns | {"replicate": np.array(self.numbers), "seconds": np.full(count, seconds / count)}

    @property
    def whole(self) -> range:
        """The replicates that the program runs."""
        first = self.numbers.start - self.numbers.start % self.cell.batch_size
        return range(first, first + self.cell.batch_size)

    @property
    def effort(self) -> float:
        """Its rough cost, for the progress bar."""
        return self.cell.replicate.method.effort * self.cell.replicate.population.rows * len(self.numbers)

    def compile(self, replicate: Replicate | None = None, numbers: range | None = None) -> Executable:
        """What `run` needs. By default that is for the cell's own program, and a whole batch."""
        program = self._program(replicate or self.cell.replicate)
        return program.compile(*self._arguments(numbers or self.whole), **self._placement)

    def run(self, replicate: Replicate, numbers: range) -> Arrays:
        """The raw output of a program for some replicates of this cell."""
        return self._program(replicate)(*self._arguments(numbers), **self._placement)

    def _program(self, replicate: Replicate) -> Program:
        return compiled(run_batch, replicate, is_profiled=self.is_profiled)

    def _arguments(self, numbers: range) -> tuple[Any, ...]:
        cell = self.cell
        return batches.keys(cell.address, numbers), as_vector(cell.truth), cell.censoring, cell.priors

    @property
    def _placement(self) -> dict[str, Any]:
        return {"precision": self.cell.precision, "device": hardware.devices(self.device)[0]}

    def _fall_back(self, columns: Columns) -> float:
        """Redo each flagged replicate alone, so that the others do not affect it. Gives the seconds spent sampling."""
        fallback, seconds = self.cell.replicate.fallback, 0.0
        if fallback is None:
            return seconds
        # A fallback starts from the same mode, and would miss the same one.
        is_flagged = np.isin(columns["status"], (Status.not_mixed.name, Status.failed.name))
        for row in np.flatnonzero(is_flagged & (columns["misses_a_mode"] == 0)):
            alone = self.numbers[row : row + 1]
            self.compile(fallback, alone)
            began = time.perf_counter()
            for name, column in _as_columns(self.run(fallback, alone), fallback).items():
                columns[name][row] = column[0] + columns[name][row] if name in ("sweeps", "evaluations") else column[0]
            seconds += time.perf_counter() - began
        return seconds

    def _by_python(self, arrays: Arrays) -> Columns:
        replicate, rows, errors = self.cell.replicate, [], []
        assert isinstance(replicate.method, estimator.Estimator)
        names = replicate.quantities.names
        for number in self.numbers:
            simulated = jax.tree.map(lambda x, row=number % self.cell.batch_size: x[row], arrays["data"])
            try:
                returned, error = replicate.method.function(replicate.population.as_data(simulated)), ""
            except Exception as raised:  # Failure is data: no replicate stops a study.
                returned, error = {names[0]: np.nan}, f"{type(raised).__name__}: {raised}"
            table = np.array(estimator.as_rows(returned, names, replicate.settings.level), dtype=float)
            if not error and not np.isfinite([table[names.index(name), 0] for name in returned]).all():
                error = "An estimate was not finite."
            rows.append(table)
            errors.append(error)
        blank = {name: x[: len(rows)] for name, x in arrays.items() if name not in ("data", "chains")}
        status = [Status.failed if e else Status.ok for e in errors]
        found = dict(zip(estimator.FIELDS, np.moveaxis(np.array(rows), 2, 0), strict=True))
        return _as_columns(blank | found | {"status": status}, replicate) | {"error": np.array(errors, dtype=object)}


@dataclass(frozen=True)
class Compilation:
    """Compile a batch's program ahead of need, on a core that would otherwise wait for it."""

    batch: Batch

    def __call__(self) -> None:
        self.batch.compile()


def _as_columns(arrays: Arrays, replicate: Replicate) -> Columns:
    arrays = dict(arrays)
    status = np.array([Status(int(code)).name for code in arrays.pop("status")], dtype=object)
    chains, _ = arrays.pop("chains", None), arrays.pop("data", None)
    numbers = {**arrays.pop("criteria", {}), **arrays}
    ran = np.full(status.size, replicate.method.name, dtype=object)
    columns = {name: np.array(x, dtype=float) for name, x in numbers.items()} | {"status": status, "ran": ran}
    if chains is not None:
        # A fallback keeps another number of draws, so each replicate has an array of its own.
        columns["draws"] = np.fromiter(chains.draws, object, status.size)
    return columns
