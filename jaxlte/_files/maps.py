"""From a file to a `Gridded`. docs/map-files.md says how each kind of file is read."""

import contextlib
import re
import zipfile
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray

from .._core.text import decoded_text, read_text
from .._maps.gridded import Gridded, Placement
from .._maps.orientation import CLASSES, FROM_FILE, has_units
from .._tables.delimiters import read_sheet
from .._tables.workbooks import is_workbook, workbook_text
from . import arrays
from .readers import cf, local_gdal
from .readers.cells import numbers_of
from .readers.clocks import dates_from
from .readers.json_tables import from_json_frame, parsed_json
from .readers.labelled_tables import labelled_frame
from .readers.named_arrays import from_arrays
from .readers.rasters import NotARaster, from_raster
from .readers.request import Request, parsed_axes
from .readers.text_maps import from_text

Source: TypeAlias = arrays.Arrays | pd.DataFrame | xarray.Dataset | xarray.DataArray | str

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PICTURE = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8|BM.{4}\0{4}|RIFF.{4}WEBP", re.S)
# The headers of ESRI's, GRASS's and Surfer's grids.
_ASCII_GRID = re.compile(r"\s*((ncols|nrows)\s+\d+\s+[nxycd]|north:\s*\S+\s+south:|DSAA\s)", re.I)
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".geojson", ".xyz")
_MARKERS = (-9999, -99999, -999, -999.9, -32768, -32767)
_MOST_CLASSES = 48


def read_map(
    path: Path,
    variable: str | int | None = None,
    ndim: int | None = None,
    *,
    placement: Placement | None = None,
    classes: bool | None = None,
    time_units: str | None = None,
    axes: str | None = None,
    layout: str | None = None,
    missing: float | str | None = None,
    date_format: str | None = None,
    hold: bool = False,
    is_initial: bool = False,
) -> Gridded:
    """`ndim`, if known, settles whether two columns are a profile or a narrow matrix."""
    name = None if variable is None else str(variable)
    is_by_node = layout == "nodes"
    layout = None if is_by_node else layout
    request = Request(path, name, ndim, classes, parsed_axes(axes), layout, date_format, is_initial)
    source = read_source(request)
    source = _node_columns(request, source) if is_by_node and isinstance(source, str) else source
    return map_of(request, source, placement, time_units, missing, hold)


def _node_columns(request: Request, text: str) -> xarray.DataArray:
    """A column of times, and then one for each node, whose heading stays text."""
    frame = labelled_frame(request, read_sheet(request.path, text))
    if frame is None:
        raise ValueError(
            f"{request.path} is no table by node; give it a first column called t or date, and "
            "then a column for each node."
        )
    names, columns = zip(*frame.items(), strict=True)
    dates = dates_from(request, {names[0]: columns[0]})
    times = numbers_of(request, [columns[0]])[0] if dates is None else dates
    if len(set(times)) < len(times):
        raise ValueError(
            f"{request.path} has several rows for one time. If it has a row for each time and "
            "node, give each node a column, as pandas' pivot does."
        )
    values = np.transpose(numbers_of(request, list(columns[1:])))
    clock = "t", times, {"long_name": names[0]}
    return xarray.DataArray(values, {"t": clock, "node": list(names[1:])}, ("t", "node"))


def read_source(request: Request) -> Source:
    """What the file holds, told by its content before its suffix. The caller closes a dataset."""
    path, suffix = request.path, request.path.suffix.lower()
    if path.is_dir() and any((path / name).is_file() for name in ("hdr.adf", ".zgroup", ".zarray")):
        return from_raster(request)
    if not path.is_file():
        raise ValueError(f"there is no file {str(path)!r:.200}.")
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        return arrays.from_npy(path)
    if _PICTURE.match(start) or (suffix in (".pbm", ".pgm", ".ppm") and start.startswith(b"P")):
        from .readers.pictures import from_picture

        return from_picture(request)
    if start.startswith(b"MATLAB") and (suffix == ".mat" or b"MAT-file" in start[:24]):
        return arrays.from_mat(path)
    if start[:4] in cf.SIGNATURES:
        return cf.open_dataset(request, start)
    if start.startswith(_TIFF):
        return from_raster(request)
    if is_workbook(path):
        return workbook_text(path)
    if suffix == ".npz" or (start.startswith(b"PK") and zipfile.is_zipfile(path)):
        return arrays.from_npz(path)
    opening = decoded_text(start)
    is_grid = bool(_ASCII_GRID.match(opening))
    is_text = not re.search(r"[\0-\x08]", opening)
    if is_grid or (is_text and local_gdal.points_elsewhere(start)):
        return from_raster(request, is_resaved=is_grid and not start[:2].isalpha())
    # GDAL would take a table for raw bytes if a header of the same name lay beside it.
    is_table = is_text and (suffix in _TABLE_SUFFIXES or re.fullmatch(r"[-+\d\s.,;eE]*", opening))
    if not is_table:
        with contextlib.suppress(NotARaster):
            return from_raster(request)
    if suffix == ".nc":
        raise ValueError(f"{path} is damaged, or is not a NetCDF file.")
    text = read_text(path)
    is_json = suffix == ".json" or re.match(r'\s*(\[\s*[-\d[{]|\{\s*")', text)
    return parsed_json(request, text) if is_json else text


def map_of(
    request: Request,
    source: Source,
    placement: Placement | None = None,
    time_units: str | None = None,
    missing: float | str | None = None,
    hold: bool = False,
) -> Gridded:
    path, ndim = request.path, request.ndim
    array = _labelled(request, source)
    array = array if missing is None else _without(array, missing)
    array.attrs[FROM_FILE] = True
    try:
        gridded = Gridded(
            array, placement=placement, classes=request.classes, time_units=time_units, hold=hold
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if ndim is not None and gridded.ndim not in (0, ndim):
        raise ValueError(
            f"{path} holds a map with {gridded.ndim} axes, but the domain has {ndim}; "
            "give --length one number for each axis."
        )
    sample = _sample(np.asarray(gridded.values))
    levels = np.unique(sample)
    if missing is None:
        _warn_of_marker(request, levels)
    is_told = request.classes is not None or gridded.classes or CLASSES in array.attrs
    if gridded.ndim > 1 and not (is_told or has_units(array.attrs) or request.is_initial):
        _warn_of_classes(request, levels, len(sample))
    return gridded


def _labelled(request: Request, source: Source) -> xarray.DataArray:
    if isinstance(source, str):
        return from_text(request, source)
    if isinstance(source, dict):
        return from_arrays(request, source)
    if isinstance(source, pd.DataFrame):
        return from_json_frame(request, source)
    if isinstance(source, xarray.Dataset):
        with source:
            return cf.from_dataset(request, source)
    return source


def _without(array: xarray.DataArray, missing: float | str) -> xarray.DataArray:
    try:
        marker = float(missing)
    except (TypeError, ValueError):
        raise ValueError(f"missing must be a number, got {missing!r}.") from None
    # The largest float is seldom typed with all its digits.
    is_missing = np.isclose(array.values, marker, rtol=1e-2 if abs(marker) > 1e30 else 1e-7, atol=0)
    return array.copy(data=np.where(is_missing, np.nan, array.values))


def _sample(values: np.ndarray) -> np.ndarray:
    """Some known values from all over the map, so that a check costs little on a large one."""
    most = int(2 ** (16 / values.ndim))
    values = values[tuple(slice(None, None, n // most + 1) for n in values.shape)]
    return values[np.isfinite(values)].astype(float)


def _warn_of_marker(request: Request, levels: np.ndarray) -> None:
    if len(levels) < 2:
        return
    low, high = levels[0], levels[-1]
    is_low = (low < -1e19 or np.isclose(low, _MARKERS, rtol=1e-6).any()) and levels[1] > low / 2
    if is_low or (high > 1e19 and levels[-2] < 1e-6 * high):
        marker = f"{low if is_low else high:.8g}"
        request.warn(
            f"holds {marker}, which often marks missing data, and was read as a value. Pass "
            f"missing={marker} if it marks them, or missing='nan' if it does not."
        )


def _warn_of_classes(request: Request, levels: np.ndarray, count: int) -> None:
    is_few = 2 <= len(levels) <= min(_MOST_CLASSES, count / 3)
    if is_few and (levels == np.rint(levels)).all() and (len(levels) > 2 or levels[0] > 1):
        request.warn(
            f"holds only {len(levels)} whole numbers, which may be classes, as of land cover. They "
            "will be blended like a quantity; pass classes=True to keep them apart, or "
            "classes=False to confirm it."
        )
