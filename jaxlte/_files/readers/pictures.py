"""Pictures, as their brightness from 0 to 1."""

import importlib.util
import warnings
from typing import Any

import numpy as np
import xarray
from PIL import Image, ImageOps

from ..._core.text import check_size
from ..._maps.orientation import CLASSES, PIXELS, THRESHOLD
from ..netcdf import reading
from . import local_gdal
from .rasters import pixel_centres
from .request import Request

_CHANNELS = ["red", "green", "blue", "alpha"]
_LUMA = np.array([0.299, 0.587, 0.114])
# Compression tints a grey picture by up to about this much, out of 255.
_TINT = 24


def from_picture(request: Request) -> xarray.DataArray:
    path = request.path
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            with reading(path):
                image = Image.open(path)
        except ValueError as error:
            if not isinstance(error.__cause__, Image.DecompressionBombError):
                raise
            raise ValueError(
                f"{path} has more pixels than the limit for its kind of file; scale it down."
            ) from None
    with image:
        check_size(path, 8 * image.width * image.height)
        with reading(path):
            is_deep = ";16" in str(image.tile[0][3]) if image.format == "PNG" else False
            is_animated = image.format != "MPO" and getattr(image, "is_animated", False)
            upright = ImageOps.exif_transpose(image)
    if is_animated:
        request.warn("has several frames, and the first was read. Save another alone to read it.")
    rows, attrs = _brightness(request, upright, is_deep)
    height, width = rows.shape
    as_seen = ("y", "x"), {"y": np.arange(height)[::-1] + 0.5, "x": np.arange(width) + 0.5}
    dims, centres = _georeferenced(request, (height, width)) or as_seen
    return xarray.DataArray(rows, centres, dims, attrs=attrs | {PIXELS: True})


def _georeferenced(
    request: Request, shape: tuple[int, int]
) -> tuple[tuple[str, str], dict[str, Any]] | None:
    """By the world file or the .aux.xml beside the picture, if there is one."""
    path, suffix = request.path, request.path.suffix
    endings = (f"{suffix}.aux.xml", f"{suffix}w", f"{suffix[:2]}{suffix[-1:]}w", ".wld")
    names = [path.stem + form for end in endings for form in (end, end.lower(), end.upper())]
    beside = [name for name in names if path.with_name(name).is_file()]
    if not beside or request.layout == "matrix":
        return None
    if importlib.util.find_spec("rasterio") is None:
        request.warn(
            f"was read as it looks, whatever {beside[0]} says. Confirm it with layout='matrix', "
            "or install jaxlte as '.[geotiff]'."
        )
        return None
    with local_gdal.offline():
        local_gdal.check_local(path)
        with reading(path):
            raster = local_gdal.opened(str(path.absolute()))
        with raster:
            return pixel_centres(request, raster) if raster.shape == shape else None


def _brightness(request: Request, image: Any, is_deep: bool) -> tuple[np.ndarray, dict[str, Any]]:
    attrs: dict[str, Any] = {THRESHOLD: 0.5}
    if image.mode == "F":
        return np.asarray(image), attrs
    if image.mode.startswith("I"):
        levels, white = np.asarray(image), 65535
        is_clear = levels == image.info.get("transparency", -1)
    else:
        coloured = image.convert("RGBA")
        channels = np.asarray(coloured)
        levels, white, is_clear = np.asarray(coloured.convert("L")), 255, channels[..., 3] < 128
        is_colour = image.mode not in ("1", "L", "LA") and _is_tinted(channels, is_clear)
        if is_deep and (deep := _sixteen_bits(request, channels.shape)) is not None:
            channels, levels, white = deep, np.rint(deep[..., :3] @ _LUMA), 65535
        if request.variable is not None and (is_colour or request.variable in _CHANNELS):
            levels = channels[..., request.place_of(request.variable, _CHANNELS)]
        elif image.mode == "P" and request.classes:
            levels = np.asarray(image)
        elif is_colour:
            attrs |= _of_colours(request, image)
    # Codes are kept as they are, but brightness, and plain black and white, are no codes.
    if request.classes and CLASSES not in attrs and not np.isin(levels, (0, white)).all():
        return np.where(is_clear, np.nan, levels), {}
    # A mask saved from whole numbers holds 0 and 1, though both look black.
    white = 1 if levels.max(where=~is_clear, initial=0) == 1 else white
    values = levels / white
    values[is_clear] = np.nan
    return values, attrs


def _is_tinted(channels: np.ndarray, is_clear: np.ndarray) -> bool:
    red, green, blue = (channels[..., k] for k in range(3))
    spread = np.maximum(np.maximum(red, green), blue) - np.minimum(np.minimum(red, green), blue)
    return bool(spread.max(where=~is_clear, initial=0) > _TINT)


def _of_colours(request: Request, image: Any) -> dict[str, Any]:
    is_palette = image.mode == "P"
    if request.classes is None and image.getcolors(2) is None:
        request.warn(
            "is in colour, and was read as its brightness, whatever its legend says. "
            "Confirm it with classes=False, choose a channel as in variable='red', or "
            "pass classes=True "
            + ("for the palette's codes." if is_palette else "if the colours are classes.")
        )
    return {CLASSES: is_palette or bool(request.classes)}


def _sixteen_bits(request: Request, shape: tuple[int, ...]) -> np.ndarray | None:
    """Red, green, blue and alpha. Pillow keeps only eight bits of a PNG with several channels."""
    if importlib.util.find_spec("rasterio") is None:
        request.warn(
            "was read at 8 of its 16 bits; install jaxlte as '.[geotiff]' to read them all."
        )
        return None
    with (
        local_gdal.offline(),
        reading(request.path),
        local_gdal.opened(str(request.path.absolute())) as raster,
    ):
        bands = np.moveaxis(raster.read(), 0, -1)
    if bands.shape[:2] != shape[:2]:
        return None
    colours = bands[..., :3] if bands.shape[-1] > 2 else bands[..., [0, 0, 0]]
    alpha = bands[..., -1] if bands.shape[-1] in (2, 4) else np.full(shape[:2], 65535, np.uint16)
    return np.dstack([colours, alpha])
