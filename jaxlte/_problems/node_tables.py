"""Names of nodes with a number, from a file or from a table in memory."""

import numbers
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._coefficients.by_node import places_among
from .._core import checks
from .._core.tracing import Numeric, known
from .headings import CODE, NODE, Role, chosen_columns
from .node_files import Columns, is_path, read_columns, read_matrix

# As an integer is written, or a float that holds one. 007 is a name of its own.
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,14})(\.0+)?|\d\.\d{6,}e\+(0\d|1[0-4])", re.ASCII)


class Named(NamedTuple):
    """One number for each of some nodes."""

    names: list[Any]
    values: Numeric
    place: Callable[[int], str]


def columns_of(table: Any, roles: Sequence[Role], what: str) -> Columns:
    """Of a file, a DataFrame, a dict of columns or an array with named fields."""
    if is_path(table):
        found = read_columns(table, roles)
        return found._replace(names=_with_whole_numbers(found.names))
    keys = list(table.dtype.names if isinstance(table, np.ndarray) else table.keys())  # type: ignore[arg-type]
    chosen = chosen_columns(list(map(str, keys)), roles, what)
    *names, values = columns = [_plain(table[keys[k]]) for k in chosen]
    are_rows = all(np.iterable(x) and not isinstance(x, str | Mapping) for x in columns)
    if not are_rows or len(set(map(len, columns))) > 1:
        raise ValueError(f"the columns of {what} must be lists or arrays of one length.")

    def place(row: int) -> str:
        return f"row {row} of {what}, counted from 0"

    others = {str(key): table[key] for k, key in enumerate(keys) if k not in chosen}
    return Columns(names, as_numbers(values, roles[-1].name, place), place, others)


def matrix_in(file: Any) -> Any:
    """As a DataFrame if the file names the nodes."""
    import pandas as pd

    labels, rates = read_matrix(file)
    if not labels:
        ids, is_whole = rates[0, 1:], rates % 1 == 0
        are_ids = len(set(ids)) == len(ids) > 1 and set(ids) == set(rates[1:, 0])
        if are_ids and is_whole[0].all() and not is_whole.all():
            warnings.warn(
                f"{file}: the first row and column were read as rates, but may name the nodes. If "
                "they do, put a word in the corner; if not, add a header that names the nodes.",
                stacklevel=1,
            )
        return rates
    (corner, *columns), *rows = labels
    names = [list(x) for x in _with_whole_numbers([columns, *rows])]
    index = pd.Index(names[-1], name=corner)
    return pd.DataFrame(rates, index, names[0])


def _plain(column: Any) -> Any:
    return column.to_numpy() if hasattr(column, "to_numpy") else column


def _with_whole_numbers(columns: list[list[str]]) -> list[Any]:
    """A file whose names are all whole numbers has numbered nodes."""
    texts = set().union(*columns)
    if not all(_WHOLE.fullmatch(text) and float(text).is_integer() for text in texts):
        return list(columns)
    return [np.array(column, float).astype(np.int64) for column in columns]


def as_numbers(values: Any, what: str, place: Callable[[int], str]) -> Numeric:
    """A missing one is NaN."""
    if hasattr(values, "dtype") and values.dtype.kind in "fiub" and values.ndim == 1:
        return checks.real_array(what, values)
    values = list(values)
    if all(issubclass(kind, numbers.Real) for kind in set(map(type, values))):
        return np.array(values, float)

    def number(row: int, value: Any) -> Any:
        if known(value) is None and np.shape(value) == () and value is not None:
            return value
        try:
            return np.nan if _is_missing(value) else float(value)
        except (TypeError, ValueError):
            raise ValueError(
                f"{place(row)}: the {what} {value!r:.40} is not a number; correct it."
            ) from None

    return checks.real_array(what, [number(*pair) for pair in enumerate(values)])


def _is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    is_nan = isinstance(value, float | np.floating) and np.isnan(value)
    return value is None or bool(is_nan) or type(value).__name__ == "NAType"


def numbered(
    columns: Sequence[Any], place: Callable[[int], str]
) -> tuple[list[Any], Int[np.ndarray, "rows columns"]]:
    """The names in the order in which they first appear, and each cell's place among them."""
    width = len(columns)
    if all(hasattr(x, "dtype") and x.dtype.kind in "iu" for x in columns):
        cells = np.stack([np.asarray(x, np.int64) for x in columns], axis=1).ravel()
        found, first, codes = np.unique(cells, return_index=True, return_inverse=True)
        order = np.argsort(first)
        return found[order].tolist(), np.argsort(order)[codes].reshape(-1, width)
    listed: list[Any] = [None] * (width * len(columns[0]))
    for k, column in enumerate(columns):
        listed[k::width] = column.tolist() if hasattr(column, "tolist") else column
    try:
        given = dict.fromkeys(listed)
    except TypeError:
        listed = [_hashable(x, place, k // width) for k, x in enumerate(listed)]
        given = dict.fromkeys(listed)
    index, names = dict[str, int](), list[Any]()
    for cell in given:
        if _is_missing(cell):
            row = next(k for k, x in enumerate(listed) if x is cell) // width
            hint = " pandas reads the name NA so, unless keep_default_na=False."
            raise ValueError(
                f"{place(row)}: the name of a node is missing; fill it in."
                + hint * (not isinstance(cell, str | None))
            )
        is_whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
        name = int(cell) if is_whole else cell
        # As everywhere, a name and its text are one node.
        given[cell] = code = index.setdefault(str(name), len(index))
        names += [name] * (code == len(names))
    return names, np.fromiter(map(given.__getitem__, listed), int, len(listed)).reshape(-1, width)


def _hashable(name: Any, place: Callable[[int], str], row: int) -> Any:
    if known([name]) is None or (np.iterable(name) and not isinstance(name, str | tuple)):
        raise ValueError(f"{place(row)}: {name!r:.40} cannot name a node; use text or an integer.")
    return name.item() if hasattr(name, "item") else name


def named_values(table: Any, role: Role, what: str, nodes: Sequence[Any] = ()) -> Named:
    """The column `role` of a table with one row for each node."""
    found, wanted = columns_of(table, (NODE, role), what), set(map(str, nodes))
    if wanted.isdisjoint(map(str, found.names[0])):
        # The nodes may go by their codes. Any other column could match numbered ones by chance.
        codes = [list(x) for name, x in found.others.items() if CODE.columns_in([name])]
        if len(codes := [x for x in codes if wanted.intersection(map(str, x))]) == 1:
            found = found._replace(names=_with_whole_numbers([list(map(str, codes[0]))]))
    last = len(found.values) - 1
    if last > 0 and str(found.names[0][last]).lower() in ("total", "sum", "grand total"):
        raise ValueError(f"{found.place(last)} seems to be a total, and no node; remove it.")
    return each_once(Named(found.names[0], found.values, found.place))


def each_once(given: Named) -> Named:
    names, codes = numbered([given.names], given.place)
    for row in np.flatnonzero(codes[:, 0] != np.arange(len(codes)))[:1]:
        first = codes[row, 0]
        raise ValueError(
            f"the node {names[first]!r} is given twice ({given.place(first)}, and "
            f"{given.place(row)}); keep one."
        )
    return given._replace(names=names)


def read_by_node(file: Any, role: Role, names: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The places among `names` of the nodes that a file lists, and their finite values."""
    found = named_values(file, role, str(file), names)
    for row in np.flatnonzero(~np.isfinite(found.values))[:1]:
        raise ValueError(
            f"{found.place(row)}: the {role.name} of {found.names[row]!r} is missing; fill it in."
        )

    def unknown(row: int) -> str:
        return f"{found.place(row)}: the network has no node {found.names[row]!r}"

    return places_among(found.names, names, unknown), found.values
