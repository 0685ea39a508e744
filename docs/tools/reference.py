"""The site's reference pages. They list the public names, and Sphinx fills in their docstrings."""

import inspect
import shutil
from pathlib import Path

import jaxcop as jc

#: The names of the package itself, by page. Each public module has a page of its own.
PAGES = {
    "Data": "read Data kaplan_meier logrank",
    "Models": "Model Target Parameter Copula Margin",
    "Fitting": "fit mle BayesFit MLEFit MLE compare likelihood_ratio load enable_cache",
    "Simulating": "simulate Outliers",
    "Errors": "InputError ConvergenceWarning DataWarning",
}
_OF_FITS = (
    "model ran estimates summary effects predict contrast hypothesis sensitivity criteria frailties residuals "
    "kaplan_meier_rmse check_hazards check_dependence save"
)
#: The public methods and properties of each class. Its other members are internal.
MEMBERS = {
    "Data": "from_intervals n is_paired member_names covariates cluster complete summary to_frame",
    "Model": "label parameter_names log_likelihood log_posterior replace",
    "Target": "from_numpyro label parameter_names replace",
    "Copula": "log_cdf kendall_tau spearman_rho",
    "Margin": "log_cumulative_hazard log_hazard",
    "BayesFit": f"{_OF_FITS} influence log_likelihood log_evidence to_arviz",
    "MLEFit": f"{_OF_FITS} loglik aic bic covariance bootstrap",
    "Outliers": "apply",
    "kernels.Kernel": "init step",
    "study.StudyResult": "replicates runs summary overall efficiency compare selection power replay save",
    "study.Calibration": "passed counts ecdf summary",
    "bench.Benchmark": "to_json",
}


def pages() -> dict[str, list[str]]:
    """By title, the names on each page, as they are written after `jc.`."""
    found = {title: names.split() for title, names in PAGES.items()}
    modules = {name: x for name in jc.__all__ if inspect.ismodule(x := getattr(jc, name))}
    return found | {f"jc.{name}": [f"{name}.{x}" for x in module.__all__] for name, module in modules.items()}


def find(name: str) -> object:
    found: object = jc
    for part in name.split("."):
        found = getattr(found, part)
    return found


def write(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for number, (title, names) in enumerate(pages().items()):
        text = "\n\n".join([f"{title}\n{'=' * len(title)}", *map(_entry, names)])
        (folder / f"{number:02}-{title.lower().removeprefix('jc.')}.rst").write_text(text + "\n", encoding="utf-8")


def _entry(name: str) -> str:
    if (short := name.partition(".")[2]) in jc.__all__ and find(short) is find(name):
        return f"`jaxcop.{name}` is :py:class:`jaxcop.{short}`."
    if inspect.isclass(found := find(name)):
        members = [(x, callable(getattr(found, x))) for x in MEMBERS.get(name, "").split()]
        entries = [f"   .. auto{'method' if is_method else 'attribute'}:: {x}" for x, is_method in members]
        return "\n\n".join([f".. autoclass:: jaxcop.{name}", *entries])
    if callable(found):
        return f".. autofunction:: jaxcop.{name}"
    return f".. py:data:: jaxcop.{name}\n\n   A mapping with the keys {', '.join(f'`{key}`' for key in found)}."
