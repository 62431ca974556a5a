"""Tables with one row for each point, or for each time."""

import re

import numpy as np
import pandas as pd
import xarray

from ..._maps.axis_names import meaning_of, words_of
from ..._tables.numerals import place_of
from ..columns import POSITIONS
from .cells import holds_dates, is_numeric, numbers_of
from .clocks import clock_of, dates_from
from .lattice import on_grid
from .request import Request

_INDEX = re.compile(
    r"|unnamed.*|index|idx|level_0|row|rowname|\.\.\.1"
    r"|(f|o|object|point|cell|gbif|.*[_ ])?id_?|cell",
    re.I,
)
_CODE = re.compile(r"(?!cell|point|grid|row).+[_ ]id", re.I)  # such as habitat_id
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
    clock = [axes["t"]] if "t" in axes else clock_of(free, columns, named_for("t", free))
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
        labels = [k for k in found if is_index(names[k])]
        found = [k for k in found if k not in labels] or found
        found = [k for k in found if k not in constant] or found
        if len(found) != 1:
            # Scattered or repeated points are the deeper fault, so they are named first.
            _gridded(request, names, columns, axes, clock, pd.Series(np.zeros(len(frame))))
        value = found[request.chosen([names[k] for k in found])]
        texts = [k for k, c in enumerate(columns) if k not in used and not is_numeric(c)]
        codes = [k for k in labels if _CODE.fullmatch(names[k])]
        if value in labels or (value in constant and (texts or value in clock)):
            _refuse_value(request, names, value, texts)
        if codes and columns[value].nunique() == 1:
            _refuse_value(request, names, value, codes)
    return _gridded(request, names, columns, axes, clock, columns[value])


def _refuse_value(request: Request, names: list[str], value: int, others: list[int]) -> None:
    listed = ", ".join(names[k] for k in others)
    raise ValueError(
        f"{request.path} is ambiguous: {names[value]} is an index or is constant, so it may not "
        f"hold the values. Confirm it with variable={names[value]!r}"
        + (f", or choose among {listed:.200}, with any text coded as numbers." if others else ".")
    )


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
    dates = dates_from(request, {names[k]: columns[k] for k in clock}) if "t" in axes else None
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


def _with_geometry(frame: pd.DataFrame) -> pd.DataFrame:
    """QGIS can write a point as the text "POINT (x y)"."""
    if planes_in(list(map(str, frame.columns))) or frame.empty:
        return frame
    for k, cell in enumerate(frame.iloc[0]):
        if isinstance(cell, str) and WKT_POINT.match(cell):
            points = frame.iloc[:, k].str.extract(WKT_POINT)
            return frame.assign(x=points[0], y=points[1])
    return frame
