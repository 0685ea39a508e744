"""One HTML page for a fit or a study. It holds its own pictures, and loads nothing."""

import base64
import warnings
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import pandas as pd

from jaxcop.core import collector
from jaxcop.errors import ConvergenceWarning, InputError
from jaxcop.fitting.base import Fit
from jaxcop.fitting.bayes import BayesFit
from jaxcop.report.formats import table
from jaxcop.saving import folders
from jaxcop.study.result import StudyResult

_MOST_PANELS = 48
_STUDY_COLUMNS = ["true", "bias", "bias_mcse", "rmse", "rmse_mcse", "coverage", "coverage_mcse", "width", "ess"]


def write(result: Fit | StudyResult, path: folders.PathLike, title: str | None = None) -> None:
    """Write `html(result)` to a file."""
    page = html(result, title)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    folders.write_atomically(Path(path), lambda draft: draft.write_text(page, encoding="utf-8"))


def html(result: Fit | StudyResult, title: str | None = None) -> str:
    """The report: the model, priors, data, tables, plots, warnings, versions and seed."""
    if not isinstance(result, Fit | StudyResult):
        raise InputError(f"A report is of a fit or a study, not a {type(result).__name__}.")
    heading, *details = result._heading()
    with warnings.catch_warnings(record=True) as caught, collector.paused():
        warnings.simplefilter("always", ConvergenceWarning)
        sections = list(_of_fit(result) if isinstance(result, Fit) else _of_study(result))
    doubts = [*result.warnings, *(str(w.message) for w in caught if w.category is ConvergenceWarning)]
    body = [
        *map(_paragraph, details),
        *(f'<p class="warning"><strong>Warning.</strong> {escape(doubt)}</p>' for doubt in dict.fromkeys(doubts)),
        *sections,
        *_provenance(result.record),
    ]
    template = Template(resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    return template.substitute(title=escape(title or heading), body="\n".join(body))


def _of_fit(fit: Fit) -> Iterator[str]:
    from jaxcop import plots

    yield "<h2>Estimates</h2>"
    yield _table(fit.summary())
    kind = "equal-tailed credible" if isinstance(fit, BayesFit) else "Wald confidence"
    yield _paragraph(f"lower and upper bound a 95% {kind} interval.")
    yield from _model(fit.record["model"], {"prior": fit.priors} if isinstance(fit, BayesFit) else {})
    if (described := fit._problem.data_summary()) is not None:
        yield "<h2>Data</h2>"
        yield _table(described[0])
        yield from map(_paragraph, described[1])
    if fit.status in ("failed", "no_maximum"):
        return

    yield "<h2>Fit</h2>"
    yield _table(pd.DataFrame([fit.criteria()]))
    if fit._problem.has_code:
        yield from dict.fromkeys(_check(fit, *figure) for figure in fit._problem.figures().items())
    if isinstance(fit, BayesFit):
        if not fit._problem.is_summed:
            yield _figure(
                plots.influence(fit), f"How far the posterior moves as the {fit._problem.unit} are left out in turn."
            )
        yield "<h2>Sampling</h2>"
        # Resampled draws have no order to show.
        if "weights" not in fit._tables:
            shown = fit.parameter_names[:_MOST_PANELS]
            yield _figure(plots.trace(fit, shown), "The chains. They should look alike and level.")
            yield _figure(plots.autocorrelation(fit, shown), "The autocorrelation of the kept draws.")
        yield _figure(
            plots.pairs(fit, fit.parameter_names[:8]), "The posterior of each parameter and each pair of them."
        )


def _check(fit: Fit, plot: str, caption: str) -> str:
    """A figure, or the reason that it cannot be drawn for these data."""
    from jaxcop import plots

    try:
        return _figure(getattr(plots, plot)(fit), caption)
    except InputError as refusal:
        return _paragraph(str(refusal))


def _of_study(result: StudyResult) -> Iterator[str]:
    from jaxcop import plots

    record, summary = result.record, result.summary()
    yield "<h2>Overall</h2>"
    yield _table(result.overall())
    yield _paragraph(
        "rmse and mbias sum over the free parameters, and mcse is a Monte Carlo standard error. best marks a "
        "method that beats each other one by more than noise. Failed replicates are left out of the averages."
    )
    if record["fit"] and record["settings"]["criteria"]:
        yield "<h2>Model choice</h2>"
        yield _table(result.selection())
    yield from _model(record["model"], {f"prior under {name}": priors for name, priors in record["priors"].items()})
    yield "<h2>Design</h2>"
    yield _table(pd.DataFrame(record["truth"]).rename_axis("true value"))
    grid = {name: record[name] for name in ("n", "censoring", "replicates")}
    yield _settings(grid | record["simulation"] | record["settings"] | record["methods"])
    labels = list(summary.columns[: list(summary.columns).index("parameter") + 1])
    for (truth, censoring), cell in summary.groupby(["truth", "censoring"], sort=False):
        figure = plots.study(result, truth=truth, censoring=censoring)  # type: ignore[arg-type]
        yield "<details open>" if cell.index[0] == 0 else "<details>"
        yield f"<summary>{escape(f'{truth}, censoring {censoring}')}</summary>"
        yield _figure(figure, "Performance against size. Bars span two Monte Carlo standard errors each way.")
        yield _table(cell[labels + _STUDY_COLUMNS].drop(columns=["truth", "censoring"]).dropna(axis=1, how="all"))
        yield "</details>"


def _model(description: Mapping[str, Any], priors: Mapping[str, Mapping[str, str]]) -> Iterator[str]:
    yield "<h2>Model</h2>"
    yield _settings({name: value for name, value in description["arguments"].items() if name != "priors"})
    if priors:
        yield _table(pd.DataFrame(priors).rename_axis("parameter"))


def _provenance(record: Mapping[str, Any]) -> Iterator[str]:
    yield "<h2>How it was made</h2>"
    yield _settings(
        {name: record.get(name) for name in ("method", "ran", "seed", "precision", "device")} | record["versions"]
    )


def _settings(settings: Mapping[str, object]) -> str:
    def shown(value: object) -> str:
        if isinstance(value, Mapping):
            return "; ".join(f"{key}: {shown(x)}" for key, x in value.items())
        return ", ".join(map(shown, value[:60])) if isinstance(value, list | tuple) else str(value)

    items: Iterable[tuple[str, object]] = ((k, x) for k, x in settings.items() if x is not None and shown(x))
    return f"<dl>{''.join(f'<dt>{escape(k)}</dt><dd>{escape(shown(x))}</dd>' for k, x in items)}</dl>"


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _table(frame: pd.DataFrame) -> str:
    return f'<div class="scroll">{table(frame, "html")}</div>'


def _figure(figure: Any, caption: str) -> str:
    picture, width = base64.b64encode(figure._repr_png_()).decode(), round(110 * figure.get_figwidth())
    image = f'<img alt="{escape(caption)}" width="{width}" src="data:image/png;base64,{picture}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"
