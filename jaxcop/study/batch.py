"""A batch of a cell's replicates: one call of its program, which any thread or worker process can make."""

import math
import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcop.core.method import Method, Status
from jaxcop.core.population import as_vector
from jaxcop.engine import batches, hardware
from jaxcop.engine.program import Executable, Program, compiled, running_clock
from jaxcop.samplers import Sampler
from jaxcop.samplers.chains import MISSED_MODE
from jaxcop.study import estimator
from jaxcop.study.cell import Cell
from jaxcop.study.fallback import Redone, redone
from jaxcop.study.replicate import Arrays, ProgramSpec, of_draws, run_across_cells, run_packed

#: Columns with a row a replicate: a value, or for `FIELDS` a value for each quantity.
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Batch:
    """The replicates `numbers` of a cell. Calling it gives their `Columns`.

    A program holds up to `batch_size` replicates. Where they run in turn, its unused slots are skipped.
    """

    cell: Cell
    numbers: range
    device: str
    is_profiled: bool = False

    def __call__(self) -> Columns:
        self.compile()
        began = time.perf_counter()
        return self.finish(self.run(self.cell.spec, self.numbers), time.perf_counter() - began)

    def finish(self, arrays: Arrays, seconds: float) -> Columns:
        """From a program's output, which took `seconds`, with any fallbacks and any estimator in Python."""
        spec, began = self.cell.spec, running_clock()
        columns = self._by_python(arrays) if spec.is_python else _as_columns(arrays, spec.first)
        for row in range(len(self.numbers)):
            if again := self.fallback_of(arrays, row):
                for name, (value,) in self._summarised(again, arrays["handover"].key[row]).items():
                    columns[name][row] = value
        seconds += running_clock() - began
        if (is_missed := columns.pop("misses_a_mode", np.zeros(1)) > 0).any():
            columns["error"] = np.where(is_missed, f"{MISSED_MODE}.", "").astype(object)
        count = len(self.numbers)
        return columns | {"replicate": np.array(self.numbers), "seconds": np.full(count, seconds / count)}

    @property
    def parts(self) -> tuple["Batch"]:
        return (self,)

    @property
    def effort(self) -> float:
        """Its rough cost, for the progress bar."""
        return self.cell.spec.method.effort * self.cell.spec.population.rows * len(self.numbers)

    def compile(self, spec: ProgramSpec | None = None) -> Executable:
        """What `run` needs. By default that is for the cell's own program."""
        spec = spec or self.cell.spec
        return self._program(spec).compile(*self._arguments(spec, self.numbers[:1]), **self.placement)

    def run(self, spec: ProgramSpec, numbers: range) -> Arrays:
        """The raw output of a program for some replicates of this cell."""
        arrays = self._program(spec)(*self._arguments(spec, numbers), **self.placement).unpacked()
        return jax.tree.map(lambda x: x[: len(numbers)], arrays)

    def _program(self, spec: ProgramSpec) -> Program:
        # Only the likelihoods that run in float32 are tuned for that.
        is_lean = (
            spec.first.sums_in_lanes
            and self.cell.precision == "float32"
            and not spec.model._own_parts
            and not spec.wide
        )
        return compiled(run_packed, spec.untuned[0], is_lean=is_lean, is_profiled=self.is_profiled)

    def _arguments(self, spec: ProgramSpec, numbers: range) -> tuple[object, ...]:
        cell = self.cell
        keys = batches.keys(cell.address, range(numbers.start, numbers.start + cell.batch_size))
        return keys, as_vector(cell.truth), cell.censoring, cell.priors, len(numbers), spec.untuned[1]

    @property
    def placement(self) -> dict[str, Any]:
        return {"precision": self.cell.precision, "device": hardware.devices(self.device)[0]}

    def fallback_of(self, arrays: Arrays, row: int) -> Redone | None:
        """A replicate of a program's output after its fallbacks, if it calls for any."""
        spec, handover = self.cell.spec, arrays.get("handover")
        if handover is None or handover.status[row] == Status.ok or not isinstance(spec.first, Sampler):
            return None
        given = spec.population, self.cell.problem, spec.settings.chains, spec.wide
        return redone(spec.first, handover.row(row), *given, **self.placement)

    def _summarised(self, again: Redone, key: np.ndarray) -> Columns:
        with np.errstate(all="ignore"):
            summary = of_draws(self.cell.spec, again.sampler, key, again.posterior, again.likelihood, again.chains)
        summary |= {"chains": again.chains} if self.cell.spec.keeps_all else {}
        return _as_columns(jax.tree.map(lambda x: np.asarray(x)[None], summary), again.sampler)

    def _by_python(self, arrays: Arrays) -> Columns:
        spec, rows, errors = self.cell.spec, [], []
        assert isinstance(spec.method, estimator.Estimator)
        names = spec.quantities.names
        for row in range(len(self.numbers)):
            simulated = jax.tree.map(lambda x, row=row: x[row], arrays["data"])
            try:
                returned, error = spec.method.function(spec.population.as_data(simulated)), ""
            except Exception as raised:  # Failure is data: no replicate stops a study.
                returned, error = {names[0]: np.nan}, f"{type(raised).__name__}: {raised}"
            table = np.array(estimator.as_rows(returned, names, spec.settings.level), dtype=float)
            if not error and not np.isfinite([table[names.index(name), 0] for name in returned]).all():
                error = "An estimate was not finite."
            rows.append(table)
            errors.append(error)
        blank = {name: x for name, x in arrays.items() if name not in ("data", "chains")}
        status = [Status.failed if e else Status.ok for e in errors]
        found = dict(zip(estimator.FIELDS, np.moveaxis(np.array(rows), 2, 0), strict=True))
        return _as_columns(blank | found | {"status": status}, spec.method) | {"error": np.array(errors, dtype=object)}


@dataclass(frozen=True)
class JointBatch:
    """Batches of cells that share a program, in one call that fills an accelerator. It holds up to `size`."""

    parts: tuple[Batch, ...]
    size: int

    def __call__(self) -> list[Columns]:
        size, count = self._size_that_fits(), sum(len(part.numbers) for part in self.parts)
        began = time.perf_counter()
        calls = [
            self._program(*self._arguments(first, size), **self.parts[0].placement) for first in range(0, count, size)
        ]
        seconds, arrays = (time.perf_counter() - began) / count, jax.tree.map(lambda *x: np.concatenate(x), *calls)
        found, first = [], 0
        for part in self.parts:
            rows = slice(first, first := first + len(part.numbers))
            found.append(part.finish(jax.tree.map(lambda x, rows=rows: x[rows], arrays), seconds * len(part.numbers)))
        return found

    def compile(self) -> None:
        self._size_that_fits()

    def _size_that_fits(self) -> int:
        """By XLA's own plan of the memory."""
        size, placement = self.size, self.parts[0].placement
        available = 0.8 * hardware.memory(placement["device"])
        while (
            needed := self._program.compile(*self._arguments(0, size), **placement).peak_bytes
        ) > available and size > 1:
            size = math.ceil(size / math.ceil(needed / available))
        hardware.check_memory(needed, available, "One replicate", "Lower n, or keep fewer draws.")
        return size

    @property
    def _program(self) -> Program:
        return compiled(run_across_cells, self.parts[0].cell.spec.untuned[0])

    def _arguments(self, first: int, size: int) -> tuple[object, ...]:
        """Unused slots repeat the last replicate."""
        owners = np.repeat(np.arange(len(self.parts)), [len(part.numbers) for part in self.parts])
        rows = np.minimum(np.arange(first, first + size), owners.size - 1)
        keys = np.concatenate([batches.keys(part.cell.address, part.numbers) for part in self.parts])
        own = [(as_vector(part.cell.truth), part.cell.censoring) for part in self.parts]
        cell, each = self.parts[0].cell, jax.tree.map(lambda *x: np.array(x)[owners[rows]], *own)
        return keys[rows], *each, cell.priors, cell.spec.untuned[1]


@dataclass(frozen=True)
class Compilation:
    """Compile a batch's program ahead of need, on a core that would otherwise wait for it."""

    batch: Batch | JointBatch

    def __call__(self) -> None:
        self.batch.compile()


def _as_columns(arrays: Arrays, method: Method) -> Columns:
    arrays = dict(arrays)
    status = np.array([Status(int(code)).name for code in arrays.pop("status")], dtype=object)
    chains, *_ = (arrays.pop(name, None) for name in ("chains", "data", "handover"))
    numbers = {**arrays.pop("criteria", {}), **arrays}
    ran = np.full(status.size, method.name, dtype=object)
    columns = {name: np.array(x, dtype=float) for name, x in numbers.items()} | {"status": status, "ran": ran}
    if chains is not None:
        # A fallback keeps another number of draws, so each replicate has an array of its own.
        columns["draws"] = np.fromiter(chains.draws, object, status.size)
    return columns
