"""File systems on which `flock` fails, as some clusters' do."""

import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray

import jaxlte as lte
from tests.support.cases import DATA
from tests.support.processes import python

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

SHIM = """
#include <errno.h>
int flock_errno = ENOLCK;
int flock(int file, int operation) { errno = flock_errno; return -1; }
"""

USES = """
import ctypes, errno, os, sys
import h5py, jax, numpy as np, pytest, xarray
import jaxlte as lte
from jaxlte._cli.main import run

os.chdir(sys.argv[1])
code = ctypes.c_int.in_dll(ctypes.CDLL(os.environ["LD_PRELOAD"]), "flock_errno")
options = dict(n=4, t1=1 / 16, samples=8, scheme="exp", key=jax.random.key(0))
flags = " --t1 0.0625 --scheme exp --samples 8 --quiet"
expected = lte.simulate(lte.presets.sis(), **options)
for code.value in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524):
    with pytest.raises(OSError, match=f"lock file, errno = {code.value}"):
        h5py.File("map.nc", locking=True)
    expected.save("saved.nc")
    streamed = lte.simulate(
        lte.presets.sis(), out="run.nc", checkpoint=f"run{code.value}", **options
    )
    for result in (streamed, lte.load("saved.nc"), lte.load("run.nc", lazy=True)):
        np.testing.assert_array_equal(result.us, expected.us)
        assert result.settings == expected.settings
    for name in ("map.nc", "map.mat"):
        np.testing.assert_array_equal(lte.read_map(name).values, [0.25, 0.5, 0.75])
for u0 in ("map.nc", "saved.nc"):
    assert run(f"simulate sis --n 4 --u0 {u0} --out run.nc {flags}".split()) == 0
assert run(f"converge sis --levels 4 --reference 4 --out sweep {flags}".split()) == 0
assert lte.load("sweep/errors.nc").rows[0]["scheme"] == "exp"
assert "HDF5_USE_FILE_LOCKING" not in os.environ
"""

INSISTS = """
import sys, jaxlte as lte
result = lte.load(sys.argv[1], lazy=True)
result.save(sys.argv[1])
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs Linux's gcc")
def test_every_file_is_written_and_read(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    shim = tmp_path / "shim.so"
    compiler = ["gcc", "-shared", "-fPIC", "-xc", "-", "-o", shim]
    subprocess.run(compiler, input=SHIM, text=True, check=True)
    field = xarray.Dataset({"u": ("x", [0.25, 0.5, 0.75])})
    field.to_netcdf(tmp_path / "map.nc", engine="h5netcdf")
    with h5py.File(tmp_path / "map.mat", "w", userblock_size=512) as file:
        file["u"] = field.u.values
    with (tmp_path / "map.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3")
    python(USES, tmp_path, LD_PRELOAD=str(shim))
    python(INSISTS, tmp_path / "saved.nc", LD_PRELOAD=str(shim), HDF5_USE_FILE_LOCKING="TRUE")
    saved, streamed = (xarray.load_dataset(tmp_path / name) for name in ("saved.nc", "run.nc"))
    assert saved.attrs["kind"] == "solution" and saved.u.sizes == streamed.u.sizes


@pytest.mark.parametrize("locking", [None, False, True, "best-effort"])
def test_a_file_that_the_user_holds_open_loads(locking):
    path = DATA / "format-2" / "solution.nc"
    with h5py.File(path, locking=locking) as held:
        for lazy in (False, True):
            np.testing.assert_array_equal(lte.load(path, lazy=lazy).us, held["u"])
