"""Cuts a table into cells as people and programs save it, or says why it cannot."""

import csv
import dataclasses
import itertools
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .._core.numerals import MISSING, number_in, plain_numbers
from .._core.text import DELIMITERS, Line, lines_of
from .._equation.axis_names import coordinate_of

# A row that begins like a number or a missing value is data, and is never skipped as a title.
_DATA = re.compile(r"""[\s"',;|]*([+-]?[.,]?\d|[+-]?(nan|inf|infinity|na|n/a|null)\b)""", re.I)
_WORDY_TITLE = re.compile(r"\s*\d+-?[A-Za-z]+ +[A-Za-z]{2}")  # such as "1D initial field"
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
COMMENT = re.compile(r"""\s[#%!](?!N/A|[A-Z/0]+[!?])(?=\s|[A-Za-z])[^"]*$""")
_LABEL = re.compile(r"[^\W\d][^,;\t|]*")
# Rows that settle the delimiter. The rest are read once.
_TRIAL_ROWS = 2000


@dataclasses.dataclass(frozen=True)
class Table:
    """The cells of a text file, once its separator and decimal mark are settled."""

    path: Path
    header: list[str]  # empty unless a row of names fits the columns
    lines: list[Line]
    rows: list[list[str]]
    decimal: str
    title: Line | None = None  # the line before the first row
    delimiter: str = " "

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def is_numeric(self, column: int) -> bool:
        return any(number_in(row[column], self.decimal) is not None for row in self.rows)

    def column(self, column: int, *, allow_missing: bool = False) -> Float[np.ndarray, "rows"]:
        if (plain := plain_numbers([row[column] for row in self.rows], self.decimal)) is not None:
            return plain
        values = []
        for line, row in zip(self.lines, self.rows, strict=True):
            value = number_in(row[column], self.decimal)
            if value is None and not (allow_missing and MISSING.fullmatch(row[column])):
                raise ValueError(f"{self.path}: {_not_a_number(line, row[column])}.")
            values.append(np.nan if value is None else value)
        return np.array(values)

    def without_first_row(self) -> "Table":
        return dataclasses.replace(self, lines=self.lines[1:], rows=self.rows[1:])


class _Misread(Exception):
    def __init__(self, line: Line, cells_read: int, message: str) -> None:
        super().__init__(message)
        self.progress = line.number, cells_read, -len(message)


def read_table(path: Path, text: str, *, allow_missing: bool = False) -> Table:
    """Try each delimiter and decimal mark, and accept the file if they leave one reading."""
    lines = lines_of(text)
    # Only quotes let a comma be both.
    formats = [f for f in itertools.product(DELIMITERS, ".,") if f != (",", ",") or '"' in text]
    if len(lines) > _TRIAL_ROWS:
        trial = _readings(path, lines[:_TRIAL_ROWS], formats, allow_missing)
        formats = [form for form in trial if form[0] in text or form[0] == " "]
    readings: dict[tuple[object, ...], Table] = {}
    tables = list(_readings(path, lines, formats, allow_missing).values())
    for table in tables:
        rows = table.rows[:_TRIAL_ROWS]
        numbers = tuple(number_in(cell, table.decimal) for row in rows for cell in row)
        if table.header or (table.width, *numbers) not in readings:
            readings[table.width, *numbers] = table
    tables = [t for t in readings.values() if t.header] or list(readings.values())
    # A reading that takes fewer lines and cells for text is the better one.
    fewest = min(map(_unread, tables))
    tables = [table for table in tables if _unread(table) == fewest]
    if len(tables) > 1:
        raise ValueError(
            f"{path} is ambiguous: the comma in {tables[0].lines[0]} may be a decimal comma or "
            "may separate columns. Write decimal points, or separate columns with semicolons."
        )
    _check_title(tables[0])
    return tables[0]


def _unread(table: Table) -> tuple[int, int]:
    cells = itertools.chain(*table.rows[:_TRIAL_ROWS])
    return table.lines[0].number, sum(number_in(cell, table.decimal) is None for cell in cells)


def _readings(
    path: Path, lines: list[Line], formats: list[tuple[str, str]], allow_missing: bool
) -> dict[tuple[str, str], Table]:
    tables, failures = {}, []
    for form in formats:
        try:
            table = _read_as(path, lines, *form, allow_missing)
        except _Misread as failure:
            failures.append(failure)
            continue
        if table is not None:
            tables[form] = table
    if failures and not tables:
        raise ValueError(f"{path}: {max(failures, key=lambda failure: failure.progress)}.")
    if not tables:
        raise ValueError(f"{path} holds no numbers; give rows of a value, or of x and a value.")
    return tables


def _read_as(
    path: Path, lines: list[Line], delimiter: str, decimal: str, allow_missing: bool
) -> Table | None:
    def cells(line: Line) -> list[str]:
        return cells_in(COMMENT.sub("", line.text), delimiter)

    def pattern(line: Line) -> list[bool]:
        return [number_in(cell, decimal) is not None for cell in cells(line)]

    last = next((pattern(line) for line in reversed(lines) if not is_comment(line)), [])
    is_labelled = any(last) and not last[0]

    def starts_data(line: Line) -> bool:
        if is_comment(line):
            return False
        if _is_data(line.text):
            return True
        own = pattern(line) if is_labelled else []
        return any(own) and len(own) == len(last)

    first = next((k for k, line in enumerate(lines) if starts_data(line)), None)
    if first is None:
        return None
    data = [line for line in lines[first:] if not is_comment(line)]
    if len(data) > 2 and len(last) > 1 and data[0].text.strip() == str(len(data) - 1):
        data = data[1:]  # the number of rows, as Fortran programs write it
    rows = [cells(line) for line in data]
    names = cells_in(lines[first - 1].text.lstrip("#% "), delimiter) if first else []
    above = cells_in(lines[first - 2].text.lstrip("#% "), delimiter) if first > 1 else []
    if len(above) >= len(names) and any(map(coordinate_of, above)) > any(map(coordinate_of, names)):
        names = above if len(above) == len(rows[0]) else names  # the nearer line holds units
    if len(rows) > 1 and rows[0] == ["", *map(str, range(len(rows[0]) - 1))] != [""]:
        names, rows, data = rows[0], rows[1:], data[1:]  # pandas, with unnamed columns
    width = len(rows[0])
    if allow_missing:
        width = max(map(len, rows))
    if len(names) > width > 1 and any(
        line.text.count(delimiter) + 1 == len(names)
        and (delimiter != " " or len(row) == len(names))
        for line, row in zip(data, rows, strict=True)
    ):
        width = len(names)
    if len(names) == width - 1 and _are_row_names(data, names):
        names = ["", *names]
    header = names if len(names) == width > 1 else []
    for line, row in zip(data, rows, strict=True):
        # Under a header, empty cells at the end are only refused if their column is used.
        if (header and len(row) > 1) or (allow_missing and delimiter != " "):
            row += [""] * min(width - len(row), line.text.count(delimiter) + 1 - len(row))
        _check_row(line, row, rows[0], decimal, bool(header), allow_missing)
    table = Table(path, header, data, rows, decimal, lines[first - 1] if first else None, delimiter)
    if not any(map(table.is_numeric, range(width))):
        raise _Misread(data[0], 0, _not_a_number(data[0], rows[0][0]))
    return table


def _are_row_names(data: list[Line], names: list[str]) -> bool:
    """R gives its quoted row names no heading."""
    return bool(names) and all(re.match(r'"[^"]*"[^"]*$', line.text) for line in data[:2])


def _check_row(
    line: Line, row: list[str], first: list[str], decimal: str, is_named: bool, allow_missing: bool
) -> None:
    if not row:
        raise _Misread(line, 0, f"{line} has no value")
    for count, (cell, above) in enumerate(zip(row, first, strict=False)):
        if is_named or number_in(cell, decimal) is not None:
            continue
        is_label = len(row) > 1 and _is_label(cell) and _is_label(above)
        if not (is_label or (allow_missing and MISSING.fullmatch(cell))):
            raise _Misread(line, count, _not_a_number(line, cell))
    if len(row) != len(first):
        message = f"{line} has {len(row)} columns, but the rows before it have {len(first)}"
        raise _Misread(line, len(row), message)


def _is_label(cell: str) -> bool:
    return bool(_LABEL.fullmatch(cell)) and not _DATA.match(cell) and not re.search(r"\.\d", cell)


def _not_a_number(line: Line, cell: str) -> str:
    return f"{line} holds {cell!r:.40}, which is not a finite number"


def _check_title(table: Table) -> None:
    """Skipping a damaged first row, or reading positions as values, would pass unnoticed."""
    path, title, columns = table.path, table.title, table.width
    if title is None:
        return
    cells = cells_in(title.text, table.delimiter)
    if len(cells) == columns and re.fullmatch(r"[^#%=:]*\d[.,]\d+", cells[-1][-80:]):
        raise ValueError(
            f"{path}: {title} may be a title or a damaged row; correct it, or start it with #."
        )
    if columns == 1 and re.fullmatch(r"x([,;\t].*)?", title.text.strip().lower()):
        raise ValueError(f"{path} has a column x but no values; add them as a second column.")


def is_comment(line: Line) -> bool:
    return line.text.lstrip().startswith(("#", "%")) and not _is_data(line.text)


def _is_data(text: str) -> bool:
    if _DATA.match(text):
        return not _WORDY_TITLE.match(text)
    return bool(_SPREADSHEET_ERROR.match(text) or text == '""')


def cells_in(text: str, delimiter: str) -> list[str]:
    if '"' in text:
        try:
            cells = next(csv.reader([text.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [text]
    else:
        cells = text.split(None if delimiter == " " else delimiter)
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
