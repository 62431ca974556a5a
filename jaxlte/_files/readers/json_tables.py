"""JSON as people, pandas in each orient, xarray and GIS tools write it."""

import dataclasses
import json
import math
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray

from ..._maps.axis_names import meaning_of
from ..._tables.numerals import is_date
from ..arrays import Arrays, numeric
from ..columns import POSITIONS
from .cells import is_number
from .named_arrays import from_arrays
from .pivots import heading_numbers
from .point_lists import is_index, named_for
from .request import Request
from .text_maps import from_frame

# pandas writes dates as ticks since 1970. No plain time is likely to be this large.
_EPOCH_FLOOR = 1e10
# The file does not name its tick, so its size must: this many milliseconds reach the year 2600.
_EPOCH_CEILING = 2e13


def parsed_json(
    request: Request, text: str
) -> Arrays | pd.DataFrame | xarray.DataArray | xarray.Dataset:
    try:
        content = _loaded(text)
        if isinstance(content, dict) and {"dims", "data", "coords"} <= content.keys():
            return xarray.DataArray.from_dict(content | {"data": _with_nan(content["data"])})
        if isinstance(content, dict) and {"dims", "data_vars", "coords"} <= content.keys():
            fields = {
                n: v | {"data": _with_nan(v["data"])} for n, v in content["data_vars"].items()
            }
            return xarray.Dataset.from_dict(content | {"data_vars": fields})
        if (frame := _frame(content)) is not None:
            if frame.empty:
                raise ValueError("its table is empty")
            return _with_positions(request, _flat(frame))
        named = content if isinstance(content, dict) else {"u": content}
        columns = {n: list(v.values()) if isinstance(v, dict) else v for n, v in named.items()}
        return numeric({name: _with_dates(_with_nan(value)) for name, value in columns.items()})
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"{request.path} is not JSON with lists of numbers: {error!s:.80}."
        ) from None


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """A list or an object in a cell is a note, as text is."""
    for k in np.flatnonzero(frame.dtypes == np.dtype(object)).tolist():
        cells = [str(c) if isinstance(c, list | dict) else c for c in frame.iloc[:, k]]
        frame.isetitem(k, pd.Series(cells, frame.index, object))
    return frame


def _with_positions(request: Request, frame: pd.DataFrame) -> pd.DataFrame:
    """An index of fractions is x, where no column is a coordinate."""
    index, *names = map(str, frame.columns)
    if index or request.axes or heading_numbers(names):
        return frame
    if any(n.lower() in POSITIONS or (meaning_of(n) and len(names) > 1) for n in names):
        return frame
    points = pd.to_numeric(frame.iloc[:, 0], errors="coerce")
    if points.hasnans or points.abs().max() > _EPOCH_FLOOR:
        return frame
    if points.dtype.kind == "f":
        frame.isetitem(0, points)
        return frame.rename(columns={"": "x"})
    gaps = np.diff(points)
    if len(gaps) and not gaps.min() == gaps.max() > 0:
        request.warn(
            "has an uneven index, which was taken to number its rows. Save it as a column x if it "
            "holds positions, or drop it if it does not."
        )
    return frame


def arrays_of(frame: pd.DataFrame) -> Arrays:
    return numeric(
        {str(name): _with_nan(column.tolist()) for name, column in frame.items() if name}
    )


def from_json_frame(request: Request, frame: pd.DataFrame) -> xarray.DataArray:
    names = list(map(str, frame.columns))
    if frame.attrs.get("is_nested") and len(names) > 2 and all(map(is_number, names[1:])):
        frame = frame.rename(columns={"": _inner_axis(request)})
        request = dataclasses.replace(request, axes={})
    elif len(names) > 1 and all(map(is_number, names)) and not request.axes:
        raise ValueError(
            f"{request.path} is a table without its index, so the order of its rows is unknown. "
            "Save it with orient='split', or name its columns if it is a list, as in "
            "axes='x=1,y=2'."
        )
    if names[:1] == [""] and str(frame.iloc[0, 0]).startswith(("(", "[")):
        raise ValueError(
            f"{request.path} has an index of several levels without names; save it after "
            "reset_index(), or with orient='table'."
        )
    for k in named_for("t", names) + [0] * (names[:1] == [""]):
        ticks = pd.to_numeric(frame.iloc[:, k], errors="coerce")
        if not ticks.hasnans and ticks.abs().max() > _EPOCH_FLOOR:
            frame.isetitem(k, _epoch_dates(request, ticks))
    found = from_frame(request, frame)
    is_unnamed = names[0] == "" == frame.columns[0] and heading_numbers(names[1:])
    is_plane = found is not None and "y" in found.coords
    if is_unnamed and is_plane and not request.axes and request.layout is None:
        request.warn(
            "is a pivot table that does not name its axes, and its index was taken for y. Confirm "
            "it with axes='y=1', or pass axes='x=1'."
        )
    return from_arrays(request, arrays_of(frame)) if found is None else found


def _epoch_dates(request: Request, ticks: pd.Series) -> pd.Series:
    size = ticks.abs().max() / _EPOCH_CEILING
    unit = "ms" if size < 1 else "us" if size < 1000 else "ns"
    dates = pd.to_datetime(ticks, unit=unit)
    # Durations start at 0, and near 1970 the sizes of the units overlap.
    if ticks.min() == 0 or dates.dt.year.between(1968, 1971).all():
        request.warn(
            f"does not name the unit of its times, which were taken for {unit} since 1970. Save "
            "dates with date_format='iso', and durations as plain numbers."
        )
    return dates


def _inner_axis(request: Request) -> str:
    if not {"outer", "inner"} & set(request.axes.values()) or not set(request.axes) <= {"x", "y"}:
        raise ValueError(
            f"{request.path} is ambiguous: it is a pivot table, and its outer keys may be x or y. "
            "Pass axes='x=outer' or axes='y=outer'."
        )
    is_across = request.axes.get("x") == "outer" or request.axes.get("y") == "inner"
    return "y" if is_across else "x"


def _loaded(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" or not text.lstrip().startswith("{"):
            raise
        return [json.loads(line) for line in text.splitlines() if line.strip()]


def _frame(content: Any) -> pd.DataFrame | None:
    """The index, where there is one, is the first column and has no name."""
    if isinstance(content, list):
        return pd.DataFrame(content) if content and isinstance(content[0], dict) else None
    if not isinstance(content, dict) or not content:
        return None
    if content.get("type") == "FeatureCollection":
        is_degrees = "crs" not in content or re.search("CRS84|4326", str(content["crs"]))
        names = ("lon", "lat") if is_degrees else ("x", "y")
        return pd.DataFrame([_point(feature, names) for feature in content["features"]])
    if {"schema", "data"} <= content.keys():
        return pd.DataFrame(content["data"])
    if {"columns", "data"} <= content.keys():
        frame = pd.DataFrame(content["data"], columns=list(map(str, content["columns"])))
        if "index" in content:
            frame.insert(0, "", content["index"])
        return frame
    if content.keys() == {"name", "index", "data"}:  # a Series
        return pd.DataFrame({"": content["index"], str(content["name"] or "u"): content["data"]})
    if all(is_number(k) or is_date(k) for k in content) and not any(
        isinstance(value, list | dict) for value in content.values()
    ):
        return pd.DataFrame({"": list(content), "u": list(content.values())})
    if not all(isinstance(value, dict) for value in content.values()):
        return None
    inner = list(next(iter(content.values())))
    is_by_row = all(is_number(key) or is_date(key) or key[:1] == "(" for key in content) and any(
        meaning_of(key) or not (is_number(key) or is_date(key) or is_index(key)) for key in inner
    )
    frame = pd.DataFrame.from_dict(content, orient="index" if is_by_row else "columns")
    frame = frame.rename_axis("").reset_index()
    frame.attrs["is_nested"] = True
    return frame


def _point(feature: dict[str, Any], names: tuple[str, str]) -> dict[str, Any]:
    if feature["geometry"]["type"] != "Point":
        raise ValueError("its features are shapes; rasterise them first")
    x, y = feature["geometry"]["coordinates"][:2]
    return (feature.get("properties") or {}) | dict(zip(names, (x, y), strict=True))


def _with_nan(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_nan(item) for item in value]
    return math.nan if value is None else value


def _with_dates(value: Any) -> Any:
    if isinstance(value, list) and value and all(map(is_date, value)):
        dates = pd.to_datetime(value, format="ISO8601", utc=True, errors="coerce")
        return value if dates.hasnans else np.asarray(dates.tz_convert(None))
    return value
