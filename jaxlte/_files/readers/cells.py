"""The numbers and dates in the columns of a data frame, whose cells may still be text."""

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..._tables.numerals import decimal_of, is_date, is_numeral, place_of, read_numbers
from .request import Request

MONTH_LABEL = re.compile(r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)([- ])(\d\d|\d{4})")
_GROUPED = re.compile(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*")
_TRUTH = {"true": "1", "false": "0"}


def is_number(cell: object) -> bool:
    return is_numeral(cell) or (isinstance(cell, str) and cell.strip().lower() in _TRUTH)


def is_numeric(column: pd.Series) -> bool:
    if column.dtype.kind in "fiub":
        return True
    return any(any(map(is_number, part.dropna().unique())) for part in (column.iloc[:20], column))


def holds_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or (len(column) > 0 and all(map(is_date, column.iloc[:20])))


def numbers_of(request: Request, columns: Sequence[pd.Series]) -> list[np.ndarray]:
    """With one decimal mark for them all, and NaN for an empty cell."""
    texts = [column.tolist() for column in columns if column.dtype.kind == "O"]
    cells = list(itertools.chain.from_iterable(texts))
    decimal = decimal_of(cells)
    numbers = [read_numbers(request.path, _with_digits(column), decimal) for column in columns]
    if decimal == ",":
        warn_of_thousands(request, cells)
    return numbers


def _with_digits(column: pd.Series) -> pd.Series:
    """In place of TRUE and FALSE."""
    if column.dtype.kind != "O" or not re.search("true|false", str(column.tolist()).lower()):
        return column
    return column.map(lambda cell: _TRUTH.get(str(cell).strip().lower(), cell))


def warn_of_thousands(request: Request, cells: Iterable[object]) -> None:
    """For cells that were read with decimal commas."""
    marked = (cell for cell in cells if isinstance(cell, str) and "," in cell)
    first = "" if request.has_semicolons else next(marked, "")
    if _GROUPED.fullmatch(first) and all(map(_GROUPED.fullmatch, marked)):
        request.warn(
            f"was read with decimal commas, but the comma in {first!r} may group thousands. Save "
            "it without grouping if it does, or else with decimal points or with semicolons."
        )


def _read_as(cells: pd.Index, form: str) -> pd.DatetimeIndex:
    # Python is giving up its default year.
    if "%d" in form and "%y" not in form.lower():
        cells, form = "1900 " + cells, f"%Y {form}"
    dates = pd.to_datetime(cells, format=form, utc=True, errors="coerce")
    # The century that "mixed" assumes moves with today's date. That of %y stays.
    is_late = _lacks_century(cells, form) & (dates.year > 2068)
    return dates.where(~is_late, dates - pd.DateOffset(years=100)) if is_late.any() else dates


def _lacks_century(cells: pd.Index, form: str) -> np.ndarray | bool:
    return ~cells.str.contains(r"[12]\d{3}", na=True) if form == "mixed" else "%y" in form


def dates_of(request: Request, column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        return column.to_numpy()
    index, cells = pd.factorize(column.astype(str).str.strip(), use_na_sentinel=False)
    forms = [request.date_format] if request.date_format else _date_formats(str(cells[0]))
    readings = [_read_as(cells, form) for form in forms]
    whole = {form: d for form, d in zip(forms, readings, strict=True) if not d.hasnans}
    if not whole:
        bad = min(readings, key=lambda dates: dates.isna().sum()).isna().argmax()
        raise ValueError(
            f"{request.path}: {place_of(column, int((index == bad).argmax()))} holds "
            f"{cells[bad]!r:.40}, which is not a date of the same form as the others; correct it, "
            "or give the form, as in date_format='%d/%m/%Y'."
        )
    (form, dates), *others = whole.items()
    for other, rival in others:
        if not dates.equals(rival):
            raise ValueError(
                f"{request.path} is ambiguous: {cells[(dates != rival).argmax()]!r} can be read as "
                f"more than one date. Pass date_format={form!r} or {other!r}."
            )
    # Years of two digits wrap from 2068 to 1969.
    years = dates.year[np.broadcast_to(_lacks_century(cells, form), len(cells))]
    if dates.min().year < 2000 and ((years >= 2050).any() or (abs(np.diff(years)) > 60).any()):
        raise ValueError(
            f"{request.path} is ambiguous: the century of {cells[dates.argmax()]!r} is not known. "
            "Write the years with four digits."
        )
    return dates.tz_convert(None).to_numpy()[index]


def _date_formats(cell: str) -> list[str]:
    if label := MONTH_LABEL.fullmatch(cell):
        return [f"%b{label[2]}%{code}" for code in ("Y" if len(label[3]) == 4 else "yd")]
    parts = re.fullmatch(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)( \d+:\d+)?(:\d+)?( [AP]M)?", cell)
    if parts is None:
        return ["mixed" if re.search(r"[A-Za-z]{3}|^\d{4}.*[AP]M", cell) else "ISO8601"]
    mark, year, clock, seconds, half = parts.groups("")
    time = (clock and f" %{'I' if half else 'H'}:%M") + (seconds and ":%S") + (half and " %p")
    rest = mark + ("%Y" if len(year) == 4 else "%y") + time
    # No country puts the month first between points.
    forms = [f"%d{mark}%m{rest}", f"%m{mark}%d{rest}"][: 1 if mark == "." else 2]
    return forms + [f"%y-%m-%d{time}"] * (mark == "-" and len(year) == 2)
