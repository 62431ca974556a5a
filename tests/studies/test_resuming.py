"""Sweeps that are killed, damaged, extended, or shared between processes."""

import shutil
import signal

import filelock
import jax
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._cli.main import run
from tests.support.cases import DATA
from tests.support.processes import loopback_address, start_command, wait_for_checkpoints

pytestmark = pytest.mark.slow

PATHS, CHUNK = 20 * 8192, 8192
SWEEP = ["converge", "sis", "--levels=4", "--reference=16", "--t1=0.0625", "--scheme=exp"]
SWEEP += ["--quiet", "--seed=5", f"--samples={PATHS}"]


def sweep(folder, problem=None, **change):
    options = {"levels": [4], "reference": 16, "t1": 1 / 16, "schemes": "exp", "samples": PATHS}
    options |= {"key": jax.random.key(5), "out": folder}
    return lte.weak_convergence(problem or lte.presets.sis(), **options | change)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in files}


def errors(folder):
    return [row["error"] for row in lte.load(folder / "errors.nc").rows]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    assert run([*SWEEP, "--out", str(folder)]) == 0
    return folder


@pytest.fixture
def finished(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


def test_interrupted_and_killed_then_resumed(original, tmp_path):
    for count, stop in ((1, signal.SIGINT), (12, signal.SIGKILL)):
        process = start_command(*SWEEP, "--out", tmp_path)
        wait_for_checkpoints(tmp_path, count, process)
        process.send_signal(stop)
        _, message = process.communicate(timeout=60)
        assert process.returncode != 0 and "Traceback" not in message
        assert ("interrupted" in message) == (stop == signal.SIGINT)
    assert 0 < sweep(tmp_path).new_paths <= 2 * PATHS - 12 * CHUNK
    assert (tmp_path / "errors.csv").read_text() == (original / "errors.csv").read_text()


def test_damaged_checkpoints_are_redone(original, finished):
    truncated, flipped, emptied = sorted(finished.glob("checkpoints/*.npz"))[:3]
    truncated.write_bytes(truncated.read_bytes()[:-40])
    emptied.write_bytes(b"")
    raw = bytearray(flipped.read_bytes())
    with np.load(flipped) as data:
        raw[raw.index(data["mean"].tobytes())] ^= 1
    flipped.write_bytes(raw)
    assert sweep(finished).new_paths == 3 * CHUNK
    assert errors(finished) == errors(original)


def test_more_samples_add_only_the_new_paths(original, tmp_path):
    assert sweep(tmp_path, samples=PATHS - 10_000).new_paths == 2 * (PATHS - 10_000)
    assert sweep(tmp_path).new_paths == 2 * 10_000
    np.testing.assert_allclose(errors(tmp_path), errors(original), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": jax.random.key(6)}, r"seed differs \(5, not 6\)"),
        ({"problem": lte.presets.sis(2)}, "noise differs"),
        ({"test_functions": {"F1": "u", "F2": "F2"}}, "test function F1 differs"),
    ],
)
def test_other_settings_are_refused(finished, change, message):
    before = contents(finished)
    with pytest.raises(ValueError, match=message):
        sweep(finished, **change)
    assert contents(finished) == before


def test_a_folder_in_use_is_refused(finished):
    before = contents(finished)
    with filelock.FileLock(finished / ".lock"), pytest.raises(ValueError, match="in use"):
        sweep(finished, samples=2 * PATHS)
    assert contents(finished) == before


def test_a_dry_run_counts_what_is_left_and_writes_nothing(finished, tmp_path):
    before = contents(finished)
    work = sweep(finished, samples=PATHS + 100, dry_run=True)
    assert [row["node_steps"] for row in work.rows] == [100 * 16 * 16, 100 * 4]
    assert "Estimated time" in str(sweep(tmp_path / "new", dry_run=True))
    assert contents(finished) == before and not (tmp_path / "new").exists()


def test_a_format_1_folder_resumes(tmp_path):
    folder = shutil.copytree(DATA / "format-1" / "sweep", tmp_path / "sweep")
    stored = errors(folder)
    assert sweep(folder, samples=64).new_paths == 0
    np.testing.assert_allclose(errors(folder), stored, rtol=1e-12)


def test_two_processes_of_which_one_dies(original, tmp_path):
    def launch():
        cluster = ["--coordinator", loopback_address(), "--processes", 2, "--out", tmp_path]
        return [
            start_command(*SWEEP, *cluster, "--process-id", k, JAX_PLATFORMS="cpu") for k in (0, 1)
        ]

    processes = launch()
    try:
        wait_for_checkpoints(tmp_path, 2, *processes)
        processes[1].kill()
        processes[1].communicate()
        _, message = processes[0].communicate(timeout=120)
        assert processes[0].returncode == 1
        assert "lost contact with another process" in message and "Traceback" not in message

        processes = launch()
        outputs = [process.communicate(timeout=150) for process in processes]
        assert [process.returncode for process in processes] == [0, 0], outputs
        assert ["Wrote" in output for output, _ in outputs] == [True, False]
    finally:
        for process in processes:
            process.kill()
    np.testing.assert_allclose(errors(tmp_path), errors(original), rtol=1e-4)
