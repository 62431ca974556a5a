"""Maps in text files: lists of points, pivot tables, profiles and plain matrices."""

import csv
import io
import re

import numpy as np
import pandas as pd
import xarray

from ..._equation.axis_names import coordinate_of, meaning_of
from ..columns import profile_of
from ..text import Line, lines_of
from ..text_table import COMMENT, DELIMITERS, MISSING, Table, cells_in, read_table
from .cells import is_date, is_number
from .lattice import looks_like_list, refuse_unnamed_list
from .pivots import as_seen, from_pivot, heading_numbers
from .point_lists import WKT_POINT, from_points, is_index, named_for, planes_in
from .request import Request

# A header is looked for this far down.
_TITLE_LINES = 200


def from_text(request: Request, text: str) -> xarray.DataArray:
    frame = None if request.layout == "matrix" else _labelled_frame(request, lines_of(text))
    found = None if frame is None else from_frame(request, frame)
    if found is not None:
        return found
    table = read_table(request.path, text, allow_missing=True)
    if request.layout != "matrix" and not request.axes and _is_profile(table, request.ndim):
        return _from_profile(request, table)
    return _from_matrix(request, table, text)


def from_frame(request: Request, frame: pd.DataFrame) -> xarray.DataArray | None:
    """None if its labels make it neither a pivot table nor a list."""
    is_list = len(request.axes) > 1 or request.variable is not None
    found = None if is_list else from_pivot(request, frame)
    return from_points(request, frame) if found is None else found


def _is_comment(line: Line) -> bool:
    return line.text.lstrip().startswith(("#", "%")) and not line.text.startswith("#N/A")


def _names(line: Line, delimiter: str) -> list[str]:
    text = line.text.lstrip("#% ")
    return cells_in(re.sub(r" +(?=[(\[])", "", text) if delimiter == " " else text, delimiter)


def _names_plane(line: Line) -> bool:
    return any(planes_in(_names(line, delimiter)) for delimiter in DELIMITERS)


def _labelled_frame(request: Request, lines: list[Line]) -> pd.DataFrame | None:
    """The rows under a header that names coordinates or holds them, if there is such a header."""
    for k, line in enumerate(lines[:_TITLE_LINES]):
        is_data = False
        for delimiter in (d for d in DELIMITERS if d in line.text.strip(" ")):
            names = _names(line, delimiter)
            below = [
                j
                for j in range(k + 1, min(k + _TITLE_LINES, len(lines)))
                if not _is_comment(lines[j])
            ]
            if (
                any(map(is_date, names))
                and any(map(is_number, names))
                and len(names) == 2
                and not _is_comment(line)
            ):
                return _frame(request, ["1", "2"], lines[k:], delimiter)
            # The row under the header may hold units, or the name of pandas' index.
            for j in below[:2]:
                row = cells_in(COMMENT.sub("", lines[j].text), delimiter)
                most = len(row) if delimiter == " " else lines[j].text.count(delimiter) + 1
                if header := _header(request, line, names, row, most):
                    skipped = _names(lines[below[0]], delimiter) if j > below[0] else []
                    if len(skipped) == 1 and heading_numbers(header[1:]):
                        header[0] = skipped[0]
                    return _frame(request, header, lines[j:], delimiter)
                if (len(row) > 1 and any(map(is_number, row))) or _names_plane(lines[j]):
                    break
            is_data |= len(names) > 1 and all(map(is_number, names))
        if is_data and not _is_comment(line):
            break
    return None


def _header(
    request: Request, line: Line, names: list[str], row: list[str], most: int
) -> list[str] | None:
    """The names, if they are a header that fits the first row. That has at `most` so many cells."""
    is_quoted = line.text.lstrip().startswith('"')
    has_numbers = bool(heading_numbers(names))
    if len(row) == len(names) + 1 and (is_quoted or (not has_numbers and row[0] == "1")):
        names = ["", *names]  # R gives its row names no heading
    elif has_numbers and request.layout != "pivot":
        return None
    if not (len(names) > 1 and 0 < len(row) <= len(names) <= most):
        return None
    if heading_numbers(names[1:]) or (
        is_index(names[0]) and heading_numbers(names[2:]) and meaning_of(names[1])
    ):
        is_named = not MISSING.fullmatch(names[0]) or (
            not names[0] and (is_quoted or names[1][0] == "X")
        )
        is_stated = request.layout == "pivot"
        is_dated = is_date(row[0]) and not is_date(names[0])
        is_pivot = is_number(row[0]) and (is_stated or (is_named and not _is_comment(line)))
        return (
            names
            if is_dated or (is_pivot and (request.ndim != 1 or named_for("t", names)))
            else None
        )
    if is_number(names[0]) or any(map(is_date, names[:1])):
        return None
    places = [*(k for plane in planes_in(names)[:1] for k in plane)] or named_for("t", names)[:1]
    if request.axes and set(request.axes.values()) & set(names):
        places = [names.index(name) for name in request.axes.values() if name in names]
    if places and all(k < len(row) and (is_number(row[k]) or is_date(row[k])) for k in places):
        return names
    has_value = any(map(is_number, row)) or len(row) < len(names)
    is_placed = any(is_date(cell) or WKT_POINT.match(cell) for cell in row)
    # A first row that lacks a coordinate must not pass for a row of units.
    return (
        names
        if has_value and (is_placed or (len(places) > 1 and any(map(is_number, row))))
        else None
    )


def _frame(request: Request, names: list[str], lines: list[Line], delimiter: str) -> pd.DataFrame:
    """Its cells are still text, and its index holds the numbers of the lines."""
    lines = [line for line in lines if not _is_comment(line)]
    texts = [_trimmed(line.text, delimiter, len(names)) for line in lines]
    # GBIF separates by tabs and does not quote, so a quotation mark may stand alone.
    is_bare = delimiter == "\t" and any(text.count('"') % 2 for text in texts)
    try:
        frame = pd.read_csv(
            io.StringIO("\n".join([delimiter.join("_" * (len(names) + 1)), *texts])),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            quoting=csv.QUOTE_NONE if is_bare else csv.QUOTE_MINIMAL,
        ).iloc[1:]
    except pd.errors.ParserError:
        frame = None
    if frame is None or len(frame) == len(lines):
        # pandas pads a short row without a word, and counts lines in its own way.
        rows = (
            range(len(lines))
            if frame is None
            else np.flatnonzero((frame.iloc[:, -2] == "") | (frame.iloc[:, -1] != ""))
        )
        for k in rows:
            count = len(cells_in(texts[k], delimiter))
            most = count if delimiter == " " else texts[k].count(delimiter) + 1
            if not count <= len(names) <= most:
                raise ValueError(
                    f"{request.path}: {lines[k]} has {count} columns, but the header has "
                    f"{len(names)}."
                )
    if frame is None:
        raise ValueError(f"{request.path} has a quotation mark that is never closed; remove it.")
    if len(frame) == len(lines):
        frame.index = pd.Index([line.number for line in lines], name="line")
    return frame.iloc[:, :-1].set_axis(names, axis=1)


def _trimmed(text: str, delimiter: str, width: int) -> str:
    """Without a comment, or empty cells beyond the header."""
    bare = COMMENT.sub("", text).strip(" ")
    if delimiter != " " and bare.count(delimiter) < width - 1:
        return text  # the mark stood inside a cell
    surplus = bare.count(delimiter) - width + 1
    return bare.removesuffix(delimiter * surplus) if '"' not in bare else bare


def _is_profile(table: Table, ndim: int | None) -> bool:
    has_x = "x" in map(coordinate_of, table.header)
    return ndim == 1 or (ndim is None and (has_x or 1 in (table.width, len(table.rows))))


def _from_profile(request: Request, table: Table) -> xarray.DataArray:
    if request.variable is not None and table.header:
        values = table.column(request.place_of(request.variable, table.header), allow_missing=True)
        places = [k for k in named_for("x", table.header) if table.header[k] != request.variable]
        xs = table.column(places[0]) if places else None
    else:
        xs, values = profile_of(table, -1, lambda _: False)
    return xarray.DataArray(values, None if xs is None else {"x": xs}, "x")


def _from_matrix(request: Request, table: Table, text: str) -> xarray.DataArray:
    path, header = request.path, table.header
    is_xyz = path.suffix.lower() == ".xyz" and table.width == 3 and not header
    if request.layout != "matrix" and (request.axes or is_xyz):
        names = header or (["x", "y", "z"] if is_xyz else [str(k + 1) for k in range(table.width)])
        frame = pd.DataFrame(table.rows, pd.Index([n for n, _ in table.lines], name="line"), names)
        is_pivot = not header and len(request.axes) == 1 and not table.rows[0][0]
        if is_pivot:
            frame = frame.iloc[1:].set_axis(table.rows[0], axis=1)
        found = from_pivot(request, frame) if is_pivot else from_points(request, frame)
        if found is not None:
            return found
    is_cut_short = not header and all(
        line.text.rstrip(" ").endswith(table.delimiter) for line in table.lines
    )
    if is_cut_short or re.search(r"(?m)^[,;|]+\r?$", text):
        raise ValueError(
            f"{path} is ambiguous: a whole row or its last column is empty, which may be missing "
            "data or a leftover. Write NaN in those cells, or delete them."
        )
    is_indexed = bool(header) and is_index(header[0])
    matrix = np.transpose(
        [table.column(k, allow_missing=True) for k in range(is_indexed, table.width)]
    )
    if request.layout == "matrix":
        return as_seen(matrix)
    is_labelled = not header and not table.rows[0][0] and _has_coordinates(request, matrix)
    if is_labelled or (is_indexed and is_number(header[1])):
        frame = pd.DataFrame(table.rows[is_labelled:], columns=header or table.rows[0])
        if looks_like_list(matrix):
            refuse_unnamed_list(request, ["2", "3"])
        found = from_pivot(request, frame)
        if found is not None:
            return found
    if looks_like_list(matrix) or request.layout is not None:
        refuse_unnamed_list(request, [*header[is_indexed:], "", ""])
    if not header and table.rows[0] == [str(k) for k in range(table.width)] and table.width > 2:
        raise ValueError(
            f"{path} is ambiguous: {table.lines[0]} may be values, or pandas' column names. "
            "Save it with header=False, or pass layout='matrix' if they are values."
        )
    if any(map(coordinate_of, header)) and not heading_numbers(header[is_indexed:]):
        refuse_unnamed_list(request, [*header[is_indexed:], ""])
    if (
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
