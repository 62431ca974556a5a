"""Warnings for a map that is probably not meant as it will be read."""

import math
import warnings
from typing import Any

import jax
import numpy as np

from .._core.tracing import known
from .grid import COORDINATES, Grid
from .gridded import Footprint, Gridded, is_map

# The stretch that is warned of. The shape of a plain array says less than coordinates do.
_MOST_STRETCH, _MOST_FOR_ARRAYS = 1.5, 2.5


def check_not_a_tensor(shape: tuple[int, ...], ndim: int) -> None:
    if shape == (ndim,):
        raise ValueError(
            f"diffusivity is {ndim} numbers; for one along each axis, write ByAxis(...)."
        )
    if len(shape) == ndim + 2 and (ndim, ndim) in (shape[:2], shape[-2:]):
        raise ValueError(
            f"diffusivity has shape {shape}, like a tensor at each place, which is not supported. "
            "For its diagonal, write ByAxis(...)."
        )
    if shape != (ndim, ndim):
        return
    doubt = f"diffusivity is a {ndim} × {ndim} array, and a tensor is not supported"
    if ndim > 2:
        raise ValueError(
            f"{doubt}; give a number, ByAxis(...) for its diagonal, or a map with {ndim} axes."
        )
    warnings.warn(
        f"{doubt}. It was taken as a map, with one value in each corner of the box; if you meant "
        "that, write Gridded(values). For a tensor's diagonal, write ByAxis(...).",
        stacklevel=1,
    )


def check_maps(problem: Any, grid: Grid) -> None:
    maps = _named_maps(problem)
    for name, gridded in maps.items():
        if gridded.ndim == grid.ndim and known(gridded) is not None:
            _check_ring(name, gridded, grid)
            if grid.ndim > 1 and known(problem.length) is not None:
                _check_stretch(name, gridded, grid, problem.length)
    if grid.ndim > 1 and known(problem.length) is not None:
        _check_footprints(
            {k: x.footprint for k, x in maps.items() if _is_located(x)}, problem.length
        )


def _named_maps(problem: Any) -> dict[str, Gridded]:
    return {
        jax.tree_util.keystr(path).removeprefix(".model").removeprefix("."): leaf
        for path, leaf in jax.tree.leaves_with_path(problem, is_leaf=is_map)
        if is_map(leaf) and not leaf.is_sampled
    }


def check_clocks(problem: Any) -> None:
    clocks = {x.time_units: name for name, x in _named_maps(problem).items() if x.time_units}
    if len(clocks) > 1:
        listed = ", but ".join(f"{name} counts {units}" for units, name in clocks.items())
        raise ValueError(
            f"{listed}. Read them with the same time_units, and in it name a start that they all "
            "cover, as in 'days since 2020-03-01'."
        )


def _is_located(gridded: Gridded) -> bool:
    """Coordinates that start at 0 may be pixels, or in other units, and so say nothing."""
    footprint = gridded.footprint
    return footprint is not None and bool(
        (np.abs(footprint.corner) > 0.1 * np.array(footprint.size)).any()
    )


def _check_footprints(footprints: dict[str, Any], lengths: np.ndarray) -> None:
    def spans(footprint: Footprint) -> str:
        return " × ".join(f"[{a:g}, {a + size:g}]" for a, size in zip(*footprint[:2], strict=True))

    first = next(iter(footprints), "")
    for name, footprint in footprints.items():
        edges, theirs = (np.cumsum(x[:2], axis=0) for x in (footprint, footprints[first]))
        is_within = (
            (edges[0] >= 0).all() and (edges[1] <= lengths[:2]).all() and footprint.x_scale == 1
        )
        if (abs(edges - theirs) > 0.25 * np.maximum(footprint.size, footprints[first].size)).any():
            doubt = f"{first} covers {spans(footprints[first])}, and both are"
        elif is_within and (np.array(footprint.size) < lengths[:2] / 2).all():
            doubt = "it is"
        else:
            continue
        warnings.warn(
            f"{name} covers {spans(footprint)}, but {doubt} stretched over the whole box. Crop or "
            "pad it to the area of the box; if it is meant so, pass Gridded(map.values).",
            stacklevel=1,
        )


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
    footprint, most = gridded.footprint, _MOST_STRETCH
    if footprint is not None:
        if not footprint.size:
            return
        aspects = tuple(
            scale * footprint.size[0] / footprint.size[1] for scale in (1, footprint.x_scale)
        )
    else:
        # An array may be made for the nodes, or be a few bands that have no shape of their own.
        is_for_nodes = all(0 <= k - axis.n <= 1 for k, axis in zip(shape, grid.axes, strict=False))
        if is_for_nodes or min(shape) < 4:
            return
        aspects, most = (shape[0] / shape[1],), _MOST_FOR_ARRAYS
    stretch = min(abs(math.log(x * lengths[1] / lengths[0])) for x in aspects)
    if stretch > math.log(most) and any(_varies(gridded.values, k) for k in range(-grid.ndim, 0)):
        order = " Arrays are indexed [x, y], so check that too." * (footprint is None)
        warnings.warn(
            f"{name} is {aspects[-1]:.3g} times as wide as it is high, but the box is "
            f"{lengths[0]:g} × {lengths[1]:g}, so the map is stretched. To keep its shape, make "
            f"the length in y {lengths[0] / aspects[-1]:.4g}.{order}",
            stacklevel=1,
        )
