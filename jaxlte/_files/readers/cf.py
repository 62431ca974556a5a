"""One variable of a NetCDF file, with its coordinates, by the CF conventions."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ..._core.packages import needed
from ..._core.text import MAX_ARRAY_BYTES, check_size
from ..._maps.axis_names import Meaning, labelled_meaning
from ..._maps.fill_values import decoded
from ..._maps.orientation import AXES, CLASSES, says_classes
from ..._models.species import listed as in_words
from .. import hdf5, netcdf
from .lattice import on_grid
from .request import Request

SIGNATURES = (*netcdf.SIGNATURES, b"CDF\x05")
# Attributes that name variables which only serve another.
_POINTERS = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")


def open_dataset(request: Request, start: bytes) -> xarray.Dataset:
    """Its values are not yet read, unless it is a classic file within the limit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)  # of several fill values
        # NumPy hides this notice of compiled modules too, unless its filter was replaced.
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")
        with contextlib.ExitStack() as stack:
            stored = stack.enter_context(_open_stored(request, start))
            with netcdf.reading(request.path):
                for variable in stored.variables.values():
                    if variable.dtype.kind in "iu":
                        _mask_before_unpacking(variable.attrs, variable.dtype)
                dataset = xarray.decode_cf(stored, decode_times=False, decode_timedelta=False)
            stack.pop_all()
    return dataset


def _open_stored(request: Request, start: bytes) -> xarray.Dataset:
    path, size = request.path, request.path.stat().st_size
    if start[:4] == b"CDF\x05" or (start[:3] == b"CDF" and size > MAX_ARRAY_BYTES):
        if _least_size(path, 8 if start[3] == 5 else 4) > size:  # the library would read zeros
            raise ValueError(f"{path} is damaged: it is shorter than its header says.")
        return _open_by_library(path)
    group = (request.variable or "").rpartition("/")[0]
    return _open_by_library(path, group) if group else netcdf.open_any(path, decode_cf=False)


def _mask_before_unpacking(attrs: dict[Any, Any], stored: np.dtype) -> None:
    """As netCDF4 does. Once unpacked, a marker may round to the same number as a value."""
    packing = attrs.keys() & {"scale_factor", "add_offset"}
    if packing and stored.itemsize > 1 and "_Unsigned" not in attrs:
        fills = needed("netCDF4", "reading packed values").default_fillvals
        attrs.setdefault("_FillValue", stored.type(fills[stored.str[1:]]))
    if stored.itemsize > 2:  # xarray compares in the type of these, and float32 is too short
        attrs.update({key: np.float64(attrs[key]) for key in packing})


def _require_netcdf4() -> Any:
    return needed("netCDF4", "reading a group, or a large file in a classic format,")


def _least_size(path: Path, word: int) -> int:
    """The bytes of a classic file's header and values. A count in the header takes a `word`."""

    def entry(content: Any) -> int:
        size = len(content.encode()) if isinstance(content, str) else np.asarray(content).nbytes
        return word + size + -size % 4

    def attributes(owner: Any) -> int:
        return 4 + word + sum(entry(n) + 4 + entry(owner.getncattr(n)) for n in owner.ncattrs())

    with netcdf.reading(path), _require_netcdf4().Dataset(path.resolve()) as file:
        size = 12 + 3 * word + attributes(file) + sum(entry(n) + word for n in file.dimensions)
        for name, v in file.variables.items():
            size += entry(name) + word * (3 + v.ndim) + attributes(v) + 4
            size += int(v.size) * v.dtype.itemsize
    return size


def _open_by_library(path: Path, group: str | None = None) -> xarray.Dataset:
    _require_netcdf4()
    with netcdf.reading(path):
        return xarray.open_dataset(path.resolve(), engine="netcdf4", group=group, decode_cf=False)


def one_species(request: Request, dataset: xarray.Dataset) -> tuple[Request, xarray.Dataset]:
    """Our results lose their axis of species to a variable such as "I", or "stderr.I"."""
    if not (netcdf.is_ours(dataset) and "species" in dataset.dims):
        return request, dataset
    with netcdf.reading(request.path):
        names = list(map(str, dataset["species"].values))
    given, usual = request.variable or "", "u" if "u" in dataset else "mean"
    variable, _, name = (usual, "", given) if given in names else given.partition(".")
    variable = variable or usual
    if not name and variable in dataset and "species" not in dataset[variable].dims:
        return request, dataset
    if not name and variable in dataset and len(names) == 1:
        name = names[0]
    if name not in names:
        example = f"{variable}." * (variable in dataset and variable != usual) + names[0]
        lacks = f", but no {name or given!r}" * bool(name or (given and given not in dataset))
        raise ValueError(
            f"{request.path} holds the species {in_words(names)}{lacks}. Choose one, as in "
            f"variable={example!r}, or {request.path.name}:{example} on the command line."
        )
    chosen = dataset.isel(species=names.index(name), drop=True)
    return dataclasses.replace(request, variable=variable), chosen


def from_dataset(request: Request, dataset: xarray.Dataset) -> xarray.DataArray:
    path, (request, dataset) = request.path, one_species(request, dataset)
    name = _variable(request, dataset)
    field = dataset[name]
    # Not every file lists its coordinates in the attribute that is meant for them.
    listed = str(field.encoding.get("coordinates", "")).split()
    beside = {
        other: variable
        for other, variable in dataset.variables.items()
        if other != name and variable.ndim and set(variable.dims) <= set(field.dims)
        if other in field.dims
        or other in listed
        or _is_coordinate(dataset, other)
        or other in request.axes.values()
    }
    check_size(path, 8 * max(variable.size for variable in (field.variable, *beside.values())))
    with netcdf.reading(path):
        order = sorted(beside, key=lambda other: other not in listed)
        labelled = xarray.DataArray(field.variable.load(), {n: beside[n].load() for n in order})
    labelled.encoding = field.encoding
    labelled = _unfolded(request, _ungathered(path, labelled, dataset))
    if AXES not in labelled.attrs:
        labelled = _with_stated_axes(request, labelled)
    labelled = _with_transform(request, labelled, dataset)
    if "scale_factor" in field.encoding and not says_classes(labelled.attrs):
        labelled.attrs[CLASSES] = False
    return labelled


def _meaning(name: Hashable, variable: Any) -> Meaning | None:
    meaning = labelled_meaning(name, variable.attrs)
    return meaning if meaning and meaning.doubt < 2 else None


def _is_coordinate(dataset: xarray.Dataset, name: Hashable) -> bool:
    variable = dataset.variables[name]
    meaning = _meaning(name, variable)
    if meaning is None or name in dataset.coords:
        return name in dataset.coords
    if meaning.axis in "zt":  # else it may be a depth of the sea, or a temperature T
        fields = (v for v in dataset.values() if v.ndim > 1 and set(variable.dims) < set(v.dims))
        is_dated = " since " in str(variable.attrs.get("units")).lower()
        return variable.ndim == 1 and (is_dated or any(True for _ in fields))
    return meaning.is_degrees or variable.ndim == 1 or str(name).lower() in ("x", "y", "xx", "yy")


def _variable(request: Request, dataset: xarray.Dataset) -> str:
    serving = {
        word
        for variable in dataset.variables.values()
        for key in _POINTERS
        for word in str(variable.attrs.get(key, "")).split()
    }
    fields = [str(n) for n, v in dataset.items() if v.size > 1 and v.dtype.kind in "fiub"]
    if request.variable is not None:
        name = request.variable.rpartition("/")[2]
        return name if name in dataset.variables else fields[request.chosen(fields)]
    fields = [n for n in fields if not re.search("bnds|bounds", n)]
    names = [n for n in fields if n not in serving and not _is_coordinate(dataset, n)]
    names = [n for n in names if n not in request.axes.values()]
    # Beside x alone, a variable y is the value.
    names = names or [n for n in fields if n.lower() == "y" and dataset[n].ndim == 1] or fields
    if not names and (grouped := _in_groups(request.path)):
        raise ValueError(
            f"{request.path} keeps its variables in groups: {', '.join(grouped):.200}. Choose one, "
            f"as in variable={grouped[0]!r}."
        )
    if netcdf.is_ours(dataset) and "u" in names:
        return "u"
    return names[request.chosen(names, u_may_be_wind=True)]


def _in_groups(path: Path) -> list[str]:
    import h5py

    names: list[str] = []
    if h5py.is_hdf5(path):
        with netcdf.reading(path), hdf5.opened(path) as file:
            file.visititems(
                lambda n, item: names.append(n) if getattr(item, "ndim", 0) > 1 else None
            )
    return [name for name in names if "/" in name]


def _with_stated_axes(request: Request, field: xarray.DataArray) -> xarray.DataArray:
    """`axes` may name a dimension, its number, or a coordinate along it."""
    stated = {}
    for axis, name in request.axes.items():
        if name in field.coords and name not in field.dims:
            field.coords[name].attrs["axis"] = axis
            if field[name].ndim == 1:
                field = field.swap_dims({field[name].dims[0]: name})
                stated[axis] = name
        else:
            stated[axis] = str(field.dims[request.place_of(name, list(map(str, field.dims)))])
    field.attrs[AXES] = stated
    return field


def _with_transform(
    request: Request, field: xarray.DataArray, dataset: xarray.Dataset
) -> xarray.DataArray:
    """GDAL's GeoTransform places a plane that has no coordinates."""
    mapping = dataset.variables.get(str(field.attrs.get("grid_mapping", "spatial_ref")))
    plane = field.dims[-2:]
    is_placed = any(set(plane) & set(coordinate.dims) for coordinate in field.coords.values())
    if mapping is None or "GeoTransform" not in mapping.attrs or len(plane) < 2 or is_placed:
        return field
    with netcdf.reading(request.path):
        stated = mapping.attrs["GeoTransform"]
        terms = np.array(stated.split() if isinstance(stated, str) else stated, float)
        x0, dx, x_shear, y0, y_shear, dy = terms
    if x_shear or y_shear:
        raise ValueError(f"{request.path} is rotated or sheared; warp it, as with gdalwarp.")
    first = _meaning(plane[0], field[plane[0]])
    is_x_first = field.attrs[AXES].get("x") == plane[0] or (first and first.axis == "x")
    x, y = plane if is_x_first else plane[::-1]
    return field.assign_coords(
        {
            name: (name, start + step * (np.arange(field.sizes[name]) + 0.5), {"axis": axis})
            for axis, name, start, step in (("x", x, x0, dx), ("y", y, y0, dy))
        }
    )


def _ungathered(path: Path, field: xarray.DataArray, dataset: xarray.Dataset) -> xarray.DataArray:
    """CF's compression by gathering keeps only some points, by their places in the whole."""
    packed = next((d for d in field.dims if "compress" in field[d].attrs), None)
    if packed is None:
        return field
    with netcdf.reading(path):
        dims = field[packed].attrs["compress"].split()
        field = field.transpose(..., packed)
        shape = (*field.shape[:-1], *(dataset.sizes[d] for d in dims))
    check_size(path, 8 * np.prod(shape, dtype=float))
    with netcdf.reading(path):
        whole = np.full(shape, np.nan)
        whole.reshape(*field.shape[:-1], -1)[..., field[packed].values] = decoded(field)
        dims = [*field.dims[:-1], *dims]
        coordinates = {d: dataset.variables[d].load() for d in dims if d in dataset.variables}
    return xarray.DataArray(whole, coordinates, dims, attrs=field.attrs)


def _unfolded(request: Request, field: xarray.DataArray) -> xarray.DataArray:
    """Stations or cells along one dimension are a list of points, unless they form a transect."""
    for dimension in field.dims:
        along = {
            meaning.axis: (str(name), coordinate.values.astype(float), meaning.is_degrees)
            for name, coordinate in field.coords.items()
            if coordinate.dims == (dimension,) and (meaning := _meaning(name, coordinate))
            if meaning.axis in "xy"
        }
        if len(along) < 2 or dimension in (along["x"][0], along["y"][0], *request.axes.values()):
            continue
        if request.ndim == 1 or any(
            abs(np.sign(np.diff(p)).sum()) == len(p) - 1 for _, p, _ in along.values()
        ):
            continue
        if not all(np.isfinite(points).all() for _, points, _ in along.values()):
            raise ValueError(f"some points in {request.path} have no coordinates; remove them.")
        field = field.transpose(..., dimension)
        rows = np.arange(field.shape[-1], dtype=float)
        grid = on_grid(request, {a: along[a][:2] for a in "xy"}, rows, along["x"][2])
        check_size(request.path, 8 * grid.size * (field.size // len(rows)))
        taken = decoded(field)[..., np.nan_to_num(grid.values).astype(int)]
        kept = {n: c.variable for n, c in field.coords.items() if dimension not in c.dims}
        values = np.where(np.isnan(grid.values), np.nan, taken)
        coordinates = kept | {n: c.variable for n, c in grid.coords.items()}
        return xarray.DataArray(
            values, coordinates, (*field.dims[:-1], "x", "y"), attrs=field.attrs | grid.attrs
        )
    return field
