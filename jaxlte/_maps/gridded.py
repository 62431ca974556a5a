"""Data on a grid of its own."""

import copy
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeVar, get_args

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from .._core import checks
from .._core.tracing import Numeric, known
from .labels import Labels, is_pandas
from .orientation import Oriented, from_pandas, is_labelled, oriented
from .speed_units import Units

T = TypeVar("T")
Placement = Literal["points", "cells", "nodes"]
Positions = tuple[float, ...] | None


class Footprint(NamedTuple):
    """The rectangle that a map covers, in its own coordinates."""

    corner: tuple[float, ...] = ()
    size: tuple[float, ...] = ()
    x_scale: float = 1.0  # the length of a unit of x in units of y


class Gridded(eqx.Module):
    """A map: values on a grid of their own, indexed `[x, y, z]` and stretched over the domain.

    It is interpolated linearly where it is coarser than the nodes, and averaged over each node's
    cell where it is finer. NaN marks missing data. An `xarray.DataArray` is ordered and spaced by
    its coordinates. A pandas table's index of dates gives the times, and on a network its columns
    are matched to the nodes by name.

    Args:
        times: increasing times, one for each entry of a further, first axis of `values`. The map
            is linear between them. With no other axis it is a table in time.
        placement: "points" puts the first and last values on the domain's two ends, "cells" makes
            the values fill equal cells, and "nodes" is like "points" but leaves out the far end of
            a periodic axis. The default is "cells" for pixels and for coordinates that start at
            half their spacing, and else "points".
        classes: whether the values are labels, as in land cover. Each place and time then takes
            the nearest value, and none are blended.
        time_units: how dates become times, as "years since 2020-01-01".
        hold: whether each value holds until the next time, and the last one from then on.
    """

    values: Numeric
    # As shares of each axis, where they are not equally spaced from end to end.
    positions: tuple[Positions, ...] = eqx.field(static=True, repr=False)
    moments: Positions = eqx.field(static=True, repr=False)  # `times`, in a form that hashes
    time_units: str | None = eqx.field(static=True)
    placement: Placement | None = eqx.field(static=True)
    classes: bool = eqx.field(static=True)
    # As a mask it is true from this value up, or with None wherever it is not 0.
    threshold: float | None = eqx.field(static=True, repr=False)
    footprint: Footprint | None = eqx.field(static=True, repr=False)  # if it has coordinates
    # Read at the nodes alone, as runs of results format 2 and before did.
    is_sampled: bool = eqx.field(static=True, repr=False)
    units: Units | None = eqx.field(
        static=True, repr=False, default=None, metadata={"is_later": True}
    )
    hold: bool = eqx.field(static=True, default=False, metadata={"is_later": True})
    # Of each axis of space, until a problem puts it in the order of a network's nodes.
    labels: tuple[Labels, ...] = eqx.field(
        static=True, repr=False, default=(), metadata={"is_later": True}
    )

    def __init__(
        self,
        values: ArrayLike | Any,
        times: ArrayLike | None = None,
        *,
        placement: Placement | None = None,
        classes: bool | None = None,
        time_units: str | None = None,
        hold: bool = False,
    ) -> None:
        if placement not in (None, *get_args(Placement)):
            raise ValueError(f"placement must be 'points', 'cells' or 'nodes', got {placement!r}.")
        for name, flag in (("classes", classes), ("hold", hold)):
            if flag not in (None, True, False):
                raise ValueError(f"{name} must be True or False, got {flag!r}.")
        if is_pandas(values):
            source = from_pandas(values, time_units, times, hold or time_units is not None)
        elif is_labelled(values):
            source = oriented(values, time_units, times)
        elif time_units is None:
            source = Oriented(values, (), times)  # type: ignore[arg-type]
        else:
            raise ValueError(
                "time_units is for the dates of a DataArray or a table; give times as numbers."
            )
        self.values = array = checks.real_array("Gridded values", source.values)
        self.moments = _checked_times(source.times, array.shape)
        if hold and self.moments is None:
            raise ValueError("hold is for a map in time; pass times, or leave hold out.")
        self.hold, self.labels = bool(hold), source.labels
        shape = array.shape[self.moments is not None :]
        if not (self.moments is None) <= len(shape) <= 3 or array.size == 0:
            raise ValueError(
                f"Gridded values need one to three axes, got shape {array.shape}. "
                "If the first is the time, pass times."
            )
        if np.isinf(known(array, 0)).any():
            raise ValueError("Gridded values must be finite; mark missing data with NaN.")
        coordinates = source.coordinates or (None,) * len(shape)
        self.placement = placement or ("cells" if source.is_pixels else None)
        self.positions = tuple(
            _shares(points, count, self.placement)
            for points, count in zip(coordinates, shape, strict=True)
        )
        self.time_units, self.units = source.time_units, source.units
        self.classes = source.is_classes if classes is None else bool(classes)
        self.threshold, self.is_sampled = source.threshold, False
        self.footprint = _footprint(source, self.positions)

    @classmethod
    def at(cls, values: ArrayLike, positions: tuple[Positions, ...]) -> "Gridded":
        """Values at given shares of each axis."""
        return changed(cls(values), positions=tuple(p and tuple(p) for p in positions))

    @property
    def times(self) -> np.ndarray | None:
        return None if self.moments is None else np.array(self.moments)

    @property
    def ndim(self) -> int:
        """The number of its axes of space."""
        return len(self.positions)

    @property
    def valid(self) -> "Gridded":
        """A mask of where there is data, at every time."""
        is_known = ~np.isnan(self.values)
        is_known = is_known if self.moments is None else is_known.all(axis=0)
        plain = {"moments": None, "time_units": None, "threshold": None, "classes": False}
        return changed(self, values=is_known.astype(float), hold=False, **plain)

    def nearest(self, shares: list[np.ndarray]) -> Numeric:
        """The nearest values to the points with these shares of each axis."""
        from .placing import Placing

        return Placing(self, shares).nearest()

    def linear(self, shares: list[np.ndarray]) -> Numeric:
        """The same, interpolated. Missing points are left out, unless one is the nearest."""
        from .placing import Placing

        return Placing(self, shares).interpolated()


def changed(module: T, **fields: Any) -> T:
    """A copy with these fields, past the checks of its constructor."""
    other = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(other, name, value)
    return other


def is_map(value: Any) -> bool:
    return isinstance(value, Gridded)


def maps_in(tree: Any) -> list[Gridded]:
    return list(filter(is_map, jax.tree.leaves(tree, is_leaf=is_map)))


def is_in_time(value: Any) -> bool:
    return is_map(value) and value.moments is not None


def times_in(tree: Any, span: tuple[float, float]) -> np.ndarray:
    """Those of all its maps, inside `span`."""
    times = np.unique(np.concatenate([[], *(x.moments or () for x in maps_in(tree))]))
    return times[(times > span[0]) & (times < span[1])]


def shared_span(tree: Any) -> tuple[float, float] | None:
    """The first and last time that all its maps cover, or None if none has times.

    A map that holds has no end, and if all hold, the last of their times stands for one.
    """
    maps = [(x.moments, x.hold) for x in maps_in(tree) if x.moments]
    if not maps:
        return None
    ends = [times[-1] for times, hold in maps if not hold]
    return max(x[0] for x, _ in maps), min(ends, default=max(x[-1] for x, _ in maps))


def with_axes(gridded: Gridded, indices: Sequence[int]) -> Gridded:
    """With further axes of space, along which it is constant."""
    values, positions = gridded.values, list(gridded.positions)
    for index in indices:
        values = values[(slice(None),) * (index + is_in_time(gridded)) + (None,)]
        positions.insert(index, None)
    return changed(gridded, values=values, positions=tuple(positions))


def during(name: str, gridded: Gridded, span: tuple[float, float] | None) -> Gridded:
    """Only the times that a run needs. One that goes beyond them is refused."""
    if span is None or (times := gridded.times) is None:
        return gridded
    # Times often come in float32.
    slack = 2.0**-22 * max(map(abs, span))
    if span[0] < times[0] - slack or (span[1] > times[-1] + slack and not gridded.hold):
        units = f" ({gridded.time_units})" if gridded.time_units else ""
        remedy = "End sooner, or extend the map's times."
        if span[0] < times[0]:
            remedy = (
                "Runs start at t = 0, so shift the map's times: name the start in time_units, or "
                "subtract it from the times that you give Gridded."
            )
        raise ValueError(
            f"{name} has times from {times[0]:g} to {times[-1]:g}{units}, but the run goes from "
            f"{span[0]:g} to {span[1]:g}. {remedy}"
        )
    first = np.clip(np.searchsorted(times, span[0] + slack, "right") - 1, 0, len(times) - 2)
    kept = slice(first, max(np.searchsorted(times, span[1] - slack), first + 1) + 1)
    return changed(gridded, values=gridded.values[kept], moments=tuple(times[kept].tolist()))


def with_sampled_maps(tree: T) -> T:
    """For a run that began when maps were read at the nodes alone, and must go on so."""

    def sampled(leaf: Any) -> Any:
        if not is_map(leaf) or is_in_time(leaf):
            return leaf
        values = leaf.values
        if leaf.threshold is not None:  # a picture was black or white then
            values = np.where(np.isnan(values), np.nan, values >= leaf.threshold)
        return changed(leaf, values=values, is_sampled=True, classes=False, threshold=None)

    return jax.tree.map(sampled, tree, is_leaf=is_map) if maps_in(tree) else tree


def _checked_times(times: ArrayLike | None, shape: tuple[int, ...]) -> Positions:
    if times is None:
        return None
    checks.require_concrete("times", times)
    if np.asarray(times).dtype.kind in "mMOU":
        raise ValueError(
            "times must be numbers, in the model's unit of time. Convert dates first, or pass a "
            "DataArray with a time coordinate, and time_units."
        )
    array = checks.real_array("times", times)
    if array.ndim != 1 or array.shape != shape[:1] or len(array) < 2:
        raise ValueError(
            f"times has shape {array.shape} and the values {shape}; give two or more times, one "
            "for each entry of the values' first axis."
        )
    if not (np.isfinite(array).all() and (np.diff(array) > 0).all()):
        raise ValueError("times must be finite and increase, with each time given once.")
    return tuple(array.tolist())


def _shares(points: np.ndarray | None, count: int, placement: Placement | None) -> Positions:
    """Increasing coordinates as shares of the domain, or None if they divide it equally."""
    if count == 1:
        return None
    points = np.arange(count, dtype=float) if points is None else points
    gaps = np.diff(points)
    is_even = np.ptp(gaps) < 1e-3 * gaps.mean()
    if placement is None and abs(points[0] - gaps[0] / 2) < 1e-3 * gaps[0]:
        return tuple((points / (points[-1] + gaps[-1] / 2)).tolist())
    if placement == "cells":
        centres = np.arange(count) + 0.5 if is_even else points - points[0] + gaps[0] / 2
        return tuple((centres / (centres[-1] + (centres[-1] - centres[-2]) / 2)).tolist())
    return None if is_even else tuple(((points - points[0]) / np.ptp(points)).tolist())


def _footprint(source: Oriented, positions: tuple[Positions, ...]) -> Footprint | None:
    corner, size = [], []
    for points, shares in zip(source.coordinates[:2], positions, strict=False):
        if points is not None and len(points) > 1:
            size.append(float(np.ptp(points) / np.ptp(shares or (0, 1))))
            corner.append(float(points[0] - (shares or (0,))[0] * size[-1]))
    return Footprint(tuple(corner), tuple(size), source.x_scale) if len(size) == 2 else None
