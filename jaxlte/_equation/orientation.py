"""The one piece that tells which axis of a labelled array is x, y, z or the time."""

import re
from typing import Any, NamedTuple

import numpy as np

from .._core import checks
from .._core.tracing import Numeric
from .grid import COORDINATES

_SPELLINGS = {
    "x": r"x|xs|lon|long|longitude|easting|east",
    "y": r"y|ys|lat|latitude|northing|north",
    "z": r"z|zs|height|depth|level|altitude",
}


class Oriented(NamedTuple):
    """A labelled array, with its axes in our order and what its labels say of it."""

    values: Numeric  # [x, y, z], after an axis of time if there are `times`; NaN is missing
    coordinates: tuple[np.ndarray | None, ...]  # increasing, for each axis of space that has any
    times: np.ndarray | None = None  # increasing
    time_units: str | None = None  # how dates became times, as "days since 2020-01-01"
    is_pixels: bool = False
    is_classes: bool = False
    x_scale: float = 1.0  # the length of a unit of x in units of y: the cosine of the latitude


def coordinate_of(name: object) -> str | None:
    """Which of x, y and z a dimension or column is, whatever its case or units."""
    word = re.split(r"[\s(\[/]", str(name).strip().lower())[0]
    return next((axis for axis, names in _SPELLINGS.items() if re.fullmatch(names, word)), None)


def is_labelled(value: object) -> bool:
    """Whether it is an `xarray.DataArray`, which is slow to import."""
    return hasattr(value, "dims") and hasattr(value, "coords")


def oriented(array: Any, time_units: str | None = None) -> Oriented:
    array = array.squeeze(drop=True)
    named = {coordinate_of(dimension): dimension for dimension in array.dims}
    if array.ndim == 1:
        named = {"x": array.dims[0]}
    if len(named) < array.ndim or set(named) != set(COORDINATES[: array.ndim]):
        raise ValueError(
            f"the map has the dimensions {array.dims}, and it is not clear which is x; select "
            "one field, and name its dimensions x, y and z, or lon and lat."
        )
    dimensions = [named[axis] for axis in COORDINATES[: array.ndim]]
    array = array.transpose(*dimensions).sortby([d for d in dimensions if d in array.coords])
    coordinates = tuple(
        checks.real_array("the map's coordinates", array[d].values) if d in array.coords else None
        for d in dimensions
    )
    if any(points is not None and not (np.diff(points) > 0).all() for points in coordinates):
        raise ValueError("the map's coordinates repeat a value; give each position once.")
    return Oriented(array.values, coordinates)
