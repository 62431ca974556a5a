"""The labels of a table or an array, which may name the nodes of a network, or be times."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

Labels = Sequence[Any]


def is_pandas(value: object) -> bool:
    """Whether it is a Series or a DataFrame. pandas is slow to import."""
    return hasattr(value, "iloc") and hasattr(value, "axes")


def labels_of(index: Any) -> Labels:
    """A range stays one, since pandas makes it both of row numbers and of evenly spaced ids."""
    is_range = type(index).__name__ == "RangeIndex"
    return range(index.start, index.stop, index.step) if is_range else tuple(index)


def row_labels(table: Any) -> Labels:
    """An index that has a name is more than row numbers."""
    return labels_of(table.index) if table.index.name is None else tuple(table.index)


def row_times(what: str, rows: Labels) -> np.ndarray:
    if rows == range(len(rows)):
        raise ValueError(
            f"{what} is a table whose index only counts its rows. Make the times its index, or "
            "give them, as in Gridded(table, times=...)."
        )
    return np.array(rows)


def holds_times(index: Any) -> bool:
    if str(index.name).lower() in ("t", "time", "date"):
        return True
    return index.inferred_type.startswith(("date", "timedelta", "period")) or any(
        re.match(r"\d{4}-[01]\d(-|$)", str(label)) for label in index[:1]
    )


def names_along(array: Any, dimension: Any) -> Labels | None:
    """The text or the whole numbers along a dimension of a DataArray, which may name nodes."""
    along = {k: x.values for k, x in array.coords.items() if x.dims == (dimension,)}
    texts = [x for x in along.values() if x.dtype.kind in "OSUT"]
    points: Any = along.get(dimension)
    # 0, 1 and so on may only count.
    is_count = dimension != "node" and np.array_equal(points, np.arange(array.sizes[dimension]))
    points = texts[0] if texts and (points is None or is_count) else points
    if points is None or (points.dtype.kind == "f" and (points % 1).any()):
        return None
    if points.dtype.kind not in "fiu":
        return tuple(x.decode() if isinstance(x, bytes) else x for x in points.tolist())
    return range(len(points)) if is_count else tuple(map(int, points))


def uneven_places(row: Any) -> np.ndarray | None:
    """The x of a Series or of a DataArray on a line, unless its order alone says the same."""
    indexes = row.axes if is_pandas(row) else list(getattr(row, "indexes", {}).values())
    if len(indexes) != 1 or np.ndim(row) != 1 or len(row) < 2:
        return None
    places = np.asarray(indexes[0])
    if places.dtype.kind not in ("f" if indexes[0].name in (None, "index") else "fiu"):
        return None
    even = np.linspace(places.min(), places.max(), len(places))
    return (
        None if np.allclose(places, even, 0, 0.01 * (even[1] - even[0])) else places.astype(float)
    )
