"""NetCDF files. The format is in docs/files.md."""

import contextlib
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from .._core.atomic import PathLike, check_writable, replacing
from .._core.memory import fits_in_memory
from .._core.tables import Row
from . import hdf5

# Only a result with events or whole numbers needs the newest, so older releases open the others.
FORMAT_VERSION, _PLAIN_VERSION = 4, 3
SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02")


def attributes(kind: str, settings: dict[str, Any]) -> dict[str, Any]:
    # The plain copies are for other programs; `load` uses the JSON.
    plain = {name: v for name, v in settings.items() if type(v) in (str, int, float)}
    return plain | {
        "format_version": FORMAT_VERSION
        if {"events", "reactions"} & set(settings)
        else _PLAIN_VERSION,
        "jaxlte_version": plain.pop("version"),
        "kind": kind,
        "settings": json.dumps(settings),
    }


def table_to_dataset(kind: str, rows: list[Row], settings: dict[str, Any]) -> xarray.Dataset:
    columns = {name: ("row", [row[name] for row in rows]) for name in rows[0]}
    return xarray.Dataset(columns, attrs=attributes(kind, settings))


def table_of(dataset: xarray.Dataset) -> list[Row]:
    columns = {str(name): column.values.tolist() for name, column in dataset.items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def check_savable(path: PathLike) -> None:
    """Refuse, before any work is done, what would keep `write` from saving it."""
    hdf5.require_h5netcdf()
    check_writable(path)


def write(dataset: xarray.Dataset, path: PathLike) -> None:
    hdf5.require_h5netcdf()
    with replacing(path, is_costly=True) as temporary:
        hdf5.write_dataset(dataset, temporary)


def open_any(path: PathLike, **options: Any) -> xarray.Dataset:
    """Any NetCDF 3 or 4 file. The values of the latter are not yet read."""
    file = Path(path).expanduser()
    if not file.is_file():
        hint = " It is a folder: to get a checkpoint's result, repeat the call that wrote it."
        raise FileNotFoundError(f"there is no file {path}.{hint * file.is_dir()}")
    with file.open("rb") as stream:
        start = stream.read(4)
    if not start:
        raise ValueError(f"{path} is empty, so it is damaged or was never written.")
    if start not in SIGNATURES:
        raise ValueError(f"{path} is not a NetCDF file, so it is not a result that jaxlte saved.")
    options |= {"decode_times": False, "decode_timedelta": False}
    if start == SIGNATURES[0]:
        with reading(path):
            return hdf5.open_dataset(file, **options)
    # From memory, because SciPy leaves a damaged file open and mapped.
    fits_in_memory(str(path), 2.0 * file.stat().st_size, "convert it to NetCDF 4")
    with reading(path):
        return xarray.open_dataset(io.BytesIO(file.read_bytes()), engine="scipy", **options)


def is_ours(dataset: xarray.Dataset) -> bool:
    return "jaxlte_version" in dataset.attrs or {"kind", "settings"} <= set(dataset.attrs)


def open_result(path: PathLike) -> xarray.Dataset:
    """A file of ours, in a format that this version knows."""
    dataset = open_any(path)
    try:
        if not is_ours(dataset):
            origin = "an unfinished" if ".partial" in Path(path).name else "another program's"
            raise ValueError(f"{path} is {origin} file, not a result that jaxlte saved.")
        with reading(path):
            version = int(dataset.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} is newer: it has format version {version}, and this jaxlte reads up to "
                f"{FORMAT_VERSION}; upgrade jaxlte."
            )
    except BaseException:
        dataset.close()
        raise
    return dataset


def migrated(dataset: xarray.Dataset) -> xarray.Dataset:
    """A run's result in today's format. Format 1 had one axis, and stored no cells."""
    if int(dataset.attrs["format_version"]) > 1:
        return dataset
    xs = dataset["x"].values
    cells = np.full_like(xs, xs[1])
    if len(xs) > json.loads(dataset.attrs["settings"])["n"]:
        cells[[0, -1]] /= 2
    return dataset.assign(cells=("x", cells))


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever a reader makes of broken content into one message."""
    try:
        yield
    except (MemoryError, PermissionError, ModuleNotFoundError):
        raise
    except Exception as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is damaged: {cause:.200}.") from error
