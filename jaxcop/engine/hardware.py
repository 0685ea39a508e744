"""The cores, devices and memory at hand, and the precision to use on them."""

import os
import platform
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

import jax
import psutil

from jaxcop.engine import limits
from jaxcop.errors import InputError, check_choice

#: A user's `device`: a JAX device, a name such as `"gpu"` or `"gpu:1"`, or several. None is JAX's default.
DeviceChoice: TypeAlias = "jax.Device | str | Sequence[jax.Device | str] | None"
PRECISIONS = ("auto", "float32", "float64")


def cores() -> int:
    """The cores that this process may run on."""
    present = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(present, limits.cores()))


class Devices(NamedTuple):
    """What a study needs to know of the devices that it runs on. They may be another machine's."""

    names: tuple[str, ...]
    platform: str
    memory: int
    description: str

    @classmethod
    def found(cls, device: DeviceChoice = None) -> "Devices":
        found = devices(device)
        return cls(tuple(map(name_of, found)), found[0].platform, memory(found[0]), describe(found[0]))

    @classmethod
    def of_workers(cls, executor: Executor, device: DeviceChoice) -> "Devices":
        """As one of an executor's workers finds them."""
        listed = device if isinstance(device, list | tuple) else [device]
        names = [name_of(x) if isinstance(x, jax.Device) else x for x in listed]
        return executor.submit(cls.found, None if device is None else names).result()


def usual_device() -> jax.Device:
    """Where a program runs if it is given no device: as `jax.default_device` says, or else on JAX's first."""
    return devices()[0]


def devices(device: DeviceChoice = None) -> list[jax.Device]:
    """The devices that `device` names.

    None means JAX's default device if one is set, and otherwise all of its default kind. `"gpu"` means
    all of that kind and `"gpu:1"` one. A JAX device, or a list of any of these, is taken as it is.
    """
    if device is None:
        chosen = jax.default_device.value
        return jax.local_devices() if chosen is None else devices(chosen)
    if isinstance(device, list | tuple) and device:
        return [found for item in device for found in devices(item)]
    if isinstance(device, jax.Device):
        return [device]
    kind, _, number = str(device).partition(":")
    try:
        found = jax.local_devices(backend=kind)
        return [found[int(number)]] if number else found
    except (RuntimeError, ValueError, IndexError):
        present = ", ".join(name_of(d) for d in jax.local_devices())
        hint = " An NVIDIA GPU needs the `cuda12` or the `cuda13` extra." if kind in ("gpu", "cuda") else ""
        raise InputError(f"There is no device {device!r}; this machine has {present}.{hint}") from None


def name_of(device: jax.Device) -> str:
    """A name that `devices` reads back."""
    return f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"


def describe(device: jax.Device) -> str:
    """The device's make, for a record of where something ran."""
    if device.platform != "cpu":
        return str(device.device_kind)
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(":")[2].strip() for line in lines if "model name" in line)
    return platform.processor() or platform.machine()


def is_wide(device: jax.Device, layout: str | None = None) -> bool:
    """Whether to evaluate all pairs at once, as a GPU likes, or in groups, as a CPU does."""
    if layout is None:
        return bool(device.platform != "cpu")
    check_choice("layout", layout, ("grouped", "wide"))
    return layout == "wide"


def host_memory() -> int:
    """The bytes that this process could take, within a container's or a job's limit."""
    return int(min(psutil.virtual_memory().available, limits.memory()))


def memory(device: jax.Device) -> int:
    stats = None if device.platform == "cpu" else device.memory_stats()
    return int(stats["bytes_limit"]) if stats else host_memory()


def check_memory(needed: float, available: float, what: str, advice: str) -> None:
    """Refuse work that cannot fit, before it starts."""
    if needed > available:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB "
            f"is available. {advice}"
        )
