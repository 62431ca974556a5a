"""What a killed run left is removed, and nothing else."""

import subprocess
import sys
import uuid

import pytest

from jaxlte._checkpoints.identity import Identity
from jaxlte._checkpoints.journal import Journal
from jaxlte._core.atomic import replacing

USERS = [".mine.partial", ".run.nc.partial", ".a.0123abcd-7.partial", f".{'f' * 32}.partial"]


def temporary_name(target):
    with pytest.raises(InterruptedError), replacing(target) as temporary:
        raise InterruptedError
    return temporary.name


def test_resuming_removes_only_our_leftovers(tmp_path):
    with Journal(tmp_path, Identity({}, {}, {}, {})).running():
        pass
    earlier = [f".{uuid.uuid4().hex}{writer}.partial" for writer in ("", ".0123abcd-7")]
    folder = tmp_path / "checkpoints"
    for name in (*USERS, *earlier, temporary_name(folder / "state-0.npz")):
        (folder / name).touch()
    (folder / ".drafts.partial").mkdir()
    with Journal(tmp_path, Identity({}, {}, {}, {})).running():
        assert {path.name for path in folder.glob(".*.partial")} == {*USERS, ".drafts.partial"}


def test_saving_removes_only_what_a_dead_writer_left(tmp_path):
    living = temporary_name(tmp_path / "run.nc")
    _, random, writer = living.rpartition("-")[0].split(".")
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        dead = f".{random}.{writer}-{ended.pid}.partial"
    kept = {living, f".mine.{writer}-{ended.pid}.partial", f".{random}.{writer}-copy.partial"}
    for name in (*kept, dead):
        (tmp_path / name).touch()
    with replacing(tmp_path / "run.nc") as temporary:
        temporary.touch()
    assert {path.name for path in tmp_path.iterdir()} == {*kept, "run.nc"}
