"""Initial fields from files: NumPy arrays, earlier results and text tables."""

import math
from pathlib import Path

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from .._core import checks
from .._ensemble.results import Solution
from .._equation.grid import Grid
from .load import load
from .text_table import Table, read_table


class Interpolated(eqx.Module):
    """The piecewise-linear function through tabulated points, for one field or several."""

    xs: Float[np.ndarray, "points"]
    values: Float[np.ndarray, "*samples points"]

    def __call__(self, x: ArrayLike) -> Float[np.ndarray, "*samples nodes"]:
        points = np.asarray(x)
        # In the grid's precision, so that a point on a node gives that node's value exactly.
        xs = self.xs.astype(points.dtype)
        return np.apply_along_axis(lambda row: np.interp(points, xs, row), -1, self.values)


def read_initial_field(path: Path, grid: Grid, length: float) -> Interpolated:
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        xs, values = None, _from_array(path)
    elif start.startswith(b"\x89HDF") or path.suffix.lower() == ".nc":
        xs, values = _from_result(path)
    else:
        xs, values = _from_table(path, read_table(path))
    if values.shape[-1] < 2 or not np.isfinite(values).all():
        raise ValueError(f"{path} must hold at least two values, and no NaN or infinite one.")
    wraps = grid.kind == "periodic"
    if xs is None:
        omits_end = wraps and values.shape[-1] == grid.n
        xs = np.linspace(0, length, values.shape[-1], endpoint=not omits_end)
    gap = length - xs[-1]
    if wraps and 1e-6 * length < gap < 1.01 * np.diff(xs).max():
        xs, values = np.append(xs, length), np.concatenate([values, values[..., :1]], axis=-1)
    if abs(xs[0]) > 1e-3 * length or not math.isclose(xs[-1], length, rel_tol=1e-3):
        raise ValueError(
            f"x in {path} runs from {xs[0]:g} to {xs[-1]:g}, but the domain is [0, {length:g}]; "
            "make them agree, with --length if need be."
        )
    return Interpolated(xs, values)


def _from_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, allow_pickle=False)
    except (ValueError, EOFError):
        raise ValueError(f"{path} is damaged, or is not a .npy file of numbers.") from None
    values = checks.real_array(str(path), array).squeeze()
    if values.ndim not in (1, 2) or (values.ndim == 2 and values.shape[1] == 2):
        raise ValueError(
            f"{path} has shape {values.shape}; give (nodes,) or (samples, nodes). "
            "Save pairs of x and value as text instead."
        )
    return values


def _from_result(path: Path) -> tuple[np.ndarray, np.ndarray]:
    result = load(path)
    if not isinstance(result, Solution):
        raise ValueError(f"{path} holds no paths; give a file that `jaxlte simulate` wrote.")
    xs, fields = np.asarray(result.xs, float), np.asarray(result.us[:, -1], float)
    if result.settings["boundary"] == "periodic":
        xs, fields = np.append(xs, result.settings["length"]), np.c_[fields, fields[:, 0]]
    return xs, fields[0] if len(fields) == 1 else fields


def _from_table(path: Path, table: Table) -> tuple[np.ndarray | None, np.ndarray]:
    header, values = [name.lower() for name in table.header], table.values
    if header[:1] == [""] and (np.diff(values[:, 0]) == 1).all():
        header, values = header[1:], values[:, 1:]  # a data frame's index
    if 1 in values.shape:
        return None, values.ravel()
    if values.shape[1] != 2:
        raise ValueError(f"{path} has {values.shape[1]} columns; give values, or x and values.")
    xs, column = values.T[::-1] if header[1:] == ["x"] else values.T
    order = np.argsort(xs)
    is_sorted = (np.diff(xs) > 0).all() or (np.diff(xs) < 0).all()
    if not (np.diff(xs[order]) > 0).all() or not (is_sorted or "x" in header):
        raise ValueError(
            f"the x column of {path} repeats a value or is out of order; give x first and "
            "increasing, or name that column x."
        )
    return xs[order], column[order]
