"""HDF5 through Python files.

On those it takes no lock, which would fail on file systems that lack `flock`. Switching the lock
off would not serve: a file that the user holds open cannot be opened again with another setting.
"""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import xarray
from xarray.backends import H5NetCDFStore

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


class _Output(io.FileIO):
    """Keeps a failure to itself: HDF5 cannot close a file after one, and may then crash."""

    failure: BaseException | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except BaseException as error:  # Ctrl-C too
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextlib.contextmanager
def writable(path: Path, mode: str) -> Iterator[Any]:
    """`mode` is "w" or "r+". A failed write is raised once the file is closed."""
    with _Output(path, "w+" if mode == "w" else mode) as raw:
        try:
            with require_h5netcdf().File(raw, mode) as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


def write_dataset(dataset: xarray.Dataset, path: Path) -> None:
    with writable(path, "w") as file:
        dataset.dump_to_store(H5NetCDFStore(file))
