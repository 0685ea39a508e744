"""Running a study."""

import itertools
import warnings
from collections import deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Executor
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcop.core import tracing
from jaxcop.core.population import Censoring
from jaxcop.core.problem import Specification
from jaxcop.engine import batches, pool
from jaxcop.engine import progress as progress_bar
from jaxcop.engine.hardware import DeviceChoice
from jaxcop.errors import ConvergenceWarning, InputError
from jaxcop.saving.folders import STUDY_RESULT, PathLike
from jaxcop.study import checkpoints
from jaxcop.study.batch import Batch, Columns, Compilation, JointBatch
from jaxcop.study.cell import Cell
from jaxcop.study.checkpoints import Checkpoints
from jaxcop.study.design import Design
from jaxcop.study.replicate import Settings, StudyMethods
from jaxcop.study.result import StudyResult

if TYPE_CHECKING:
    from jaxcop.lifetimes.simulation.outliers import Outliers

Call = Batch | JointBatch


@tracing.unchecked()
def run(
    model: Specification,
    truth: Mapping[str, float] | Mapping[str, Mapping[str, float]] | Sequence[Mapping[str, float]],
    n: int | Sequence[int],
    censoring: Censoring | Sequence[Censoring] = 0.0,
    methods: StudyMethods = "auto",
    replicates: int = 200,
    seed: int = 0,
    *,
    out: PathLike | None = None,
    executor: Executor | None = None,
    precision: str = "auto",
    progress: bool | None = None,
    device: DeviceChoice = None,
    layout: str | None = None,
    only: Mapping[str, Mapping[str, object]] | None = None,
    fit: object = None,
    covariates: object = None,
    entry: object = None,
    outliers: "Outliers | None" = None,
    chains: int = 1,
    estimate: str = "mean",
    interval: str = "equal_tailed",
    level: float = 0.95,
    criteria: bool | str | None = None,
    terminal: int | str | None = None,
    cluster_size: object = None,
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
            With an `executor` they are its workers' devices.
        layout: `"grouped"` or `"wide"`, to override the device's own.
        only: Keeps a costly method to some cells, as in `{"grid_slice": {"truth": "D1", "n": [25, 50]}}`.
        fit: Models, or copula names, to fit in place of the true one: a list, or a dict by label.
        covariates, entry, outliers, terminal, cluster_size: As in `jc.simulate`.
        chains: Chains for each replicate.
        estimate: The posterior's `"mean"` or `"median"`.
        interval: A posterior's `"equal_tailed"` or `"hpd"` interval, of probability `level`.
        criteria: Record the criteria of model choice. By default only with `fit`. `"evidence"` adds the log evidence.

    Example:
        >>> truth = dict(shape_1=2, rate_1=1, shape_2=3, rate_2=1, dependence=0.5)
        >>> run(Model("amh", "weibull"), truth, n=[25, 100], censoring=0.2).overall()  # doctest: +SKIP
    """
    executor = None if executor is None else pool.as_executor(executor)
    design = Design(
        model,
        truth=truth,
        n=n,
        censoring=censoring,
        methods=methods,
        replicates=replicates,
        seed=seed,
        fit=fit,
        settings=Settings(chains, estimate, interval, level, fit is not None if criteria is None else criteria),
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
        executor=executor,
    )
    for label in design.idle:
        warnings.warn(f"{label} is left out: no cell of the grid has {design.only[label]}.", stacklevel=2)
    design.check_memory(0 if executor else design.threads)
    with nullcontext() if out is None else checkpoints.opened(out, design) as store:
        try:
            result = StudyResult.from_batches(design, _compute(design, store, executor, progress))
        except KeyboardInterrupt:
            raise KeyboardInterrupt(_how_to_resume(out)) from None
        except CancelledError as error:
            cause = "The executor cancelled the study's work, as a cluster does when it closes or restarts."
            raise CancelledError(f"{cause} {_how_to_resume(out)}") from error
        except Exception as error:
            # Executors have errors of their own for a lost worker or connection. A user's mistake would only recur.
            if not isinstance(error, InputError):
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
    design: Design, store: Checkpoints | None, executor: Executor | None, progress: bool | None
) -> dict[Cell, list[Columns]]:
    design.cells = [store.as_begun(cell) if store else cell for cell in design.cells]
    done = {cell: list(store.read(cell)) if store else [] for cell in design.cells}
    by_program: dict[Hashable, list[tuple[Cell, range]]] = {}
    for cell in design.cells:
        key = cell.spec, cell.precision, jax.tree.structure(cell.censoring), cell.labels.get("model")
        by_program.setdefault(key, []).extend((cell, x) for x in _missing(done[cell], design.replicates))
    devices = itertools.cycle(design.devices.names)
    queues = [list(_calls(design, runs, devices)) for runs in by_program.values() if runs]

    effort = sum(part.effort for queue in queues for call in queue for part in call.parts)
    with progress_bar.bar("Study", effort, progress) as advance:

        def finish(call: Call | Compilation, found: Any) -> None:
            if isinstance(call, Compilation):
                return
            for batch, columns in zip(call.parts, found if design.wide else [found], strict=True):
                if store is not None:
                    store.write(batch.cell, columns)
                done[batch.cell].append(columns)
                advance(batch.effort)

        threads = len(design.devices.names) if design.wide else design.threads
        tasks = _in_order(queues, compile_ahead=executor is None and threads > 1)
        pool.run(tasks, finish, threads, executor)  # type: ignore[type-var]
    return done


def _missing(finished: Sequence[Columns], replicates: int) -> list[range]:
    """The runs of consecutive replicates that are still to do."""
    is_missing = np.ones(replicates, bool)
    for columns in finished:
        is_missing[columns["replicate"][columns["replicate"] < replicates]] = False
    edges = np.flatnonzero(np.diff(is_missing, prepend=False, append=False)).tolist()
    return [range(*ends) for ends in zip(edges[::2], edges[1::2], strict=True)]


def _calls(design: Design, runs: list[tuple[Cell, range]], devices: Iterator[str]) -> Iterator[Call]:
    """One program's work. On a CPU a call holds one cell, and in the wide layout as many as fill it."""
    if not design.wide:
        for cell, numbers in runs:
            share = batches.share(cell.batch_size, design.replicates, design.workers)
            for first in range(0, len(numbers), share):
                yield Batch(cell, numbers[first : first + share], next(devices))
        return
    size = design.joint_size(runs[0][0].spec, sum(len(numbers) for _, numbers in runs))
    waiting = deque(runs)
    while waiting:
        parts, free_slots, device = [], size, next(devices)
        while waiting and free_slots:
            cell, numbers = waiting.popleft()
            parts.append(Batch(cell, numbers[:free_slots], device))
            waiting.extendleft([(cell, numbers[free_slots:])] if numbers[free_slots:] else [])
            free_slots -= len(numbers[:free_slots])
        yield JointBatch(tuple(parts), size)


def _in_order(queues: list[list[Call]], compile_ahead: bool) -> Iterator[Call | Compilation]:
    """Each program's calls together, with the next program compiling meanwhile."""
    for queue, following in itertools.zip_longest(queues, queues[1:]):
        if compile_ahead and following:
            yield Compilation(following[0])
        yield from queue
