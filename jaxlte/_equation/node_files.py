"""Text tables whose rows hold names of nodes and a number, as people and programs save them.

Any cell may be a name, even `NA` or `001`, so rows are told from titles by their number alone.
"""

import contextlib
import csv
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.numerals import MISSING, number_in, plain_numbers
from .._core.text import DELIMITERS, MAX_TEXT_BYTES, Line, decoded_text
from .headings import NODE, Role, chosen_columns, spelled

_TRIAL_ROWS, _MOST_TITLES = 200, 30
_NUMBER_LIKE = re.compile(r"[-+]?([.,]?\d[-+\d.,' eEdD]*|inf(inity)?)", re.I)
_REMARK = re.compile(r'(?<=\d)\s+#(?=\s|[A-Za-z])[^"]*$')
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark} '’])\d{{3}}(\1\d{{3}})*([{decimal}]\d+)?")
    for decimal, mark in (".,", ",.")
}


class Columns(NamedTuple):
    """The columns that were asked for: some of names, and one of numbers."""

    names: list[Any]
    values: Any
    place: Callable[[int], str]  # where a row was given, for a message
    has_others: bool = False  # the table has further columns


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def read_columns(file: Any, roles: Sequence[Role]) -> Columns:
    """The last of `roles` is the number. A missing one is NaN."""
    path = Path(file).expanduser()
    lines, comments, delimiters = _sorted_lines(_text_of(path))
    if not lines:
        raise ValueError(f"{path} has no rows; write lines of {spelled(roles)}.")
    delimiter, header, lines = _layout(path, lines, comments, delimiters, roles)
    if not lines:
        raise ValueError(f"{path} has a header, but no rows under it.")
    if header is None and roles[-1].is_required:
        raise ValueError(f"{path} has no header, and so no column {roles[-1].name!r}; add one.")
    chosen = chosen_columns(header, roles, str(path)) if header else list(range(len(roles)))
    width = len(header or roles)
    _check_comments(path, comments, delimiter, width, chosen[-1])
    lines, columns = _columns(path, lines, delimiter, width, roles, header is not None)
    *names, cells = (_bare(columns[k]) for k in chosen)

    def place(row: int) -> str:
        return f"{path}, line {lines[row].number}"

    return Columns(
        names, _numbers(cells, delimiter, roles[-1].name, place), place, width > len(roles)
    )


def _text_of(path: Path) -> str:
    if not path.exists() or path.is_dir():
        raise ValueError(f"there is no file {str(path)!r:.200}.")
    with path.open("rb") as file:  # it may be a pipe, which has no size
        raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise ValueError(
            f"{path} holds over {MAX_TEXT_BYTES >> 20} MiB; pass it as a pandas table."
        )
    text = decoded_text(raw)
    if re.search(r"[\0-\x08]", text):
        raise ValueError(f"{path} is not a text table; export it as CSV.")
    if b"\0" in raw:
        return text
    with contextlib.suppress(UnicodeError):
        raw.decode()
        return text
    # Excel's plain CSV. In any other code page, letters would come out as signs or in long runs.
    text = decoded_text(raw.decode("cp1252", "replace").encode())
    if odd := re.search(r"[^\0-\x7fÀ-ÖØ-öø-ÿŠšŽžŒœ‘’“”–—°€²µ]|[^\0-\x7f]{3}", text):
        line = text.count("\n", 0, odd.start()) + 1
        raise ValueError(f"{path}, line {line}, is in an unknown encoding; save it as CSV UTF-8.")
    return text


def _sorted_lines(text: str) -> tuple[list[Line], list[Line], Sequence[str]]:
    """The rows, the comments, and the delimiters that the file may have."""
    lines, comments = list[Line](), list[Line]()
    for number, own in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        if start := own.lstrip(' \t,;|"'):
            is_comment = start[0] in "#%" and own.lstrip()[0] in "#%"
            (comments if is_comment else lines).append(Line(number, own))
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0].text)):
        return lines[1:], comments, [stated[1]]
    return lines, comments, DELIMITERS


def _cells(text: str, delimiter: str) -> list[str]:
    """Without the empty ones at the end."""
    text = _without_remark(text, delimiter, 2)
    try:
        cells = _bare(next(_reader([text], delimiter), []))
    except csv.Error:
        return [text]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _reader(texts: list[str], delimiter: str, strict: bool = False) -> Any:
    if delimiter == " ":
        texts = [text.replace("\t", " ").strip() for text in texts]
    return csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _without_remark(text: str, delimiter: str, width: int) -> str:
    bare = _REMARK.sub("", text) if "#" in text else text
    return bare if delimiter == " " or bare.count(delimiter) >= width - 1 else text


def _bare(cells: Sequence[str]) -> list[str]:
    """An apostrophe at one end alone belongs to the name, as in 's-Hertogenbosch."""
    stripped = map(str.strip, cells)
    return [x[1:-1] if len(x) > 2 and x[0] == "'" == x[-1] else x for x in stripped]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(cell))


def _is_year(cell: str) -> bool:
    return bool(re.fullmatch(r"(1[89]|20)\d\d", cell))


def _is_heading(cell: str) -> bool:
    return bool(re.match(r"[^\W\d]", cell)) and not (MISSING.fullmatch(cell) or _is_number(cell))


def _names_roles(cells: list[str], roles: Sequence[Role]) -> bool:
    """Whether it is surely a header: `source,sink,0.5` is an edge."""
    if len(cells) < len(roles):
        return False
    *ends, numbers = (role.columns_in(cells) for role in roles)
    if not any(map(_is_number, cells)):
        is_whole = sum(map(_is_heading, cells)) >= len(roles)
        return is_whole and (all(ends) or (bool(numbers) and NODE in roles))
    return all(ends) and bool(numbers) and len(cells) > len(roles)


def _layout(
    path: Path,
    lines: list[Line],
    comments: list[Line],
    delimiters: Sequence[str],
    roles: Sequence[Role],
) -> tuple[str, list[str] | None, list[Line]]:
    """The delimiter, the header if there is one, and the rows."""
    trial, width = lines[:_TRIAL_ROWS], len(roles)

    def is_row(cells: list[str], delimiter: str) -> bool:
        words = [cell for cell in cells if not _is_number(cell)]
        is_cut_wrongly = delimiter == " " and any(re.search(r"^[,;|]|[,;|]$", x) for x in words)
        return len(cells) >= width and len(words) < len(cells) and not is_cut_wrongly

    def fit(delimiter: str) -> tuple[bool, int]:
        texts = [line.text for line in trial]
        if delimiter == " ":  # only if nothing else could separate the cells
            texts = [x for x in texts if not re.search(r"[;|]|,\D|\D,", re.sub('".*?"', "", x))]
        count = sum(is_row(_cells(text, delimiter), delimiter) for text in texts)
        # Spaces cut names apart, and so make a row even of one that lacks its number.
        if delimiter == " " and any("\t" in text and " " in text.strip() for text in texts):
            count = count if all(len(text.split()) == width for text in texts) else 0
        return count > 0, count or sum(delimiter in text for text in texts)

    # Of equals the first wins, so a comma between semicolons is a part of its cell.
    delimiter = max(delimiters, key=fit)
    rows = [_cells(line.text, delimiter) for line in trial]
    first = next((k for k, cells in enumerate(rows) if is_row(cells, delimiter)), len(rows))
    # A title may hold a number too, but is not as wide as a header.
    headers = [k for k, cells in enumerate(rows[:_MOST_TITLES]) if _names_roles(cells, roles)]
    for k in reversed(headers):
        if not any(is_row(x, delimiter) and len(x) == len(rows[k]) for x in rows[:k]):
            return delimiter, rows[k], lines[k + 1 :]
    for line in [x for x in comments if x.number < lines[0].number][-1:]:
        cells = _cells(line.text.lstrip("#% \t"), delimiter)
        if len(cells) == len(rows[0]) and _names_roles(cells, roles):
            return delimiter, cells, lines
    top = rows[0]
    if top == ["", *map(str, range(len(top) - 1))] and len(top) > 1:  # pandas, without names
        return delimiter, top, lines[1:]
    is_likely_a_row = len(rows) == 1 or (width == 2 and all(x[0].isdigit() for x in rows if x))
    if top == [*map(str, range(width))] and not is_likely_a_row:
        raise ValueError(
            f"{path}: {lines[0]} may be a row, or pandas' numbers for the columns. Put the "
            f"header {spelled(roles)} above it if it is a row, and else in its place."
        )
    if first > 0 and len(top) >= width and _is_heading(top[-1]):
        # Headings in other words, unless they are nodes: then it is a row with a damaged number.
        below = {cell for line in lines[1:] for cell in _cells(line.text, delimiter)}
        if not below & set(top[:-1]) - {""}:
            return delimiter, top, lines[1:]
    if width == 2 and top and top[0].isalpha() and NODE.columns_in(top[:1]) and _is_year(top[-1]):
        raise ValueError(
            f"{path}: {lines[0]} may be a row, or a header. Put the header {spelled(roles)} above "
            "it if it is a row, and else in its place."
        )
    return delimiter, None, lines


def _check_comments(
    path: Path, comments: list[Line], delimiter: str, width: int, column: int
) -> None:
    for line in comments:
        cells = _cells(line.text, delimiter)
        if len(cells) == width and _is_number(cells[column]) and re.match(r"[#%][^\s#%]", cells[0]):
            raise ValueError(
                f"{path}: {line} may be a comment, or a row that starts with the name "
                f"{cells[0]!r:.40}. Put a space after the {cells[0][0]}, or the name in quotes."
            )


def _columns(
    path: Path,
    lines: list[Line],
    delimiter: str,
    width: int,
    roles: Sequence[Role],
    has_header: bool,
) -> tuple[list[Line], list[list[str]]]:
    """The line on which each row starts, and the cells of each column."""
    texts = [_without_remark(line.text, delimiter, width) for line in lines]
    reader, starts, flat, start = _reader(texts, delimiter), [], [], 0
    try:
        for row in reader:
            if reader.line_num > start + 1:  # a cell with line breaks, or a stray quote
                list(_reader(texts[start : reader.line_num], delimiter, strict=True))
            if len(row) != width:
                if len(row) < width or any(map(str.strip, row[width:])):
                    raise ValueError(_misfit(path, lines[start], row, width, roles, has_header))
                del row[width:]
            flat += row
            starts.append(lines[start])
            start = reader.line_num
    except csv.Error:
        raise ValueError(f"{path}: {lines[start]} opens a quote that is not closed.") from None
    return starts, [flat[k::width] for k in range(width)]


def _misfit(
    path: Path, line: Line, row: list[str], width: int, roles: Sequence[Role], has_header: bool
) -> str:
    wanted = f"the header has {width}" if has_header else f"a row is {spelled(roles)}"
    remedy = (
        "Fill in what is missing, or start the line with # if it is no row."
        if len(row) < width
        else "Write decimal points, and put quotes around a name that holds the separator."
        + f" Further columns need a header that names {spelled(roles)}." * (not has_header)
    )
    return f"{path}: {line} has {len(row)} cell{'s' * (len(row) != 1)}, but {wanted}. {remedy}"


def _numbers(
    cells: list[str], delimiter: str, what: str, place: Callable[[int], str]
) -> Float[np.ndarray, "rows"]:
    """Read with decimal points and with decimal commas, and accepted if that leaves no doubt."""
    # Where semicolons separate cells, a point may group thousands.
    marks = ".," if delimiter == ";" or any("," in cell for cell in cells) else "."
    readings = [_read_with(cells, decimal) for decimal in marks]
    whole = [values for values in readings if len(values) == len(cells)]
    if not whole:
        row = max(map(len, readings))
        is_mixed = any(len(_read_with([cells[row]], decimal)) for decimal in ".,")
        fault = "has another decimal mark than the rows before" if is_mixed else "is not a number"
        raise ValueError(f"{place(row)}: the {what} {cells[row]!r:.40} {fault}; correct it.")
    for row in np.flatnonzero((whole[0] != whole[-1]) & ~np.isnan(whole[0]))[:1]:
        raise ValueError(
            f"{place(row)}: the {what} {cells[row]!r} may be {whole[0][row]:g} or "
            f"{whole[-1][row]:g}. Write thousands without a mark, or add a 0 to the decimals."
        )
    return whole[0]


def _read_with(cells: list[str], decimal: str) -> Float[np.ndarray, "rows"]:
    """As far as the first cell that is no number with this decimal mark."""
    if (plain := plain_numbers(cells, decimal)) is not None:
        return plain
    values = []
    for cell in cells:
        grouped = _GROUPED[decimal].fullmatch(cell)
        value = number_in(cell.replace(grouped[1], "") if grouped else cell, decimal)
        if value is None and not MISSING.fullmatch(cell):
            break
        values.append(np.nan if value is None else value)
    return np.array(values)
