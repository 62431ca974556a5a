"""A GPU image that has JAX and the scientific basics, but none of the packages for files."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
ABSENT = "netCDF4", "h5netcdf", "cftime", "platformdirs", "rasterio", "nbformat", "nbclient", "pde"
ABSENT += ("chardet",)
HIDING = f"""
import sys
from importlib.machinery import PathFinder

find = PathFinder.find_spec
hidden = lambda _, name, *where: None if name in {ABSENT} else find(name, *where)
PathFinder.find_spec = classmethod(hidden)
"""
COMMAND = "import runpy; runpy.run_module('jaxlte', run_name='__main__')"

CALLS = """
import jax, numpy as np, pandas as pd, pytest, xarray, jaxlte as lte
from jaxlte._ensemble.eager import Runner

problem, key = lte.presets.sis(), jax.random.key(0)
options = dict(n=4, t1=0.125, samples=4, key=key)
solution = lte.simulate(problem, scheme="exp", **options)
solution.plot_band()
solution.to_xarray().to_netcdf("classic.nc", engine="scipy")
np.testing.assert_array_equal(lte.load("classic.nc").us, solution.us)

Runner._call = lambda *_: pytest.fail("the run began, though it cannot be saved")
dated = xarray.DataArray(np.ones((2, 3)), {"time": pd.date_range("2020", periods=2), "x": range(3)})
open("wide.nc", "wb").write(b"CDF\\x05" + bytes(64))
open("map.csv", "w").write("1 2")
np.savez("map.npz", u=[0.5, 1.5])
lte.read_map("map.npz")
for package, call in [
    ("chardet", lambda: lte.read_map("map.csv")),
    ("h5netcdf", lambda: solution.save("run.nc")),
    ("h5netcdf", lambda: lte.simulate(problem, out="run.nc", **options)),
    ("h5netcdf", lambda: lte.solve(problem, lambda u, grid: u, tolerance=1, key=key, out="a.nc")),
    ("h5netcdf", lambda: lte.load(sys.argv[1])),
    ("netCDF4", lambda: lte.read_map("wide.nc")),
    ("cftime", lambda: lte.Gridded(dated)),
]:
    with pytest.raises(ModuleNotFoundError, match=f"pip install {package}"):
        call()
"""


@pytest.fixture
def bare(tmp_path):
    def python(code, *arguments, folder=tmp_path):
        environment = os.environ | {"PYTHONPATH": str(ROOT), "HOME": str(tmp_path)}
        del environment["JAX_COMPILATION_CACHE_DIR"]
        environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"  # a hidden package may offer one
        command = [sys.executable, "-c", HIDING + code, *map(str, arguments)]
        return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)

    return python


def test_only_a_call_that_needs_a_package_fails(bare, tmp_path):
    saved = next(x for x in ROOT.glob("tests/**/*.nc") if x.read_bytes().startswith(b"\x89HDF"))
    result = bare(CALLS, saved)
    assert result.returncode == 0, result.stderr
    assert not list(tmp_path.glob("*run.nc*"))


def test_the_command_says_what_to_install(bare):
    result = bare(COMMAND, "simulate", "sis", "--out", "run.nc")
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert line.endswith("run `pip install h5netcdf`.")


def test_the_quick_check_passes(bare, tmp_path):
    result = bare(COMMAND, "check", "--quick", "--out", "report.json")
    assert result.returncode == 0, result.stdout + result.stderr
    first, *_, last = json.loads((tmp_path / "report.json").read_text())["checks"]
    assert list(first["figures"]) == ["first", "again"]
    assert list(last["figures"]) == ["LTE", "matched2", "Euler", "floor"]


def test_the_gpu_tests_are_collected(bare):
    code = "import pytest; sys.exit(pytest.main(['-m', 'gpu', '--collect-only', '-q']))"
    result = bare(code, folder=ROOT)
    assert result.returncode == 0, result.stdout[-3000:]
