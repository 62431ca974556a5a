"""Maps in text files: lists of points, pivot tables, profiles and plain matrices."""

import dataclasses
import re

import numpy as np
import pandas as pd
import xarray

from ..._maps.axis_names import coordinate_of
from ..._tables.delimiters import read_sheet
from ..columns import POSITIONS, profile_of
from ..text_table import Table, table_of
from .cells import is_number, warn_of_thousands
from .labelled_tables import labelled_frame
from .lattice import looks_like_list, refuse_unnamed_list
from .pivots import as_seen, from_pivot, heading_numbers
from .point_lists import from_points, is_index, named_for
from .request import Request


def from_text(request: Request, text: str) -> xarray.DataArray:
    sheet = read_sheet(request.path, text)
    has_semicolons = ";" in text and bool(re.search(r'\d"?;', text))
    request = dataclasses.replace(request, has_semicolons=has_semicolons)
    frame = None if request.layout == "matrix" else labelled_frame(request, sheet)
    found = None if frame is None else from_frame(request, frame)
    if found is not None:
        return found
    table = table_of(sheet, allow_missing=True)
    if table.decimal == ",":
        warn_of_thousands(request, table.frame.to_numpy().flat)
    if request.layout != "matrix" and not request.axes and _is_profile(table, request.ndim):
        return _from_profile(request, table)
    return _from_matrix(request, table, text)


def from_frame(request: Request, frame: pd.DataFrame) -> xarray.DataArray | None:
    """None if its labels make it neither a pivot table nor a list."""
    is_list = len(request.axes) > 1 or request.variable is not None
    found = None if is_list else from_pivot(request, frame)
    return from_points(request, frame) if found is None else found


def _is_profile(table: Table, ndim: int | None) -> bool:
    first = table.header[0] if len(table.header) == 2 else ""
    has_x = "x" in map(coordinate_of, table.header) or coordinate_of(first) or first in POSITIONS
    return ndim == 1 or (ndim is None and (bool(has_x) or 1 in (table.width, len(table.frame))))


def _from_profile(request: Request, table: Table) -> xarray.DataArray:
    if request.variable is not None and table.header:
        values = table.column(request.place_of(request.variable, table.header), allow_missing=True)
        places = [k for k in named_for("x", table.header) if table.header[k] != request.variable]
        xs = table.column(places[0]) if places else None
    else:
        xs, values = profile_of(table, -1, lambda _: False)
    return xarray.DataArray(values, None if xs is None else {"x": xs}, "x")


def _from_matrix(request: Request, table: Table, text: str) -> xarray.DataArray:
    path, header, sheet, top = request.path, table.header, table.sheet, table.first_row
    is_xyz = path.suffix.lower() == ".xyz" and table.width == 3 and not header
    if request.layout != "matrix" and (request.axes or is_xyz):
        names = header or (["x", "y", "z"] if is_xyz else [str(k + 1) for k in range(table.width)])
        frame = table.frame.set_axis(names, axis=1)
        is_pivot = not header and len(request.axes) == 1 and not top[0]
        if is_pivot:
            frame = frame.iloc[1:].set_axis(top, axis=1)
        found = from_pivot(request, frame) if is_pivot else from_points(request, frame)
        if found is not None:
            return found
    is_cut_short = not header and all(
        sheet.lines[line].rstrip(" ").endswith(sheet.delimiter) for line in table.frame.index
    )
    if is_cut_short or re.search(r"(?m)^[,;|]+\r?$", text):
        raise ValueError(
            f"{path} is ambiguous: a whole row or its last column is empty, which may be missing "
            "data or a leftover. Write NaN in those cells, or delete them."
        )
    lines = table.frame.index
    is_aligned = sheet.delimiter == " " and all("\t\t" in sheet.lines[k].strip() for k in lines)
    body = text[text.find(sheet.lines[lines[0]]) :].rstrip()
    has_gap = re.search(r"\n *[\t,][\t, ]*\r?\n", body)
    if request.layout != "matrix" and (has_gap or (is_aligned and not header)):
        request.warn(
            "has a row or a column of empty cells, which was left out. Write NaN in them if they "
            "are missing data, or confirm it with layout='matrix'."
        )
    is_indexed = bool(header) and is_index(header[0])
    if is_indexed and header[0] and not table.frame[0].is_unique:
        is_indexed = False
    # A column with neither a heading nor a value only keeps the others apart.
    kept = [k for k in range(table.width) if not header or header[k] or any(table.frame[k])]
    matrix = np.transpose([table.column(k, allow_missing=True) for k in kept if k >= is_indexed])
    if request.layout == "matrix":
        return as_seen(matrix)
    is_labelled = not header and not top[0] and _has_coordinates(request, matrix)
    if is_labelled or (is_indexed and is_number(header[1])):
        frame = table.frame.iloc[int(is_labelled) :].set_axis(header or top, axis=1)
        if looks_like_list(matrix):
            refuse_unnamed_list(request, ["2", "3"])
        found = from_pivot(request, frame)
        if found is not None:
            return found
    if looks_like_list(matrix) or request.layout is not None:
        refuse_unnamed_list(request, [*header[is_indexed:], "", ""])
    if not header and top == [str(k) for k in range(table.width)] and table.width > 2:
        raise ValueError(
            f"{table.first_place} is ambiguous: it may be values, or pandas' column names. "
            "Save it with header=False, or pass layout='matrix' if they are values."
        )
    if any(map(coordinate_of, header)) and not heading_numbers(header[is_indexed:]):
        refuse_unnamed_list(request, [*header[is_indexed:], ""])
    if not header and top[0] and _has_filler_corner(matrix):
        request.warn(
            f"has {top[0]} in its corner, and its first row and column may be "
            "coordinates. They were read as values; confirm it with layout='matrix', or pass "
            "layout='pivot'."
        )
    elif (
        matrix.shape[1] in (3, 4)
        and len(matrix) >= 5 * matrix.shape[1]
        and len(np.unique(matrix[:, 0])) > len(matrix) / 2
    ):
        request.warn(
            f"was read as a matrix of {len(matrix):,} rows and {matrix.shape[1]} columns. "
            "Confirm it with layout='matrix'. If it is a list of points, name its columns, as in "
            "axes='x=1,y=2'."
        )
    return as_seen(matrix)


def _has_filler_corner(matrix: np.ndarray) -> bool:
    """NaN, 0 or gnuplot's count of columns, before a row and a column that are evenly spaced."""

    def is_even(line: np.ndarray) -> bool:
        gaps = np.diff(line)
        return bool(np.ptp(gaps) < 0.05 * abs(gaps.mean()))

    corner, edges = matrix[0, 0], (matrix[0], matrix[:, 0])
    is_filler = np.isnan(corner) or corner in (0, matrix.shape[1] - 1)
    if not is_filler or min(matrix.shape) < 3 or max(matrix.shape) < 4:
        return False
    # A ramp runs evenly through its corner too.
    return all(is_even(edge[1:]) for edge in edges) and not all(map(is_even, edges))


def _has_coordinates(request: Request, matrix: np.ndarray) -> bool:
    """An empty corner could also be missing data, but data is rarely spaced so evenly."""
    gaps = np.diff(matrix[0, 1:]), np.diff(matrix[1:, 0])
    if not all(len(gap) and ((gap > 0).all() or (gap < 0).all()) for gap in gaps):
        return False
    if len(gaps[0]) > 1 and all(np.ptp(gap) < 0.05 * abs(gap.mean()) for gap in gaps):
        return True
    request.warn(
        "has an empty corner, and its first row and column may be coordinates. They were read as "
        "values; confirm it with layout='matrix', or pass layout='pivot'."
    )
    return False
