"""How reading a map grows with its file."""

import functools
import math
import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import scipy.io
import xarray
from PIL import Image

import jaxlte as lte
from jaxlte._check.races import race

from .timing import report, section

Writer = Callable[[Path, np.ndarray], object]


def _points(values: np.ndarray) -> pd.DataFrame:
    y, x = np.indices(values.shape).reshape(2, -1)
    return pd.DataFrame({"x": x, "y": y, "h": values.ravel()})


def _raster(path: Path, values: np.ndarray) -> None:
    options = {"transform": rasterio.Affine(30, 0, 0, 0, -30, 0), "dtype": "float32", "nodata": -1}
    with rasterio.open(path, "w", None, *values.shape, 1, **options) as file:
        file.write(values, 1)


def _netcdf(engine: str) -> Writer:
    return lambda path, v: xarray.DataArray(v, dims=("y", "x")).to_netcdf(path, engine=engine)


# The values in the smaller file, and what writes it.
FILES: dict[str, tuple[int, Writer]] = {
    "list.csv": (50_000, lambda path, v: _points(v).to_csv(path, index=False)),
    "list.xyz": (50_000, lambda path, v: np.savetxt(path, _points(v), "%g")),
    "pivot.csv": (100_000, lambda path, v: pd.DataFrame(v).rename_axis("y").to_csv(path)),
    "matrix.txt": (50_000, lambda path, v: np.savetxt(path, v, "%g")),
    "records.json": (50_000, lambda path, v: _points(v).to_json(path, orient="records")),
    "array.npy": (1_600_000, np.save),
    "array.npz": (1_600_000, np.savez),
    "array.mat": (1_600_000, lambda path, v: scipy.io.savemat(path, {"h": v})),
    "classic.nc": (1_600_000, _netcdf("scipy")),
    "hdf5.nc": (1_600_000, _netcdf("h5netcdf")),
    "raster.tif": (1_600_000, _raster),
    "raster.asc": (200_000, _raster),
    "picture.png": (1_600_000, lambda path, v: Image.fromarray(np.uint8(255 * v)).save(path)),
}


def _peak(path: Path) -> int:
    """Of Python's and NumPy's memory. That of a process would be mostly its imports."""
    tracemalloc.start()
    lte.read_map(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@section
def readers() -> None:
    """Reading a map, at ten times the file"""
    random = np.random.default_rng(0)
    for name, (count, write) in FILES.items():
        with tempfile.TemporaryDirectory() as folder:
            paths = {factor: Path(folder, f"{factor}-{name}") for factor in (1, 10)}
            for factor, path in paths.items():
                write(path, random.random([math.isqrt(factor * count)] * 2, np.float32))
            t = race({k: functools.partial(lte.read_map, path) for k, path in paths.items()}, 3)
            size, few, many = paths[10].stat().st_size, _peak(paths[1]), _peak(paths[10])
        detail = f"{t[10]:.2f} s for {size / 2**20:.0f} MiB"
        report(f"time, {name}", t[10] / t[1], "<= 12", detail)
        report(f"memory, {name}", many / few, "<= 12", f"{many / 2**20:.0f} MiB")
