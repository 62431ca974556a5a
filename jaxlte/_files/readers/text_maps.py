"""Maps in text files: lists of points, pivot tables, profiles and plain matrices."""

import csv
import dataclasses
import io
import itertools
import re

import numpy as np
import pandas as pd
import xarray

from ..._core.numerals import MISSING
from ..._core.text import DELIMITERS, Line, lines_of
from ..._equation.axis_names import coordinate_of, meaning_of
from ..columns import POSITIONS, profile_of
from ..text_table import COMMENT, Table, cells_in, is_comment, read_table
from .cells import MONTH_LABEL, is_date, is_number, warn_of_thousands
from .lattice import looks_like_list, refuse_unnamed_list
from .pivots import as_seen, from_pivot, heading_numbers
from .point_lists import WKT_POINT, from_points, is_index, named_for, planes_in
from .request import Request

# A header is looked for this far down.
_TITLE_LINES = 200


def from_text(request: Request, text: str) -> xarray.DataArray:
    has_semicolons = ";" in text and bool(re.search(r'\d"?;', text))
    request = dataclasses.replace(request, has_semicolons=has_semicolons)
    frame = None if request.layout == "matrix" else _labelled_frame(request, text)
    found = None if frame is None else from_frame(request, frame)
    if found is not None:
        return found
    table = read_table(request.path, text, allow_missing=True)
    if table.decimal == ",":
        warn_of_thousands(request, itertools.chain.from_iterable(table.rows))
    if request.layout != "matrix" and not request.axes and _is_profile(table, request.ndim):
        return _from_profile(request, table)
    return _from_matrix(request, table, text)


def from_frame(request: Request, frame: pd.DataFrame) -> xarray.DataArray | None:
    """None if its labels make it neither a pivot table nor a list."""
    is_list = len(request.axes) > 1 or request.variable is not None
    found = None if is_list else from_pivot(request, frame)
    return from_points(request, frame) if found is None else found


def _names(line: Line, delimiter: str) -> list[str]:
    text = line.text.lstrip("#% ")
    return cells_in(re.sub(r" +(?=[(\[])", "", text) if delimiter == " " else text, delimiter)


def _names_plane(line: Line) -> bool:
    return any(planes_in(_names(line, delimiter)) for delimiter in DELIMITERS)


def _labelled_frame(request: Request, text: str) -> pd.DataFrame | None:
    """The rows under a header that names coordinates or holds them, if there is such a header."""
    texts = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    lines = lines_of("\n".join(texts[: 2 * _TITLE_LINES]))
    rows = [k for k, line in enumerate(lines) if not is_comment(line)]
    for k, line in enumerate(lines[:_TITLE_LINES]):
        below, is_data = [j for j in rows if j > k][:2], False
        for delimiter in (d for d in DELIMITERS if d in line.text.strip(" ")):
            names = _names(line, delimiter)
            if k in rows and len(names) == 2 and is_date(names[0]) and is_number(names[1]):
                return _frame(request, ["1", "2"], texts, line.number, delimiter)
            # The row under the header may hold units, or the name of pandas' index.
            for j in below:
                row = cells_in(_trimmed(lines[j].text, delimiter, len(names)), delimiter)
                if header := _header(request, line, lines[j], delimiter, row):
                    skipped = _names(lines[below[0]], delimiter) if j > below[0] else []
                    if len(skipped) == 1 and heading_numbers(header[1:]):
                        header[0] = skipped[0]
                    return _frame(request, header, texts, lines[j].number, delimiter)
                if (len(row) > 1 and any(map(is_number, row))) or _names_plane(lines[j]):
                    break
            is_data |= len(names) > 1 and all(map(is_number, names))
        if is_data and k in rows:
            break
    return None


def _header(
    request: Request, line: Line, first: Line, delimiter: str, row: list[str]
) -> list[str] | None:
    """The names in a line, if they are a header that fits the `first` row."""
    names, is_spaced = _names(line, delimiter), delimiter == " "
    has_numbers = bool(heading_numbers(names))
    is_quoted = line.text.lstrip().startswith('"')
    if len(row) == len(names) + 1 and (is_quoted or (not has_numbers and row[0] == "1")):
        names = ["", *names]  # R gives its row names no heading
    elif has_numbers and request.layout != "pivot":
        return None
    most = len(row) if is_spaced else first.text.count(delimiter) + 1
    if len(names) < 2 or not 0 < len(row) <= len(names) <= most:
        return None
    is_shifted = is_index(names[0]) and heading_numbers(names[2:]) and meaning_of(names[1])
    if heading_numbers(names[1:]) or is_shifted:
        return names if _heads_pivot(request, line, names, row, is_spaced) else None
    is_damaged = is_number(names[0]) or any(map(is_date, names))
    return names if not is_damaged and _heads_list(request, names, row, is_spaced) else None


def _heads_pivot(
    request: Request, line: Line, names: list[str], row: list[str], is_spaced: bool
) -> bool:
    corner = names[0]
    if is_date(row[0]):
        return not is_date(corner)
    if not is_number(row[0]) or (request.ndim == 1 and not named_for("t", names[:1])):
        return False
    if request.layout == "pivot":
        return True
    if not corner:  # a missing value, unless R wrote the file
        return line.text.lstrip().startswith('"') or names[1].startswith("X")
    is_title = is_spaced and len(names) < 4 and not meaning_of(corner)
    return not (is_title or line.text.lstrip().startswith(("#", "%")) or MISSING.fullmatch(corner))


def _heads_list(request: Request, names: list[str], row: list[str], is_spaced: bool) -> bool:
    has_number = any(map(is_number, row))
    if planes_in(names) or set(request.axes.values()) & set(names):
        return has_number
    if any(is_date(cell) or WKT_POINT.match(cell) for cell in row):
        is_gapped = len(row) < len(names) or any(map(MISSING.fullmatch, row))
        return has_number or is_gapped or is_date(row[0])
    times = named_for("t", names)
    # A title such as "Growth per day" may have as many words as the matrix has columns.
    is_title = is_spaced and (times[:1] != [0] or len(names) > 2) and not named_for("x", names)
    time = row[times[0]] if times and times[0] < len(row) else ""
    return not is_title and (is_number(time) or bool(MONTH_LABEL.fullmatch(time)))


def _frame(
    request: Request, names: list[str], lines: list[str], start: int, delimiter: str
) -> pd.DataFrame:
    """From line number `start`. Its cells are still text, and its index numbers the lines."""
    # No object for each line, since the garbage collector would slow a long file down.
    numbers = [
        number
        for number, text in enumerate(lines[start - 1 :], start)
        if text.strip(" \t,;|") and not is_comment(Line(number, text))
    ]
    texts = [lines[number - 1] for number in numbers]
    if re.search(rf"(?m)[#%!]|[ {delimiter}]$", "\n".join(texts)):
        texts = [_trimmed(text, delimiter, len(names)) for text in texts]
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
    if frame is None or len(frame) == len(texts):
        # pandas pads a short row without a word, and counts lines in its own way.
        rows = (
            range(len(texts))
            if frame is None
            else np.flatnonzero((frame.iloc[:, -2] == "") | (frame.iloc[:, -1] != ""))
        )
        for k in rows:
            count = len(cells_in(texts[k], delimiter))
            most = count if delimiter == " " else texts[k].count(delimiter) + 1
            if not count <= len(names) <= most:
                raise ValueError(
                    f"{request.path}: {Line(numbers[k], texts[k])} has {count} columns, but the "
                    f"header has {len(names)}."
                )
    if frame is None:
        raise ValueError(f"{request.path} has a quotation mark that is never closed; remove it.")
    if len(frame) == len(texts):
        frame.index = pd.Index(numbers, name="line")
    return frame.iloc[:, :-1].set_axis(names, axis=1)


def _trimmed(text: str, delimiter: str, width: int) -> str:
    """Without a comment, or empty cells beyond the header."""
    bare = COMMENT.sub("", text).strip(" ")
    if delimiter != " " and bare.count(delimiter) < width - 1:
        return text  # the mark stood inside a cell
    surplus = bare.count(delimiter) - width + 1
    return bare.removesuffix(delimiter * surplus) if '"' not in bare else bare


def _is_profile(table: Table, ndim: int | None) -> bool:
    first = table.header[0] if len(table.header) == 2 else ""
    has_x = "x" in map(coordinate_of, table.header) or coordinate_of(first) or first in POSITIONS
    return ndim == 1 or (ndim is None and (bool(has_x) or 1 in (table.width, len(table.rows))))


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
    if is_indexed and header[0] and len({row[0] for row in table.rows}) < len(table.rows):
        is_indexed = False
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
    if not header and table.rows[0][0] and _has_filler_corner(matrix):
        request.warn(
            f"has {table.rows[0][0]} in its corner, and its first row and column may be "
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
