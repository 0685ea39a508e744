"""Timing, profiling and racing methods on this machine."""

from jaxcop.bench.racing import suite
from jaxcop.bench.result import Benchmark
from jaxcop.bench.targets import TARGETS, Posterior
from jaxcop.bench.timing import run

__all__ = ["TARGETS", "Benchmark", "Posterior", "run", "suite"]
