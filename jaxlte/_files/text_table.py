"""The titles, the header and the rows of a table of numbers: a profile or a matrix."""

import dataclasses
import functools
import itertools
import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._maps.axis_names import coordinate_of
from .._tables.numerals import (
    MISSING,
    decimal_of,
    is_numeral,
    number_in,
    numbers_in,
    read_numbers,
    starts_as_data,
)
from .._tables.sheet import RaggedRow, Sheet

_LABEL = re.compile(r"[^\W\d][^,;\t|]*")
# One number with a decimal comma or two whole ones, alone or after a label.
_TWO_WAYS = re.compile(r"([^\W\d][^\s,;|]* +)?[-+]?\d+,\d+([eEdD][-+]?\d+)?")


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows of a sheet, with their header and their decimal mark."""

    sheet: Sheet
    header: list[str]  # empty unless a row of names fits the columns
    frame: pd.DataFrame
    decimal: str

    @property
    def width(self) -> int:
        return self.frame.shape[1]

    @property
    def first_row(self) -> list[str]:
        return self.frame.iloc[0].tolist()

    @property
    def first_place(self) -> str:
        return self.sheet.place(self.frame.index[0])

    @functools.cached_property
    def numbers(self) -> Float[np.ndarray, "rows columns"]:
        """NaN for a cell that holds none."""
        cells = self.frame.to_numpy()
        return numbers_in(cells.ravel().tolist(), self.decimal).reshape(cells.shape)

    def is_numeric(self, k: int) -> bool:
        return not np.isnan(self.numbers[:, k]).all()

    def column(self, k: int, *, allow_missing: bool = False) -> Float[np.ndarray, "rows"]:
        if not np.isnan(self.numbers[:, k]).any():
            return self.numbers[:, k]
        cells = self.frame.iloc[:, k]
        return read_numbers(self.sheet.path, cells, self.decimal, allow_missing=allow_missing)

    def without_first_row(self) -> "Table":
        return dataclasses.replace(self, frame=self.frame.iloc[1:])


def table_of(sheet: Sheet, *, allow_missing: bool = False) -> Table:
    rows = _data_rows(sheet)
    titles = [line for line in sheet.lines if line < rows[0]]
    is_count = sheet.lines[rows[0]].strip() == str(len(rows) - 1)
    if is_count and len(rows) > 2 and len(sheet.cells(rows[-1])) > 1:
        rows = rows[1:]  # as Fortran programs write it
    top = sheet.cells(rows[0])
    if len(rows) > 1 and top and top == ["", *map(str, range(len(top) - 1))]:
        names, rows = top, rows[1:]  # pandas, with unnamed columns
    else:
        names = _names(sheet, titles, len(top))
    width = _width(sheet, rows, names, allow_missing)
    if len(names) == width - 1 > 0 and _have_row_names(sheet, rows, names):
        names = ["", *names]
    header = names if len(names) == width > 1 else []
    frame = sheet.frame(rows, width)
    table = Table(sheet, header, frame, decimal_of(frame.to_numpy().ravel().tolist()))
    if not any(map(table.is_numeric, range(width))):
        table.column(0)  # refuses its first cell
    if not header:
        _check_unnamed(table, allow_missing)
    # A row that was commented out is no title.
    if titles and not re.match(r"\s*[#%]+ *[-+.]?\d", sheet.lines[titles[-1]]):
        _check_title(sheet, titles[-1], width)
    return table


def _data_rows(sheet: Sheet) -> list[int]:
    """The lines under the titles and the header."""
    last = sheet.cells(sheet.rows[-1]) if sheet.rows else []
    is_labelled = any(map(is_numeral, last)) and not is_numeral(last[0])
    for k, line in enumerate(sheet.rows):
        cells = sheet.cells(line)
        is_like_last = is_labelled and len(cells) == len(last) and any(map(is_numeral, cells))
        if is_like_last or starts_as_data(sheet.lines[line]):
            return (_gapped_rows(sheet, k) if is_labelled else []) + sheet.rows[k:]
    raise ValueError(f"{sheet.path} holds no numbers; give rows of a value, or of x and a value.")


def _gapped_rows(sheet: Sheet, start: int) -> list[int]:
    """Just above row `start`, those with a label whose last values are missing."""
    width = len(sheet.split(sheet.without_remark(sheet.rows[start], 1)))

    def is_row(line: int) -> bool:
        cells = sheet.split(sheet.without_remark(line, 1))
        are_values = (is_numeral(x) or MISSING.fullmatch(x) for x in sheet.cells(line)[1:])
        return len(cells) == width and all(are_values)

    above = list(itertools.takewhile(is_row, reversed(sheet.rows[:start])))[::-1]
    # A spreadsheet fills the line of a title with empty cells too.
    return list(itertools.dropwhile(lambda line: len(sheet.cells(line)) < 2, above))


def _names(sheet: Sheet, titles: list[int], width: int) -> list[str]:
    """Those in the last title, or in the one before if the last holds units."""
    above, names = [[], [], *map(sheet.headings, titles[-2:])][-2:]
    has_axes = any(map(coordinate_of, above)) and not any(map(coordinate_of, names))
    return above if has_axes and len(above) == width >= len(names) else names


def _width(sheet: Sheet, rows: list[int], names: list[str], allow_missing: bool) -> int:
    """Empty cells at the end of a row count only if they have a heading, or may be missing."""
    width = max(len(sheet.cells(line, 1)) for line in (rows if allow_missing else rows[:1]))
    if not width:
        raise ValueError(f"{sheet.place(rows[0])} has no value.")
    counts = (len(sheet.split(sheet.without_remark(line, len(names)))) for line in rows)
    if len(names) > width > 1 and len(names) in counts:
        return len(names)
    return min(width, len(sheet.split(sheet.lines[rows[0]])))  # so that a longer row is blamed


def _have_row_names(sheet: Sheet, rows: list[int], names: list[str]) -> bool:
    """R gives its row names no heading. They are quoted, or count the rows."""
    is_header = len(names) > 1 and (sheet.delimiter == "\t" or names[0] in ("V1", "X1"))
    if is_header and all(sheet.cells(line)[:1] == [str(k)] for k, line in enumerate(rows, 1)):
        return True
    return all(re.match(r'"[^"]+"[^"]*$', sheet.lines[line]) for line in rows[:2])


def _check_unnamed(table: Table, allow_missing: bool) -> None:
    """With no header to say which columns are used, each must hold numbers or labels."""
    sheet, frame = table.sheet, table.frame
    texts = [sheet.without_remark(line, 1).strip() for line in frame.index]
    # As in "1,5, 2,5", where the commas before spaces give even rows too.
    is_spaced = sheet.delimiter == "," and 0 < texts[0].count(", ") < table.width - 1
    is_spaced = is_spaced and len({text.count(", ") for text in texts}) == 1
    if all(map(_TWO_WAYS.fullmatch, texts)) or (is_spaced and all(map(_has_decimal_commas, texts))):
        raise ValueError(
            f"{sheet.path} is ambiguous: the comma in line {frame.index[0]} may be a decimal comma "
            "or may separate columns. Write decimal points, or separate columns with semicolons."
        )
    if not allow_missing:
        for line in frame.index[frame.iloc[:, -1] == ""]:
            raise RaggedRow(sheet.place(line), len(sheet.cells(line)), table.width)
    for k in np.flatnonzero(np.isnan(table.numbers).any(axis=0)).tolist():
        cells = (cell for cell in frame[k] if not (allow_missing and MISSING.fullmatch(cell)))
        if not all(map(_is_label, cells)):
            table.column(k, allow_missing=allow_missing)


def _has_decimal_commas(text: str) -> bool:
    return all(number_in(x, ",") is not None for x in text.split(", ") if re.match(r" *-?\d", x))


def _is_label(cell: str) -> bool:
    return (
        bool(_LABEL.fullmatch(cell)) and not starts_as_data(cell) and not re.search(r"\.\d", cell)
    )


def _check_title(sheet: Sheet, line: int, width: int) -> None:
    """Skipping a damaged first row, or reading positions as values, would pass unnoticed."""
    cells = sheet.cut(sheet.lines[line])
    if len(cells) == width and re.fullmatch(r"[^#%=:]*\d[.,]\d+", cells[-1][-80:]):
        raise ValueError(
            f"{sheet.place(line)} may be a title or a damaged row; correct it, or start it with #."
        )
    if width == 1 and re.fullmatch(r"x([,;\t].*)?", sheet.lines[line].strip().lower()):
        raise ValueError(f"{sheet.path} has a column x but no values; add them as a second column.")
