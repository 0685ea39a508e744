"""Copula models of paired, censored lifetimes, and compiled Monte Carlo studies of them.

Names load on first use, so importing jaxcop is quick and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcop.core import collector as _collector
from jaxcop.errors import ConvergenceWarning, DataWarning, InputError

if TYPE_CHECKING:
    from jaxcop import bench, copulas, datasets, diagnostics, kernels, margins, plots, priors, report, samplers, study
    from jaxcop.copulas import Copula
    from jaxcop.core.parameters import Parameter
    from jaxcop.custom import Target
    from jaxcop.data import Data
    from jaxcop.data.reader import read
    from jaxcop.engine.cache import enable_cache
    from jaxcop.fitting.bayes import BayesFit
    from jaxcop.fitting.comparison import compare
    from jaxcop.fitting.likelihood_fit import MLEFit
    from jaxcop.fitting.likelihood_ratio import likelihood_ratio
    from jaxcop.fitting.running import fit, mle
    from jaxcop.lifetimes.checks.logrank import logrank
    from jaxcop.lifetimes.checks.nonparametric import kaplan_meier
    from jaxcop.lifetimes.model import Model
    from jaxcop.lifetimes.simulation import censoring
    from jaxcop.lifetimes.simulation.outliers import Outliers
    from jaxcop.margins import Margin
    from jaxcop.optimise import MLE
    from jaxcop.saving.loading import load
    from jaxcop.study.simulating import simulate

__version__ = "0.1.0"
__all__ = [
    "MLE",
    "BayesFit",
    "ConvergenceWarning",
    "Copula",
    "Data",
    "DataWarning",
    "InputError",
    "MLEFit",
    "Margin",
    "Model",
    "Outliers",
    "Parameter",
    "Target",
    "bench",
    "censoring",
    "compare",
    "copulas",
    "datasets",
    "diagnostics",
    "enable_cache",
    "fit",
    "kaplan_meier",
    "kernels",
    "likelihood_ratio",
    "load",
    "logrank",
    "margins",
    "mle",
    "plots",
    "priors",
    "read",
    "report",
    "samplers",
    "simulate",
    "study",
]

_HOMES = {
    "BayesFit": "fitting.bayes",
    "Copula": "copulas",
    "Data": "data",
    "MLE": "optimise",
    "MLEFit": "fitting.likelihood_fit",
    "Margin": "margins",
    "Model": "lifetimes.model",
    "Outliers": "lifetimes.simulation.outliers",
    "Parameter": "core.parameters",
    "Target": "custom",
    "compare": "fitting.comparison",
    "enable_cache": "engine.cache",
    "fit": "fitting.running",
    "kaplan_meier": "lifetimes.checks.nonparametric",
    "likelihood_ratio": "fitting.likelihood_ratio",
    "load": "saving.loading",
    "logrank": "lifetimes.checks.logrank",
    "mle": "fitting.running",
    "read": "data.reader",
    "simulate": "study.simulating",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxcop' has no attribute {name!r}")
    with _collector.paused():
        if name in _HOMES:
            return getattr(importlib.import_module(f"jaxcop.{_HOMES[name]}"), name)
        return importlib.import_module(
            f"jaxcop.lifetimes.simulation.{name}" if name == "censoring" else f"jaxcop.{name}"
        )


def __dir__() -> list[str]:
    return list(__all__)
