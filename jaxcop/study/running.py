"""Running a study."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from jaxcop.engine import hardware, pool
from jaxcop.engine import progress as progress_bar
from jaxcop.errors import ConvergenceWarning
from jaxcop.inference.files import PathLike
from jaxcop.model import Model
from jaxcop.study import checkpoints
from jaxcop.study.checkpoints import Checkpoints
from jaxcop.study.plan import Plan, Series
from jaxcop.study.programs import Settings
from jaxcop.study.result import StudyResult
from jaxcop.study.tasks import Block, Compilation, Task


def run(
    model: Model,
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
) -> StudyResult:
    """Simulate `replicates` data sets for each truth, size and censoring, and fit each by each method.

    Args:
        truth: A dict of true values, or a dict of those by label.
        n, censoring: One value or a list. A censoring is a share or a scheme of `jc.censoring`.
        methods: Names, sampler objects, `jc.MLE` objects or estimators: a list, or a dict by label.
        out: A folder that keeps each finished block. The same call resumes from it, and a larger
            one computes only what is new.
        executor: A `concurrent.futures` executor or a Dask client. By default, this machine's cores.
        precision: `"auto"` takes float32 where its rounding is far below the Monte Carlo error.
        progress: Show a progress bar. By default only in a terminal or a notebook.
        device: `"cpu"`, `"gpu"`, `"gpu:1"` or a list. Blocks are shared out over the devices.
        layout: `"grouped"` or `"wide"`, to override the device's own.
        only: Keeps a costly method to some cells, as in `{"grid_slice": {"truth": "D1", "n": [25, 50]}}`.
        fit: Models, or copula names, to fit in place of the true one: a list, or a dict by label.
        covariates, entry, outliers: As in `jc.simulate`.
        chains: Chains for each replicate.
        estimate: The posterior's `"mean"` or `"median"`.
        interval: A posterior's `"equal_tailed"` or `"hpd"` interval, of probability `level`.
        criteria: Record the criteria of model choice. By default only with `fit`.

    Example:
        >>> truth = dict(shape_1=2, rate_1=1, shape_2=3, rate_2=1, dependence=0.5)
        >>> run(Model("amh", "weibull"), truth, n=[25, 100], censoring=0.2).overall()  # doctest: +SKIP
    """
    plan = Plan(
        model,
        truth=truth,
        n=n,
        censoring=censoring,
        methods=methods,
        replicates=replicates,
        seed=seed,
        fit=fit,
        settings=Settings(chains, estimate, interval, level, fit is not None if criteria is None else bool(criteria)),
        simulation={"covariates": covariates, "entry": entry, "outliers": outliers},
        precision=precision,
        device=device,
        layout=layout,
        only=only,
    )
    for label in plan.idle:
        warnings.warn(f"{label} is left out: no cell of the grid has {plan.only[label]}.", stacklevel=2)
    executor = None if executor is None else pool.as_executor(executor)
    threads = max(len(plan.devices), hardware.cores() if plan.devices[0].platform == "cpu" else 1)
    plan.check_memory(0 if executor else threads)
    with nullcontext() if out is None else checkpoints.opened(out, plan) as store:
        try:
            result = StudyResult.from_blocks(plan, _compute(plan, store, threads, executor, progress))
        except KeyboardInterrupt:
            raise KeyboardInterrupt(_how_to_resume(out)) from None
        except OSError as error:
            error.add_note(_how_to_resume(out))
            raise
        if store is not None:
            result.save(store.folder / checkpoints.RESULT)
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _how_to_resume(out: PathLike | None) -> str:
    if out is None:
        return "The study was stopped. Give it a folder (out= or --out) to be able to resume."
    return f"The finished blocks are in {out}. Run the same study again to resume."


def _compute(
    plan: Plan, store: Checkpoints | None, threads: int, executor: Any, progress: bool | None
) -> dict[Series, list[Block]]:
    done = {series: list(store.read(series.digest)) if store else [] for series in plan.series}
    devices = itertools.cycle([hardware.name_of(device) for device in plan.devices])
    owners: dict[int, Series] = {}
    by_program: dict[Any, list[Task]] = {}
    for series in plan.series:
        for numbers in _missing(series, done[series], plan.replicates):
            task = series.task(numbers, next(devices))
            owners[id(task)] = series
            by_program.setdefault((series.job, series.precision), []).append(task)

    def work(task: Task) -> float:
        return owners[id(task)].effort * len(task.numbers)

    groups = list(by_program.values())
    with progress_bar.bar("Study", sum(work(task) for group in groups for task in group), progress) as advance:

        def finish(task: Task | Compilation, block: Block) -> None:
            if isinstance(task, Task):
                series = owners[id(task)]
                if store is not None:
                    store.write(series.digest, block)
                done[series].append(block)
                advance(work(task))

        pool.run(_in_order(groups, compile_ahead=executor is None and threads > 1), finish, threads, executor)  # type: ignore[type-var]
    return done


def _missing(series: Series, blocks: Sequence[Block], replicates: int) -> Iterator[range]:
    """The runs of replicates still to do. Compiled methods do whole blocks, and keep the surplus."""
    is_missing = np.ones(replicates + series.size, bool)
    is_missing[replicates:] = False
    for block in blocks:
        is_missing[block["replicate"][block["replicate"] < replicates]] = False
    for first in range(0, replicates, series.size):
        gaps = first + np.flatnonzero(is_missing[first : first + series.size])
        if gaps.size:
            yield (range(gaps[0], gaps[-1] + 1) if series.job.is_python else range(first, first + series.size))


def _in_order(groups: list[list[Task]], compile_ahead: bool) -> Iterator[Task | Compilation]:
    """Each program's tasks together, with the next program compiling meanwhile."""
    for group, following in itertools.zip_longest(groups, groups[1:]):
        if compile_ahead and following:
            yield Compilation(following[0])
        yield from group
