"""From a text to a `Sheet`: its lines, and the delimiter that fits them best."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

from .numerals import MISSING, NUMBER_LIKE, SPREADSHEET_ERROR, is_value, starts_as_data
from .sheet import Sheet
from .workbooks import DELIMITER, is_workbook

# Of equals the first wins, so a comma between semicolons is a part of its cell.
_DELIMITERS = (";", "\t", "|", ",", " ", ", ")
_IN_TITLES = ",", " ", ", "
_TRIAL_ROWS = 200


class _Fit(NamedTuple):
    """How well a delimiter suits a table of numbers. A field only settles a tie in those above."""

    has_sure_header: bool = False  # not cut at commas or spaces, which stand in titles too
    is_plain: bool = False  # even rows, of nothing but values
    has_header: bool = False
    even_rows: int = 0
    values: int = 0
    penalty: int = 0  # minus the cells of text, and again those that start like a value


def read_sheet(path: Path, text: str, name_columns: int = 0) -> Sheet:
    """`name_columns` says how many cells of a row name nodes."""
    has_names = name_columns > 0
    # Among numbers, empty cells in quotes are missing values.
    blank = ' \t,;|"' if has_names else " \t,;|"
    texts = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    lines = {k: line for k, line in enumerate(texts, 1) if line.strip(blank)}
    rows = [k for k, line in lines.items() if not _is_comment(line, has_names)]
    if is_workbook(path):
        return Sheet(path, lines, rows, has_names, DELIMITER)
    if rows and (stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[rows[0]])):
        del lines[rows[0]]
        return Sheet(path, lines, rows[1:], has_names, stated[1])
    # Further down, one line stands for all that have as many of each delimiter.
    kinds = {tuple(map(lines[k].count, _DELIMITERS)): k for k in rows[_TRIAL_ROWS:]}
    trial = rows[:_TRIAL_ROWS] + sorted(kinds.values())[:_TRIAL_ROWS]
    sheets = [Sheet(path, lines, rows, has_names, delimiter) for delimiter in _DELIMITERS]
    if has_names:
        return max(sheets, key=lambda sheet: _fit_to_names(sheet, trial, name_columns + 1))
    # If the last row starts with a value, so do the others, and what comes before them is titles.
    if any(is_value(cell) for sheet in sheets for k in trial[-1:] for cell in sheet.cells(k)[:1]):
        trial = list(itertools.dropwhile(lambda k: not starts_as_data(lines[k]), trial)) or trial
    return max(sheets, key=lambda sheet: _fit_to_numbers(sheet, trial))


def _is_comment(text: str, has_names: bool) -> bool:
    is_marked = text.lstrip().startswith(("#", "%"))
    return is_marked and (has_names or not SPREADSHEET_ERROR.match(text.lstrip()))


def is_row(sheet: Sheet, cells: list[str], width: int) -> bool:
    has_number = any(map(NUMBER_LIKE.fullmatch, cells))
    return len(cells) >= width and has_number and not _is_cut_wrongly(sheet, cells)


def _is_cut_wrongly(sheet: Sheet, cells: list[str]) -> bool:
    """At the spaces or tabs beside another delimiter."""
    if sheet.delimiter == "\t" and (pairs := list(itertools.pairwise(filter(None, cells)))):
        return all(left.endswith(",") or right.startswith(",") for left, right in pairs)
    return sheet.delimiter == " " and any(cell != cell.rstrip(",;|").lstrip(";|") for cell in cells)


def _fit_to_names(sheet: Sheet, trial: list[int], width: int) -> tuple[bool, int]:
    """How many lines become rows. A name may hold anything, so no more can be asked."""
    texts = {k: sheet.lines[k] for k in trial}
    if sheet.delimiter == " ":  # only if nothing else could separate the cells
        other = re.compile(r"[;|]|,\D|\D,")
        texts = {k: x for k, x in texts.items() if not other.search(re.sub('".*?"', "", x))}
    count = sum(is_row(sheet, sheet.cells(k), width) for k in texts)
    # Spaces cut names apart, and so make a row even of one that lacks its number.
    if sheet.delimiter == " " and any("\t" in x and " " in x.strip() for x in texts.values()):
        count *= all(len(x.split()) == width for x in texts.values())
    return count > 0, count or sum(sheet.delimiter in x for x in texts.values())


def _fit_to_numbers(sheet: Sheet, trial: list[int]) -> _Fit:
    cut = {k: sheet.cells(k) for k in trial}
    # What looks like a remark before any value belongs to a label, as in "Plot #A".
    cut |= {k: sheet.cut(sheet.lines[k]) for k in trial if not any(map(is_value, cut[k]))}
    rows = [k for k in trial if any(map(is_value, cut[k])) and not _is_cut_wrongly(sheet, cut[k])]
    if not rows:
        return _Fit()
    last = rows[-1]
    even = [k for k in rows if _fits(sheet, k, cut[last]) or _fits(sheet, last, cut[k])]
    others = [cell for k in trial for cell in cut[k] if not is_value(cell)]
    is_plain = even == trial and all(map(MISSING.fullmatch, others))
    body = list(itertools.takewhile(even.__contains__, reversed(trial)))
    if body and _has_header(sheet, body, rows):
        return (
            _Fit(is_plain=is_plain, has_header=True)
            if sheet.delimiter in _IN_TITLES
            else _Fit(has_sure_header=True)
        )
    values = sum(map(len, cut.values())) - len(others)
    # A run of tabs may only align the columns. If it does not, the rows are equally long.
    is_full = len({len(sheet.split(sheet.without_remark(k, 1))) for k in trial}) == 1
    is_full = is_full and all(map(any, itertools.zip_longest(*cut.values())))
    others = [cell for cell in others if not (MISSING.fullmatch(cell) and (cell or is_full))]
    penalty = -len(others) - sum(map(starts_as_data, others))
    return _Fit(False, is_plain, False, len(even), values, penalty)


def _fits(sheet: Sheet, line: int, cells: list[str]) -> bool:
    """Empty cells at the end of a line may or may not be columns."""
    return len(sheet.cells(line)) <= len(cells) <= len(sheet.split(sheet.lines[line]))


def _has_header(sheet: Sheet, body: list[int], rows: list[int]) -> bool:
    """A line of units may stand between it and the `body`, and R's row names have no heading."""
    above = [k for k in range(min(body)) if k in sheet.lines][-2:]
    if any(k in rows or starts_as_data(sheet.lines[k]) for k in above[-1:]):
        return False
    titles = [sheet.headings(k) for k in above if k not in rows]
    headers = [names for names in titles if len(names) > 1 and not is_value(names[0])]
    if sheet.delimiter == "\t" and all("\t\t" in "\t" + sheet.lines[k] for k in body):
        # These tabs may only indent or align, so it takes two words to head columns.
        headers = [x for x in headers if sum(bool(y) and not is_value(y) for y in x) > 1]
    elif sheet.delimiter not in _IN_TITLES:
        headers += [["", *names] for names in headers]
    return any(all(_fits(sheet, k, names) for k in body) for names in headers)
