"""Windows refuses to move or replace a file that is open or mapped. A mock does so here."""

import errno
import gc
import os
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import jaxlte as lte
from jaxlte._calls import long_runs
from jaxlte._core import atomic
from jaxlte._files import streaming

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the mock reads /proc")


def in_use():
    mapped = (line.split(None, 5)[-1] for line in Path("/proc/self/maps").read_text().splitlines())
    return {*mapped, *(file.path for file in psutil.Process().open_files())}


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    def refusing(call):
        def checked(*paths, **options):
            if in_use() & set(map(os.path.realpath, paths)):
                raise PermissionError(errno.EACCES, "Access is denied")
            return call(*paths, **options)

        return checked

    for name in ("replace", "rename"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    monkeypatch.setattr(long_runs, "_MAPS_SMALL_RESULTS", False)
    monkeypatch.setattr(atomic, "PAUSES", (0, 0))
    # Handles must be closed, and not wait for the collector.
    gc.disable()
    yield
    gc.enable()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


@pytest.fixture
def run(key):
    options = {"n": 4, "t1": 0.125, "scheme": "exp", "key": key}
    return lambda samples=4, **more: lte.simulate(
        lte.presets.sis(), samples=samples, **options | more
    )


def test_a_small_result_leaves_its_file_free(run, path):
    first, second = run(out=path), run(8, out=path)
    lte.load(path).save(path)
    np.testing.assert_array_equal(first.us, run().us)
    np.testing.assert_array_equal(lte.load(path).us, second.us)
    assert list(path.parent.iterdir()) == [path]


def test_a_mapped_out_is_refused_before_the_run(run, path, monkeypatch):
    monkeypatch.setattr(streaming, "LAZY_BYTES", 0)
    held = [run(out=path)]
    with monkeypatch.context() as patch, pytest.raises(ValueError, match=r"in use.*delete"):
        patch.delattr(long_runs, "Progress")
        run(8, out=path)
    np.testing.assert_array_equal(held[0].us, run().us)
    held.append(held)  # garbage that only the collector frees
    del held
    assert len(run(8, out=path).us) == 8


def test_saving_over_a_mapped_file_loses_neither(run, path):
    run().save(path)
    before, loaded = path.read_bytes(), lte.load(path, lazy=True)
    loaded.us[0] = 0.5
    with pytest.raises(PermissionError, match="in use") as refusal:
        loaded.save(path)
    (kept,) = set(path.parent.iterdir()) - {path}
    assert str(kept) in str(refusal.value) and path.read_bytes() == before
    np.testing.assert_array_equal(lte.load(kept).us, loaded.us)


def test_a_run_is_kept_if_out_is_opened_meanwhile(run, path, monkeypatch):
    path.write_bytes(b"old")
    monkeypatch.setattr("jaxlte._files.netcdf.check_writable", lambda path: None)
    with path.open("rb"), pytest.raises(PermissionError, match="new result is in"):
        run(out=path)
    (kept,) = path.parent.glob("run-*.nc")
    np.testing.assert_array_equal(lte.load(kept).us, run().us)
    assert path.read_bytes() == b"old"


def test_a_brief_use_is_waited_for(path, monkeypatch):
    path.write_bytes(b"old")
    monkeypatch.setattr(atomic, "PAUSES", (0, 0.01))
    with path.open("rb") as scanner:
        monkeypatch.setattr(atomic.time, "sleep", lambda seconds: seconds and scanner.close())
        with atomic.replacing(path) as temporary:
            temporary.write_bytes(b"new")
    assert path.read_bytes() == b"new"


def test_an_extension_does_not_hold_the_earlier_file(run, path, key, float64):
    run(out=path)
    extended = lte.extend(lte.load(path, lazy=True), t1=0.25, key=key)
    extended.save(path)
    np.testing.assert_array_equal(lte.load(path).us, extended.us)


def test_reading_leaves_nothing_open(run, path, monkeypatch):
    run(out=path)
    np.save(array := path.with_name("map.npy"), np.linspace(0, 1, 5))
    (cut := path.with_name("cut.nc")).write_bytes(path.read_bytes()[:900])
    kept = [lte.load(path), lte.read_map(path, "u0"), lte.read_map(array)]
    monkeypatch.setattr("jaxlte._core.text.check_size.__defaults__", (1,))
    for read, file in ((lte.load, cut), (lte.read_map, path), (lte.read_map, array)):
        with pytest.raises(ValueError) as refusal:
            read(file)
        kept.append(refusal)
    assert not in_use() & {str(path), str(array), str(cut)}
