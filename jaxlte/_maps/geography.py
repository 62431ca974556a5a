"""Longitudes that cross a seam, and coordinates that are given at every point."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np


class Ruler(NamedTuple):
    """The dimension of a labelled array that is one of our axes, and the positions along it."""

    dimension: Hashable
    points: np.ndarray | None = None
    is_degrees: bool = False


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Longitudes without a jump inside a region that lies across 0° or 180°."""
    points = np.unique(longitudes)
    if len(points) < 2 or not points[-1] - points[0] <= 360:
        return longitudes
    gaps, seam = np.diff(points), points[0] + 360 - points[-1]
    widest = gaps.argmax()
    others = np.delete(gaps, widest).max(initial=0)
    is_one_piece = gaps[widest] > 3 * others and 0 < seam < 1.5 * others
    if not (is_one_piece or (gaps[widest] > 180 and (seam > 0 or len(points) > 2))):
        return longitudes
    if points[-1] > 180:
        return np.where(longitudes > points[widest], longitudes - 360, longitudes)
    return np.where(longitudes > points[widest], longitudes, longitudes + 360)


def joined(longitudes: np.ndarray, values: Any, axis: int) -> tuple[np.ndarray, Any]:
    """Unwrapped, and with the seam once where it is given on both of its sides."""
    points, ends = unwrapped(longitudes), (longitudes.argmin(), longitudes.argmax())
    if points is longitudes or points[ends[0]] != points[ends[1]]:
        return points, values
    west, east = (np.take(values, end, axis) for end in ends)
    if not np.allclose(west, east, rtol=1e-6, atol=0, equal_nan=True):
        raise ValueError(
            f"the map's longitudes {longitudes.min():g} and {longitudes.max():g} are one meridian, "
            "but their values differ; keep one of them."
        )
    return np.delete(points, ends[0]), np.delete(values, ends[0], axis)


def lines_of_mesh(
    x: Any, y: Any, is_degrees: bool, known: dict[Hashable, str], is_confirmed: bool
) -> dict[str, Ruler]:
    """The dimension and coordinates of x and of y, from their values at each point of a plane.

    `known` holds the axes of those dimensions whose names tell, or that the user has confirmed.
    """
    dims = x.dims
    meshes = [x.values.astype(float), y.transpose(*dims).values.astype(float)]
    steps = np.array([[_step(mesh, k, is_degrees) for k in range(2)] for mesh in meshes])
    if is_degrees and np.isfinite(meshes[1]).any():
        steps[0] *= np.cos(np.radians(np.nanmedian(meshes[1])))
    along = int(abs(steps[0, 1] * steps[1, 0]) > abs(steps[0, 0] * steps[1, 1]))
    if is_degrees:
        meshes[0] = unwrapped(meshes[0])
    lines = [_line(meshes[0], along), _line(meshes[1], 1 - along)]
    if lines[0] is not None and lines[1] is not None:
        return {
            "x": Ruler(dims[along], lines[0], is_degrees),
            "y": Ruler(dims[1 - along], lines[1], is_degrees),
        }
    is_named = {known.get(d) for d in dims} == {"x", "y"}
    if is_named:
        along = int(known[dims[1]] == "x")
    turn = np.degrees(np.arctan2(abs(steps[1, along]), abs(steps[0, along])))
    if not is_named and not turn < 30:
        raise ValueError(
            f"the map's grid is curved or turned by {turn:.0f}° against {x.name} and {y.name}; "
            f"regrid it, or take its own rows and columns with axes='x={dims[along]},"
            f"y={dims[1 - along]}'."
        )
    if not is_confirmed:
        warnings.warn(
            f"the map's grid is curved or turned against {x.name} and {y.name}. Nothing is "
            f"reprojected: {dims[along]} was taken for x and {dims[1 - along]} for y, equally "
            f"spaced. Regrid it, or confirm this with axes='x={dims[along]},y={dims[1 - along]}'.",
            stacklevel=5,
        )
    found = {}
    for row, (axis, k) in enumerate((("x", along), ("y", 1 - along))):
        sign = -1 if turn < 45 and steps[row, k] < 0 else 1
        found[axis] = Ruler(dims[k], sign * (np.hypot(*steps[:, k]) or 1) * np.arange(x.shape[k]))
    return found


def _step(mesh: np.ndarray, axis: int, is_degrees: bool) -> float:
    """The median, since ocean models leave filler in their coordinates over land."""
    gaps = np.diff(mesh, axis=axis)
    gaps = gaps[np.isfinite(gaps)]
    return float(np.median((gaps + 180) % 360 - 180 if is_degrees else gaps)) if gaps.size else 0


def _line(mesh: np.ndarray, axis: int) -> np.ndarray | None:
    """The coordinate along an axis, if it hardly changes along the other."""
    low, high = np.fmin.reduce(mesh, 1 - axis), np.fmax.reduce(mesh, 1 - axis)
    line = (low + high) / 2
    return line if (high - low).max() < 0.1 * np.diff(np.sort(line)).min() else None
