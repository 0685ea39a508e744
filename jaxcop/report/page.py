"""One HTML page for a fit or a study. It holds its own pictures, and loads nothing."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import pandas as pd

from jaxcop.core import collector
from jaxcop.errors import ConvergenceWarning, DataWarning, InputError
from jaxcop.fitting.base import Fit
from jaxcop.fitting.bayes import BayesFit
from jaxcop.report import markup
from jaxcop.saving import folders
from jaxcop.study.result import StudyResult

_MOST_PANELS = 48
_STUDY_COLUMNS = ["true", "bias", "bias_mcse", "rmse", "rmse_mcse", "coverage", "coverage_mcse", "width", "ess"]


def write(
    result: Fit | StudyResult, path: folders.PathLike, title: str | None = None, by: str | Sequence[str] | None = None
) -> None:
    """Write the report of a fit or a study to a file, as one web page. The arguments are those of `html`."""
    page = html(result, title, by)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    folders.write_atomically(Path(path), lambda draft: draft.write_text(page, encoding="utf-8"))


def html(result: Fit | StudyResult, title: str | None = None, by: str | Sequence[str] | None = None) -> str:
    """The report of a fit or a study, as a web page that holds its own pictures.

    That of a fit to lifetimes reads as a paper's results: the effects, the curves with their log-rank test, and
    the checks. Every report has the model, priors, data, estimates, warnings, versions and seed.

    Args:
        result: A fit or a study.
        title: The page's heading. By default it names the model.
        by: The covariate, or several, whose levels get curves. By default it is the first in the formulas that is
            categorical or has two values. An empty list gives no groups.
    """
    if not isinstance(result, Fit | StudyResult):
        raise InputError(f"A report is of a fit or a study, not a {type(result).__name__}.")
    if by is not None and not _is_of_lifetimes(result):
        raise InputError("by is for the report of a fit to lifetimes.")
    heading, *details = result._heading()
    with warnings.catch_warnings(record=True) as caught, collector.paused():
        warnings.simplefilter("always", ConvergenceWarning)
        # The sections have their own sentences on what the data lack.
        warnings.simplefilter("ignore", DataWarning)
        sections = list(_of_fit(result, by) if isinstance(result, Fit) else _of_study(result))
    doubts = [*result.warnings, *(str(w.message) for w in caught if w.category is ConvergenceWarning)]
    body = [
        *map(markup.paragraph, details),
        *(f'<p class="warning"><strong>Warning.</strong> {escape(doubt)}</p>' for doubt in dict.fromkeys(doubts)),
        *sections,
        *_provenance(result.record),
    ]
    template = Template(resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    return template.substitute(title=escape(title or heading), body="\n".join(body))


def _is_of_lifetimes(result: Fit | StudyResult) -> bool:
    return isinstance(result, Fit) and result._problem.has_code and "survival" in result._problem.figures()


def _of_fit(fit: Fit, by: str | Sequence[str] | None) -> Iterator[str]:
    has_estimates, has_results = fit.status not in ("failed", "no_maximum"), _is_of_lifetimes(fit)
    if has_estimates and has_results:
        from jaxcop.report import checks, results

        found = list(results.results(fit, by))
        section, failed = checks.checks(fit)
        yield from (results.opening(fit, failed), *found, *section)
    yield "<h2>Estimates</h2>"
    yield markup.table(fit.summary())
    kind = "equal-tailed credible" if isinstance(fit, BayesFit) else "Wald confidence"
    yield markup.paragraph(f"lower and upper bound a 95% {kind} interval.")
    yield from _model(fit.record["model"], {"prior": fit.priors} if isinstance(fit, BayesFit) else {})
    if (described := fit._problem.data_summary()) is not None:
        yield "<h2>Data</h2>"
        yield markup.table(described[0])
        notes = ["least, median and greatest are of the recorded times, the censored ones too."] * has_results
        yield from map(markup.paragraph, [*notes, *described[1]])
    if not has_estimates:
        return

    yield "<h2>Fit</h2>"
    yield from markup.or_refusal(_criteria(fit))
    if has_results:
        yield from markup.or_refusal(_joint_survival(fit))
    if isinstance(fit, BayesFit):
        yield from markup.or_refusal(_influence(fit))
        yield from _sampling(fit)


def _criteria(fit: Fit) -> Iterator[str]:
    yield markup.table(pd.DataFrame([fit.criteria()]))


def _joint_survival(fit: Fit) -> Iterator[str]:
    from jaxcop import plots

    if caption := fit._problem.figures().get("joint_survival"):
        yield markup.figure(plots.joint_survival(fit), caption)


def _influence(fit: BayesFit) -> Iterator[str]:
    from jaxcop import plots

    if not fit._problem.is_summed:
        caption = f"How far the posterior moves as the {fit._problem.unit} are left out in turn."
        yield markup.figure(plots.influence(fit), caption)


def _sampling(fit: BayesFit) -> Iterator[str]:
    from jaxcop import plots

    yield "<h2>Sampling</h2>"
    # Resampled draws have no order to show.
    if not fit._is_resampled:
        shown = fit.parameter_names[:_MOST_PANELS]
        yield markup.figure(plots.trace(fit, shown), "The chains. They should look alike and level.")
        yield markup.figure(plots.autocorrelation(fit, shown), "The autocorrelation of the kept draws.")
    yield markup.figure(
        plots.pairs(fit, fit.parameter_names[:8]), "The posterior of each parameter and each pair of them."
    )


def _of_study(result: StudyResult) -> Iterator[str]:
    from jaxcop import plots

    record, summary = result.record, result.summary()
    yield "<h2>Overall</h2>"
    yield markup.table(result.overall())
    yield markup.paragraph(
        "rmse and mbias sum over the free parameters, and mcse is a Monte Carlo standard error. best marks a "
        "method that beats each other one by more than noise. Failed replicates are left out of the averages."
    )
    if record["fit"] and record["settings"]["criteria"]:
        yield "<h2>Model choice</h2>"
        yield markup.table(result.selection())
    yield from _model(record["model"], {f"prior under {name}": priors for name, priors in record["priors"].items()})
    yield "<h2>Design</h2>"
    yield markup.table(pd.DataFrame(record["truth"]).rename_axis("true value"))
    grid = {name: record[name] for name in ("n", "censoring", "replicates")}
    yield markup.settings(grid | record["simulation"] | record["settings"] | record["methods"])
    labels = list(summary.columns[: list(summary.columns).index("parameter") + 1])
    for (truth, censoring), cell in summary.groupby(["truth", "censoring"], sort=False):
        figure = plots.study(result, truth=truth, censoring=censoring)  # type: ignore[arg-type]
        yield "<details open>" if cell.index[0] == 0 else "<details>"
        yield f"<summary>{escape(f'{truth}, censoring {censoring}')}</summary>"
        yield markup.figure(figure, "Performance against size. Bars span two Monte Carlo standard errors each way.")
        yield markup.table(cell[labels + _STUDY_COLUMNS].drop(columns=["truth", "censoring"]).dropna(axis=1, how="all"))
        yield "</details>"


def _model(description: Mapping[str, Any], priors: Mapping[str, Mapping[str, str]]) -> Iterator[str]:
    yield "<h2>Model</h2>"
    yield markup.settings({name: value for name, value in description["arguments"].items() if name != "priors"})
    if priors:
        yield markup.table(pd.DataFrame(priors).rename_axis("parameter"))


def _provenance(record: Mapping[str, Any]) -> Iterator[str]:
    yield "<h2>How it was made</h2>"
    yield markup.settings(
        {name: record.get(name) for name in ("method", "ran", "seed", "precision", "device")} | record["versions"]
    )
