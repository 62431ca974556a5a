"""Tables whose header holds one coordinate, and whose first column holds the other."""

import re

import numpy as np
import pandas as pd
import xarray

from ..._maps.axis_names import Meaning, meaning_of
from .cells import dates_of, holds_dates, is_number, numbers_of
from .lattice import on_grid
from .point_lists import is_index
from .request import Request

_PREFIX = re.compile(r"X|(?i:[xy][_= ]|(longitude|long?|lng|latitude|lat)[_= ]?)")
_TOTAL = re.compile(r"(grand )?total|all|sum|gesamtergebnis", re.I)


def as_seen(rows: np.ndarray) -> xarray.DataArray:
    """A matrix whose first row is the top."""
    return xarray.DataArray(rows[::-1], dims=("y", "x"))


def heading_numbers(names: list[str]) -> list[str] | None:
    """The numbers in headings such as 10.5, lon_10.5, or R's X10.5 and X.3 for −3."""
    names = names[:-1] if names and _TOTAL.fullmatch(names[-1]) else names
    bare = [re.sub(r"^X\.(?=\d)", "-", name) for name in names]
    prefix = _PREFIX.match(names[0]) if names else None
    bare = [name.removeprefix(prefix[0]) for name in bare] if prefix else bare
    return bare if len(bare) > 1 and all(map(is_number, bare)) else None


def from_pivot(request: Request, frame: pd.DataFrame) -> xarray.DataArray | None:
    """None if the headings are not numbers."""
    names = [str(name).strip() for name in frame.columns]
    # R puts its row numbers before the column that holds the coordinate.
    if (
        len(names) > 3
        and is_index(names[0])
        and meaning_of(names[1])
        and not heading_numbers(names[1:])
    ):
        frame, names = frame.iloc[:, 1:], names[1:]
    headings = heading_numbers(names[1:])
    if headings is None or frame.empty:
        return None
    if _TOTAL.fullmatch(str(frame.iloc[-1, 0]).strip()):
        frame = frame.iloc[:-1]
    labels, cells = frame.iloc[:, 0], [frame.iloc[:, k + 1] for k in range(len(headings))]
    (across,), columns = numbers_of(request, [pd.Series(headings)]), numbers_of(request, cells)
    if holds_dates(labels):
        down, meaning = dates_of(request, labels), Meaning("t", 0)
    else:
        (down,) = numbers_of(request, [labels])
        is_bare = is_index(names[0]) and not request.axes and request.layout is None
        is_counted = np.array_equal(across, np.arange(len(across)) + (names[1] == "X1"))
        if is_bare and is_counted:
            is_run = bool((np.diff(down) == 1).all())
            if names[1] == "X1" or (is_run and down[0] in (0, 1)):
                return as_seen(np.transpose(columns))
            if is_run:
                request.warn(
                    "has an index that was read as y, though it may only number the rows. Confirm "
                    "it with layout='pivot', or save the matrix without its index and header."
                )
        meaning = _index_meaning(request, names[0])
        if not np.isfinite(down).all():
            raise ValueError(f"{request.path} has a row without a label; fill it in, or delete it.")
    other = "y" if meaning.axis == "x" else "x"
    points = {
        meaning.axis: (names[0] or "the first column", np.tile(down, len(across))),
        other: ("the header", np.repeat(across, len(down))),
    }
    return on_grid(request, points, np.concatenate(columns), meaning.is_degrees)


def _index_meaning(request: Request, corner: str) -> Meaning:
    # In "lat/lon" and "y\x" the rows come first.
    meaning = meaning_of(re.split(r"[\\|]", corner)[0])
    for axis, name in request.axes.items():
        if name in (corner, "1"):
            return Meaning(axis, 0, bool(meaning and meaning.is_degrees))
    if meaning and meaning.axis != "z":
        return meaning
    if not request.axes and (corner in ("", "index") or request.layout == "pivot"):
        return Meaning("y", 0)
    raise ValueError(
        f"{request.path} is ambiguous: it is a pivot table, but {corner!r:.40} does not say which "
        "axis its first column is. Pass axes='y=1' if it is y, or axes='x=1' if it is x."
    )
