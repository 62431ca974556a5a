"""The named arrays in NumPy and MATLAB files."""

import contextlib
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._core.text import check_size
from . import hdf5
from .netcdf import reading

Arrays = dict[str, np.ndarray]


def numeric(found: dict[str, Any]) -> Arrays:
    """Single numbers and text are notes on the data."""
    arrays = {name: np.asarray(value) for name, value in found.items()}
    return {
        name: (array if array.dtype.kind == "M" else array.astype(np.float64)).squeeze()
        for name, array in arrays.items()
        if array.dtype.kind in "fiubM" and array.size > 1
    }


def from_npy(path: Path) -> Arrays:
    try:
        # Mapped, so that a header that promises more than the file holds allocates nothing.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError):
        raise ValueError(f"{path} is damaged, or is not a .npy file of numbers.") from None
    try:
        check_size(path, array.nbytes)
        return numeric(
            {name: np.array(array[name]) for name in array.dtype.names or ()} or {"u": array}
        )
    finally:
        del array  # a traceback that a notebook keeps would hold the file open


def from_npz(path: Path) -> Arrays:
    with reading(path), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if not all(member.filename.endswith(".npy") for member in members):
        raise ValueError(f"{path} is not a text table or a .npz file; export it as CSV.")
    check_size(path, sum(member.file_size for member in members))
    with reading(path), np.load(path, allow_pickle=False) as arrays:
        return numeric(dict(arrays))


def from_mat(path: Path) -> Arrays:
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        with reading(path):
            listed = scipy.io.whosmat(path)
        check_size(path, sum(8 * math.prod(shape) for _, shape, _ in listed))
        with reading(path):
            return numeric(scipy.io.loadmat(path))
    # Version 7.3 is HDF5, with the axes reversed.
    with contextlib.ExitStack() as stack:
        with reading(path):
            file = stack.enter_context(hdf5.opened(path))
        stored = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
        check_size(path, sum(item.nbytes for item in stored.values()))
        with reading(path):
            return numeric({name: np.transpose(item[()]) for name, item in stored.items()})
