"""NetCDF files whose large variables are written, and read, a piece at a time."""

import contextlib
import dataclasses
import shutil
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import jax
import numpy as np
import xarray
from jaxtyping import PyTree

from .._core.atomic import PathLike, replacing
from .._core.memory import available_memory
from . import hdf5

# A variable larger than this is mapped from the file, and not read, when a result is opened.
LAZY_BYTES = 2**26


@dataclasses.dataclass
class Stream:
    """An open result file, into which values are written as they are made."""

    _file: IO[bytes]
    _places: list[tuple[int, tuple[int, ...]]]  # each variable's offset and strides
    attributes: dict[Any, Any] = dataclasses.field(default_factory=dict)
    _lock: Any = dataclasses.field(default_factory=threading.Lock)

    def write(self, paths: slice, saves: slice, values: PyTree) -> None:
        with self._lock:
            for (offset, strides), array in zip(self._places, jax.tree.leaves(values), strict=True):
                for path, row in enumerate(array, paths.start):
                    self._file.seek(offset + path * strides[0] + saves.start * strides[1])
                    self._file.write(row.tobytes())


@contextlib.contextmanager
def streaming(outline: xarray.Dataset, names: list[str], path: PathLike) -> Iterator[Stream]:
    """The variables `names` start with the axes of paths and times, and are filled by the caller.

    Until that is done the file has a hidden name, and none of the attributes of a result.
    """
    with replacing(path, is_costly=True) as temporary:
        free = shutil.disk_usage(temporary.parent).free
        if outline.nbytes > free:
            raise ValueError(
                f"{path} needs {outline.nbytes / 2**30:,.1f} GiB of disk, but {free / 2**30:,.1f} "
                "GiB is free; save fewer times (ts) or samples, or choose another disk."
            )
        hdf5.write_dataset(outline.drop_vars(names).drop_attrs(), temporary)
        with hdf5.writable(temporary, "r+") as file:
            for name in names:
                for dimension, size in outline[name].sizes.items():
                    if dimension not in file.dimensions:
                        file.dimensions[dimension] = size
                variable = file.create_variable(name, outline[name].dims, outline[name].dtype)
                variable[(-1,) * variable.ndim] = 0  # gives it its place in the file
        with hdf5.opened(temporary) as file:
            places = [(file[name].id.get_offset(), _strides(file[name])) for name in names]
        with temporary.open("r+b") as raw:
            yield (stream := Stream(raw, places))
        with hdf5.writable(temporary, "r+") as file:
            file.attrs.update(stream.attributes)


def _strides(variable: h5py.Dataset) -> tuple[int, ...]:
    return tuple(variable.dtype.itemsize * int(np.prod(variable.shape[k:])) for k in (1, 2))


def mapped(dataset: xarray.Dataset, path: PathLike, least_bytes: int) -> xarray.Dataset:
    """With its large per-path variables as memory maps. Writing to those changes no file."""
    file = Path(path).expanduser()
    large = [
        name
        for name, v in dataset.items()
        if v.dims[:2] == ("sample", "t") and v.nbytes >= least_bytes
    ]
    if not large or not h5py.is_hdf5(file):
        return dataset
    with hdf5.opened(file) as stored:
        places = {name: (stored[name].id.get_offset(), stored[name].dtype) for name in large}
    for name, (offset, dtype) in places.items():
        # Another program may have compressed or packed it.
        if offset is not None and dtype == dataset[name].dtype:
            values = np.memmap(
                file,
                dtype,
                "c" if dataset[name].nbytes < available_memory() else "r",
                offset,
                dataset[name].shape,
            )
            dataset = dataset.assign({name: (dataset[name].dims, values)})
    return dataset
