"""Timing one batch of each method."""

import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.bench import accuracy, profiling, scoring
from jaxcop.bench.result import Benchmark
from jaxcop.core.method import Status
from jaxcop.core.population import Censoring
from jaxcop.core.problem import Specification, check_model
from jaxcop.engine import hardware
from jaxcop.engine.hardware import DeviceChoice
from jaxcop.errors import InputError, check_count
from jaxcop.samplers import Sampler
from jaxcop.samplers.qmc import QMC
from jaxcop.saving import folders
from jaxcop.study.axes import listed
from jaxcop.study.batch import Batch, Columns
from jaxcop.study.design import Design
from jaxcop.study.replicate import Settings, StudyMethods

# A quick batch is repeated until about this long has passed, and its best time is kept.
_PATIENCE_SECONDS = 2.0
_USUAL_REPLICATES = 200
# The ESS of a larger batch is judged from so many of its replicates.
_MOST_SCORED = 32


def run(
    methods: StudyMethods = ("auto", "nuts", "rwm"),
    n: int | Sequence[int] = 100,
    batch: int | Sequence[int] | None = None,
    precision: str | Sequence[str] = "auto",
    *,
    model: Specification | None = None,
    truth: Mapping[str, float] | None = None,
    censoring: Censoring | None = None,
    covariates: object = None,
    entry: object = None,
    seed: int = 0,
    device: DeviceChoice = None,
    layout: str | None = None,
    profile: folders.PathLike | None = None,
    chains: int = 1,
    reference: bool = True,
    terminal: int | str | None = None,
    cluster_size: object = None,
) -> Benchmark:
    """Time one call of a study's program, on one device, for each method, size, batch and precision.

    Rates are over the whole batch, simulation and summaries included. `status` and `rhat` are the worst
    replicate's, and `share_ok` is the share whose status is ok. Errors are against a long reference run on the
    same data sets. `peak_megabytes` is what XLA allocates for a call. See `Benchmark` for the other columns.

    Args:
        batch: Replicates in a call. By default as many as a study would take.
        model, truth: By default the AMH-Weibull model, with the vague priors and the first true values of
            Saraiva, Suzuki and Milan (2018).
        censoring: By default 0.2, or none for a `Target`.
        reference: False leaves out the reference run, and so the errors.
        profile: A folder for a trace of each run, which ui.perfetto.dev opens.

    The other arguments are those of `jc.study.run`.
    """
    if model is not None and truth is None:
        raise InputError("A benchmark of your own model needs its truth.")
    if model is None:
        # By name, since a benchmark of a Target imports nothing about lifetimes.
        model, usual_truth = pkgutil.resolve_name("jaxcop.lifetimes.papers:benchmark")()
        truth = truth or usual_truth
    sizes = [None] if batch is None else [check_count("batch", size) for size in listed("batch", batch)]
    rows = []
    references: dict[Any, Any] = {}
    for asked in listed("precision", precision):
        design = Design(
            model,
            truth=truth,
            n=n,
            censoring=[check_model(model)._usual_censoring if censoring is None else censoring],
            methods=methods,
            replicates=_USUAL_REPLICATES,
            seed=seed,
            fit=None,
            settings=Settings(chains),
            simulation={"covariates": covariates, "entry": entry, "terminal": terminal, "cluster_size": cluster_size},
            precision=asked,
            device=device,
            layout=layout,
        )
        design.cells = [replace(cell, batch_size=size or cell.batch_size) for cell in design.cells for size in sizes]
        design.check_memory(workers=1)
        for cell in design.cells:
            has_draws = isinstance(cell.spec.method, Sampler)
            is_judged, kept = reference and has_draws, replace(cell.spec, keeps_all=has_draws)
            timed = Batch(replace(cell, spec=kept), range(cell.batch_size), design.local_device)
            row, columns = _measure(timed)
            if is_judged and (key := (cell.labels["n"], cell.precision)) not in references:
                references[key] = accuracy.reference_for(timed)
            if is_judged:
                own = np.where((columns["ran"] == QMC.name)[:, None], columns["ess"], np.inf)
                row |= accuracy.measure(columns["draws"], references[key], own)
            rows.append(row if is_judged else row | accuracy.BLANK)
            if profile is not None:
                profiling.trace(
                    timed, profile, "-".join(str(rows[-1][k]) for k in ("method", "n", "batch", "precision"))
                )
    machine = {"device": design.devices.description, "cores": hardware.cores()}
    return Benchmark(
        pd.DataFrame(rows), machine | {"layout": "wide" if design.wide else "grouped"} | folders.versions()
    )


def _measure(batch: Batch) -> tuple[dict[str, object], Columns]:
    executable, cell = batch.compile(), batch.cell
    available, what = (
        hardware.memory(batch.placement["device"]),
        f"{cell.labels['method']!r} in a batch of {cell.batch_size}",
    )
    hardware.check_memory(executable.peak_bytes, available, what, "Lower the batch, or n.")
    times: list[float] = []
    while len(times) < 5 and sum(times) < _PATIENCE_SECONDS:
        columns = batch()
        times.append(columns["seconds"].sum())
    seconds, free = min(times), cell.spec.quantities.free
    totals = {name: np.sum(columns.get(name, np.nan)) for name in ("sweeps", "evaluations")}
    totals |= {"ess": cell.batch_size * _mean_ess(columns, free), "fits": cell.batch_size}
    return {
        "method": cell.labels["method"],
        "n": cell.labels["n"],
        "batch": cell.batch_size,
        "precision": cell.precision,
        "compile_seconds": executable.compile_seconds,
        "seconds": seconds,
        **{f"{name}_per_second": total / seconds for name, total in totals.items()},
        "ess_per_evaluation": totals["ess"] / (totals["evaluations"] or np.nan),
        "peak_megabytes": executable.peak_bytes / 1e6,
        "status": max(Status[name] for name in columns["status"]).name,
        "share_ok": np.mean(columns["status"] == "ok"),
        "rhat": np.fmax.reduce(columns["rhat"][:, :free], None),
    }, columns


def _mean_ess(columns: Columns, free: int) -> float:
    """Over replicates, of the least ESS of any free parameter. The program's own is of the mean as it is reported."""
    if "draws" not in columns:
        return np.nan
    of_means = np.nan_to_num(columns["ess"][:_MOST_SCORED, :free]).min(1)
    # Resampled draws have no order, and so no ESS but their sampler's own.
    is_resampled = columns["ran"][:_MOST_SCORED] == QMC.name
    of_draws = [np.inf if own else scoring.least_ess(x) for own, x in zip(is_resampled, columns["draws"], strict=False)]
    return float(np.minimum(of_means, of_draws).mean())
