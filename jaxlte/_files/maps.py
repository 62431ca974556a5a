"""Maps in one to three dimensions from files. docs/landscapes.md says which axis is which."""

import math
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import xarray

from .._equation.grid import COORDINATES
from .._equation.gridded import Gridded
from .._equation.orientation import coordinate_of
from . import arrays, netcdf
from .columns import choose_values, profile_of
from .text import check_size, read_text
from .text_table import Table, read_table

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8")


def read_source(path: Path) -> arrays.Arrays | xarray.Dataset | xarray.DataArray | str:
    """Named arrays, a NetCDF dataset that the caller closes, a raster, or the text of a table."""
    if not path.is_file():
        raise ValueError(f"there is no file {str(path)!r:.200}.")
    with path.open("rb") as file:
        start, suffix = file.read(8), path.suffix.lower()
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        return arrays.from_npy(path)
    if start.startswith(_TIFF) or (suffix == ".asc" and start.lower().startswith(b"ncols")):
        return _from_raster(path)
    if start.startswith(_PICTURES) or (suffix == ".bmp" and start.startswith(b"BM")):
        return _from_picture(path)
    if start.startswith(b"MATLAB") and suffix == ".mat":
        return arrays.from_mat(path)
    if start[:4] in netcdf.SIGNATURES or suffix == ".nc":
        return netcdf.open_any(path)
    if suffix == ".npz" or zipfile.is_zipfile(path):
        return arrays.from_npz(path)
    text = read_text(path)
    is_json = suffix == ".json" or re.match(r'\s*(\[\s*[-\d[{]|\{\s*")', text)
    return arrays.from_json(path, text) if is_json else text


def read_map(path: Path, variable: str | None = None, ndim: int | None = None) -> Gridded:
    """`ndim`, if known, settles whether two columns are a profile or a narrow matrix."""
    source = read_source(path)
    if isinstance(source, str):
        source = _from_table(path, source, variable, ndim)
    elif isinstance(source, dict):
        source = _from_arrays(path, source, variable)
    elif isinstance(source, xarray.Dataset):
        with source:
            source = _from_dataset(path, source, variable)
    try:
        gridded = Gridded(source)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if ndim not in (None, gridded.values.ndim):
        raise ValueError(
            f"{path} holds a map with {gridded.values.ndim} axes, but the domain has {ndim}; "
            "give --length one number for each axis."
        )
    return gridded


def _chosen(path: Path, names: list[str], variable: str | None) -> str:
    if variable is None:
        return names[choose_values(path, names)]
    if variable not in names:
        raise ValueError(f"{path} has no {variable!r}; it holds {', '.join(names):.120}.")
    return variable


def _from_dataset(path: Path, dataset: xarray.Dataset, variable: str | None) -> xarray.DataArray:
    names = [
        str(k) for k, v in dataset.items() if v.size > 1 and not re.search("bnds|bounds", str(k))
    ]
    field = dataset[_chosen(path, names, variable)]
    check_size(path, field.size * 8)
    with netcdf.reading(path):
        return field.load()


def _from_arrays(path: Path, named: arrays.Arrays, variable: str | None) -> xarray.DataArray:
    axes = {coordinate_of(k): v for k, v in named.items() if v.ndim == 1 and coordinate_of(k)}
    values = named[
        _chosen(path, [k for k, v in named.items() if v.ndim > 1 or not coordinate_of(k)], variable)
    ]
    dims = list(COORDINATES[: values.ndim])
    if not 1 <= values.ndim <= 3:
        raise ValueError(f"{path} has shape {values.shape}; give one field of one to three axes.")
    if values.ndim > 1 and {"x", "y"} <= axes.keys():
        # meshgrid and MATLAB put y first. The lengths of x and y tell, unless they are equal.
        if len(axes["x"]) == len(axes["y"]):
            warnings.warn(
                f"{path} is square, so it is not clear whether x or y comes first. It was read as "
                "[x, y]; if it came from meshgrid, transpose it or save it as NetCDF.",
                stacklevel=2,
            )
        elif len(values) != len(axes["x"]):
            dims[:2] = "y", "x"
    coordinates = {name: axes[name] for name in dims if name in axes}
    if any(
        len(coordinates.get(name, range(n))) != n
        for name, n in zip(dims, values.shape, strict=True)
    ):
        raise ValueError(f"in {path}, the coordinates do not fit the shape {values.shape}.")
    return xarray.DataArray(values, coordinates, dims)


def _as_seen(
    rows: np.ndarray, xs: np.ndarray | None = None, ys: np.ndarray | None = None
) -> xarray.DataArray:
    """A matrix whose first row is the top."""
    if xs is None or ys is None:
        return xarray.DataArray(rows[::-1], dims=("y", "x"))
    return xarray.DataArray(rows, {"y": ys, "x": xs}, ("y", "x"))


def _centres(rows: np.ndarray) -> xarray.DataArray:
    return _as_seen(rows, np.arange(rows.shape[1]) + 0.5, np.arange(len(rows))[::-1] + 0.5)


def _from_table(path: Path, text: str, variable: str | None, ndim: int | None) -> xarray.DataArray:
    table = read_table(path, text, allow_missing=True)
    axes = {coordinate_of(name): k for k, name in enumerate(table.header) if coordinate_of(name)}
    if {"x", "y"} <= axes.keys() and ndim != 1:
        return _from_records(table, axes, variable)
    if ndim == 1 or (ndim is None and ("x" in axes or 1 in (table.width, len(table.rows)))):
        xs, values = profile_of(table, -1, lambda _: False)
        return xarray.DataArray(values, None if xs is None else {"x": xs}, "x")
    header, rows = table.header, table.rows
    is_cut_short = not header and all(
        line.text.rstrip(" ").endswith(table.delimiter) for line in table.lines
    )
    if is_cut_short or re.search(r"(?m)^[,;|]+\r?$", text):
        raise ValueError(
            f"{path} is ambiguous: a whole row or its last column is empty, which may be missing "
            "data or a leftover. Write NaN in those cells, or delete them."
        )
    if not header and _has_coordinates(table):
        header, table = rows[0], table.without_first_row()
    numbers = [str(k) for k in range(table.width)]
    if not header and rows[0] == numbers and table.width > 2:
        raise ValueError(
            f"{table.path} is ambiguous: {table.lines[0]} may be values, or pandas' column "
            "names. Save it with header=False, or write 0.0 if it is a value."
        )
    is_indexed = bool(header) and not header[0]
    columns = range(is_indexed, table.width)
    matrix = np.transpose([table.column(k, allow_missing=True) for k in columns])
    if not is_indexed or header[1:] == numbers[:-1] or not re.match(r"[-+]?[\d.]", header[1]):
        return _as_seen(matrix)
    # A corner left empty: the first row is x, and the first column y.
    top = Table(
        table.path, [], table.lines[:1] * len(header[1:]), [[x] for x in header[1:]], table.decimal
    )
    return _as_seen(matrix, top.column(0), table.column(0))


def _has_coordinates(table: Table) -> bool:
    """An empty corner could also be missing data, but data is rarely spaced so evenly."""
    if table.rows[0][0] or table.width < 4:
        return False
    columns = np.array([table.column(k, allow_missing=True) for k in range(table.width)])
    gaps = np.diff(columns[1:, 0]), np.diff(columns[0, 1:])
    return all(len(gap) and np.ptp(gap) < 0.05 * abs(gap.mean()) for gap in gaps)


def _from_records(
    table: Table, axes: dict[str | None, int], variable: str | None
) -> xarray.DataArray:
    """One row for each point. Points that have no row are missing."""
    names = [
        n
        for k, n in enumerate(table.header)
        if n and k not in axes.values() and table.is_numeric(k)
    ]
    if not names and "z" in axes:
        names = [table.header[axes.pop("z")]]  # x, y and a height
    dims = [name for name in COORDINATES if name in axes]
    found = [np.unique(table.column(axes[name]), return_inverse=True) for name in dims]
    shape = tuple(len(points) for points, _ in found)
    index = np.ravel_multi_index([index for _, index in found], shape)
    if math.prod(shape) > 20 * len(index) or len(np.unique(index)) < len(index):
        raise ValueError(
            f"the points in {table.path} repeat, or do not lie on a grid; grid them first."
        )
    values = np.full(shape, np.nan)
    values.flat[index] = table.column(
        table.header.index(_chosen(table.path, names, variable)), allow_missing=True
    )
    return xarray.DataArray(
        values, {name: points for name, (points, _) in zip(dims, found, strict=True)}, dims
    )


def _from_picture(path: Path) -> xarray.DataArray:
    """1 where it is light and 0 where it is dark; transparent pixels are missing."""
    from PIL import Image, ImageOps

    with netcdf.reading(path), Image.open(path) as image:
        upright = ImageOps.exif_transpose(image)
        if upright.mode.startswith("I"):
            return _centres((np.asarray(upright) >= 2**15).astype(float))
        grey, alpha = np.moveaxis(np.asarray(upright.convert("RGBA").convert("LA")), -1, 0)
    return _centres(np.where(alpha < 128, np.nan, grey >= 128))


def _from_raster(path: Path) -> xarray.DataArray:
    try:
        import rasterio
    except ImportError:
        raise ValueError(
            f"reading {path} needs rasterio; install jaxlte with its extra, as '.[geotiff]'."
        ) from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with netcdf.reading(path):
            raster = rasterio.open(
                path, driver="AAIGrid" if path.suffix.lower() == ".asc" else "GTiff"
            )
    with raster:
        transform = raster.transform
        if raster.count != 1 or transform.b or transform.d:
            raise ValueError(
                f"{path} has several bands or is rotated; save one band with north up."
            )
        check_size(path, 8 * raster.width * raster.height)
        with netcdf.reading(path):
            rows = raster.read(1, masked=True).astype(float).filled(np.nan)
        rows = rows * raster.scales[0] + raster.offsets[0]
    is_south_up = transform.e > 0 and not transform.is_identity
    return _centres(rows[:: -1 if is_south_up else 1, :: -1 if transform.a < 0 else 1])
