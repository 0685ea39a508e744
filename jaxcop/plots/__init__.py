"""Plots. Each returns a matplotlib figure, and none touches pyplot or its settings."""

from jaxcop.plots.benchmarks import bench
from jaxcop.plots.chains import autocorrelation, ergodic_mean, gelman_rubin, pairs, trace
from jaxcop.plots.curves import survival
from jaxcop.plots.fits import dependence_check, influence, joint_survival, residuals
from jaxcop.plots.forest import effects
from jaxcop.plots.studies import calibration, power, study

__all__ = [
    "autocorrelation",
    "bench",
    "calibration",
    "dependence_check",
    "effects",
    "ergodic_mean",
    "gelman_rubin",
    "influence",
    "joint_survival",
    "pairs",
    "power",
    "residuals",
    "study",
    "survival",
    "trace",
]
