"""Reads a table of numbers as people and spreadsheets save it, or says why it cannot."""

import codecs
import csv
import itertools
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A row that begins like a number or a missing value is data, and is never skipped as a title.
_DATA = re.compile(r"""[\s"',;|]*([+-]?[.,]?\d|[+-]?(nan|inf|infinity|na|n/a|null)\b)""", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_DELIMITERS = (";", "\t", "|", ",", " ")


class Table(NamedTuple):
    header: list[str]  # empty unless a row of names fits the columns
    values: Float[np.ndarray, "rows columns"]


class _Line(NamedTuple):
    number: int
    text: str


class _Misread(Exception):
    def __init__(self, line: _Line, cells_read: int, reason: str) -> None:
        super().__init__(f"line {line.number} ({line.text.strip()!r:.60}) {reason}")
        self.progress = line.number, cells_read, -len(reason)


def read_table(path: Path) -> Table:
    """Try each delimiter and decimal mark, and accept the file if they leave one reading."""
    lines = _lines(path)
    titles = list(itertools.takewhile(lambda line: not _is_data(line.text), lines))
    data = lines[len(titles) :]
    if not data:
        raise ValueError(f"{path} holds no numbers; give rows of a value, or of x and a value.")
    readings: dict[tuple[tuple[int, ...], bytes], Table] = {}
    failures = []
    for delimiter, decimal in itertools.product(_DELIMITERS, ".,"):
        try:
            values = _parse(data, delimiter, decimal)
        except _Misread as failure:
            failures.append(failure)
            continue
        if titles:
            _check_title(path, titles[-1], delimiter, values.shape[1])
        names = _cells(titles[-1].text.lstrip("#% "), delimiter) if titles else []
        fits = len(names) == values.shape[1] > 1
        if fits or (values.shape, values.tobytes()) not in readings:
            readings[values.shape, values.tobytes()] = Table(names if fits else [], values)
    if not readings:
        raise ValueError(f"{path}: {max(failures, key=lambda failure: failure.progress)}.")
    tables = [table for table in readings.values() if table.header] or list(readings.values())
    if len(tables) > 1:
        raise ValueError(
            f"{path} is ambiguous: the comma in line {data[0].number} ({data[0].text!r:.40}) may "
            "be a decimal comma or may separate columns. Write decimal points, or separate "
            "columns with semicolons."
        )
    return tables[0]


def _check_title(path: Path, title: _Line, delimiter: str, columns: int) -> None:
    """Skipping a damaged first row, or reading positions as values, would pass unnoticed."""
    cells = _cells(title.text, delimiter)
    if len(cells) == columns and re.fullmatch(r"[^#%=:]*\d[.,]\d+", cells[-1]):
        raise ValueError(
            f"{path}: line {title.number} ({title.text!r:.60}) may be a title or a damaged row; "
            "correct it, or start it with #."
        )
    if columns == 1 and re.fullmatch(r"x([,;\t].*)?", title.text.strip().lower()):
        raise ValueError(f"{path} has a column x but no values; add them as a second column.")


def _is_data(text: str) -> bool:
    return bool(_DATA.match(text) or _SPREADSHEET_ERROR.match(text) or text == '""')


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Numbers are ASCII in every legacy code page, so only titles can come out wrong.
        text = raw.decode("latin-1")
    if "\0" in text:
        raise ValueError(f"{path} is not a text table; export it as CSV, or save it as .npy.")
    return text


def _lines(path: Path) -> list[_Line]:
    # Only spaces are normalised: the same rule would turn a superscript into a digit.
    text = "".join(" " if unicodedata.category(c) == "Zs" else c for c in _decode(path))
    text = text.translate({0x2212: "-", 0xFEFF: None, 0x200B: None, 0x1A: None})
    lines = [_Line(*pair) for pair in enumerate(re.split(r"\r\n|\r|\n", text), 1)]
    lines = [line for line in lines if line.text.strip(" \t,;|")]
    first = next((k for k, line in enumerate(lines) if _is_data(line.text)), len(lines))
    rest = [
        line
        for line in lines[first:]
        if _is_data(line.text) or not line.text.lstrip().startswith("#")
    ]
    return lines[:first] + rest


def _cells(text: str, delimiter: str) -> list[str]:
    try:
        reader = csv.reader([text.strip(" ")], delimiter=delimiter, skipinitialspace=True)
        cells = [cell.strip().strip("'") for cell in next(reader)]
    except csv.Error:
        return [text]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _parse(lines: list[_Line], delimiter: str, decimal: str) -> np.ndarray:
    rows: list[list[float]] = []
    for line in lines:
        row: list[float] = []
        for cell in _cells(line.text, delimiter):
            # With decimal commas a point would group thousands, and a bare comma is a delimiter.
            is_foreign = decimal == "," and ("." in cell or cell.endswith(","))
            if is_foreign or not _NUMBER.fullmatch(cell.replace(decimal, ".")):
                raise _Misread(line, len(row), f"holds {cell!r:.40}, which is not a finite number")
            row.append(float(cell.replace(decimal, ".")))
        if not row:
            raise _Misread(line, 0, "has no value")
        if rows and len(row) != len(rows[0]):
            reason = f"has {len(row)} columns, but the rows before it have {len(rows[0])}"
            raise _Misread(line, len(row), reason)
        rows.append(row)
    return np.array(rows)
