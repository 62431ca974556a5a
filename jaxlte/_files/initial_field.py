"""Initial fields from files: arrays, text tables, NetCDF and earlier results."""

import functools
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
import xarray
from jaxtyping import ArrayLike, Float

from .._core.text import check_size
from .._maps.fill_values import decoded
from .._maps.grid import Axis, Grid
from .._maps.gridded import Gridded
from .._models.species import Names
from .._tables.delimiters import read_sheet
from . import arrays, netcdf
from .columns import POSITIONS, Profile, choose_values, find_name, profile_of
from .maps import map_of, read_map, read_source
from .readers.cf import one_species
from .readers.json_tables import arrays_of
from .readers.request import Request
from .text_table import table_of


class Interpolated(eqx.Module):
    """The piecewise-linear function through tabulated points, for several fields or a result's."""

    axes: tuple[Float[np.ndarray, "_"], ...]
    values: Float[np.ndarray, "*points"]
    # The key of the run that these fields come from, if they continue one.
    earlier_key: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __call__(self, *coordinates: ArrayLike) -> Float[np.ndarray, "*nodes"]:
        ndim = len(self.axes)
        nodes = [
            np.moveaxis(np.asarray(x), k, 0).reshape(np.shape(x)[k], -1)[:, 0]
            for k, x in enumerate(coordinates)
        ]
        # In the grid's precision, so that a point on a node gives that node's value exactly.
        places = tuple(tuple(axis.astype(nodes[0].dtype).tolist()) for axis in self.axes)
        fields = self.values.reshape(-1, *self.values.shape[-ndim:])
        if ndim == 1 and not np.isnan(fields).any():
            values = np.array([np.interp(nodes[0], places[0], field) for field in fields])
        else:
            values = np.array([Gridded.at(field, places).linear(nodes) for field in fields])
        return values if self.values.ndim > ndim else values[0]


def read_initial_field(
    path: Path, grid: Grid, lengths: Sequence[float], variable: str | None = None, **options: Any
) -> Interpolated | Gridded:
    """One field is a map. With any of `read_map`'s `options`, the file is read as by that."""
    if any(value is not None for value in options.values()):
        return _single(path, read_map(path, variable, grid.ndim, is_initial=True, **options))
    request = Request(path, variable, grid.ndim, is_initial=True)
    source = read_source(request)
    if isinstance(source, xarray.Dataset) and (netcdf.is_ours(source) or grid.ndim == 1):
        with source:
            if netcdf.is_ours(source):
                return _from_result(request, lengths)
            return _on_line(path, _from_dataset(request, source), grid, lengths[0])
    if grid.ndim == 1 and isinstance(source, dict | pd.DataFrame):
        named = source if isinstance(source, dict) else arrays_of(source)
        return _on_line(path, _from_arrays(request, named), grid, lengths[0])
    if grid.ndim == 1 and isinstance(source, str):
        table = table_of(read_sheet(path, source))
        if variable is not None:
            x = find_name(path, table.header, POSITIONS)
            values = table.column(request.place_of(variable, table.header))
            return _on_line(path, (x if x is None else table.column(x), values), grid, lengths[0])
        fits = functools.partial(_fills, length=lengths[0], wraps=grid.axes[0].wraps)
        return _on_line(path, profile_of(table, grid.size, fits), grid, lengths[0])
    if isinstance(source, dict) and len(source) == 1:
        (fields,) = source.values()
        if fields.ndim == grid.ndim + 1:
            sizes = zip(grid.axes, lengths, fields.shape[1:], strict=True)
            return Interpolated(tuple(_equally_spaced(*size) for size in sizes), fields)
        if fields.ndim == grid.ndim:
            return _on_box(_single(path, map_of(request, source)).values, grid)
    return _single(path, map_of(request, source))


def read_initial_fields(
    path: Path,
    grid: Grid,
    lengths: Sequence[float],
    wanted: Names,
    species: Names = (),
    variable: str | None = None,
    **options: Any,
) -> dict[str, Interpolated | Gridded]:
    """For each of `wanted`, the species, variable or column of its name, or else the one field.

    A file that serves all the `species` may instead hold a plain array with a row for each.
    """
    read = functools.partial(read_initial_field, path, grid, lengths, **options)
    found, errors = {}, []
    for name in wanted if variable is None and path.suffix.lower() != ".npy" else ():
        try:
            found[name] = read(variable=name)
        except ValueError as error:
            errors.append(error)
    if found and errors:
        raise errors[0]
    if found or not wanted:
        return found
    field = read(variable=variable)
    # In NetCDF the first axis is named, and was read as the paths.
    is_rows = isinstance(field, Interpolated) and field.earlier_key is None and path.suffix != ".nc"
    if not (species and is_rows and isinstance(field, Interpolated)):
        return dict.fromkeys(wanted, field)
    if len(field.values) != len(species):
        raise ValueError(
            f"{path} holds {len(field.values)} fields, but there are {len(species)} species; give "
            f"one for each. If they are paths, name their species, as in {wanted[0]}={path}."
        )
    return {name: Interpolated(field.axes, field.values[species.index(name)]) for name in wanted}


def _single(path: Path, gridded: Gridded) -> Gridded:
    if gridded.times is not None:
        raise ValueError(
            f"{path} holds {len(gridded.times)} times, but u0 is one field; select one."
        )
    return gridded


def _on_box(field: Any, grid: Grid) -> Gridded:
    """n values on a ring are those of its nodes, and the first comes again at the far end."""
    is_ring = [
        axis.wraps and count == axis.n for axis, count in zip(grid.axes, field.shape, strict=True)
    ]
    return Gridded(np.pad(field, [(0, int(ring)) for ring in is_ring], "wrap"))


def _equally_spaced(axis: Axis, length: float, count: int) -> np.ndarray:
    return np.linspace(0, length, count, endpoint=not (axis.wraps and count == axis.n))


def _on_line(path: Path, profile: Profile, grid: Grid, length: float) -> Interpolated | Gridded:
    (xs, values), wraps = profile, grid.axes[0].wraps
    if values.shape[-1] < 2 or not np.isfinite(values).all():
        raise ValueError(f"{path} must hold at least two values, and no NaN or infinite one.")
    xs = _equally_spaced(grid.axes[0], length, values.shape[-1]) if xs is None else xs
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
    if values.ndim == 1:
        return Gridded.at(values, (tuple((xs / length).tolist()),))
    return Interpolated((xs,), values)


def _fills(xs: np.ndarray, length: float, wraps: bool) -> bool:
    """Whether `xs` reach both walls, or are the centres of cells that do."""
    xs = np.unique(xs)
    if len(xs) < 2 or not np.abs(xs).max() < 2 * length:
        return False
    gaps, halves = np.array([xs[0], length - xs[-1]]), np.diff(xs)[[0, -1]] / 2
    if wraps and abs(xs[0]) <= 1e-3 * length and 0 < gaps[1] < 1.01 * np.diff(xs).max():
        return True
    return any((np.abs(gaps - wanted) <= 1e-3 * length).all() for wanted in (0, halves))


def _chosen(request: Request, names: list[str]) -> str:
    is_named = request.variable is not None
    return names[request.chosen(names) if is_named else choose_values(request.path, names)]


def _from_arrays(request: Request, named: arrays.Arrays) -> Profile:
    path, names = request.path, [name for name in named if named[name].dtype.kind == "f"]
    x = find_name(path, names, POSITIONS)
    xs = None if x is None else named[names.pop(x)]
    values = named[_chosen(request, names)]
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


def _from_dataset(request: Request, dataset: xarray.Dataset) -> Profile:
    path = request.path
    variables = {str(name): v.squeeze() for name, v in dataset.variables.items() if v.size > 1}
    names = [name for name in variables if name not in dataset.dims]
    x = find_name(path, list(variables), POSITIONS)
    x_name = None if x is None else list(variables)[x]
    names = [name for name in names if name != x_name]
    field = variables[_chosen(request, names)]
    others = [d for d in field.dims if not re.match("sample|path|member|realiz|ens", str(d))]
    if len(others) != 1:
        raise ValueError(
            f"the values in {path} have the dimensions {field.dims}; select one field along x."
        )
    check_size(path, math.prod(field.shape) * 8)
    axis = variables.get(x_name or str(others[0]))
    with netcdf.reading(path):
        named = {"u": decoded(field.transpose(..., others[0]))}
        named |= {} if axis is None else {"x": axis.values}
        return _from_arrays(
            Request(path), {name: array.astype(float) for name, array in named.items()}
        )


def _from_result(request: Request, lengths: Sequence[float]) -> Interpolated:
    with netcdf.open_result(path := request.path) as dataset:
        if dataset.attrs.get("kind") != "solution":
            raise ValueError(f"{path} holds no paths; give a file that `jaxlte simulate` wrote.")
        chosen, selected = one_species(request, dataset)
        if "species" in dataset.dims and chosen.variable != "u":
            raise ValueError(f"{path}: {request.variable!r} is not a species; name one of them.")
        with netcdf.reading(path):
            settings, last = json.loads(dataset.attrs["settings"]), selected["u"][:, -1]
            axes, fields = (
                [last[name].values.astype(float) for name in last.dims[1:]],
                last.values.astype(float),
            )
            extents = np.ravel(settings["length"])
            counts = np.broadcast_to(settings["n"], len(axes))
    if len(extents) != len(lengths) or not np.allclose(extents, lengths, rtol=1e-3):
        listed = ",".join(f"{length:g}" for length in extents)
        raise ValueError(f"{path} runs over a domain of another size; pass --length {listed}.")
    for k, axis in enumerate(axes):
        if len(axis) == counts[k]:  # periodic
            axes[k] = np.append(axis, extents[k])
            fields = fields.take([*range(len(axis)), 0], k + 1)
    return Interpolated(
        tuple(axes), fields[0] if len(fields) == 1 else fields, tuple(settings["key"] or ())
    )
