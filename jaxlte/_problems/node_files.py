"""The header and the rows of a text table that holds names of nodes and a number.

Any cell may be a name, even `NA` or `001`, so rows are told from titles by their number alone.
"""

import itertools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.text import CODE_PAGE, MAX_TEXT_BYTES, decoded_text, encoding_of
from .._tables.delimiters import is_row, read_sheet
from .._tables.numerals import MISSING, NUMBER_LIKE, numbers_in, ungrouped, unread_rows
from .._tables.sheet import RaggedRow, Sheet
from .._tables.workbooks import is_workbook, workbook_text
from .headings import EDGE, NODE, Role, chosen_columns, spelled

if TYPE_CHECKING:
    import pandas as pd

_MOST_TITLES = 30
# The letters of other code pages come out in the Western one as signs, or in long runs.
_GARBLED = re.compile(r"[^\0-\x7fÀ-ÖØ-öø-ÿŠšŽžŒœ‘’“”–—°€²µ]|[^\0-\x7f]{3}")


class Columns(NamedTuple):
    """The columns that were asked for: some of names, and one of numbers."""

    names: list[Any]
    values: Any
    place: Callable[[int], str]  # where a row was given, for a message
    others: Mapping[str, Any] = {}  # the further columns, by their headings


class IsMatrix(ValueError):
    """A matrix where a list of edges was expected."""


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def read_columns(file: Any, roles: Sequence[Role]) -> Columns:
    """The last of `roles` is the number. A missing one is NaN. FILE:A,B names the last columns."""
    stem, _, named = os.fspath(file).rpartition(":")
    if os.path.exists(os.path.expanduser(stem)) and not os.path.exists(os.path.expanduser(file)):
        stated = [Role(name.strip(), is_required=True) for name in named.split(",")]
        if len(stated) > len(roles):
            raise ValueError(f"{file} names too many columns; name those of {spelled(roles)}.")
        file, roles = stem, (*roles[: -len(stated)], *stated)
    sheet = _sheet_of(file, len(roles) - 1, f"lines of {spelled(roles)}")
    path = sheet.path
    if roles is EDGE and _is_matrix(sheet):
        raise IsMatrix(
            f"{path} looks like a matrix; pass it to Network(rates). If it is a list of edges, "
            f"give it the header {spelled(roles)}."
        )
    header, rows = _header_and_rows(sheet, roles)
    if not rows:
        raise ValueError(f"{path} has a header, but no rows under it.")
    if not header and roles[-1].is_required:
        raise ValueError(f"{path} has no header, and so no column {roles[-1].name!r}; add one.")
    chosen = chosen_columns(header, roles, str(path)) if header else list(range(len(roles)))
    width = len(header or roles)
    _check_comments(sheet, width, chosen[-1])
    try:
        frame = sheet.frame(rows, width)
    except RaggedRow as row:
        raise ValueError(_misfit(row, header, roles)) from None
    *names, cells = (frame[k].tolist() for k in chosen)
    lines = frame.index

    def place(row: int) -> str:
        return f"{path}, line {lines[row]}"

    values = _numbers(cells, sheet.delimiter, roles[-1].name, place)
    others = {name: frame[k] for k, name in enumerate(header) if k not in chosen}
    return Columns(names, values, place, others)


def heads_matrix(header: Sequence[Any], firsts: Sequence[Any]) -> bool:
    """Whether, after a corner that is no number, it repeats the names that start the rows."""
    corner, *names = map(str, header)
    shared = {x.lstrip("0") for x in names} & {str(x).lstrip("0") for x in firsts}
    return not NUMBER_LIKE.fullmatch(corner) and len(shared) > 1


def _matrix_rows(sheet: Sheet) -> list[int]:
    """Those under any titles."""
    return list(itertools.dropwhile(lambda k: len(sheet.cells(k)) < 2, sheet.rows)) or sheet.rows


def _is_matrix(sheet: Sheet) -> bool:
    top, *below = head = [sheet.cells(line) or [""] for line in _matrix_rows(sheet)[:_MOST_TITLES]]
    if not all(NUMBER_LIKE.fullmatch(x) or MISSING.fullmatch(x) for r in below for x in r[1:]):
        return False
    corner = [""] * (len(top) < len(head[-1]))  # R writes none
    if heads_matrix(corner + top, [row[0] for row in below]):
        return True
    body = below if len(below) == len(top) else head
    is_square = all(len(row) == len(body) and all(map(NUMBER_LIKE.fullmatch, row)) for row in body)
    if not is_square or _names_roles(top, EDGE):
        return False
    # Three edges between numbered nodes are square too.
    values = numbers_in([x.replace(",", ".") for row in body for x in row], ".")
    square = values.reshape(len(body), -1)
    return len(body) != 3 or not square.diagonal().any() or bool((square[:, :2] % 1 > 0).any())


def read_matrix(file: Any) -> tuple[list[list[str]], Float[np.ndarray, "rows columns"]]:
    """The corner and the names of the columns, those of the rows, and the rates. Names may lack."""
    sheet = _sheet_of(file, 2, "a square matrix")
    rows = _matrix_rows(sheet)
    top, width = sheet.cells(rows[0]), len(sheet.split(sheet.without_remark(rows[-1], 1)))
    has_header = len(rows) > len(top) or not all(map(NUMBER_LIKE.fullmatch, top))
    rows = rows[has_header:]
    header, count = ["", *top][-len(rows) - 1 :], len(rows)  # R writes no corner
    firsts = [(sheet.cells(line) or [""])[0] for line in rows]
    has_index = has_header and width > count >= len(top) - 1 and heads_matrix(header, firsts)
    if not has_index and (len(top) != count or _names_roles(top, EDGE)):
        raise ValueError(
            f"{sheet.path} is not a square matrix with a row and a column for every node; fill it "
            "up with zeros, or pass a list of edges to Network.from_edges."
        )
    frame = sheet.frame(rows, count + has_index)
    labels = [header] * has_header + [firsts] * has_index
    return labels, _all_numbers(sheet, frame.iloc[:, -count:], "rate")


def read_table(file: Any) -> "pd.DataFrame":
    """Columns of numbers, under their names."""
    import pandas as pd

    sheet = _sheet_of(file, 0, "a header of names, and rows of numbers")
    header = sheet.cells(sheet.rows[0])
    if len(sheet.rows) < 2 or not header or any(map(NUMBER_LIKE.fullmatch, header)):
        raise ValueError(f"{sheet.path} must have a header of names, and under it rows of numbers.")
    start = int(not header[0])  # pandas and R write the numbers of the rows too
    frame = sheet.frame(sheet.rows[1:], len(header)).iloc[:, start:]
    return pd.DataFrame(_all_numbers(sheet, frame, "value"), columns=header[start:])


def _all_numbers(sheet: Sheet, frame: "pd.DataFrame", what: str) -> np.ndarray:
    def place(cell: int) -> str:
        return f"{sheet.path}, line {frame.index[cell // frame.shape[1]]}"

    cells = frame.to_numpy().ravel().tolist()
    return _numbers(cells, sheet.delimiter, what, place).reshape(frame.shape)


def _sheet_of(file: Any, name_columns: int, wanted: str) -> Sheet:
    path = Path(file).expanduser()
    sheet = read_sheet(path, _text_of(path), name_columns)
    if not sheet.rows:
        raise ValueError(f"{path} has no rows; write {wanted}.")
    return sheet


def _text_of(path: Path) -> str:
    if not path.exists() or path.is_dir():
        raise ValueError(f"there is no file {str(path)!r:.200}.")
    if is_workbook(path):
        return workbook_text(path)
    with path.open("rb") as file:  # it may be a pipe, which has no size
        raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise ValueError(
            f"{path} holds over {MAX_TEXT_BYTES >> 20} MiB; pass it as a pandas table."
        )
    text = decoded_text(raw)
    if re.search(r"[\0-\x08]", text):
        raise ValueError(f"{path} is not a text table; export it as CSV.")
    if (odd := _GARBLED.search(text)) and encoding_of(raw) == CODE_PAGE:
        line = text.count("\n", 0, odd.start()) + 1
        raise ValueError(f"{path}, line {line}, is in an unknown encoding; save it as CSV UTF-8.")
    return text


def _is_heading(cell: str) -> bool:
    is_value = MISSING.fullmatch(cell) or NUMBER_LIKE.fullmatch(cell)
    return bool(re.match(r"[^\W\d]", cell)) and not is_value


def _names_roles(cells: list[str], roles: Sequence[Role]) -> bool:
    """Whether it is surely a header: `source,sink,0.5` is an edge."""
    if len(cells) < len(roles):
        return False
    *ends, numbers = (role.columns_in(cells) for role in roles)
    if not any(map(NUMBER_LIKE.fullmatch, cells)):
        is_whole = sum(map(_is_heading, cells)) >= len(roles)
        return is_whole and (all(ends) or (bool(numbers) and NODE in roles))
    return all(ends) and bool(numbers) and len(cells) > len(roles)


def _header_and_rows(sheet: Sheet, roles: Sequence[Role]) -> tuple[list[str], list[int]]:
    """The header is empty if there is none."""
    rows, width = sheet.rows, len(roles)
    head = [sheet.cells(line) for line in rows[:_MOST_TITLES]]
    for k, cells in reversed(list(enumerate(head))):
        # A title may hold a number too, but is not as wide as a header.
        is_under_rows = any(is_row(sheet, x, width) and len(x) == len(cells) for x in head[:k])
        if not is_under_rows and _names_roles(cells, roles):
            return cells, rows[k + 1 :]
    top = head[0]
    for comment in [line for line in sheet.lines if line < rows[0]][-1:]:
        cells = sheet.headings(comment)
        if len(cells) == len(top) and _names_roles(cells, roles):
            return cells, rows
    if top == ["", *map(str, range(len(top) - 1))]:  # pandas, without names
        return top, rows[1:]
    if len(top) >= width and not is_row(sheet, top, width) and _is_heading(top[-1]):
        # Headings in other words, unless they are nodes: then it is a row with a damaged number.
        below = {cell for line in rows[1:] for cell in sheet.cells(line)}
        if not below & set(top[:-1]) - {""}:
            return top, rows[1:]
    if rival := _rival_header(head, width):
        raise ValueError(
            f"{sheet.place(rows[0])} may be a row, or {rival}. Put the header {spelled(roles)} "
            "above it if it is a row, and else in its place."
        )
    return [], rows


def _rival_header(head: list[list[str]], width: int) -> str | None:
    """What else the first row may be."""
    top = head[0]
    is_likely_a_row = len(head) == 1 or (width == 2 and all(x[0].isdigit() for x in head if x))
    if top == [*map(str, range(width))] and not is_likely_a_row:
        return "pandas' numbers for the columns"
    has_year = width == 2 and top and re.fullmatch(r"(1[89]|20)\d\d", top[-1])
    return "a header" if has_year and top[0].isalpha() and NODE.columns_in(top[:1]) else None


def _check_comments(sheet: Sheet, width: int, column: int) -> None:
    for line in sorted(sheet.lines.keys() - set(sheet.rows)):
        cells = sheet.cells(line)
        is_like_a_row = len(cells) == width and NUMBER_LIKE.fullmatch(cells[column])
        if is_like_a_row and re.match(r"[#%][^\s#%]", cells[0]):
            raise ValueError(
                f"{sheet.place(line)} may be a comment, or a row that starts with the name "
                f"{cells[0]!r:.40}. Put a space after the {cells[0][0]}, or the name in quotes."
            )


def _misfit(row: RaggedRow, header: list[str], roles: Sequence[Role]) -> str:
    wanted = f"the header has {len(header)}" if header else f"a row is {spelled(roles)}"
    remedy = (
        "Fill in what is missing, or start the line with # if it is no row."
        if row.count < len(header or roles)
        else "Write decimal points, and put quotes around a name that holds the separator."
        + f" Further columns need a header that names {spelled(roles)}." * (not header)
    )
    return f"{row.place} has {row.count} cell{'s' * (row.count != 1)}, but {wanted}. {remedy}"


def _numbers(
    cells: list[str], delimiter: str, what: str, place: Callable[[int], str]
) -> Float[np.ndarray, "rows"]:
    """Read with decimal points and with decimal commas, and accepted if that leaves no doubt."""
    # Where semicolons separate cells, a point may group thousands.
    marks = ".," if delimiter == ";" or any("," in cell for cell in cells) else "."
    readings = [numbers_in(ungrouped(cells, decimal), decimal) for decimal in marks]
    faults = [unread_rows(cells, values) for values in readings]
    whole = [values for values, rows in zip(readings, faults, strict=True) if not rows]
    if not whole:
        row = max(rows[0] for rows in faults)
        is_mixed = not all(row in rows for rows in faults)
        fault = "has another decimal mark than the rows before" if is_mixed else "is not a number"
        raise ValueError(f"{place(row)}: the {what} {cells[row]!r:.40} {fault}; correct it.")
    for row in np.flatnonzero((whole[0] != whole[-1]) & ~np.isnan(whole[0]))[:1]:
        raise ValueError(
            f"{place(row)}: the {what} {cells[row]!r} may be {whole[0][row]:g} or "
            f"{whole[-1][row]:g}. Write thousands without a mark, or add a 0 to the decimals."
        )
    return whole[0]
