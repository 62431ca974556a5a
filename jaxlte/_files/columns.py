"""Which of a file's columns, rows or arrays are x and the values."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from .text_table import Table

Profile = tuple[np.ndarray | None, np.ndarray]

POSITIONS = ("x", "xs", "position", "pos", "distance")
VALUES = ("u", "u0", "us", "value", "values", "field")
_INDICES = ("", "index", "idx", "i", "id", "row", "node", "unnamed")


def find_name(path: Path, names: Sequence[str], wanted: Sequence[str]) -> int | None:
    """The entry that is called one of `wanted`, whatever its case or units."""
    # "x (m)" and "x/m" match before "x_m", which could also be something like "x_error".
    for ending in (r"\s*([(\[/].*)?", r"[\s_:](?!.*(err|std|dev|sd|var)).*"):
        for word in wanted:
            found = [k for k, n in enumerate(names) if re.fullmatch(word + ending, n.lower())]
            if len(found) > 1:
                raise ValueError(
                    f"{path} is ambiguous: {names[found[0]]!r:.40} and {names[found[1]]!r:.40} "
                    f"could both be {wanted[0]}. Remove or rename one."
                )
            if found:
                return found[0]
    return None


def choose_values(path: Path, names: Sequence[str]) -> int:
    found = 0 if len(names) == 1 else find_name(path, names, VALUES)
    if not names:
        raise ValueError(f"{path} has no values, at most a column x; add them.")
    if found is None:
        raise ValueError(
            f"{path} is ambiguous: any of {', '.join(names):.120} could hold the values. "
            "Name the right one u, or remove the others."
        )
    return found


def profile_of(table: Table, nodes: int, fits: Callable[[np.ndarray], bool]) -> Profile:
    """x, if the table gives it, and the values. `fits` tells whether positions fill the domain."""
    if table.header:
        return _by_name(table, fits)
    path, labels = table.sheet.path, table.frame[0].tolist()
    if (
        table.width > 2
        and not table.is_numeric(0)
        and find_name(path, labels, POSITIONS) is not None
    ):
        turned = table.frame.T.iloc[1:]
        return _by_name(dataclasses.replace(table, header=labels, frame=turned), fits)
    table = _without_numeric_header(table, nodes)
    numeric = list(filter(table.is_numeric, range(table.width)))
    values = np.array([table.column(k) for k in numeric])
    if 1 in values.shape:
        return None, values.ravel()
    if len(values) > 2 == values.shape[1]:
        values = values.T
    return _by_place(path, values, fits)


def _by_name(table: Table, fits: Callable[[np.ndarray], bool]) -> Profile:
    path, names = table.sheet.path, table.header
    x, u = find_name(path, names, POSITIONS), find_name(path, names, VALUES)
    others = [k for k in range(table.width) if k not in (x, u) and table.is_numeric(k)]
    indices = [k for k in others if re.split("[ :]", names[k].lower())[0] in _INDICES]
    others = [k for k in others if k not in indices]
    if x is not None:
        u = others[choose_values(path, [names[k] for k in others])] if u is None else u
        return table.column(x), table.column(u)
    columns = others if u is None else [*others, u]
    if len(columns) < 2 and indices and not _counts(table.column(indices[0])):
        columns.insert(0, indices[0])  # a series indexed by position
    if len(columns) == 1:
        return None, table.column(columns[0])
    if not columns:
        choose_values(path, [])
    if u is not None:
        columns = [k for k in others if fits(table.column(k))][:2] or columns[:-1]
        columns.append(u)
    return _by_place(path, np.array([table.column(k) for k in columns]), fits)


def _counts(column: np.ndarray) -> bool:
    return column[0].is_integer() and bool((np.diff(column) == 1).all())


def _by_place(path: Path, columns: np.ndarray, fits: Callable[[np.ndarray], bool]) -> Profile:
    if len(columns) == 3 and _counts(columns[0]) and not fits(columns[0]) and fits(columns[1]):
        columns = columns[1:]
    if len(columns) != 2:
        raise ValueError(
            f"{path} has {len(columns)} columns, and it is not clear which to use; "
            "add a header row that names x and u."
        )
    first, second = columns
    is_sorted = (np.diff(first) > 0).all() or (np.diff(first) < 0).all()
    if not is_sorted and fits(second):
        raise ValueError(
            f"{path} is ambiguous: the first column is out of order, and the second could be x "
            "too. Add a header row that names x and u."
        )
    return first, second


def _without_numeric_header(table: Table, nodes: int) -> Table:
    """pandas numbers unnamed columns, and Fortran programs often start with a count."""
    first, rest = table.first_row, table.frame[0].iloc[1:]
    if table.width > 1:
        is_numbered = first == [str(k) for k in range(table.width)] and len(rest) > 1
        # As data, the row would give x = 0 twice.
        repeats = is_numbered and table.is_numeric(0) and (table.column(0)[1:] == 0).any()
        return table.without_first_row() if repeats else table
    meaning = {"0": "pandas' column name", str(len(rest)): "a count of the rows"}.get(first[0])
    if meaning is None or len(rest) < 2:
        return table
    is_count = first[0] != "0"
    if (
        not is_count
        and len(rest) != nodes
        and (len(table.frame) == nodes or any(map(str.isdigit, rest)))
    ):
        return table
    is_header = len(rest) == nodes
    warnings.warn(
        f"{table.first_place} may be a value, or {meaning}. It was "
        + ("skipped, since the other rows match the nodes" if is_header else "kept as a value")
        + f". Delete it if it is a header; write {first[0]}.0 if it is a value.",
        stacklevel=2,
    )
    return table.without_first_row() if is_header else table
