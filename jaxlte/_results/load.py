"""`load`, which imports xarray only when it is called."""

import json

from .._core.atomic import PathLike
from .convergence import Convergence
from .runs import Estimate, Result, Solution

_KINDS: dict[str, type[Result]] = {kind._kind: kind for kind in (Solution, Estimate)}


def load(path: PathLike) -> Result | Convergence:
    """Read a NetCDF file that `save` or the command wrote. Its arrays come back as NumPy's."""
    from .._io import netcdf

    with netcdf.open_result(path) as dataset, netcdf.reading(path):
        kind = dataset.attrs["kind"]
        if kind == "convergence":
            return Convergence(netcdf.table_of(dataset), json.loads(dataset.attrs["settings"]))
        if kind not in _KINDS:
            raise ValueError(f"its kind is {kind!r}, which no jaxlte of its format writes")
        return _KINDS[kind]._from_dataset(dataset)
