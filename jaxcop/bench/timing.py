"""Timing one batch of each method."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcop import display
from jaxcop.bench import profiling
from jaxcop.engine import hardware
from jaxcop.errors import InputError, check_count
from jaxcop.model import Model
from jaxcop.saving import folders
from jaxcop.study import named
from jaxcop.study.axes import listed
from jaxcop.study.batch import Batch
from jaxcop.study.design import Design
from jaxcop.study.replicate import Settings

# A quick batch is repeated until about this long has passed, and its best time is kept.
_PATIENCE_SECONDS = 2.0


@dataclass(frozen=True, repr=False)
class Benchmark:
    """Timings, and the machine that they were taken on.

    Attributes:
        table: A row for each method, size, batch and precision. Rates are over the whole batch,
            simulation and summaries included. `ess_per_second` sums each replicate's worst free
            parameter. `peak_megabytes` is what XLA allocates for a call.
    """

    table: pd.DataFrame
    environment: dict[str, Any]

    def to_json(self) -> str:
        """A document for comparing runs."""
        rows = json.loads(self.table.to_json(orient="records"))
        return json.dumps({"environment": self.environment, "results": rows}, indent=1)

    def __repr__(self) -> str:
        machine = "; ".join(f"{name} {value}" for name, value in self.environment.items())
        return f"{machine}\n\n{display.text(self.table)}"


def run(
    methods: Any = ("auto", "nuts", "rwm"),
    n: int | Sequence[int] = 100,
    batch: int | Sequence[int] | None = None,
    precision: str | Sequence[str] = "auto",
    *,
    model: Model | None = None,
    truth: Mapping[str, float] | None = None,
    censoring: Any = 0.2,
    covariates: Any = None,
    entry: Any = None,
    seed: int = 0,
    device: Any = None,
    layout: str | None = None,
    profile: folders.PathLike | None = None,
) -> Benchmark:
    """Time one call of a study's program, on one device, for each combination of the first four.

    Args:
        batch: Replicates in a call. By default as many as a study would take.
        model, truth: By default the AMH-Weibull model, with its paper's priors and truth D1.
        profile: A folder for a trace of each run, which ui.perfetto.dev opens.

    The other arguments are those of `jc.study.run`.
    """
    if model is not None and truth is None:
        raise InputError("A benchmark of your own model needs its truth.")
    paper = named.specification("amh-weibull")
    sizes = [None] if batch is None else [check_count("batch", size) for size in listed("batch", batch)]
    rows = []
    for asked in listed("precision", precision):
        design = Design(
            model or Model(**paper["model"]),
            truth=truth or paper["truth"]["D1"],
            n=n,
            censoring=[censoring],
            methods=methods,
            replicates=1,
            seed=seed,
            fit=None,
            settings=Settings(),
            simulation={"covariates": covariates, "entry": entry},
            precision=asked,
            device=device,
            layout=layout,
        )
        design.cells = [replace(cell, batch_size=size or cell.batch_size) for cell in design.cells for size in sizes]
        design.check_memory(workers=1)
        for cell in design.cells:
            timed = Batch(cell, range(cell.batch_size), hardware.name_of(design.devices[0]))
            rows.append(_measure(timed))
            if profile is not None:
                profiling.trace(
                    timed, profile, "-".join(str(rows[-1][k]) for k in ("method", "n", "batch", "precision"))
                )
    machine = {"device": hardware.describe(design.devices[0]), "cores": hardware.cores()}
    return Benchmark(
        pd.DataFrame(rows), machine | {"layout": "wide" if design.wide else "grouped"} | folders.versions()
    )


def _measure(batch: Batch) -> dict[str, Any]:
    executable, cell = batch.compile(), batch.cell
    times: list[float] = []
    while len(times) < 5 and sum(times) < _PATIENCE_SECONDS:
        columns = batch()
        times.append(columns["seconds"].sum())
    seconds, free = min(times), cell.replicate.quantities.free
    totals = {name: np.sum(columns.get(name, np.nan)) for name in ("sweeps", "evaluations")}
    totals |= {"ess": columns["ess"][:, :free].min(1).sum(), "fits": cell.batch_size}
    return {
        "method": cell.labels["method"],
        "n": cell.labels["n"],
        "batch": cell.batch_size,
        "precision": cell.precision,
        "compile_seconds": executable.compile_seconds,
        "seconds": seconds,
        **{f"{name}_per_second": total / seconds for name, total in totals.items()},
        "peak_megabytes": executable.peak_bytes / 1e6,
    }
