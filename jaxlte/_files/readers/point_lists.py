"""Tables with one row for each point, or for each time."""

import re

import numpy as np
import pandas as pd
import xarray

from ..._equation.axis_names import meaning_of, words_of
from ..columns import POSITIONS
from .cells import dates_of, holds_dates, is_numeric, numbers_of, place_of
from .lattice import on_grid
from .request import Request

_INDEX = re.compile(
    r"|unnamed.*|index|idx|level_0|row|rowname|\.\.\.1"
    r"|(f|o|object|point|cell|gbif|.*[_ ])?id_?|cell",
    re.I,
)
WKT_POINT = re.compile(r"^\s*POINT\s*Z?\s*\(\s*([^\s)]+)\s+([^\s)]+)", re.I)


def is_index(name: str) -> bool:
    return bool(_INDEX.fullmatch(name))


def planes_in(names: list[str]) -> list[tuple[int, int]]:
    """The pairs of columns whose names make them x and y, the surest first."""
    meanings = {k: m for k, name in enumerate(names) if (m := meaning_of(name))}
    pairs = [
        (x.is_degrees != y.is_degrees, x.doubt + y.doubt, not x.is_degrees, i, j)
        for i, x in meanings.items()
        for j, y in meanings.items()
        if (x.axis, y.axis) == ("x", "y")
        # "nest_x" goes with "nest_y", but "x" not with "wind_y".
        if max(x.doubt, y.doubt) < 2
        or len(set(words_of(names[i])) ^ set(words_of(names[j]))) == 2 == x.doubt == y.doubt
    ]
    return [(i, j) for *_, i, j in sorted(pairs)]


def named_for(axis: str, names: list[str]) -> list[int]:
    found = [(m.doubt, k) for k, n in enumerate(names) if (m := meaning_of(n)) and m.axis == axis]
    return [k for doubt, k in sorted(found) if doubt < 2]


def from_points(request: Request, frame: pd.DataFrame) -> xarray.DataArray | None:
    """None if the table has neither x and y nor a time."""
    frame = _with_geometry(frame)
    names = [str(name).strip() for name in frame.columns]
    columns = [frame.iloc[:, k] for k in range(len(names))]
    if (
        len(names) == 2
        and names[0].lower() == "x"
        and names[1].lower() != "y"
        and not request.axes
        and not holds_dates(columns[0])
    ):
        return None  # a profile, such as x and y_m
    value = None if request.variable is None else request.place_of(request.variable, names)
    axes = request.stated_axes(names)
    free = ["" if k == value or k in axes.values() else name for k, name in enumerate(names)]
    planes = _systems(names, [p for p in planes_in(free) if all(is_numeric(columns[k]) for k in p)])
    if planes and not {"x", "y"} & axes.keys() and request.ndim != 1:
        axes["x"], axes["y"] = _best_plane(request, names, columns, planes)
    elif len({"x", "y"} & axes.keys()) == 1 and request.ndim != 1:
        other = "y" if "x" in axes else "x"
        axes |= _first(other, named_for(other, free))
    clock = [axes["t"]] if "t" in axes else _clock(free, columns)
    if not axes and not clock:
        return None
    spare = _first("t", clock)
    lines = [k for k, name in enumerate(free) if name.lower() in POSITIONS]
    lines = named_for("x", free) or lines
    if not {"x", "y"} & axes.keys():
        if (
            not axes
            and lines
            and columns[lines[0]].is_unique
            and not holds_dates(columns[clock[0]])
        ):
            return None  # a profile along x
        axes, spare = axes | spare, _first("x", lines or named_for("y", free))
    spare |= _first("z", named_for("z", free))
    # A time or a depth is an axis only where points repeat without it. Else it may be the value.
    for axis, k in spare.items():
        used = [*axes.values(), *(clock if "t" in axes else [])]
        if axis not in axes and frame.iloc[:, used].duplicated().any():
            axes[axis] = k
    used = [*axes.values(), *(clock if "t" in axes else [])]
    if value is None:
        places = [k for plane in planes for k in plane if "y" in axes]
        constant = [k for k in (*spare.values(), *clock) if columns[k].nunique() == 1]
        found = [k for k, column in enumerate(columns) if k not in used and is_numeric(column)]
        found = [k for k in found if k not in places and names[k]]
        found = [k for k in found if not is_index(names[k])] or found
        found = [k for k in found if k not in constant] or found
        if len(found) != 1:
            # Scattered or repeated points are the deeper fault, so they are named first.
            _gridded(request, names, columns, axes, clock, pd.Series(np.zeros(len(frame))))
        value = found[request.chosen([names[k] for k in found])]
    return _gridded(request, names, columns, axes, clock, columns[value])


def _first(axis: str, places: list[int]) -> dict[str, int]:
    return {axis: places[0]} if places else {}


def _gridded(
    request: Request,
    names: list[str],
    columns: list[pd.Series],
    axes: dict[str, int],
    clock: list[int],
    values: pd.Series,
) -> xarray.DataArray:
    dates = _dates(request, {names[k]: columns[k] for k in clock}) if "t" in axes else None
    plain = {axis: k for axis, k in axes.items() if axis != "t" or dates is None}
    *numbers, data = numbers_of(request, [*(columns[k] for k in plain.values()), values])
    found = {} if dates is None else {"t": (names[axes["t"]], dates)}
    for (axis, k), column in zip(plain.items(), numbers, strict=True):
        if not np.isfinite(column).all():
            row = place_of(columns[k], int(np.isfinite(column).argmin()))
            raise ValueError(
                f"{request.path}: {row} has no {names[k]}; fill it in, or delete the row."
            )
        found[axis] = names[k], column
    meaning = meaning_of(names[axes["x"]]) if "x" in axes else None
    return on_grid(
        request, found, data, bool(meaning and meaning.is_degrees and meaning.axis == "x")
    )


def _best_plane(
    request: Request, names: list[str], columns: list[pd.Series], planes: list[tuple[int, int]]
) -> tuple[int, int]:
    """Of two systems of coordinates, the one in which the points form a grid."""
    labels = [name.lower() for name in names]
    for k in planes[0]:
        if labels.count(labels[k]) > 1:
            raise ValueError(
                f"{request.path} is ambiguous: two columns are called {names[k]}. Give their "
                "numbers, as in axes='x=1,y=2'."
            )
    return min(planes, key=lambda p: columns[p[0]].nunique() * columns[p[1]].nunique())


def _systems(names: list[str], planes: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The best pair, and others that surely are coordinates too."""
    systems = planes[:1]
    for plane in planes[1:]:
        meaning = meaning_of(names[plane[0]])
        is_sure = meaning is not None and (meaning.doubt < 2 or meaning.is_degrees)
        if is_sure and not any(set(plane) & set(system) for system in systems):
            systems.append(plane)
    return systems


def _clock(names: list[str], columns: list[pd.Series]) -> list[int]:
    """The column of the time, or those that give it together."""
    named = named_for("t", names)
    words = {" ".join(words_of(names[k])): k for k in named}
    dated = [k for k in (*named, *range(len(names))) if holds_dates(columns[k])]
    if dated:
        hours = [k for k in named if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", str(columns[k].iloc[0]))]
        return [dated[0], *hours[:1]]
    if {"year", "month"} <= words.keys():
        return [words[word] for word in ("year", "month", "day", "hour") if word in words]
    return sorted(named, key=lambda k: -columns[k].nunique())[:1]


def _dates(request: Request, clock: dict[str, pd.Series]) -> np.ndarray | None:
    """None if the times are plain numbers."""
    (name, first), *rest = clock.items()
    if rest and holds_dates(first):
        return dates_of(request, first.astype(str) + " " + rest[0][1].astype(str).str.zfill(5))
    if rest:
        words = (words_of(name)[0] for name in clock)
        parts = dict(zip(words, numbers_of(request, list(clock.values())), strict=True))
        dates = pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce")
        if dates.hasnans:
            row = place_of(first, int(dates.isna().argmax()))
            raise ValueError(f"{request.path}: the {', '.join(clock)} in {row} are not a date.")
        return dates.to_numpy()
    is_packed = "date" in name.lower() and re.fullmatch(r"[12]\d{7}", str(first.iloc[0]))
    if request.date_format or is_packed or holds_dates(first) or not is_numeric(first):
        return dates_of(request, first)
    if "date" in name.lower() and re.fullmatch(r"[2-5]\d{4}(\.\d*)?", str(first.iloc[0])):
        request.warn(
            f"has plain numbers in {name}, which stay as they are. If they are a spreadsheet's "
            "dates, format them as dates there; if not, call the column t."
        )
    return None


def _with_geometry(frame: pd.DataFrame) -> pd.DataFrame:
    """QGIS can write a point as the text "POINT (x y)"."""
    if planes_in(list(map(str, frame.columns))) or frame.empty:
        return frame
    for k, cell in enumerate(frame.iloc[0]):
        if isinstance(cell, str) and WKT_POINT.match(cell):
            points = frame.iloc[:, k].str.extract(WKT_POINT)
            return frame.assign(x=points[0], y=points[1])
    return frame
