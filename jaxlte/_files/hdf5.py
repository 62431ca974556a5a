"""HDF5 without its own lock, which fails on file systems that lack `flock`.

Files are read through a Python file, on which it takes no lock. Switching the lock off would not
serve there: a file that the user holds open cannot be opened again with another setting. Files that
are being written have a temporary name, so no one else holds them.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import xarray
from xarray.backends import H5NetCDFStore

from .._core.lock import has_locks
from .._core.packages import needed


def require_h5netcdf() -> Any:
    return needed("h5netcdf", "saving or loading a NetCDF file")


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        yield file


def open_dataset(path: Path, **options: Any) -> xarray.Dataset:
    """Its values are not yet read. Closing it closes the file."""
    with contextlib.ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        file = stack.enter_context(
            require_h5netcdf().File(raw, "r", phony_dims="sort", decode_vlen_strings=True)
        )
        dataset = xarray.open_dataset(H5NetCDFStore(file), **options)
        dataset.set_close(stack.pop_all().close)
    return dataset


def writable(path: Path, mode: str) -> Any:
    try:
        return require_h5netcdf().File(path, mode, locking=False)
    except OSError as error:
        if "unable to lock" in str(error) and "HDF5_USE_FILE_LOCKING" in os.environ:
            raise OSError(
                f"cannot write in {path.parent}: HDF5_USE_FILE_LOCKING asks for a lock, which "
                "this file system does not give; unset it."
            ) from error
        raise


def write_dataset(dataset: xarray.Dataset, path: Path) -> None:
    if has_locks(path.parent):
        dataset.to_netcdf(path, engine="h5netcdf")
        return
    # `to_netcdf` has no switch for the lock.
    with writable(path, "w") as file:
        dataset.dump_to_store(H5NetCDFStore(file))
