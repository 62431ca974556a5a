"""The one piece that tells which axis of a labelled array is x, y, z or the time."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._core import checks
from .._core.tracing import Numeric
from .axis_names import Meaning, labelled_meaning
from .dates import as_times
from .fill_values import attribute_numbers, decoded
from .geography import Ruler, joined, lines_of_mesh
from .grid import COORDINATES
from .labels import (
    Labels,
    holds_times,
    labels_of,
    names_along,
    row_labels,
    row_times,
    uneven_places,
)
from .speed_units import Units, units_of

# The attributes in which a reader passes on what labels cannot say.
AXES, PIXELS, CLASSES, THRESHOLD, FROM_FILE = (
    f"jaxlte_{name}" for name in ("axes", "pixels", "classes", "threshold", "from_file")
)


class Oriented(NamedTuple):
    """A labelled array, with its axes in our order and what its labels say of it."""

    values: Numeric  # [x, y, z], after an axis of time if there are `times`; NaN is missing
    coordinates: tuple[np.ndarray | None, ...]  # increasing, for each axis of space that has any
    times: np.ndarray | None = None  # increasing
    time_units: str | None = None  # how dates became times, as "days since 2020-01-01"
    is_pixels: bool = False
    is_classes: bool = False
    x_scale: float = 1.0  # the length of a unit of x in units of y: the cosine of the latitude
    threshold: float | None = None  # a mask is true at or above it; if None, where it is not 0
    units: Units | None = None  # if it is a speed
    labels: tuple[Labels, ...] = ()  # for each axis of space, if they may name a network's nodes


def is_labelled(value: object) -> bool:
    """Whether it is an `xarray.DataArray`, which is slow to import."""
    return hasattr(value, "dims") and hasattr(value, "coords")


def from_pandas(table: Any, time_units: str | None, times: Any, is_timed: bool) -> Oriented:
    """A Series or a DataFrame. Unless it `is_timed`, its index must show that it holds times."""
    values, index = checks.real_array("Gridded values", table), table.index
    columns = tuple(map(labels_of, table.axes[1:]))
    if times is None and not (is_timed or holds_times(index)):
        if (places := uneven_places(table)) is not None:
            order = _order(places, "coordinates")
            return Oriented(values[order], (places[order],), labels=(tuple(index[order]),))
        return Oriented(values, (), labels=(row_labels(table), *columns))
    if times is None:
        row_times("the map", row_labels(table))
        times = index.to_timestamp() if index.inferred_type == "period" else index
    if np.shape(times) != values.shape[:1]:
        raise ValueError(f"times has shape {np.shape(times)}, but there are {len(values)} rows.")
    times, made = as_times(np.asarray(times), {"long_name": index.name}, time_units)
    order = _order(times, "times")
    return Oriented(values[order], (), times[order], made, labels=columns)


def oriented(array: Any, time_units: str | None = None, times: Any = None) -> Oriented:
    """`times`, which may be dates, take the place of the array's own."""
    is_stored = "dtype" in array.encoding
    attrs, values = array.attrs, decoded(array, may_be_derived=FROM_FILE not in array.attrs)
    keeps_one_time = times is not None and np.size(times) == 1
    single = [d for d in array.dims[keeps_one_time:] if array.sizes[d] == 1 and d != "node"]
    values = values.squeeze(tuple(map(array.get_axis_num, single)))
    array = array.squeeze(single, drop=True)
    rulers = _rulers(array, times is not None)
    made = None
    if "t" in rulers:
        dimension = rulers["t"].dimension
        times, made = _times(array, dimension, time_units, times)
        rulers["t"] = Ruler(dimension, times)
    elif time_units is not None and not single:
        raise ValueError("time_units was given, but the map has no times; leave it out.")
    if "x" in rulers and rulers["x"].is_degrees and rulers["x"].points is not None:
        along = array.get_axis_num(rulers["x"].dimension)
        longitudes, values = joined(rulers["x"].points, values, along)
        rulers["x"] = rulers["x"]._replace(points=longitudes)
    axes = [axis for axis in ("t", *COORDINATES) if axis in rulers]
    values = values.transpose([array.get_axis_num(rulers[axis].dimension) for axis in axes])
    is_line = axes[-1:] == ["x"] and not rulers["x"].is_degrees
    points: dict[str, np.ndarray | None] = {}
    for k, axis in enumerate(axes):
        points[axis] = coordinates = rulers[axis].points
        if coordinates is not None:
            order = _order(coordinates, "times" if axis == "t" else "coordinates")
            points[axis], values = coordinates[order], values[(slice(None),) * k + (order,)]
            array = array.isel({rulers[axis].dimension: order}) if is_line else array
    names = names_along(array, rulers["x"].dimension) if is_line else None
    return Oriented(
        values,
        tuple(points[axis] for axis in axes if axis != "t"),
        points.get("t"),
        made,
        bool(attrs.get(PIXELS)),
        says_classes(attrs) and _fits_flags(values, attrs, is_stored),
        _x_scale(rulers),
        attrs.get(THRESHOLD),
        _units(array, rulers.get("x")),
        () if names is None else (names,),
    )


def _units(array: Any, x: Ruler | None) -> Units | None:
    if x is None or x.points is None or x.dimension not in array.coords:
        return units_of(array, {}, 0.0)
    attrs = {"units": "degrees"} if x.is_degrees else array.coords[x.dimension].attrs
    return units_of(array, attrs, float(np.ptp(x.points)))


def says_classes(attrs: dict[Any, Any]) -> bool:
    if CLASSES in attrs:
        return bool(attrs[CLASSES])
    # Some products use flags only for a few special values of a measured quantity.
    has_flags = bool({"flag_values", "flag_masks", "flag_meanings"} & attrs.keys())
    return has_flags and not has_units(attrs)


def _fits_flags(values: np.ndarray, attrs: dict[Any, Any], is_stored: bool) -> bool:
    """An array that was derived from another keeps its flags, though they describe other values."""
    if CLASSES in attrs or FROM_FILE in attrs or values.dtype.kind not in "fiu":
        return True
    levels, flags = (
        np.unique(values[~np.isnan(values)]),
        attribute_numbers(attrs.get("flag_values")),
    )
    is_whole = not (levels % 1).any()
    return bool(np.isin(levels, flags).all()) or (is_whole and (is_stored or not flags.size))


def has_units(attrs: dict[Any, Any]) -> bool:
    units = str(attrs.get("units") or "").strip().lower()
    return units not in ("", "1", "-", "none", "n/a") and not units.startswith(("class", "categ"))


def _meaning(array: Any, name: Hashable) -> Meaning | None:
    if name not in array.coords:
        return labelled_meaning(name, {})
    coordinate = array.coords[name]
    holds_times = coordinate.dtype.kind == "O" and hasattr(coordinate.values.flat[0], "year")
    if coordinate.dtype.kind in "Mm" or holds_times:
        return Meaning("t", 0)
    return labelled_meaning(name, coordinate.attrs)


def _points(array: Any, name: Hashable) -> np.ndarray:
    return np.asarray(checks.real_array("the map's coordinates", array.coords[name].values))


def _ruler(array: Any, dimension: Hashable, stated: str | None) -> tuple[str | None, Ruler]:
    """From the dimension's own coordinate or, if that only counts, from another along it."""
    found = _meaning(array, dimension)
    name = dimension if dimension in array.coords else None
    if not (stated or found) and name and array.coords[name].dtype.kind in "OSUT":
        return None, Ruler(dimension)  # it names nodes, wherever they lie
    others = {
        other: meaning
        for other, coordinate in array.coords.items()
        if other != dimension and coordinate.dims == (dimension,)
        if (meaning := _meaning(array, other)) and meaning.doubt < 2
    }
    axis = stated or (found and found.axis)
    if axis is None and len({meaning.axis for meaning in others.values()}) == 1:
        axis = next(iter(others.values())).axis
    # A line is read along its own index, since a transect may bend.
    if array.ndim > 1 and (found is None or _only_counts(array, dimension)):
        name, found = next(((n, m) for n, m in others.items() if m.axis == axis), (name, found))
    if axis == "t" or name is None:
        return axis, Ruler(dimension)
    if axis is None and (name == "node" or array.coords[name].dtype.kind not in "fiu"):
        return None, Ruler(dimension)
    return axis, Ruler(dimension, _points(array, name), bool(found and found.is_degrees))


def _only_counts(array: Any, dimension: Hashable) -> bool:
    if dimension not in array.coords:
        return True
    points = array.coords[dimension].values
    return points.dtype.kind in "fiu" and points[0] in (0, 1) and bool((np.diff(points) == 1).all())


def _rulers(array: Any, is_timed: bool) -> dict[str, Ruler]:
    stated = {dimension: axis for axis, dimension in array.attrs.get(AXES, {}).items()}
    found = {d: _ruler(array, d, stated.get(d)) for d in array.dims}
    if mesh := _mesh(array, [d for d, (axis, _) in found.items() if axis not in ("z", "t")]):
        known = {d: axis for d, (axis, _) in found.items() if axis}
        dims = mesh[0].dims
        if not all(d in known and not _only_counts(array, d) for d in dims):
            lines = lines_of_mesh(*mesh, known, set(dims) <= set(stated))
            found |= {ruler.dimension: (axis, ruler) for axis, ruler in lines.items()}
    times = [d for d, (axis, _) in found.items() if axis == "t"]
    if is_timed and not times:
        times = [d for d, (axis, _) in found.items() if axis is None and d != "node"][:1]
    elif array.ndim == 1 and not (is_timed or stated or array.coords):
        times = []
    space = [pair for d, pair in found.items() if d not in times]
    rulers = {"x": space[0][1]} if len(space) == 1 else {a: ruler for a, ruler in space if a}
    is_line_in_doubt = len(space) == 1 and bool(times) and space[0][0] is None and not is_timed
    if is_line_in_doubt:  # unless it is one of nodes
        line = rulers["x"]
        is_line_in_doubt = line.dimension != "node" and not (
            line.points is None and names_along(array, line.dimension)
        )
    if (
        len(times) > 1
        or is_line_in_doubt
        or set(rulers) != set(COORDINATES[: len(space)])
        or len(space) > 3
    ):
        example = ",".join(f"{a}={d}" for a, d in zip("xyt", array.dims[::-1], strict=False))
        raise ValueError(
            f"the map has the dimensions {array.dims}, and it is not clear which is x, y, z, "
            "the node or the time; select one field and name its dimensions so, or tell "
            f"read_map, as in axes={example!r}."
        )
    return rulers | ({"t": Ruler(times[0])} if times else {})


def _mesh(array: Any, dimensions: list[Hashable]) -> tuple[Any, Any, bool] | None:
    """x and y at each point of the plane, and whether they are degrees."""
    found: dict[tuple[str, bool], Any] = {}
    for name, coordinate in array.coords.items():
        meaning = _meaning(array, name) if coordinate.ndim > 1 else None
        if meaning and meaning.doubt < 2 and len(set(coordinate.dims) & set(dimensions)) == 2:
            # WRF repeats its coordinates at every time.
            plane = coordinate.isel({d: 0 for d in coordinate.dims if d not in dimensions})
            found.setdefault((meaning.axis, meaning.is_degrees), plane)
    for is_degrees in (False, True):
        x, y = found.get(("x", is_degrees)), found.get(("y", is_degrees))
        if x is not None and y is not None and set(x.dims) == set(y.dims):
            return x, y, is_degrees
    return None


def _times(
    array: Any, dimension: Hashable, time_units: str | None, given: Any
) -> tuple[np.ndarray, str | None]:
    count = array.sizes[dimension]
    if given is not None:
        if np.shape(given) != (count,):
            raise ValueError(f"times has shape {np.shape(given)}, but there are {count} maps.")
        return as_times(np.asarray(given), {}, time_units)
    along = [
        coordinate
        for name, coordinate in array.coords.items()
        if coordinate.dims == (dimension,)
        if name == dimension or ((meaning := _meaning(array, name)) and meaning.axis == "t")
    ]
    if along:
        # Dates say more than a counter or a forecast's lead beside them.
        best = max(along, key=lambda c: (_holds_times(c), c.name == dimension))
        return as_times(best.values, {"long_name": best.name} | best.attrs, time_units)
    if "t" not in array.attrs.get(AXES, {}):
        warnings.warn(
            f"the map's dimension {dimension} has no times, so they were taken as 0, 1, 2 and so "
            f"on. Give it a coordinate, or confirm this to read_map with axes='t={dimension}'.",
            stacklevel=4,
        )
    return as_times(np.arange(count), {}, time_units)


def _holds_times(coordinate: Any) -> bool:
    units = str(coordinate.attrs.get("units")).lower()
    return coordinate.dtype.kind in "MOSU" or " since " in units


def _order(points: np.ndarray, what: str) -> slice | np.ndarray:
    """A slice where possible, so that the values are not copied."""
    order = np.argsort(points)
    if not (np.isfinite(points).all() and (np.diff(points[order]) > 0).all()):
        raise ValueError(f"the map's {what} repeat a value or lack one; give each once.")
    steps = np.unique(np.diff(order))
    return slice(None, None, int(steps[0])) if len(steps) == 1 else order


def _x_scale(rulers: dict[str, Ruler]) -> float:
    if not all(axis in rulers and rulers[axis].is_degrees for axis in "xy"):
        return 1.0
    latitudes = rulers["y"].points
    if latitudes is None or np.abs(latitudes).max() > 90.001:
        return 1.0
    return float(np.cos(np.radians((latitudes.min() + latitudes.max()) / 2)))
