"""Monte Carlo studies: many simulated data sets, each fitted by several methods."""

from jaxcop.study.calibration import Calibration, calibrate
from jaxcop.study.estimator import Estimator
from jaxcop.study.planning import SampleSize, sample_size
from jaxcop.study.replicate import program
from jaxcop.study.result import Replay, StudyResult
from jaxcop.study.running import run

__all__ = [
    "Calibration",
    "Estimator",
    "Replay",
    "SampleSize",
    "StudyResult",
    "calibrate",
    "program",
    "run",
    "sample_size",
]
