"""`load` and `read_map`, which import xarray only when they are called."""

import json
from pathlib import Path

from .._core.atomic import PathLike
from .._maps.gridded import Gridded, Placement
from .answer import Answer
from .convergence import Convergence
from .passage import Passage
from .runs import Estimate, Observation, Result, Solution
from .scans import Scan

_KINDS: dict[str, type[Result]] = {
    kind._kind: kind for kind in (Solution, Estimate, Answer, Observation, Passage, Scan)
}


def load(path: PathLike, *, lazy: bool = False) -> Result | Convergence:
    """Read a NetCDF file that `save` or the command wrote. Its arrays come back as NumPy's.

    Paths are mapped from the file, and read only when used, if they pass 64 MiB or if `lazy`.
    """
    from .._files import netcdf, rows, streaming

    # Earlier releases wrote NetCDF under any name.
    if rows.is_csv(path) and (file := Path(path).expanduser()).is_file():
        with file.open("rb") as stream:
            if stream.read(4) not in netcdf.SIGNATURES:
                raise ValueError(
                    f"{path} is not a NetCDF file, and a table lacks a result's settings. Read it "
                    "with pandas.read_csv, or save the result under a name that ends in .nc."
                )
    with netcdf.open_result(path) as dataset, netcdf.reading(path):
        kind = dataset.attrs["kind"]
        if kind == "convergence":
            return Convergence(netcdf.table_of(dataset), json.loads(dataset.attrs["settings"]))
        if kind not in _KINDS:
            raise ValueError(f"its kind is {kind!r}, which no jaxlte of its format writes")
        dataset = streaming.mapped(
            netcdf.migrated(dataset), path, 0 if lazy else streaming.LAZY_BYTES
        )
        return _KINDS[kind]._from_dataset(dataset)


def read_map(
    path: PathLike,
    variable: str | int | None = None,
    *,
    placement: Placement | None = None,
    classes: bool | None = None,
    time_units: str | None = None,
    axes: str | None = None,
    layout: str | None = None,
    missing: float | str | None = None,
    date_format: str | None = None,
    hold: bool = False,
) -> Gridded:
    """A map from NetCDF, a raster, a picture, a text table, `.npy`, `.npz`, `.mat` or JSON.

    Coordinates and times in the file are honoured. Without them, arrays are indexed `[x, y, z]`,
    and text and pictures are read as they look: x to the right, y upwards. A file that leaves a
    doubt is refused or warned of, with the argument that settles it.

    Args:
        variable: the variable, column or band that holds the values. Bands count from 1.
        placement: whether the values are "points", "cells" or "nodes", as for `Gridded`.
        classes: whether the values are classes, which are never blended.
        time_units: how dates become times, as "years" or "hours since 2020-01-01". The default
            is days since the first date.
        axes: which column or dimension is which, by name or by number from 1: "x=lon,y=lat,t=3".
        layout: what a table is: a "matrix", a "pivot" table, a "list" of points on an even grid,
            a list on an "uneven" one, or a table with a column for each of a network's "nodes".
        missing: a number that marks missing data, if the file does not say.
        date_format: the form of dates written as text, as "%d/%m/%Y".
        hold: whether each value holds until the next time, as for `Gridded`.
    """
    from .._files.maps import read_map

    return read_map(
        Path(path).expanduser(),
        variable,
        placement=placement,
        classes=classes,
        time_units=time_units,
        axes=axes,
        layout=layout,
        missing=missing,
        date_format=date_format,
        hold=hold,
    )
