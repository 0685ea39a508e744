"""What a container or a batch job allows this process, which may be far less than the machine has."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# In versions 2 and 1: the files of the limit and of the use, and the prefix of the statistics that count subgroups too.
_MEMORY_FILES = ("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")


def cores() -> float:
    """The least of the control groups' quotas and SLURM's count; infinite if there is none."""
    found = [_slurm_cores()]
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                found += [math.ceil(quota / period)] if quota > 0 else []
    return min(found)


def memory() -> float:
    """The bytes left in the fullest control group, or SLURM's limit if that is less; infinite if there is none."""
    found = [2**20 * _setting("SLURM_MEM_PER_NODE"), 2**20 * _setting("SLURM_MEM_PER_CPU") * _slurm_cores()]
    for folder in _folders("memory"):
        for limit, usage, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError):
                found.append(max(int((folder / limit).read_text()) - _used(folder / usage, prefix), 0))
    return min(found)


def mappings() -> float:
    """How many more regions of memory Linux lets this process map; infinite elsewhere."""
    with suppress(OSError, ValueError):
        return int(_MOST_MAPPINGS.read_text()) - _MAPPINGS.read_bytes().count(b"\n")
    return math.inf


def _used(usage: Path, prefix: str) -> int:
    """The bytes that a control group holds, but for the cached files that the kernel would drop to make room."""
    used = 0
    with suppress(OSError, ValueError):
        used = int(usage.read_text())
        statistics = dict(map(str.split, usage.with_name("memory.stat").read_text().splitlines()))
        used -= sum(int(statistics.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))
    return max(used, 0)


def _folders(controller: str) -> Iterator[Path]:
    """This process's control group and all above it, in versions 1 and 2. Each may set a limit."""
    lines = ["0::/", f"0:{controller}:/"]
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if controllers == "" or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (_GROUPS / controllers / part for part in (own, *own.parents))


def _slurm_cores() -> float:
    return min(_setting("SLURM_CPUS_PER_TASK"), _setting("SLURM_CPUS_ON_NODE"))


def _setting(name: str) -> float:
    """SLURM writes 0 for no limit."""
    text = os.environ.get(name, "")
    return (int(text) if text.isdecimal() else 0) or math.inf
