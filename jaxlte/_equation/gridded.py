"""Data on a grid of its own."""

from typing import Any, Literal, get_args

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from .._core import checks
from .._core.tracing import Numeric, known, namespace
from .orientation import Oriented, is_labelled, oriented

Placement = Literal["points", "cells", "nodes"]
Positions = tuple[float, ...] | None


class Gridded(eqx.Module):
    """A map: values on a grid of their own, indexed `[x, y, z]` and stretched over the domain."""

    values: Numeric
    # As shares of each axis, where they are not equally spaced from end to end.
    positions: tuple[Positions, ...] = eqx.field(static=True, repr=False)
    _times: Positions = eqx.field(static=True, repr=False)
    time_units: str | None = eqx.field(static=True)
    placement: Placement | None = eqx.field(static=True)
    classes: bool = eqx.field(static=True)

    def __init__(
        self,
        values: ArrayLike | Any,
        times: ArrayLike | None = None,
        *,
        placement: Placement | None = None,
        classes: bool | None = None,
        time_units: str | None = None,
    ) -> None:
        if placement not in (None, *get_args(Placement)):
            raise ValueError(f"placement must be 'points', 'cells' or 'nodes', got {placement!r}.")
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(np.ma.asarray(values, float), np.nan)
        source = oriented(values, time_units) if is_labelled(values) else Oriented(values, ())
        self.values = array = checks.real_array("Gridded values", source.values)
        times = source.times if times is None else times
        self._times = None if times is None else tuple(np.asarray(times, float).tolist())
        shape = array.shape[times is not None :]
        if not (times is None) <= len(shape) <= 3 or array.size == 0:
            raise ValueError(f"Gridded values need one to three axes, got shape {array.shape}.")
        if np.isinf(known(array, 0)).any():
            raise ValueError("Gridded values must be finite; mark missing data with NaN.")
        self.placement = placement or ("cells" if source.is_pixels else None)
        self.positions = tuple(
            _shares(points, count, self.placement)
            for points, count in zip(source.coordinates or [None] * 3, shape, strict=False)
        )
        self.classes = source.is_classes if classes is None else classes
        self.time_units = source.time_units

    @property
    def times(self) -> np.ndarray | None:
        return None if self._times is None else np.array(self._times)

    @property
    def ndim(self) -> int:
        """The number of axes of space."""
        return len(self.positions)

    @classmethod
    def at(cls, values: ArrayLike, positions: tuple[Positions, ...]) -> "Gridded":
        """Values at given shares of each axis."""
        gridded = cls(values)
        object.__setattr__(gridded, "positions", tuple(p and tuple(p) for p in positions))
        return gridded

    @property
    def valid(self) -> "Gridded":
        """A mask of where there is data."""
        return Gridded.at(~np.isnan(self.values), self.positions)

    def nearest(self, shares: list[np.ndarray]) -> Numeric:
        values = self.values
        for axis, share in enumerate(shares):
            index = np.floor(self._index(axis, share) + 0.5).astype(int)
            values = values[(slice(None),) * axis + (index,)]
        return values

    def linear(self, shares: list[np.ndarray]) -> Numeric:
        """Missing points are left out of the average, unless one of them is the nearest."""
        xp = namespace(self.values)
        is_known = ~xp.isnan(self.values)
        if xp is np and is_known.all():
            return self._linear(self.values, shares)
        total, weight = (
            self._linear(xp.where(is_known, x, 0.0), shares) for x in (self.values, 1.0)
        )
        is_missing = xp.isnan(self.nearest(shares))
        return xp.where(is_missing, np.nan, total / xp.where(is_missing, 1, weight))

    def _linear(self, values: Numeric, shares: list[np.ndarray]) -> Numeric:
        for axis, share in enumerate(shares):
            place = self._index(axis, share)
            low = np.floor(place + 1e-9).astype(int)
            high = np.minimum(low + 1, values.shape[axis] - 1)
            left, right = (values[(slice(None),) * axis + (index,)] for index in (low, high))
            part = np.where(place - low < 1e-9, 0, place - low)
            values = left + part.reshape(-1, *[1] * (values.ndim - axis - 1)) * (right - left)
        return values

    def _index(self, axis: int, share: np.ndarray) -> np.ndarray:
        count = self.values.shape[axis]
        return np.interp(share, self.positions[axis] or np.linspace(0, 1, count), np.arange(count))


def _shares(points: np.ndarray | None, count: int, placement: Placement | None) -> Positions:
    """Increasing coordinates as shares of the domain, or None if they divide it equally."""
    points = np.arange(count, dtype=float) if points is None else points
    if count == 1:
        return None
    gaps = np.diff(points)
    if placement is None and abs(points[0] - gaps[0] / 2) < 1e-3 * gaps[0]:
        return tuple((points / (points[-1] + gaps[-1] / 2)).tolist())
    if placement == "cells":
        start = points[0] - gaps[0] / 2
        return tuple(((points - start) / (points[-1] + gaps[-1] / 2 - start)).tolist())
    if np.ptp(gaps) < 1e-3 * gaps.mean():
        return None
    return tuple(((points - points[0]) / np.ptp(points)).tolist())
