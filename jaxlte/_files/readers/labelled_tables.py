"""The header of a list of points or a pivot table, which names coordinates or holds them."""

import re

import pandas as pd

from ..._maps.axis_names import meaning_of
from ..._tables.numerals import MISSING, is_date
from ..._tables.sheet import Sheet
from .cells import MONTH_LABEL, is_number
from .pivots import heading_numbers
from .point_lists import WKT_POINT, is_index, named_for, planes_in
from .request import Request

# A header is looked for this far down.
_TITLE_LINES = 200


def labelled_frame(request: Request, sheet: Sheet) -> pd.DataFrame | None:
    """The rows under such a header, if there is one."""

    def frame(header: list[str], start: int) -> pd.DataFrame:
        rows = sheet.rows[sheet.rows.index(start) :]
        return sheet.frame(rows, len(header)).set_axis(header, axis=1)

    rows = sheet.rows[: 2 * _TITLE_LINES]
    for line in list(sheet.lines)[:_TITLE_LINES]:
        names = _names(sheet, line)
        if line in rows and len(names) == 2 and is_date(names[0]) and is_number(names[1]):
            return frame(["1", "2"], line)
        # The row under the header may hold units, or the name of pandas' index.
        below = [row for row in rows if row > line][:2]
        for first in below:
            if header := _header(request, sheet, line, first):
                skipped = _names(sheet, below[0]) if first > below[0] else []
                if len(skipped) == 1 and heading_numbers(header[1:]):
                    header[0] = skipped[0]
                return frame(header, first)
            cells = sheet.cells(first, len(names))
            if (len(cells) > 1 and any(map(is_number, cells))) or planes_in(_names(sheet, first)):
                break
        if line in rows and len(names) > 1 and all(map(is_number, names)):
            break
    return None


def _names(sheet: Sheet, line: int) -> list[str]:
    if sheet.delimiter != " ":
        return sheet.headings(line)
    # Units stay with their name, as in "x (m)".
    return sheet.cut(re.sub(r" +(?=[(\[])", "", sheet.lines[line].lstrip("#% ")))


def _header(request: Request, sheet: Sheet, line: int, first: int) -> list[str] | None:
    """The names in a line, if they are a header that fits the `first` row."""
    names, text, is_spaced = _names(sheet, line), sheet.lines[line], sheet.delimiter == " "
    if not is_spaced and sheet.delimiter not in text:
        return None
    row = sheet.cells(first, len(names))
    has_numbers = bool(heading_numbers(names))
    is_quoted = text.lstrip().startswith('"')
    if len(row) == len(names) + 1 and (is_quoted or (not has_numbers and row[0] == "1")):
        names = ["", *names]  # R gives its row names no heading
    elif has_numbers and request.layout != "pivot":
        return None
    most = len(row) if is_spaced else sheet.lines[first].count(sheet.delimiter) + 1
    if len(names) < 2 or not 0 < len(row) <= len(names) <= most:
        return None
    is_shifted = is_index(names[0]) and heading_numbers(names[2:]) and meaning_of(names[1])
    if is_shifted and not row[0]:  # the table starts in the second column
        return names if _heads_pivot(request, text, names[1:], row[1:], is_spaced) else None
    if heading_numbers(names[1:]) or is_shifted:
        return names if _heads_pivot(request, text, names, row, is_spaced) else None
    is_damaged = is_number(names[0]) or any(map(is_date, names))
    return names if not is_damaged and _heads_list(request, names, row, is_spaced) else None


def _heads_pivot(
    request: Request, text: str, names: list[str], row: list[str], is_spaced: bool
) -> bool:
    corner = names[0]
    if is_date(row[0]):
        return not is_date(corner)
    if not is_number(row[0]) or (request.ndim == 1 and not named_for("t", names[:1])):
        return False
    if request.layout == "pivot":
        return True
    if not corner:  # a missing value, unless R wrote the file
        return text.lstrip().startswith('"') or names[1].startswith("X")
    is_title = is_spaced and len(names) < 4 and not meaning_of(corner)
    return not (is_title or text.lstrip().startswith(("#", "%")) or MISSING.fullmatch(corner))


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
