"""Samplers: a density and a key in, draws out."""

from collections.abc import Callable

from jaxcop.samplers.auto import Auto
from jaxcop.samplers.base import Sampler
from jaxcop.samplers.nuts import NUTS
from jaxcop.samplers.own import FromFunction, FromKernel, Sweep
from jaxcop.samplers.sweeps import IMH, RWM, GridSlice, Slice
from jaxcop.samplers.two_step import TwoStep

__all__ = [
    "IMH",
    "NUTS",
    "RWM",
    "Auto",
    "FromFunction",
    "FromKernel",
    "GridSlice",
    "Sampler",
    "Slice",
    "Sweep",
    "TwoStep",
]

BY_NAME: dict[str, Callable[..., Sampler]] = {kind.name: kind for kind in (Auto, NUTS, IMH, RWM, Slice, GridSlice)}
