"""Maps among the named arrays of NumPy, MATLAB and JSON files."""

import itertools

import numpy as np
import pandas as pd
import xarray

from ..._maps.axis_names import Meaning, meaning_of
from ..._maps.orientation import AXES
from ..arrays import Arrays
from .lattice import looks_like_list, refuse_unnamed_list
from .point_lists import from_points
from .request import Request


def from_arrays(request: Request, named: Arrays) -> xarray.DataArray:
    path = request.path
    if (found := _as_list(request, named)) is not None:
        return found
    meanings = {
        n: m for n in named if (m := meaning_of(n)) and m.doubt < 2 and n != request.variable
    }
    meanings |= {n: Meaning(axis, 0) for axis, n in request.axes.items() if n in named}
    lines = {m.axis: n for n, m in meanings.items() if named[n].ndim == 1}
    meshes = {m.axis: n for n, m in meanings.items() if named[n].ndim > 1 and m.axis in "xy"}
    meshes = meshes if len(meshes) == 2 else {}
    names = [n for n in named if n not in (*lines.values(), *meshes.values())]
    names = names or [n for axis, n in lines.items() if axis in "zt"][-1:]
    name = names[request.chosen(names)]
    values, lines = named[name], {axis: n for axis, n in lines.items() if n != name}
    if not 1 <= values.ndim <= 3 + ("t" in lines or "t" in request.axes):
        raise ValueError(f"{path} has shape {values.shape}; give one field of one to three axes.")
    if meshes:
        return _on_mesh(request, values, {n: named[n] for n in (*meshes.values(), *lines.values())})
    dims = _dimensions(request, values.shape, {axis: len(named[n]) for axis, n in lines.items()})
    labels = [lines.get(axis, axis) for axis in dims]
    coordinates = {lines[axis]: named[lines[axis]] for axis in dims if axis in lines}
    return xarray.DataArray(
        values, coordinates, labels, attrs={AXES: dict(zip(dims, labels, strict=True))}
    )


def _as_list(request: Request, named: Arrays) -> xarray.DataArray | None:
    """Arrays of one length, or the columns of a narrow one, may be a list of points."""
    first = next(iter(named.values()), np.empty(0))
    if len(named) > 1 and all(array.shape == (len(first),) for array in named.values()):
        frame = pd.DataFrame(named)
        is_transect = any(
            frame[n].is_unique
            and (frame[n].is_monotonic_increasing or frame[n].is_monotonic_decreasing)
            for n in named
            if (m := meaning_of(n)) and m.axis == "x"
        )
        return None if is_transect and not request.axes else from_points(request, frame)
    if len(named) != 1 or first.ndim != 2 or request.layout == "matrix":
        return None
    is_list = request.layout is not None or looks_like_list(first)
    if is_list and not request.axes:
        refuse_unnamed_list(request, ["1", "2"])
    columns = [str(k + 1) for k in range(first.shape[1])]
    return from_points(request, pd.DataFrame(first, columns=columns)) if is_list else None


def _dimensions(request: Request, shape: tuple[int, ...], sizes: dict[str, int]) -> list[str]:
    """The axes in their order in the array, told by the lengths of the coordinates."""
    numbers = [str(k + 1) for k in range(len(shape))]
    stated = {
        axis: request.place_of(n, numbers) for axis, n in request.axes.items() if n.isdecimal()
    }
    is_timed = "t" in stated or (len(stated) < len(shape) and _is_timed(request, shape, sizes))
    usual = ["t"] * is_timed + list("xyz"[: len(shape) - is_timed])
    fitting = [
        order
        for order in itertools.permutations(usual)
        if all(sizes.get(axis, n) == n for axis, n in zip(order, shape, strict=True))
        if all(order[k] == axis for axis, k in stated.items())
    ]
    if not fitting:
        raise ValueError(f"in {request.path}, the coordinates do not fit the shape {shape}.")
    rivals = {tuple(order.index(axis) for axis in usual if axis in sizes) for order in fitting}
    if len(rivals) > 1 and len(sizes) > 1:
        # meshgrid and MATLAB put y first.
        given = ",".join(f"{axis}={k + 1}" for k, axis in enumerate(fitting[0]))
        request.warn(
            "is square, so it is not clear which axis comes first. It was read as "
            f"[{', '.join(fitting[0])}]; confirm it with axes={given!r}, or swap x and y there if "
            "it came from meshgrid."
        )
    return list(fitting[0])


def _is_timed(request: Request, shape: tuple[int, ...], sizes: dict[str, int]) -> bool:
    """Times beside a field may be one of its axes, or only a note on it."""
    if sizes.get("t") not in shape or len(sizes) > len(shape):
        return False
    if len(sizes) == len(shape) or "t" in request.axes:
        return True
    if request.ndim is None and len(shape) == 2:
        request.warn(
            "holds times that fit one axis of its values, which were read as a line in time. "
            f"Confirm it with axes='t={shape.index(sizes['t']) + 1}', or pass axes='x=1,y=2' if "
            "they are one map."
        )
    return request.ndim != len(shape)


def _on_mesh(request: Request, values: np.ndarray, named: Arrays) -> xarray.DataArray:
    """With coordinates at every point, as from meshgrid."""
    dims = [str(k + 1) for k in range(values.ndim)]
    coordinates: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    for name, array in named.items():
        if array.ndim == 3 and array.shape == values.shape:
            varying = [k for k in range(3) if np.ptp(array, axis=k).any()]
            if len(varying) == 1:
                line = np.moveaxis(array, varying[0], 0)[:, 0, 0]
                coordinates[name] = (dims[varying[0]],), line
                continue
        starts = [k for k in range(values.ndim) if values.shape[k : k + array.ndim] == array.shape]
        if array.ndim > 1 and not starts:
            raise ValueError(f"in {request.path}, {name} does not fit the shape {values.shape}.")
        if starts and (array.ndim > 1 or values.ndim > 2):
            k = starts[-1 if array.ndim > 1 else 0]
            coordinates[name] = tuple(dims[k : k + array.ndim]), array
    stated = {axis: name for axis, name in request.axes.items() if name in dims}
    return xarray.DataArray(values, coordinates, dims, attrs={AXES: stated})
