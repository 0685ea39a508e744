"""Timing and profiling methods on this machine."""

from jaxcop.bench.timing import Benchmark, run

__all__ = ["Benchmark", "run"]
