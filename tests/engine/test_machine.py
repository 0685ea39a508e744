import os
import subprocess
import sys
import zlib

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcop.engine import cache, hardware, limits, program


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(program, "_CPU_OPTIONS", {"xla_cpu_a_dropped_option": 1})
    assert program.Program(jnp.negative)(2.0) == -2


def test_the_cache_drops_damaged_and_old_programs_and_nothing_else(tmp_path, monkeypatch):
    whole, ending = zlib.compress(os.urandom(1000)), f"-{'0a' * 32}-cache"
    for age, (name, content) in enumerate({"cut": whole[:500], "empty": b"", "new": whole, "old": whole}.items()):
        (tmp_path / f"jit_{name}{ending}").write_bytes(content)
        os.utime(tmp_path / f"jit_{name}{ending}", (1e9 - age, 1e9 - age))
    mine = {"mine.txt", "results-cache", "jit_notes-cache"}
    for name in mine:
        (tmp_path / name).write_text("kept")
    monkeypatch.setattr(cache, "_MOST_BYTES", 1500)
    cache._tidy(tmp_path)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {f"jit_new{ending}", *mine}


def test_a_small_targets_fit_prints_nothing_of_xlas():
    """With JAX 0.10.2 this program's first try at compiling fails on a barrier."""
    script = """
import blackjax, jaxcop as jc
target = jc.Target({"x": jc.Parameter(size=2)}, priors={"x": "normal(1, 2)"})
jc.fit(target, None, jc.samplers.FromKernel(lambda f: blackjax.mala(f, 0.5), draws=1500, warmup=100), chains=2)
"""
    usual = {name: x for name, x in os.environ.items() if not name.startswith(("XLA_", "JAX_COMPILATION", "TF_CPP"))}
    command = [sys.executable, "-W", "ignore", "-c", script]
    assert subprocess.run(command, env=usual, capture_output=True, text=True, check=True).stderr == ""


@pytest.mark.parametrize(
    ("membership", "files", "settings"),
    [
        (
            "0::/job/step",
            {"job/memory.max": "2147483648", "job/step/memory.max": "max", "cpu.max": "250000 100000"},
            {},
        ),
        (
            "4:memory:/slurm/job\n3:cpu,cpuacct:/slurm/job",
            {
                "memory/slurm/job/memory.limit_in_bytes": "2147483648",
                "cpu,cpuacct/slurm/job/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/slurm/job/cpu.cfs_period_us": "100000",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
            },
            {"SLURM_MEM_PER_NODE": "0"},
        ),
        ("", {}, {"SLURM_CPUS_PER_TASK": "3", "SLURM_MEM_PER_NODE": "2048"}),
    ],
    ids=["cgroup v2", "cgroup v1", "slurm"],
)
def test_a_jobs_limits_are_found(membership, files, settings, tmp_path, monkeypatch):
    contain(membership, files, settings, tmp_path, monkeypatch)
    assert (limits.cores(), limits.memory()) == (3, 2**31)


@pytest.mark.parametrize(
    ("files", "left"),
    [
        ({"memory.max": "1000", "memory.current": "700"}, 300),
        ({"memory.max": "1000", "memory.current": "1001"}, 0),
        (
            {
                "memory.max": "1000",
                "memory.current": "900",
                "memory.stat": "anon 300\nfile 600\nshmem 100\nactive_file 200\ninactive_file 300",
            },
            600,
        ),
        ({"memory.max": "1000", "memory.current": "800", "job/memory.max": "500", "job/memory.current": "100"}, 200),
        (
            {
                "memory/memory.limit_in_bytes": "1000",
                "memory/memory.usage_in_bytes": "900",
                "memory/memory.stat": "inactive_file 5\ntotal_active_file 100\ntotal_inactive_file 250",
            },
            450,
        ),
    ],
    ids=["in use", "over the limit", "cached files", "a fuller parent", "cgroup v1"],
)
def test_the_memory_that_a_container_has_used_is_not_available(files, left, tmp_path, monkeypatch):
    contain("0::/job", files, {}, tmp_path, monkeypatch)
    assert hardware.host_memory() == left


def contain(membership, files, settings, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "environ", settings)


def test_kept_programs_make_room_when_few_mappings_are_left(monkeypatch):
    def square(x):
        return x * x

    def is_kept_after_another():
        first = program.compiled(square).compile(1.0)
        program.Program(square).compile(2.0)
        return program.compiled(square).compile(1.0) is first

    assert 0 < limits.mappings() < np.inf
    monkeypatch.setattr(limits, "mappings", lambda: np.inf)
    assert is_kept_after_another()
    monkeypatch.setattr(limits, "mappings", lambda: 100)
    assert not is_kept_after_another()
