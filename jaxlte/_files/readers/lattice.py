"""The grid that a list of points lies on."""

import itertools
import math
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray

from ..._core.text import check_size
from ..._maps.geography import unwrapped
from ..._maps.orientation import AXES
from .request import Request

Levels = tuple[np.ndarray, np.ndarray]  # the distinct coordinates, and each point's among them


def levels_of(column: np.ndarray) -> Levels:
    """Coordinates that differ only by rounding are one."""
    index, points = pd.factorize(column, sort=True)
    if points.dtype.kind != "f" or len(points) < 3:
        return points, index
    gaps = np.diff(points)
    is_noise = gaps < min(1e-4 * gaps.max(), 2e-7 * np.abs(points).max())
    is_new = np.r_[True, ~is_noise]
    return points[is_new], (np.cumsum(is_new) - 1)[index]


def _multiples(points: np.ndarray) -> np.ndarray | None:
    """Each gap as a multiple of the smallest, if they all are."""
    gaps = np.diff(points)
    if not len(gaps):
        return None
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    counts = np.rint(gaps / step)
    return (
        counts
        if np.abs(gaps - counts * np.ptp(points) / counts.sum()).max() < 0.12 * step
        else None
    )


def _with_absent(request: Request, name: str, levels: Levels, other_step: float) -> Levels:
    """With the rows or columns that hold no point at all."""
    points, index = levels
    counts = _multiples(points)
    if counts is None or counts.max() == 1 or request.layout == "uneven":
        return levels
    share = (counts == 1).mean()
    is_square = math.isclose(np.diff(points).min(), other_step, rel_tol=0.02)
    is_stretched = len(counts) > 2 and abs(np.sign(np.diff(counts)).sum()) == len(counts) - 1
    is_filled = request.layout is not None or share >= 0.5 or (is_square and not is_stretched)
    # A row without a close neighbour is as likely the coarse part of a refined grid.
    is_wide = np.r_[True, counts > 1, True]
    if request.layout is None and (share <= 0.5 or (is_wide[1:] & is_wide[:-1]).any()):
        request.warn(
            f"has uneven gaps in {name}, which were taken as "
            + ("absent points" if is_filled else "an uneven grid")
            + ". Pass layout='list' if points are absent, or layout='uneven' if none are."
        )
    if not is_filled:
        return levels
    check_size(request.path, 8 * counts.sum())
    places = np.r_[0, np.cumsum(counts)].astype(int)
    return np.interp(np.arange(places[-1] + 1), places, points), places[index]


def on_grid(
    request: Request,
    columns: dict[str, tuple[str, np.ndarray]],
    values: np.ndarray,
    is_degrees: bool,
) -> xarray.DataArray:
    """`columns` has the name and each point's coordinate for each axis. The rest is missing."""
    levels = {
        axis: levels_of(unwrapped(column) if axis == "x" and is_degrees else column)
        for axis, (_, column) in columns.items()
    }
    plane = [axis for axis in "xy" if axis in levels]
    if len(plane) == 2:
        _check_not_scattered(request, [levels[axis] for axis in plane])
        steps = [np.diff(levels[axis][0]).min(initial=np.inf) for axis in plane]
        is_complete = len(values) == math.prod(len(points) for points, _ in levels.values())
        # An initial field has no use for missing rows.
        if not (request.is_initial and is_complete and request.layout is None):
            for axis, step in zip(plane, steps[::-1], strict=True):
                levels[axis] = _with_absent(request, columns[axis][0], levels[axis], step)
    shape = tuple(len(points) for points, _ in levels.values())
    check_size(request.path, 8 * math.prod(shape))
    flat = np.ravel_multi_index([index for _, index in levels.values()], shape)
    is_repeat = pd.Index(flat).duplicated()
    if is_repeat.any():
        row = is_repeat.argmax()
        place = ", ".join(f"{name} = {column[row]}" for name, column in columns.values())
        raise ValueError(
            f"the points in {request.path} repeat, as at {place}. Keep one row for each, or name "
            "the column that tells them apart, as in axes='t=year' or axes='z=layer'."
        )
    grid = np.full(shape, np.nan)
    grid.flat[flat] = values
    units = {"x": "degrees_east", "y": "degrees_north"} if is_degrees else {}
    coordinates: dict[Hashable, tuple[str, np.ndarray, dict[str, str]]] = {
        axis: (axis, points, {"units": units.get(axis, "")}) for axis, (points, _) in levels.items()
    }
    if "t" in columns:
        coordinates["t"][2]["long_name"] = columns["t"][0]
    return xarray.DataArray(grid, coordinates, list(levels), attrs={AXES: {a: a for a in levels}})


def _check_not_scattered(request: Request, levels: list[Levels]) -> None:
    (xs, i), (ys, j) = levels
    count = len(pd.unique(i * len(ys) + j))
    multiples = [_multiples(xs), _multiples(ys)]
    is_lattice = all(m is not None for m in multiples)
    if is_lattice and request.layout is not None:
        return
    is_even = all(m is not None and m.max() == 1 for m in multiples)
    is_unshared = count > 2 and min(len(xs), len(ys)) > 0.7 * count and not is_even
    if len(xs) * len(ys) > 20 * count or is_unshared:
        raise ValueError(
            f"the points in {request.path} are scattered, and do not lie on a grid: {count:,} "
            f"points have {len(xs):,} values of x and {len(ys):,} of y. Grid them first"
            + (", or pass layout='list' if they are a few cells of a grid." if is_lattice else ".")
        )


def looks_like_list(matrix: np.ndarray) -> bool:
    """Whether some of a narrow matrix's columns run through the points of a grid, once each."""
    count, width = matrix.shape
    if not (3 <= width <= 8 and count >= 6):
        return False
    usable = [levels_of(c) for c in matrix.T if np.isfinite(c).all()]
    usable = [
        (p, index)
        for p, index in usable
        if 2 <= len(p) <= 0.6 * count and _multiples(p) is not None
    ]
    for size in range(2, min(width, 4)):
        for some in itertools.combinations(usable, size):
            shape = [len(points) for points, _ in some]
            is_sorted = any((np.diff(i) >= 0).all() or (np.diff(i) <= 0).all() for _, i in some)
            if count <= math.prod(shape) <= (4 if count >= 24 else 1.5) * count and (
                is_sorted or count >= 12
            ):
                flat = np.ravel_multi_index([index for _, index in some], shape)
                if pd.Index(flat).is_unique:
                    return True
    return False


def refuse_unnamed_list(request: Request, names: list[str]) -> None:
    raise ValueError(
        f"{request.path} is ambiguous: it looks like a list of points, but no header says which "
        f"columns are x and y. Name them, as in axes='x={names[0] or 1},y={names[1] or 2}', or "
        "pass layout='matrix' if it is a matrix of values."
    )
