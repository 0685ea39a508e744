"""Running a study."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from jaxcop.core.outline import Specification
from jaxcop.engine import hardware, pool
from jaxcop.engine import progress as progress_bar
from jaxcop.errors import ConvergenceWarning
from jaxcop.saving.folders import STUDY_RESULT, PathLike
from jaxcop.study import checkpoints
from jaxcop.study.batch import Batch, Columns, Compilation
from jaxcop.study.cell import Cell
from jaxcop.study.checkpoints import Checkpoints
from jaxcop.study.design import Design
from jaxcop.study.replicate import Settings
from jaxcop.study.result import StudyResult


def run(
    model: Specification,
    truth: Mapping[str, Any],
    n: int | Sequence[int],
    censoring: Any = 0.0,
    methods: Any = "auto",
    replicates: int = 200,
    seed: int = 0,
    *,
    out: PathLike | None = None,
    executor: Any = None,
    precision: str = "auto",
    progress: bool | None = None,
    device: Any = None,
    layout: str | None = None,
    only: Mapping[str, Mapping[str, Any]] | None = None,
    fit: Any = None,
    covariates: Any = None,
    entry: Any = None,
    outliers: Any = None,
    chains: int = 1,
    estimate: str = "mean",
    interval: str = "equal_tailed",
    level: float = 0.95,
    criteria: bool | None = None,
    terminal: int | None = None,
    cluster_size: Any = None,
) -> StudyResult:
    """Simulate `replicates` data sets for each truth, size and censoring, and fit each by each method.

    Args:
        model: A `Model`, or a `Target` that has a `simulate`.
        truth: A dict of true values, or a dict of those by label.
        n, censoring: One value or a list. A censoring is a share or a scheme of `jc.censoring`.
        methods: Names, sampler objects, `jc.MLE` objects or estimators: a list, or a dict by label.
        out: A folder that keeps each finished batch. The same call resumes from it, and a larger
            one computes only what is new.
        executor: A `concurrent.futures` executor or a Dask client. By default, this machine's cores.
        precision: `"auto"` takes float32 where its rounding is far below the Monte Carlo error.
        progress: Show a progress bar. By default only in a terminal or a notebook.
        device: `"cpu"`, `"gpu"`, `"gpu:1"` or a list. Batches are shared out over the devices.
        layout: `"grouped"` or `"wide"`, to override the device's own.
        only: Keeps a costly method to some cells, as in `{"grid_slice": {"truth": "D1", "n": [25, 50]}}`.
        fit: Models, or copula names, to fit in place of the true one: a list, or a dict by label.
        covariates, entry, outliers, terminal, cluster_size: As in `jc.simulate`.
        chains: Chains for each replicate.
        estimate: The posterior's `"mean"` or `"median"`.
        interval: A posterior's `"equal_tailed"` or `"hpd"` interval, of probability `level`.
        criteria: Record the criteria of model choice. By default only with `fit`.

    Example:
        >>> truth = dict(shape_1=2, rate_1=1, shape_2=3, rate_2=1, dependence=0.5)
        >>> run(Model("amh", "weibull"), truth, n=[25, 100], censoring=0.2).overall()  # doctest: +SKIP
    """
    design = Design(
        model,
        truth=truth,
        n=n,
        censoring=censoring,
        methods=methods,
        replicates=replicates,
        seed=seed,
        fit=fit,
        settings=Settings(chains, estimate, interval, level, fit is not None if criteria is None else bool(criteria)),
        simulation={
            "covariates": covariates,
            "entry": entry,
            "outliers": outliers,
            "terminal": terminal,
            "cluster_size": cluster_size,
        },
        precision=precision,
        device=device,
        layout=layout,
        only=only,
    )
    for label in design.idle:
        warnings.warn(f"{label} is left out: no cell of the grid has {design.only[label]}.", stacklevel=2)
    executor = None if executor is None else pool.as_executor(executor)
    threads = max(len(design.devices), hardware.cores() if design.devices[0].platform == "cpu" else 1)
    design.check_memory(0 if executor else threads)
    with nullcontext() if out is None else checkpoints.opened(out, design) as store:
        try:
            result = StudyResult.from_batches(design, _compute(design, store, threads, executor, progress))
        except KeyboardInterrupt:
            raise KeyboardInterrupt(_how_to_resume(out)) from None
        except OSError as error:
            error.add_note(_how_to_resume(out))
            raise
        if store is not None:
            result.save(store.folder / STUDY_RESULT)
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _how_to_resume(out: PathLike | None) -> str:
    if out is None:
        return "The study was stopped. Give it a folder (out= or --out) to be able to resume."
    return f"The finished batches are in {out}. Run the same study again to resume."


def _compute(
    design: Design, store: Checkpoints | None, threads: int, executor: Any, progress: bool | None
) -> dict[Cell, list[Columns]]:
    design.cells = [store.as_begun(cell) if store else cell for cell in design.cells]
    done = {cell: list(store.read(cell.digest)) if store else [] for cell in design.cells}
    devices = itertools.cycle([hardware.name_of(device) for device in design.devices])
    by_program: dict[Any, list[Batch]] = {}
    for cell in design.cells:
        for numbers in _missing(cell, done[cell], design.replicates):
            by_program.setdefault((cell.replicate, cell.precision), []).append(Batch(cell, numbers, next(devices)))

    queues = list(by_program.values())
    with progress_bar.bar("Study", sum(batch.effort for queue in queues for batch in queue), progress) as advance:

        def finish(batch: Batch | Compilation, columns: Columns) -> None:
            if isinstance(batch, Batch):
                if store is not None:
                    store.write(batch.cell.digest, columns)
                done[batch.cell].append(columns)
                advance(batch.effort)

        pool.run(_in_order(queues, compile_ahead=executor is None and threads > 1), finish, threads, executor)  # type: ignore[type-var]
    return done


def _missing(cell: Cell, finished: Sequence[Columns], replicates: int) -> Iterator[range]:
    """The runs of replicates still to do. Compiled methods do whole batches, and keep the surplus."""
    size = cell.batch_size
    is_missing = np.arange(replicates + size) < replicates
    for columns in finished:
        is_missing[columns["replicate"][columns["replicate"] < replicates]] = False
    for first in range(0, replicates, size):
        gaps = first + np.flatnonzero(is_missing[first : first + size])
        if gaps.size:
            yield (range(gaps[0], gaps[-1] + 1) if cell.replicate.is_python else range(first, first + size))


def _in_order(queues: list[list[Batch]], compile_ahead: bool) -> Iterator[Batch | Compilation]:
    """Each program's batches together, with the next program compiling meanwhile."""
    for queue, following in itertools.zip_longest(queues, queues[1:]):
        if compile_ahead and following:
            yield Compilation(following[0])
        yield from queue
