"""Any raster that GDAL opens, through rasterio."""

import contextlib
import io
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray

from ..._core.text import check_size, read_text
from ..._maps.orientation import AXES, CLASSES, PIXELS, THRESHOLD
from ..netcdf import reading
from . import ascii_grids, local_gdal
from .request import Request

_BAND_DATE = re.compile(
    r"(?<!\d)([12]\d{3})([-._/]?)(0[1-9]|1[0-2])"
    r"(?:\2([0-3]\d)(?:[T _.](\d\d)[:.]?(\d\d)(?:[:.]?(\d\d))?)?)?(?!\d)"
)
# A rotation does not matter if it moves no pixel by more than this share of its width.
_SLIP = 0.1


class NotARaster(ValueError):
    """GDAL does not know the file, or is not installed."""


def from_raster(request: Request, *, is_resaved: bool = False) -> xarray.DataArray:
    path = request.path
    try:
        import rasterio
    except ImportError:
        raise NotARaster(
            f"reading {path} needs rasterio; run `pip install rasterio`, or install jaxlte as "
            "'.[geotiff]'."
        ) from None
    with local_gdal.offline(), contextlib.ExitStack() as stack:
        is_virtual, name = local_gdal.check_local(path), str(path.absolute())
        if is_resaved:  # GDAL reads plain ASCII only
            content = read_text(path).lstrip().encode("ascii", "replace")
            name = stack.enter_context(rasterio.MemoryFile(content, ext=".asc")).name
        try:
            with reading(path):
                raster = stack.enter_context(local_gdal.opened(name, is_virtual=is_virtual))
        except ValueError as error:
            if "not recognized as" in str(error.__cause__):
                raise NotARaster(str(error)) from None
            raise
        if layers := raster.subdatasets if not raster.count else []:
            names = [layer.rpartition(":")[2].strip('/"') for layer in layers]
            layer = layers[request.chosen(names, u_may_be_wind=True)]
            request = Request(
                path, classes=request.classes, axes=request.axes, layout=request.layout
            )
            with reading(path):
                raster = stack.enter_context(local_gdal.opened(layer))
        elif len(raster.subdatasets) > 1:
            request.warn(
                "has several pages, and the first was read. Save them as bands to choose one."
            )
        cells = None
        if raster.driver in ascii_grids.DRIVERS:
            check_size(path, 8 * raster.width * raster.height)
            with (
                io.StringIO(content.decode(), None) if is_resaved else path.open(encoding="latin-1")
            ) as lines:
                cells = ascii_grids.cells_of(path, lines, raster.shape)
        return _labelled(request, raster, cells)


def _labelled(request: Request, raster: Any, cells: np.ndarray | None) -> xarray.DataArray:
    path = request.path
    dims, coordinates = pixel_centres(request, raster)
    bands, times = _bands(request, raster)
    check_size(path, 8 * raster.width * raster.height * len(bands))
    if any("complex" in raster.dtypes[band - 1] for band in bands):
        raise ValueError(f"{path} holds complex numbers; save their size or their real part.")
    with reading(path):
        if times is None and len(bands) > 1:
            first = raster.read(bands[0])
            is_grey = all(np.array_equal(first, raster.read(band)) for band in bands[1:])
    if times is None and len(bands) > 1:
        if not is_grey:
            raise _several_bands(request, raster, bands)
        bands = bands[:1]
    with reading(path):
        if cells is None:
            values = _values(raster, bands)
        else:
            values = cells[None] * raster.scales[0] + raster.offsets[0]
        values, attrs = _interpreted(request, raster, bands[0], values)
    if times is None:
        return xarray.DataArray(values[0], coordinates, dims, attrs=attrs)
    stated = {AXES: {"t": "time"}}
    return xarray.DataArray(
        values, coordinates | {"time": times}, ("time", *dims), attrs=attrs | stated
    )


def pixel_centres(request: Request, raster: Any) -> tuple[tuple[str, str], dict[str, Any]]:
    """The axes of the rows and of the columns, and the coordinates along them."""
    t, (rows, columns) = raster.transform, (np.arange(n) + 0.5 for n in raster.shape)
    height, width = raster.shape
    # GDAL also gives the identity where there is no transform.
    if (t.is_identity and (raster.gcps[0] or not raster.crs)) or request.layout == "matrix":
        if raster.gcps[0] and request.layout is None:
            request.warn(
                "is placed by control points, which were passed over. Warp it, as with gdalwarp, "
                "or take it as it looks with layout='matrix'."
            )
        return ("y", "x"), {"y": rows[::-1], "x": columns}
    if abs(t.b) * height < _SLIP * abs(t.a) and abs(t.d) * width < _SLIP * abs(t.e):
        dims, xs, ys = ("y", "x"), t.c + t.a * columns, t.f + t.e * rows
    elif abs(t.a) * width < _SLIP * abs(t.b) and abs(t.e) * height < _SLIP * abs(t.d):
        dims, xs, ys = ("x", "y"), t.c + t.b * rows, t.f + t.d * columns
    else:
        raise ValueError(
            f"{request.path} is rotated by {np.degrees(np.arctan2(t.d, t.a)):.2g}° or sheared. "
            "Warp it to north up, as with gdalwarp, or take it as it looks with layout='matrix'."
        )
    is_degrees = raster.crs is not None and raster.crs.is_geographic
    east, north = ({"units": f"degrees_{way}"} if is_degrees else {} for way in ("east", "north"))
    return dims, {"x": ("x", xs, east), "y": ("y", ys, north)}


def _roles(raster: Any) -> list[str]:
    return [role.name for role in raster.colorinterp]


def _band_names(raster: Any) -> list[str]:
    colours = [r if r in ("red", "green", "blue", "alpha") else "" for r in _roles(raster)]
    return [name or colour for name, colour in zip(raster.descriptions, colours, strict=True)]


def _bands(request: Request, raster: Any) -> tuple[list[int], Any]:
    """The bands to read, and their times if they have any. Several without times are colours."""
    names, roles = _band_names(raster), _roles(raster)
    if request.variable is not None:
        numbers = [str(k + 1) for k in range(raster.count)]
        if request.variable in numbers:
            return [int(request.variable)], None
        if raster.count == 1 and not names[0] and not request.variable.isdecimal():
            return [1], None
        labels = [name or number for name, number in zip(names, numbers, strict=True)]
        return [request.place_of(request.variable, labels) + 1], None
    bands = [k + 1 for k, role in enumerate(roles) if role != "alpha"] or [1]
    if len(bands) == 1:
        return bands, None
    times = _band_times(request, raster, bands)
    if times is None and "t" in request.axes:
        times = np.arange(len(bands), dtype=float)
    if times is None and [roles[band - 1] for band in bands] != ["red", "green", "blue"]:
        raise _several_bands(request, raster, bands)
    return bands, times


def _several_bands(request: Request, raster: Any, bands: list[int]) -> ValueError:
    names = _band_names(raster)
    listed = ", ".join(f"{b} ({names[b - 1]})" if names[b - 1] else str(b) for b in bands)
    return ValueError(
        f"{request.path} is ambiguous: any of the bands {listed:.200} could hold the values. "
        "Choose one, as in variable=1, or pass axes='t=band' if they are the times 0, 1, 2 and "
        "so on."
    )


def _band_times(request: Request, raster: Any, bands: list[int]) -> Any:
    tags, labels = (
        [raster.tags(band) for band in bands],
        [raster.descriptions[b - 1] or "" for b in bands],
    )
    for key in tags[0]:
        name = key.removeprefix("NETCDF_DIM_")
        cells = [entry.get(key, "") for entry in tags]
        if len(set(cells)) < len(bands):
            continue
        attrs = {a: raster.tags().get(f"{name}#{a}") for a in ("units", "calendar")}
        if key == "GRIB_VALID_TIME" and len({entry.get("GRIB_ELEMENT") for entry in tags}) == 1:
            attrs["units"] = "seconds since 1970-01-01"
        if " since " in str(attrs["units"]):
            with reading(request.path):
                ticks = [float(cell.split()[0]) for cell in cells]
            return "time", ticks, {a: value for a, value in attrs.items() if value}
        if re.fullmatch("(acquisition_?)?(date|time|datetime)", name, re.I):
            labels = cells
    if request.date_format:
        dates = pd.to_datetime(labels, format=request.date_format, errors="coerce")
    else:
        found = [_BAND_DATE.search(label) for label in labels]
        # Beside the date the labels must agree, or the bands are different quantities.
        if not all(found) or len({re.sub(r"\d", "", label) for label in labels}) > 1:
            return None
        parts = [match.groups("") for match in found if match]
        texts = [
            f"{y}-{m}-{d or '01'} {h or '00'}:{i or '00'}:{s or '00'}"
            for y, _, m, d, h, i, s in parts
        ]
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
    return None if dates.hasnans or not dates.is_unique else dates.to_numpy()


def _values(raster: Any, bands: list[int]) -> np.ndarray:
    """In the narrowest type that holds them, since rasters are large."""
    stored, roles = raster.read(bands), _roles(raster)
    scales, offsets, flags = raster.scales, raster.offsets, raster.mask_flag_enums
    is_scaled = any((scales[b - 1], offsets[b - 1]) != (1, 0) for b in bands)
    is_exact = stored.dtype.kind == "f" or not is_scaled
    values = stored.astype(np.result_type(stored, np.float32) if is_exact else float, copy=False)
    alphas = [k + 1 for k, role in enumerate(roles) if role == "alpha" and k + 1 not in bands]
    for band, raw, layer, nodata in zip(
        bands, stored, values, (raster.nodatavals[b - 1] for b in bands), strict=True
    ):
        if [flag.name for flag in flags[band - 1]] != ["all_valid"]:
            np.copyto(layer, np.nan, where=raster.read_masks(band) == 0)
        # GDAL heeds only the first of a stored mask, a no-data value and an alpha band.
        if nodata is not None:
            marker = nodata if raw.dtype.kind == "f" and abs(nodata) < 1e38 else np.float64(nodata)
            np.copyto(layer, np.nan, where=raw == marker)
            if abs(nodata) > 1e38:  # writers round the largest float in their own ways
                np.copyto(layer, np.nan, where=raw <= -3.4e38 if nodata < 0 else raw >= 3.4e38)
        if is_scaled:
            layer *= scales[band - 1]
            layer += offsets[band - 1]
    for band in alphas:
        np.copyto(values, np.nan, where=raster.read(band) == 0)
    return values


def _interpreted(
    request: Request, raster: Any, band: int, values: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    """What a palette or the band's tags say that the numbers mean."""
    tags = raster.tags(band)
    attrs = {PIXELS: True, "units": raster.units[band - 1]}
    if (raster.scales[band - 1], raster.offsets[band - 1]) != (1, 0):
        return values, attrs | {CLASSES: False}
    if tags.get("LAYER_TYPE") == "thematic" or "flag_values" in tags:
        return values, attrs | {CLASSES: True}
    if _roles(raster)[band - 1] != "palette" or request.classes:
        return values, attrs
    palette, codes = raster.colormap(band), pd.unique(values.ravel())
    codes = np.sort(codes[~np.isnan(codes)]).astype(int)
    colours = np.array([palette.get(code, (0, 1, 2))[:3] for code in codes.tolist()]).reshape(-1, 3)
    greys = colours[:, 0]
    if np.ptp(colours, axis=1).any():
        return values, attrs | {CLASSES: True}
    if (np.diff(greys) >= 0).all() and (len(codes) != 1 or (codes[0] > 0) == (greys[0] > 0)):
        return values, attrs
    if raster.crs is not None and request.classes is None:
        request.warn(
            "has a palette of greys that does not rise with its codes, and was read as it looks: "
            "white is 1 and black is 0. Confirm it with classes=False, or pass classes=True for "
            "the codes."
        )
    return np.interp(values, codes, greys / 255), attrs | {THRESHOLD: 0.5}
