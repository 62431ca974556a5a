"""The points of a scan, as a grid or as the rows of a table."""

import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._core import checks
from .._problems.node_files import is_path, read_table

MOST_POINTS = 10**6


class Point(NamedTuple):
    """A value for each name."""

    values: dict[str, float]

    @property
    def identity(self) -> str:
        """To twelve digits, so that 3 * 0.1 is the point 0.3."""
        text = repr([(name, f"{x + 0.0:.11e}") for name, x in sorted(self.values.items())])
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    def __str__(self) -> str:
        return ", ".join(f"{name} = {x:g}" for name, x in self.values.items())


class Points(NamedTuple):
    """Every combination of the values, or else one point for each row."""

    over: dict[str, Float[np.ndarray, "_"]]
    is_table: bool

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = tuple(map(len, self.over.values()))
        return sizes[:1] if self.is_table else sizes

    def listed(self) -> list[Point]:
        columns = [x.tolist() for x in self.over.values()]
        rows = zip(*columns, strict=True) if self.is_table else itertools.product(*columns)
        return [Point(dict(zip(self.over, row, strict=True))) for row in rows]


def checked_points(over: Any) -> Points:
    columns = _columns(read_table(over) if is_path(over) else over)
    if not columns:
        raise ValueError(
            "over must be a dict from names to their values, as in {'r': [1, 2]}, or a table, its "
            f"file or a list of dicts with one row for each point; got {over!r:.80}."
        )
    is_table = not isinstance(over, Mapping)
    # Counted before any value is made, since a range costs nothing until then.
    sizes = [
        len(x) for x in columns.values() if isinstance(x, Sized) and getattr(x, "shape", None) != ()
    ]
    if (count := math.prod(sizes[:1] if is_table else sizes)) > MOST_POINTS:
        raise ValueError(
            f"over has {count:,} points, and a scan takes at most {MOST_POINTS:,}; give fewer "
            "values, or a table of points drawn at random."
        )
    values = {str(name): _checked_values(name, x) for name, x in columns.items()}
    return Points(values, is_table)


def _columns(over: Any) -> Mapping[Any, Any]:
    if isinstance(over, Mapping):
        return over
    if names := list(getattr(over, "columns", ())):
        if len(set(names)) < len(names):
            raise ValueError(f"over has two columns of one name, among {names!r:.200}.")
        return {name: np.asarray(over[name]) for name in names}
    if fields := getattr(getattr(over, "dtype", None), "names", None):
        return {name: over[name] for name in fields}
    if not (isinstance(over, Sequence) and over and all(isinstance(x, Mapping) for x in over)):
        return {}
    for index, row in enumerate(over):
        if row.keys() != over[0].keys():
            raise ValueError(f"over[{index}] names {list(row)}, but over[0] names {list(over[0])}.")
    return {name: [row[name] for row in over] for name in over[0]}


def _checked_values(name: str, given: Any) -> Float[np.ndarray, "_"]:
    label = f"over[{name!r}]"
    values = checks.real_array(label, list(given) if isinstance(given, range) else given)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"{label} has shape {values.shape}; give a list of numbers.")
    for index in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(f"{label}[{index}] is {values[index]}; give finite numbers.")
    # A float32 0.3 is meant as 0.3.
    is_short = getattr(given, "dtype", None) == np.float32
    return np.asarray(given).astype(str).astype(float) if is_short else values
