"""Markov kernels for one scalar. They know a log-density and nothing of any model."""

from jaxcop.kernels.base import Info, Kernel, State
from jaxcop.kernels.metropolis import Independence, NeighbouringCells, RandomWalk
from jaxcop.kernels.slice import GridSlice, Slice

__all__ = ["GridSlice", "Independence", "Info", "Kernel", "NeighbouringCells", "RandomWalk", "Slice", "State"]
