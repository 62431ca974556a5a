"""What `simulate` and `expectation` return."""

import abc
import json
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core import checks
from .._core.atomic import PathLike
from .._core.tracing import is_traced
from .._equation.problem import Problem
from .settings import Settings, check_settings, rebuild_problem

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
    _kind: ClassVar[str]

    @property
    def settings(self) -> Settings:
        """The problem, options, seed and package version of the run."""
        return json.loads(self._settings)

    @property
    def problem(self) -> Problem:
        """The problem, rebuilt from the settings; its f and g must not be Python functions."""
        return rebuild_problem(self.settings, np.asarray(self.u0))

    def to_xarray(self) -> "xarray.Dataset":
        import xarray

        from .._io.netcdf import attributes

        checks.require_concrete("the result", self)
        if np.ndim(self.ts) != 1:
            raise ValueError(
                "this result is a stack made by vmap; index it with jax.tree.map first."
            )
        variables, own = self._variables()
        variables["u0"] = ("sample", "x")[-np.ndim(self.u0) :], np.asarray(self.u0)
        own["stats"] = json.dumps({name: int(value) for name, value in self.stats.items()})
        coordinates = {"t": np.asarray(self.ts), "x": np.asarray(self.xs)}
        return xarray.Dataset(variables, coordinates, attributes(self._kind, self.settings) | own)

    @abc.abstractmethod
    def _variables(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The variables and attributes that only this kind stores."""

    @classmethod
    @abc.abstractmethod
    def _stored_fields(cls, dataset: "xarray.Dataset") -> dict[str, Any]:
        """The inverse of `_variables`."""

    @classmethod
    def _from_dataset(cls, dataset: "xarray.Dataset") -> Self:
        # NumPy arrays, because JAX would cut float64 data down unless x64 is on.
        check_settings(json.loads(dataset.attrs["settings"]))
        return cls(
            ts=dataset["t"].data,
            xs=dataset["x"].data,
            u0=dataset["u0"].data,
            stats=json.loads(dataset.attrs["stats"]),
            _settings=dataset.attrs["settings"],
            **cls._stored_fields(dataset),
        )

    def save(self, path: PathLike) -> None:
        """Write a NetCDF file, atomically. `jaxlte.load` reads it back."""
        from .._io.netcdf import write

        write(self.to_xarray(), path)


class Solution(Result):
    """Sample paths: `us[i, k, j]` is path i at the time `ts[k]` and the node `xs[j]`."""

    us: Float[Array, "samples times nodes"]
    _kind: ClassVar[str] = "solution"

    def _variables(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"u": (("sample", "t", "x"), np.asarray(self.us))}, {}

    @classmethod
    def _stored_fields(cls, dataset: "xarray.Dataset") -> dict[str, Any]:
        return {"us": dataset["u"].transpose("sample", "t", "x").values}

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
        floor = jnp.clip(jnp.floor(position), 0, intervals - 1)
        cell = floor.astype(jnp.int32)
        left, right, share = (
            us[..., cell],
            us[..., (cell + 1) % len(xs)],
            (position - floor)[None, None],
        )
        # From the nearer node, so that rounding cannot overshoot the other.
        gap = right - left
        return jnp.where(share < 0.5, left + share * gap, right - (1 - share) * gap)

    def plot_path(self, path: int = 0, *, ax: "Axes | None" = None) -> "Figure":
        """Draw one path over space and time. It needs several saved times."""
        from .._io.plots import plot_path

        return plot_path(self.to_xarray(), path, ax)

    def plot_band(
        self, time: int = -1, *, coverage: float = 0.9, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the mean at `ts[time]`, and a band between the central quantiles."""
        from .._io.plots import plot_band

        return plot_band(self.to_xarray(), time, coverage, ax)


class Estimate(Result):
    """Monte Carlo means and their standard errors, each shaped `(len(ts), *fn(u).shape)`."""

    mean: PyTree[Float[Array, "times ..."]]
    stderr: PyTree[Float[Array, "times ..."]]
    _kind: ClassVar[str] = "estimate"

    def _variables(self) -> tuple[dict[str, Any], dict[str, Any]]:
        from .._io.pytrees import tree_variables

        trees = {"mean": self.mean, "stderr": self.stderr}
        variables, structure = tree_variables(trees, ("t",), {"x": len(self.xs)})
        return variables, {"structure": structure}

    @classmethod
    def _stored_fields(cls, dataset: "xarray.Dataset") -> dict[str, Any]:
        from .._io.pytrees import tree_of

        return {name: tree_of(dataset, name) for name in ("mean", "stderr")}
