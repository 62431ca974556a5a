"""What maps cost: in a step, and on their way from a file to the grid."""

import math
import tempfile
from pathlib import Path

import numpy as np

import jaxlte as lte
from jaxlte._check.races import race
from jaxlte._domains.domain import Domain

from .steps import HALF_LINE, matched
from .timing import report, section


@section
def maps() -> None:
    """365 daily maps of 256² over a fixed one, and a 4,000² GeoTIFF over rasterio's own read"""
    _in_time()
    with tempfile.TemporaryDirectory() as folder:
        _from_file(Path(folder) / "map.tif")


def _in_time() -> None:
    days, dt = np.arange(365.0), 3 / 8 / 16
    rates = np.random.default_rng(0).uniform(0.5, 1, (365, 256, 256))

    def problem(rate: lte.Gridded, diffusion: str) -> lte.Problem:
        model = lte.CustomModel("r u(1-u)", diffusion, HALF_LINE, 0.2, {"r": rate})
        return lte.Problem(model, 0.5, lte.Neumann(), (255 / 4, 255 / 4))

    for diffusion, paths in ("sqrt(u)", 2), ("u", 1):
        steps = math.floor(days[-1] / dt)
        given = {"daily": lte.Gridded(rates, days), "fixed": lte.Gridded(rates[0])}
        t = race(
            {k: matched(problem(v, diffusion), 255, paths, steps) for k, v in given.items()}, 1
        )
        detail = f"{t['daily']:.1f} against {t['fixed']:.1f} s for the year, set-up included"
        report(f"daily maps, noise {diffusion}", t["daily"] / t["fixed"], "<= 1.3", detail)


def _from_file(path: Path) -> None:
    import rasterio

    values = np.random.default_rng(0).uniform(0.5, 1, (4000, 4000)).astype(np.float32)
    values[1000:1003] = 0
    model = lte.CustomModel("0", "u", HALF_LINE)

    def theirs() -> np.ndarray:
        with rasterio.open(path) as source:
            return source.read(1)

    def field() -> np.ndarray:
        problem = lte.Problem(model, lte.read_map(path), lte.Neumann(), (1, 1))
        return Domain(problem, 255).initial_field()

    def links(role: str) -> list[np.ndarray]:
        problem = lte.Problem(model, 0, lte.Neumann(), (1, 1), **{role: lte.read_map(path)})
        return Domain(problem, 255).grid_space.barriers.links

    place = rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)
    for packing in "deflate", "none":
        shape = {"width": 4000, "height": 4000, "count": 1, "dtype": "float32"}
        with rasterio.open(path, "w", transform=place, compress=packing, **shape) as target:
            target.write(values, 1)
        roles = {role: lambda role=role: links(role) for role in ("mask", "diffusivity")}
        t = race({"theirs": theirs, "u0 or parameter": field} | roles, 3)
        for name in list(t)[1:]:
            detail = f"{t[name]:.2f} against {t['theirs']:.2f} s"
            report(f"compression {packing}, as {name}", t[name] / t["theirs"], "<= 5", detail)
