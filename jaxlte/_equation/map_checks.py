"""Warnings for a map that is probably not meant as it will be read."""

import math
import warnings
from typing import Any

import jax
import numpy as np

from .._core.tracing import known
from .grid import COORDINATES, Grid
from .gridded import Gridded, is_map

# The stretch that is warned of. The shape of a plain array says less than coordinates do.
_MOST_STRETCH, _MOST_FOR_ARRAYS = 1.5, 2.5


def check_not_a_tensor(shape: tuple[int, ...], ndim: int) -> None:
    if shape != (ndim, ndim):
        return
    doubt = f"diffusivity is a {ndim} × {ndim} array, and a tensor is not supported"
    if ndim > 2:
        raise ValueError(f"{doubt}; give a number, a formula or a map with {ndim} axes.")
    warnings.warn(
        f"{doubt}. It was taken as a map, with one value in each corner of the box; if you meant "
        "that, write Gridded(values).",
        stacklevel=1,
    )


def check_maps(problem: Any, grid: Grid) -> None:
    leaves = jax.tree.leaves_with_path(problem, is_leaf=is_map)
    maps = {
        jax.tree_util.keystr(path).removeprefix(".model").removeprefix("."): leaf
        for path, leaf in leaves
        if is_map(leaf) and not leaf.is_sampled
    }
    for name, gridded in maps.items():
        if gridded.ndim == grid.ndim and known(gridded) is not None:
            _check_ring(name, gridded, grid)
            if grid.ndim > 1 and known(problem.length) is not None:
                _check_stretch(name, gridded, grid, problem.length)
    clocks = {gridded.time_units: name for name, gridded in maps.items() if gridded.time_units}
    if len(clocks) > 1:
        listed = ", but ".join(f"{name} counts {units}" for units, name in clocks.items())
        raise ValueError(f"{listed}; read them with the same time_units.")


def _varies(values: np.ndarray, axis: int) -> bool:
    return bool((abs(np.diff(values, axis=axis)) > 0).any())


def _check_ring(name: str, gridded: Gridded, grid: Grid) -> None:
    for k, axis in enumerate(grid.axes, -grid.ndim):
        is_open = gridded.placement is None and gridded.positions[k] is None
        is_one_each = axis.wraps and gridded.values.shape[k] == axis.n
        if is_open and is_one_each and _varies(gridded.values, k):
            warnings.warn(
                f"{name} has {axis.n} values along the periodic axis {COORDINATES[k + grid.ndim]}, "
                "which has as many nodes, but they were spread with both ends included, so they "
                "lie between the nodes. To put each on its node, give the map placement='nodes'; "
                "to keep this, placement='points'.",
                stacklevel=1,
            )


def _check_stretch(name: str, gridded: Gridded, grid: Grid, lengths: np.ndarray) -> None:
    shape = gridded.values.shape[-grid.ndim :][:2]
    aspects, most = gridded.aspects, _MOST_STRETCH
    if aspects is None:
        # An array may be made for the nodes, or be a few bands that have no shape of their own.
        is_for_nodes = all(0 <= k - axis.n <= 1 for k, axis in zip(shape, grid.axes, strict=False))
        if is_for_nodes or min(shape) < 4:
            return
        aspects, most = (shape[0] / shape[1],), _MOST_FOR_ARRAYS
    stretch = min((abs(math.log(x * lengths[1] / lengths[0])) for x in aspects), default=0)
    if stretch > math.log(most) and any(_varies(gridded.values, k) for k in range(-grid.ndim, 0)):
        order = " Arrays are indexed [x, y], so check that too." * (gridded.aspects is None)
        warnings.warn(
            f"{name} is {aspects[-1]:.3g} times as wide as it is high, but the box is "
            f"{lengths[0]:g} × {lengths[1]:g}, so the map is stretched. To keep its shape, make "
            f"the length in y {lengths[0] / aspects[-1]:.4g}.{order}",
            stacklevel=1,
        )
