"""A map's values at the nodes: interpolated where it is coarser, and averaged where it is finer."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._core.tracing import Numeric, known, namespace, surely
from .grid import Axis
from .gridded import Gridded
from .map_axis import MapAxis, Shares, pick, weighted

# A mask at the points with these shares of each axis, or None if there is none.
Inside = Callable[[list[Shares]], Numeric | None]


class Placing:
    """A map beside a block of nodes. An axis of time stays in front of the results."""

    def __init__(
        self, gridded: Gridded, shares: list[Shares], grid: Sequence[Axis | None] = ()
    ) -> None:
        """`grid` has the axes along which the nodes have cells; along others they are points."""
        self.map, self.shares = gridded, shares
        self.grid = list(grid) or [None] * len(shares)
        # Counted from the end, so that they hold with an axis of time too.
        self.indices = range(-len(shares), 0)
        self.axes = [self._axis(k) for k in self.indices]
        # A class fills its cell, so it can hide between nodes even if the map is a little coarser.
        widest = 2.01 if gridded.classes else 1 + 1e-6 if gridded.placement == "cells" else 1 - 1e-6
        self.finer = [
            k
            for k, axis in zip(self.indices, self.grid, strict=True)
            if axis and not gridded.is_sampled and self.axes[k].gap * axis.n < widest
        ]

    def _axis(self, k: int) -> MapAxis:
        count, axis = self.map.values.shape[k], self.grid[k]
        positions = np.array(self.map.positions[k] or np.linspace(0, 1, count))
        if self.map.placement == "nodes" and axis and axis.wraps and count > 1:
            positions = np.append(positions / (2 - positions[-2]), 1)
        return MapAxis(positions, np.arange(len(positions)) % count)

    @property
    def is_averaged(self) -> bool:
        return bool(self.finer) and not self.map.classes

    def nearest(self) -> Numeric:
        return self._nearest(self.map.values, self.indices)

    def interpolated(self) -> Numeric:
        return self._interpolated(self.indices)

    def refined(self, inside: Inside) -> Numeric:
        """At its own points along the `finer` axes and at the nodes along others; NaN outside."""
        others = [k for k in self.indices if k not in self.finer]
        values, counts = self._interpolated(others), self.map.values.shape
        mask = inside(
            [
                self.axes[k].positions[: counts[k]] if k in self.finer else self.shares[k]
                for k in self.indices
            ]
        )
        return values if mask is None else namespace(values, mask).where(mask, values, np.nan)

    def averaged(self, inside: Inside) -> Numeric:
        """Over the part of each cell that has data and lies inside the mask."""
        at_points, values = self.interpolated(), self.refined(inside)
        xp = namespace(values)
        is_missing = xp.isnan(values)
        if surely(~is_missing.any()):
            total, weight = self.summed(values), self.summed(np.ones(()))
        else:
            total = self.summed(xp.where(is_missing, 0.0, values))
            weight = self.summed((~is_missing).astype(values.dtype))
        is_kept = (weight > 0) & ~xp.isnan(at_points)
        return xp.where(is_kept, total / xp.where(is_kept, weight, 1), at_points)

    def summed(self, values: Numeric) -> Numeric:
        """A single number stands for a map that has it everywhere."""
        steps = getattr(self.map.values, "strides", self.map.values.shape)
        is_single = values.ndim == 0
        values = values.reshape([1] * len(self.shares)) if is_single else values
        # The slowest axis in memory first, which takes no copy.
        for k in sorted(self.finer, key=lambda k: -abs(steps[k])):
            axis = self.grid[k]
            assert axis is not None
            weights = self.axes[k].averages(self.shares[k], 1 / axis.n, axis.wraps)
            values = values.repeat(weights.shape[1], k) if is_single else values
            values = weighted(weights, values, k)
        return values

    def _nearest(self, values: Numeric, indices: Sequence[int]) -> Numeric:
        if len(indices) == values.ndim > 1:
            # At once, since whole rows of a large map are slow to copy.
            return values[np.ix_(*(self.axes[k].nearest(self.shares[k]) for k in indices))]
        for k in indices:
            values = pick(values, self.axes[k].nearest(self.shares[k]), k)
        return values

    def _interpolated(self, indices: Sequence[int]) -> Numeric:
        """Missing points are left out of the average, unless one of them is the nearest."""
        values = self.map.values
        if self.map.classes or not indices:
            return self._nearest(values, indices)

        def linear(values: Numeric) -> Numeric:
            for k in indices:
                values = self.axes[k].linear(values, k, self.shares[k])
            return values

        xp = namespace(values)
        if xp is np and not np.isnan(plain := linear(values)).any():
            return plain
        is_known = ~xp.isnan(values)
        total, weight = (linear(xp.where(is_known, x, 0.0)) for x in (values, 1.0))
        is_missing = xp.isnan(self._nearest(values, indices))
        return xp.where(is_missing, np.nan, total / xp.where(is_missing, 1, weight))


class Cells:
    """The cells of a block of nodes, over which finer maps are averaged."""

    def __init__(self, inside: Inside, is_parted: Callable[[], Numeric]) -> None:
        """`is_parted` tells the cells that a fence may run through."""
        self.inside, self.is_parted = inside, is_parted
        self.placed: dict[int, tuple[Gridded, Any]] = {}  # by id, so each map is kept alive

    def means(self, placing: Placing) -> Numeric:
        values = placing.averaged(self.inside) if placing.is_averaged else placing.interpolated()
        if placing.map.is_sampled or not any(placing.grid) or surely(~self.is_parted()):
            return values
        # An average would carry values across the fence.
        nearest = placing.nearest()
        return namespace(values, self.is_parted()).where(self.is_parted(), nearest, values)

    def part(self, index: Sequence[Any]) -> "Cells":
        def is_parted() -> Numeric:
            flags = known(self.is_parted(), np.False_)
            for axis, picked in enumerate(index if flags.ndim else ()):
                flags = flags[(slice(None),) * axis + (picked,)]
            return flags

        return Cells(self.inside, is_parted)
