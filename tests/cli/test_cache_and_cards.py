"""The command's compiled programs, and its advice under SLURM."""

import os
import warnings

import jax
import pytest

from jaxlte._cli import compilation_cache
from jaxlte._cli.host_flags import join_hosts
from tests.support.processes import start_command

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_the_cache_keeps_what_was_used_last(tmp_path, monkeypatch):
    monkeypatch.setattr(compilation_cache, "_MOST_BYTES", 25)
    for name, used in {"a-cache": 3, "b-cache": 1, "c-cache": 2, "notes.txt": 0}.items():
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (used, 0))
    compilation_cache._prune(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["a-cache", "c-cache", "notes.txt"]


def test_a_real_process_replaces_a_broken_entry(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")

    def simulate():
        line = "simulate sis --n 4 --t1 0.01 --samples 2 --scheme exp --quiet"
        process = start_command(*line.split(), HOME=str(tmp_path), XDG_CACHE_HOME=str(tmp_path))
        error = process.communicate(timeout=300)[1]
        assert process.returncode == 0 and "cache" not in error, error

    simulate()
    (entry,) = tmp_path.glob("**/jaxlte/*run_round*")
    entry.write_bytes(entry.read_bytes()[:100])
    simulate()
    assert entry.stat().st_size > 1000


@pytest.mark.parametrize(
    ("more", "is_idle"),
    [({}, True), ({"SLURM_NTASKS": "8"}, False), ({"JAX_LOCAL_DEVICE_IDS": "0,1,2,3"}, False)],
)
def test_cards_that_no_task_takes_are_named(more, is_idle, monkeypatch):
    job = {"SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "2", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}
    for name, value in (job | more).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *given, **named: None)
    monkeypatch.setattr(jax.config, "update", lambda *setting: None)
    with warnings.catch_warnings(record=True, action="always") as seen:
        join_hosts(
            dict.fromkeys(("coordinator", "processes", "process_id")) | {"distributed": True}
        )
    assert len(seen) == is_idle
    assert all("uses 1 of the 4" in str(x.message) for x in seen)
