"""What `simulate` and `expectation` return."""

import json
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core import checks
from .._core.atomic import PathLike
from .._core.tracing import is_traced
from .._equation.problem import Problem
from .settings import Settings, rebuild_problem

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Result(eqx.Module):
    ts: Float[Array, "times"]
    xs: Float[Array, "nodes"]
    u0: Float[Array, "*samples nodes"]
    # samples, steps, and the exact sampler's trials and rejections
    stats: dict[str, Any]
    _settings: str = eqx.field(static=True, repr=False)

    @property
    def settings(self) -> Settings:
        """The problem, options, seed and package version of the run."""
        return json.loads(self._settings)

    @property
    def problem(self) -> Problem:
        """The problem, rebuilt from the settings; its f and g must not be Python functions."""
        return rebuild_problem(self.settings, np.asarray(self.u0))

    def to_xarray(self) -> "xarray.Dataset":
        from .._io.netcdf import to_dataset

        return to_dataset(self)

    def save(self, path: PathLike) -> None:
        """Write a NetCDF file, atomically. `jaxlte.load` reads it back."""
        from .._io.netcdf import write

        write(self.to_xarray(), path)


class Solution(Result):
    """Sample paths: `us[i, k, j]` is path i at the time `ts[k]` and the node `xs[j]`."""

    us: Float[Array, "samples times nodes"]

    def evaluate(self, x: ArrayLike) -> Float[Array, "samples times *shape"]:
        """The paths at the positions `x`, linear between nodes."""
        xs, us, points = jnp.asarray(self.xs), jnp.asarray(self.us), checks.real_array("x", x)
        intervals = self.settings["n"]
        length = xs[-1] if len(xs) > intervals else xs[1] * intervals
        if not is_traced(points, length):
            outside = ~((points >= 0) & (points <= float(length) * (1 + 1e-6)))
            if outside.any():
                raise ValueError(f"x holds {points[outside][0]:g}; give values in [0, {length:g}].")
        position = jnp.minimum(points / length * intervals, intervals)
        cell = jnp.clip(jnp.floor(position), 0, intervals - 1).astype(jnp.int32)
        left, right, share = us[..., cell], us[..., (cell + 1) % len(xs)], position - cell
        # From the nearer node, so that rounding cannot overshoot the other.
        gap = right - left
        return jnp.where(share < 0.5, left + share * gap, right - (1 - share) * gap)

    def plot_path(self, path: int = 0, *, ax: "Axes | None" = None) -> "Figure":
        """Draw one path over space and time. It needs several saved times."""
        from .._io.plots import plot_path

        return plot_path(self, path, ax)

    def plot_band(
        self, time: int = -1, *, coverage: float = 0.9, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the mean at `ts[time]`, and a band between the central quantiles."""
        from .._io.plots import plot_band

        return plot_band(self, time, coverage, ax)


class Estimate(Result):
    """Monte Carlo means and their standard errors, each shaped `(len(ts), *fn(u).shape)`."""

    mean: PyTree[Float[Array, "times ..."]]
    stderr: PyTree[Float[Array, "times ..."]]
