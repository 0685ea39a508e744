"""Samplers: a density and a key in, draws out."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxcop.samplers.auto import Auto
from jaxcop.samplers.base import Sampler
from jaxcop.samplers.hmc import HMC
from jaxcop.samplers.nuts import NUTS
from jaxcop.samplers.qmc import QMC
from jaxcop.samplers.sweeps import IMH, RWM, GridSlice, Slice
from jaxcop.samplers.two_step import TwoStep

if TYPE_CHECKING:
    from jaxcop.samplers.own import FromFunction, FromKernel, Sweep

__all__ = [
    "HMC",
    "IMH",
    "NUTS",
    "QMC",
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

BY_NAME: dict[str, Callable[..., Sampler]] = {
    kind.name: kind for kind in (Auto, QMC, HMC, NUTS, IMH, RWM, Slice, GridSlice)
}


def __getattr__(name: str) -> type[Sampler]:
    """A user's sampler needs JAX's internals to count its evaluations. No other fit should depend on those."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from jaxcop.samplers import own

    return getattr(own, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
