"""What `simulate`, `observe` and `expectation` return."""

import abc
import dataclasses
import itertools
import json
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core import checks
from .._core.atomic import PathLike
from .._core.tracing import numpy_rules, surely
from .._equation.grid import COORDINATES
from .._equation.problem import Problem
from .settings import Maps, SettingsRecord, check_settings, rebuild_problem

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._plots.movies import Movie


@dataclasses.dataclass(frozen=True)
class Source:
    """The problem and scheme of a run made in this process, which may hold Python functions."""

    run: tuple[Problem, Any] | None = dataclasses.field(default=None, compare=False)
    # Of the parts of a solution's problem, as they were in that run.
    fingerprints: dict[str, str] = dataclasses.field(default_factory=dict, compare=False)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Source, ()


class Result(eqx.Module):
    """What every run returns: its grid, its saved times, and a record of how it was made."""

    ts: Float[Array, "times"]
    xs: Float[Array, "nodes"]
    u0: Float[Array, "*nodes"]
    # samples, steps, and the trials and rejections of samplers that have any
    stats: dict[str, Any]
    cells: Float[Array, "*nodes"]  # the volume that each node stands for; 0 outside a mask
    _other_axes: tuple[Float[Array, "_"], ...] = eqx.field(repr=False)
    _maps: Maps = eqx.field(repr=False)
    _settings: str = eqx.field(static=True, repr=False)
    _source: Source = eqx.field(static=True, repr=False)
    _kind: ClassVar[str]

    @property
    def ys(self) -> Float[Array, "nodes"] | None:
        return (*self._other_axes, None)[0]

    @property
    def zs(self) -> Float[Array, "nodes"] | None:
        return (*self._other_axes, None, None)[1]

    @property
    def settings(self) -> SettingsRecord:
        """The problem, options, seed and package version of the run."""
        return json.loads(self._settings)

    @property
    def problem(self) -> Problem:
        """The problem. A loaded result rebuilds it, which takes formulas or maps, not functions."""
        if self._source.run is not None:
            return self._source.run[0]
        return rebuild_problem(self.settings, np.asarray(self.u0), self._maps)

    @property
    def _space(self) -> dict[str, Array]:
        return dict(zip(COORDINATES, (self.xs, *self._other_axes), strict=False))

    def to_xarray(self) -> "xarray.Dataset":
        import xarray

        from .._files.netcdf import attributes

        checks.require_concrete("the result", self)
        if np.ndim(self.ts) != 1:
            raise ValueError(
                "this result is a stack made by vmap; index it with jax.tree.map first."
            )
        (variables, own), space = self._variables(), tuple(self._space)
        variables["u0"] = ("sample", *space)[-np.ndim(self.u0) :], np.asarray(self.u0)
        variables["cells"] = space, np.asarray(self.cells)
        for name, values in self._maps.items():
            variables[name] = (
                [f"{name}_{axis}" for axis in range(np.ndim(values))],
                np.asarray(values),
            )
        own["stats"] = json.dumps({name: int(value) for name, value in self.stats.items()})
        coordinates = {name: np.asarray(x) for name, x in ({"t": self.ts} | self._space).items()}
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
        settings = json.loads(dataset.attrs["settings"])
        maps = {str(name): dataset[name].data for name in dataset if str(name).startswith("map_")}
        check_settings(settings, maps)
        xs, *others = (dataset[name].data for name in COORDINATES[: np.size(settings["length"])])
        return cls(
            ts=dataset["t"].data,
            xs=xs,
            u0=dataset["u0"].data,
            stats=json.loads(dataset.attrs["stats"]),
            cells=dataset["cells"].data,
            _other_axes=tuple(others),
            _maps=maps,
            _settings=dataset.attrs["settings"],
            _source=Source(),
            **cls._stored_fields(dataset),
        )

    def _tree_variables(
        self, trees: dict[str, PyTree], *leading: str
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        from .._files.pytrees import tree_variables

        sizes = {name: len(axis) for name, axis in self._space.items()}
        variables, structure = tree_variables(trees, leading, sizes)
        return variables, {"structure": structure}

    def save(self, path: PathLike) -> None:
        """Write a NetCDF file, atomically. `jaxlte.load` reads it back."""
        from .._files.netcdf import write

        write(self.to_xarray(), path)


class PathResult(Result):
    """A result with values for each path and saved time."""

    _field: ClassVar[str]


P = TypeVar("P", bound=PathResult)


def path_result(kind: type[P], values: PyTree, **shared: Any) -> P:
    return kind(**{kind._field: values}, **shared)


def path_variables(result: PathResult) -> list[str]:
    """The names under which a file holds the values of each path."""
    return list(result._variables()[0])


def with_source_of(result: P, other: Result) -> P:
    return dataclasses.replace(result, _source=other._source)


def remembered_scheme(result: Result) -> Any:
    """None for a result that was loaded or traced."""
    return result._source.run[1] if result._source.run else None


def remembered_fingerprints(result: Result) -> dict[str, str]:
    return result._source.fingerprints


class Solution(PathResult):
    """Sample paths: `us[i, k]` is the field of path i at the time `ts[k]`, indexed `[x, y, z]`."""

    us: Float[Array, "samples times *nodes"]
    _kind: ClassVar[str] = "solution"
    _field: ClassVar[str] = "us"

    def _variables(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"u": (("sample", "t", *self._space), np.asarray(self.us))}, {}

    @classmethod
    def _stored_fields(cls, dataset: "xarray.Dataset") -> dict[str, Any]:
        return {"us": dataset["u"].transpose("sample", "t", *dataset["cells"].dims).data}

    @numpy_rules()
    def evaluate(
        self, x: ArrayLike, y: ArrayLike | None = None, z: ArrayLike | None = None
    ) -> Float[Array, "samples times *shape"]:
        """The paths at points whose coordinates broadcast together, linear between nodes."""
        given = {
            name: value
            for name, value in zip(COORDINATES, (x, y, z), strict=True)
            if value is not None
        }
        if given.keys() != self._space.keys():
            raise ValueError(f"this result needs the coordinates {', '.join(self._space)}.")
        counts = np.broadcast_to(self.settings["n"], len(given)).tolist()
        places = [
            _locate(name, given[name], jnp.asarray(self._space[name]), n)
            for name, n in zip(given, counts, strict=True)
        ]
        us = jnp.asarray(self.us)
        corners = [
            us[(..., *index)] for index in itertools.product(*(place[:2] for place in places))
        ]
        for *_, share in reversed(places):
            corners = [
                _between(a, b, share) for a, b in zip(corners[::2], corners[1::2], strict=True)
            ]
        return corners[0]

    def plot_path(self, path: int = 0, *, ax: "Axes | None" = None) -> "Figure":
        """Draw one path of a 1-D run over space and time. It needs several saved times."""
        from .._plots.paths import plot_path

        return plot_path(self.to_xarray(), path, ax)

    def plot_band(
        self, time: int = -1, *, coverage: float = 0.9, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the mean of a 1-D run at `ts[time]`, and a band between the central quantiles."""
        from .._plots.paths import plot_band

        return plot_band(self.to_xarray(), time, coverage, ax)

    def plot_field(
        self, path: int = 0, time: int = -1, *, ax: "Axes | None" = None, **cut: float
    ) -> "Figure":
        """Draw one field. A 3-D one is cut where `x=`, `y=` or `z=` says, or at the middle of z."""
        from .._plots.fields import plot_field

        return plot_field(self.to_xarray(), path, time, ax, cut)

    def plot_mean(self, time: int = -1, **cut: float) -> "Figure":
        """Draw the mean over the paths and their standard deviation, cut as for `plot_field`."""
        from .._plots.fields import plot_mean

        return plot_mean(self.to_xarray(), time, cut)

    def animate(
        self, out: PathLike | None = None, *, path: int = 0, fps: float = 12, **cut: float
    ) -> "Movie":
        """A movie of one path, which plays in a notebook. `out` or `.save` writes a GIF or MP4."""
        from .._plots.movies import Movie

        movie = Movie(self.to_xarray(), path, fps, cut)
        if out is not None:
            movie.save(out)
        return movie


def _locate(name: str, value: Any, axis: Array, intervals: int) -> tuple[Array, Array, Array]:
    """The nodes on either side of each point, and its share of the way between them."""
    points = checks.real_array(name, value)
    nodes = checks.real_array(name, axis)
    length = nodes[-1] if len(nodes) > intervals else nodes[1] * intervals
    outside = ~((points >= 0) & (points <= length * (1 + 1e-6)))
    if surely(outside.any()):
        raise ValueError(f"{name} holds {points[outside][0]:g}; give values in [0, {length:g}].")
    position = jnp.minimum(points / length * intervals, intervals)
    cell = jnp.clip(jnp.floor(position), 0, intervals - 1).astype(jnp.int32)
    return cell, (cell + 1) % len(axis), position - cell


def _between(left: Array, right: Array, share: Array) -> Array:
    """From the nearer node, so that rounding cannot overshoot, and a masked far one is left out."""
    gap = jnp.nan_to_num(right - left)
    return jnp.where(share < 0.5, left + share * gap, right - (1 - share) * gap)


class Observation(PathResult):
    """A statistic of each path: `values` is `(samples, len(ts), *fn(u).shape)`, or a pytree."""

    values: PyTree[Float[Array, "samples times ..."]]
    _kind: ClassVar[str] = "observation"
    _field: ClassVar[str] = "values"

    def _variables(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return self._tree_variables({"value": self.values}, "sample", "t")

    @classmethod
    def _stored_fields(cls, dataset: "xarray.Dataset") -> dict[str, Any]:
        from .._files.pytrees import tree_of

        return {"values": tree_of(dataset, "value")}


class Estimate(Result):
    """Monte Carlo means and their standard errors, each shaped `(len(ts), *fn(u).shape)`."""

    mean: PyTree[Float[Array, "times ..."]]
    stderr: PyTree[Float[Array, "times ..."]]
    _kind: ClassVar[str] = "estimate"

    def _variables(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return self._tree_variables({"mean": self.mean, "stderr": self.stderr}, "t")

    @classmethod
    def _stored_fields(cls, dataset: "xarray.Dataset") -> dict[str, Any]:
        from .._files.pytrees import tree_of

        return {name: tree_of(dataset, name) for name in ("mean", "stderr")}

    def plot_field(self, time: int = -1, *, ax: "Axes | None" = None, **cut: float) -> "Figure":
        """Draw the mean, if `fn` returned one value for each node."""
        from .._plots.fields import plot_estimate

        return plot_estimate(self.to_xarray(), time, ax, cut)
