"""Numbers and dates as they are written in the cells of a table."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    import pandas as pd

MISSING = re.compile(r"|[+-]?nan|na|n/a|null|#n/a", re.I)
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
# Also a number with groups of thousands, or with a slip.
NUMBER_LIKE = re.compile(r"[-+]?([.,]?\d[-+\d.,' eEdD]*|inf(inity)?)", re.I)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
# Fortran drops the letter before an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d{2,})([+-]\d{3})", re.ASCII)
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark} '’])\d{{3}}(\1\d{{3}})*([{decimal}]\d+)?")
    for decimal, mark in (".,", ",.")
}
_DAY = (
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d)"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4})"
)
_DATE = re.compile(_DAY + r"(\b|[T_]).*|\d{4}-\d\d")
_DATE_ALONE = re.compile(_DAY + r"([ T_]\d\d?:[-+\d:.]+ ?[A-Z]*)?")
_DATA = re.compile(r"""[\s"',;|]*([+-]?[.,]?\d|[+-]?(nan|inf|infinity|na|n/a|null)\b)""", re.I)
_WORDY_TITLE = re.compile(r"\s*\d+-?[A-Za-z]+ +[A-Za-z]{2}")  # such as "1D initial field"


def number_in(cell: object, decimal: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float | np.number | np.bool_) else None
    text = cell.strip().strip("'")
    if decimal == ",":
        # With decimal commas a point would group thousands, and a bare comma is a delimiter.
        if "." in text or text.endswith(","):
            return None
        text = text.replace(",", ".")
    if _NUMBER.fullmatch(text):
        return float(text.replace("D", "e").replace("d", "e"))
    bare = _BARE_EXPONENT.fullmatch(text)
    return float("e".join(bare.groups())) if bare else None


def is_numeral(cell: object) -> bool:
    return number_in(cell, ".") is not None or number_in(cell, ",") is not None


def is_date(cell: object) -> bool:
    return isinstance(cell, str) and bool(_DATE.fullmatch(cell.strip()))


def is_value(cell: str) -> bool:
    """One number or one date, and nothing else."""
    return is_numeral(cell) or bool(_DATE_ALONE.fullmatch(cell))


def starts_as_data(text: str) -> bool:
    """A line that begins like a number or a missing value is never skipped as a title."""
    if _DATA.match(text):
        return not _WORDY_TITLE.match(text)
    return bool(SPREADSHEET_ERROR.match(text.lstrip('"'))) or text == '""'


def numbers_in(cells: Sequence[Any], decimal: str) -> Float[np.ndarray, "cells"]:
    """NaN for a cell that holds none."""
    # All at once, if no cell needs a closer look.
    with contextlib.suppress(TypeError, ValueError):
        text = "\n".join(cells)
        if not re.search(rf"[^-+0-9eE\n{decimal}]|,\n|,$", text):
            return np.array(text.replace(",", ".").split("\n"), float).reshape(len(cells))
    return np.array([number_in(cell, decimal) for cell in cells], float)


def ungrouped(cells: Sequence[str], decimal: str) -> list[str]:
    """Without the marks between groups of thousands."""
    groups = map(_GROUPED[decimal].fullmatch, cells)
    return [x.replace(found[1], "") if found else x for x, found in zip(cells, groups, strict=True)]


def decimal_of(cells: Sequence[Any]) -> str:
    """The decimal mark with which more of the cells are numbers."""

    def count(mark: str) -> int:
        marked = [cell for cell in cells if isinstance(cell, str) and mark in cell]
        return np.isfinite(numbers_in(marked, mark)).sum()

    commas = count(",")
    return "," if commas and commas > count(".") else "."


def unread_rows(cells: Sequence[Any], numbers: np.ndarray) -> list[int]:
    """Those whose cell gave no number, though it is not marked as missing."""
    gaps = np.flatnonzero(np.isnan(numbers)).tolist()
    return [row for row in gaps if not MISSING.fullmatch(str(cells[row]).strip())]


def read_numbers(
    path: Path, column: "pd.Series", decimal: str, *, allow_missing: bool = True
) -> Float[np.ndarray, "rows"]:
    if column.dtype.kind in "fiub":
        return column.to_numpy(float)
    cells = column.to_numpy(object, na_value="").tolist()
    numbers = numbers_in(cells, decimal)
    gaps = np.flatnonzero(np.isnan(numbers)).tolist()
    for row in unread_rows(cells, numbers) if allow_missing else gaps:
        is_mixed = is_numeral(cells[row])
        fault = "has another decimal mark than the rest" if is_mixed else "is not a finite number"
        raise ValueError(
            f"{path}: {place_of(column, row)} holds {cells[row]!r:.40}, which {fault}."
        )
    return numbers


def place_of(column: "pd.Series", row: int) -> str:
    return f"line {column.index[row]}" if column.index.name == "line" else f"row {row + 1}"
