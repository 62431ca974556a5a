"""`load`, which imports xarray only when it is called."""

from .._core.atomic import PathLike
from .._ensemble.results import Estimate, Solution
from .._studies.report import Convergence


def load(path: PathLike) -> Solution | Estimate | Convergence:
    """Read a NetCDF file that `save` or the command wrote. Its arrays come back as NumPy's."""
    from .netcdf import read

    return read(path)
