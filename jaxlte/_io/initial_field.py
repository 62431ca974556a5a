"""Initial fields from files: arrays, text tables, NetCDF and earlier results."""

import functools
import json
import math
import re
import zipfile
from pathlib import Path

import equinox as eqx
import numpy as np
import xarray
from jaxtyping import ArrayLike, Float

from .._equation.grid import Grid
from . import arrays, netcdf
from .columns import POSITIONS, Profile, choose_values, find_name, profile_of
from .text import check_size, read_text
from .text_table import read_table


class Interpolated(eqx.Module):
    """The piecewise-linear function through tabulated points, for one field or several."""

    xs: Float[np.ndarray, "points"]
    values: Float[np.ndarray, "*samples points"]
    # The key of the run that these fields come from, if they continue one.
    earlier_key: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __call__(self, x: ArrayLike) -> Float[np.ndarray, "*samples nodes"]:
        points = np.asarray(x)
        # In the grid's precision, so that a point on a node gives that node's value exactly.
        xs = self.xs.astype(points.dtype)
        return np.apply_along_axis(lambda row: np.interp(points, xs, row), -1, self.values)


def read_initial_field(path: Path, grid: Grid, length: float) -> Interpolated:
    wraps = grid.kind == "periodic"
    (xs, values), earlier_key = _read(path, grid.size, length, wraps)
    if values.shape[-1] < 2 or not np.isfinite(values).all():
        raise ValueError(f"{path} must hold at least two values, and no NaN or infinite one.")
    if xs is None:
        omits_end = wraps and values.shape[-1] == grid.n
        xs = np.linspace(0, length, values.shape[-1], endpoint=not omits_end)
    order = np.argsort(xs)
    xs, values = xs[order], values[..., order]
    if not (np.isfinite(xs).all() and (np.diff(xs) > 0).all()):
        raise ValueError(f"x in {path} repeats a value or lacks one; give each position once.")
    if not _fills(xs, length, wraps):
        raise ValueError(
            f"x in {path} runs from {xs[0]:g} to {xs[-1]:g}, but the domain is [0, {length:g}]; "
            "make them agree, with --length if need be. If that column is not x, name the "
            "columns x and u."
        )
    if wraps and xs[-1] - xs[0] < (1 - 1e-6) * length:
        xs = np.r_[xs[-1] - length, xs, xs[0] + length]
        values = np.concatenate([values[..., -1:], values, values[..., :1]], axis=-1)
    return Interpolated(xs, values, earlier_key)


def _fills(xs: np.ndarray, length: float, wraps: bool) -> bool:
    """Whether `xs` reach both walls, or are the centres of cells that do."""
    xs = np.unique(xs)
    if len(xs) < 2 or not np.abs(xs).max() < 2 * length:
        return False
    gaps, halves = np.array([xs[0], length - xs[-1]]), np.diff(xs)[[0, -1]] / 2
    if wraps and abs(xs[0]) <= 1e-3 * length and 0 < gaps[1] < 1.01 * np.diff(xs).max():
        return True
    return any((np.abs(gaps - wanted) <= 1e-3 * length).all() for wanted in (0, halves))


def _read(
    path: Path, nodes: int, length: float, wraps: bool
) -> tuple[Profile, tuple[int, ...] | None]:
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file.")
    with path.open("rb") as file:
        start, suffix = file.read(8), path.suffix.lower()
    fits = functools.partial(_fills, length=length, wraps=wraps)
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        named = arrays.from_npy(path)
    elif suffix == ".npz" or zipfile.is_zipfile(path):
        named = arrays.from_npz(path)
    elif start.startswith(b"MATLAB") and suffix == ".mat":
        named = arrays.from_mat(path)
    elif start[:4] in netcdf.SIGNATURES or suffix == ".nc":
        with netcdf.open_any(path) as dataset:
            if not netcdf.is_ours(dataset):
                return _from_dataset(path, dataset), None
        return _from_result(path)
    else:
        text = read_text(path)
        if not (suffix == ".json" or re.match(r'\s*(\[\s*[-\d[{]|\{\s*")', text)):
            return profile_of(read_table(path, text), nodes, fits), None
        named = arrays.from_json(path, text)
    return _from_arrays(path, named), None


def _from_arrays(path: Path, named: arrays.Arrays) -> Profile:
    names = list(named)
    x = find_name(path, names, POSITIONS)
    xs = None if x is None else named[names.pop(x)]
    values = named[names[choose_values(path, names)]]
    if xs is not None and values.ndim == 2 and values.shape[1] != xs.size:
        values = values.T
    if xs is not None and xs.shape != values.shape[-1:]:
        raise ValueError(f"in {path}, x has shape {xs.shape}, but the values have {values.shape}.")
    if values.ndim > 2 or (xs is None and values.shape[1:] == (2,)):
        raise ValueError(
            f"{path} has shape {values.shape}; give (nodes,) or (samples, nodes). "
            "Save pairs of x and value as text, or as arrays named x and u."
        )
    return xs, values


def _from_dataset(path: Path, dataset: xarray.Dataset) -> Profile:
    variables = {str(name): v.squeeze() for name, v in dataset.variables.items() if v.size > 1}
    names = [name for name in variables if name not in dataset.dims]
    x = find_name(path, list(variables), POSITIONS)
    x_name = None if x is None else list(variables)[x]
    names = [name for name in names if name != x_name]
    field = variables[names[choose_values(path, names)]]
    others = [d for d in field.dims if not re.match("sample|path|member|realiz|ens", str(d))]
    if len(others) != 1:
        raise ValueError(
            f"the values in {path} have the dimensions {field.dims}; select one field along x."
        )
    check_size(path, math.prod(field.shape) * 8)
    axis = variables.get(x_name or str(others[0]))
    with netcdf.reading(path):
        named = {"u": field.transpose(..., others[0]).values}
        named |= {} if axis is None else {"x": axis.values}
        return _from_arrays(path, {name: array.astype(float) for name, array in named.items()})


def _from_result(path: Path) -> tuple[Profile, tuple[int, ...]]:
    with netcdf.open_result(path) as dataset:
        if dataset.attrs.get("kind") != "solution":
            raise ValueError(f"{path} holds no paths; give a file that `jaxlte simulate` wrote.")
        with netcdf.reading(path):
            settings = json.loads(dataset.attrs["settings"])
            xs, fields = dataset["x"].values.astype(float), dataset["u"][:, -1].values.astype(float)
            if settings["boundary"] == "periodic":
                xs, fields = np.append(xs, settings["length"]), np.c_[fields, fields[:, 0]]
            return (xs, fields[0] if len(fields) == 1 else fields), tuple(settings["key"] or ())
