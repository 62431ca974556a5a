"""Memory limits, CPU quotas and locks, as clusters and containers have them."""

import errno
import fcntl
import json
import os
import subprocess
import sys

import pytest

from jaxlte._core import cgroups, compiler, lock, memory


@pytest.mark.parametrize(
    ("membership", "root", "names"),
    [("0::/job/step", "", memory._VERSION_2), ("4:memory:/job/step", "memory", memory._VERSION_1)],
)
def test_a_parent_cgroups_limit_binds(membership, root, names, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{membership}\n")
    for group, limit in (("job", "1000"), ("job/step", "max")):
        folder = tmp_path / root / group
        folder.mkdir(parents=True)
        (folder / names[0]).write_text(limit)
        (folder / names[1]).write_text("700")
        (folder / "memory.stat").write_text(f"anon 500\n{names[2]} 200\n")
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(cgroups, "HIERARCHY", tmp_path)
    assert memory.available_memory() == 500


@pytest.mark.parametrize(
    ("controllers", "mount"),
    [("", ""), ("cpu", "cpu"), ("cpu,cpuacct", "cpu,cpuacct"), ("cpuacct,cpu", "cpu")],
)
@pytest.mark.parametrize(
    ("quotas", "cores"),
    [
        ({"job/step": None}, 16),
        ({"job/step": 0.1}, 1),
        ({"job/step": 64}, 16),
        ({"job": 2.5, "job/step": None}, 3),
        ({"job": 2, "job/step": 8}, 2),
        ({"": 4}, 4),  # a container's view
    ],
)
def test_a_cpu_quota_limits_the_cores(controllers, mount, quotas, cores, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"5:cpuset:/other\n0:{controllers}:/job/step\n")
    for group, quota in quotas.items():
        (folder := tmp_path / mount / group).mkdir(parents=True, exist_ok=True)
        allowed = quota and int(quota * 50_000)
        if controllers:
            (folder / "cpu.cfs_quota_us").write_text(f"{allowed or -1}\n")
            (folder / "cpu.cfs_period_us").write_text("50000\n")
        else:
            (folder / "cpu.max").write_text(f"{allowed or 'max'} 50000\n")
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(cgroups, "HIERARCHY", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(16)), raising=False)
    assert compiler.cpu_cores() == cores


@pytest.fixture
def no_flock(monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_without_flock_a_living_owner_is_respected(no_flock, tmp_path):
    with lock.claimed(tmp_path), pytest.raises(lock.InUseError), lock.claimed(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("is_local", [True, False])
def test_without_flock_a_dead_owner_is_replaced(is_local, no_flock, tmp_path, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        owner = {"machine": lock.machine() if is_local else ["elsewhere"], "pid": ended.pid}
    (tmp_path / ".owner").write_text(json.dumps(owner))
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1e6 if is_local else 0.2)
    with lock.claimed(tmp_path):
        assert json.loads((tmp_path / ".owner").read_text())["pid"] == os.getpid()
