"""What `simulate`, `observe` and `expectation` return."""

import abc
import dataclasses
import itertools
import json
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._coefficients.by_node import positions_of
from .._core import checks
from .._core.atomic import PathLike
from .._core.tracing import numpy_rules, surely
from .._maps.grid import COORDINATES
from .._models.species import index_of
from .._problems.problem import Problem
from .settings import Maps, SettingsRecord, check_settings, rebuild_problem

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._plots.movies import Movie
    from .._plots.panels import Choice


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
    # The names of a network's nodes. `xs` then has their numbers.
    nodes: tuple[Any, ...] | None = eqx.field(static=True, repr=False, kw_only=True, default=None)
    _kind: ClassVar[str]
    _start: ClassVar[str] = "u0"  # its name in a dataset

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
        return rebuild_problem(self.settings, np.asarray(self.u0), self._maps, self.nodes)

    @property
    def species(self) -> tuple[str, ...] | None:
        """The names of a `Coupled` model's species, in the order of their axis."""
        names = self.settings.get("species")
        return names and tuple(names)

    @property
    def _field_axes(self) -> dict[str, Any]:
        """Those of one field, with their coordinates."""
        return ({"species": list(names)} if (names := self.species) else {}) | self._space

    @property
    def _space(self) -> dict[str, Any]:
        if self.nodes is not None:
            return {"node": self.nodes}
        return dict(zip(COORDINATES, (self.xs, *self._other_axes), strict=False))

    def to_xarray(self) -> "xarray.Dataset":
        import xarray

        from .._files.netcdf import attributes

        checks.require_concrete("the result", self)
        if np.ndim(self.ts) != 1:
            raise ValueError(
                "this result is a stack made by vmap; index it with jax.tree.map first."
            )
        (variables, added), space = self._variables(), tuple(self._space)
        axes = ("sample", *self._field_axes)[-np.ndim(self.u0) :]
        variables[self._start] = axes, np.asarray(self.u0)
        variables["cells"] = space, np.asarray(self.cells)
        for name, values in self._maps.items():
            variables[name] = (
                [f"{name}_{axis}" for axis in range(np.ndim(values))],
                np.asarray(values),
            )
        added["stats"] = json.dumps({name: int(value) for name, value in self.stats.items()})
        coordinates = {
            name: np.asarray(x) for name, x in ({"t": self.ts} | self._field_axes).items()
        }
        return xarray.Dataset(variables, coordinates, attributes(self._kind, self.settings) | added)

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
        nodes = tuple(dataset["node"].values.tolist()) if "network" in settings else None
        axes: Any = (dataset[name].data for name in COORDINATES[: np.size(settings["length"])])
        axes = [np.arange(len(nodes), dtype=dataset["cells"].dtype)] if nodes else axes
        xs, *others = axes
        return cls(
            ts=dataset["t"].data,
            xs=xs,
            u0=dataset[cls._start].data,
            stats=json.loads(dataset.attrs["stats"]),
            cells=dataset["cells"].data,
            _other_axes=tuple(others),
            _maps=maps,
            _settings=dataset.attrs["settings"],
            _source=Source(),
            nodes=nodes,
            **cls._stored_fields(dataset),
        )

    def _tree_variables(
        self, trees: dict[str, PyTree], *leading: str
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        from .._files.pytrees import tree_variables

        sizes = {name: len(axis) for name, axis in self._field_axes.items()}
        variables, structure = tree_variables(trees, leading, sizes)
        return variables, {"structure": structure}

    def save(self, path: PathLike) -> None:
        """Write a NetCDF file, atomically. `jaxlte.load` reads it back.

        A name that ends in .csv gives a tidy table for other programs, which `load` cannot read.
        """
        from .._files.netcdf import write
        from .._files.rows import is_csv, write_tidy

        if is_csv(path):
            write_tidy(self._table(), path)
        else:
            write(self.to_xarray(), path)

    def _table(self) -> "xarray.Dataset":
        """The values, without the start, the cells and the maps."""
        return self.to_xarray().drop_vars([self._start, "cells", *self._maps])


class PathResult(Result):
    """A result with values for each path and saved time."""

    _field: ClassVar[str]


P = TypeVar("P", bound=PathResult)


def path_result(kind: type[P], values: PyTree, **shared: Any) -> P:
    if kind is Solution and isinstance(values, tuple):
        values, shared["counts"] = values
    return kind(**{kind._field: values}, **shared)


def path_variables(result: PathResult) -> list[str]:
    """The names under which a file holds the values of each path."""
    return list(result._variables()[0])


def with_source_of(result: P, other: Result) -> P:
    return dataclasses.replace(result, _source=other._source)


def first_path(solution: "Solution") -> "Solution":
    """As if the run had had that one alone."""
    settings = json.dumps(solution.settings | {"samples": 1})
    return dataclasses.replace(
        solution,
        us=solution.us[:1],
        counts=jax.tree.map(lambda x: x[:1], solution.counts),
        _settings=settings,
    )


def remembered_scheme(result: Result) -> Any:
    """None for a result that was loaded or traced."""
    return result._source.run[1] if result._source.run else None


def remembered_fingerprints(result: Result) -> dict[str, str]:
    return result._source.fingerprints


class Solution(PathResult):
    """Sample paths: `us[i, k]` is the field of path i at the time `ts[k]`, indexed `[x, y, z]`.

    With a `Coupled` model the field has a first axis of species, and `sol["I"]` drops that axis.
    With `Reactions`, `counts` has the individuals in each cell, shaped like `us`.
    """

    us: Float[Array, "samples times *nodes"]
    counts: Int[Array, "samples times *nodes"] | None = eqx.field(kw_only=True, default=None)
    _kind: ClassVar[str] = "solution"
    _field: ClassVar[str] = "us"

    def _variables(self) -> tuple[dict[str, Any], dict[str, Any]]:
        axes, given = ("sample", "t", *self._field_axes), {"u": self.us, "counts": self.counts}
        return {name: (axes, np.asarray(x)) for name, x in given.items() if x is not None}, {}

    @classmethod
    def _stored_fields(cls, dataset: "xarray.Dataset") -> dict[str, Any]:
        axes = "sample", "t", *{"species"} & set(dataset["u"].dims), *dataset["cells"].dims
        names = {"us": "u", "counts": "counts"}
        return {k: dataset[x].transpose(*axes).data for k, x in names.items() if x in dataset}

    def __getitem__(self, name: str) -> Float[Array, "samples times *nodes"]:
        """The paths of one species, or else at one node of a network."""
        if self.nodes is not None and name not in (self.species or ()):
            return self.us[..., int(positions_of([name], self.nodes, "the index")[0])]
        if self.species is None:
            raise TypeError("this model has no named species; its paths are in .us.")
        row = index_of(name, self.species, "the index")
        return self.us[(..., row, *[slice(None)] * len(self._space))]

    @numpy_rules()
    def evaluate(
        self, x: ArrayLike, y: ArrayLike | None = None, z: ArrayLike | None = None
    ) -> Float[Array, "samples times *shape"]:
        """The paths at points whose coordinates broadcast together, linear between nodes."""
        if self.nodes is not None:
            raise ValueError("a network has nothing between its nodes; use sol[name] for one node.")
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

    def plot_path(
        self, path: int = 0, *, ax: "Axes | None" = None, species: "Choice" = None
    ) -> "Figure":
        """Draw one path on a line or a network, over space and time. It needs several saved times.

        Here and in the other pictures, species stand side by side: those that `species` names, or
        else all, or the first six of more than nine. `ax` needs a single one.
        """
        from .._plots.paths import plot_path

        return plot_path(self.to_xarray(), path, ax, species)

    def plot_band(
        self,
        time: int = -1,
        *,
        coverage: float = 0.9,
        ax: "Axes | None" = None,
        species: "Choice" = None,
    ) -> "Figure":
        """Draw the mean on a line or a network at `ts[time]`, with a band of central quantiles."""
        from .._plots.paths import plot_band

        return plot_band(self.to_xarray(), time, coverage, ax, species)

    def plot_nodes(
        self,
        nodes: Any = None,
        *,
        path: int | None = None,
        coverage: float = 0.9,
        ax: "Axes | None" = None,
        species: "Choice" = None,
    ) -> "Figure":
        """Draw a curve over time for each node of a network: the mean with a band, or one `path`.

        `nodes` is a name or a list. Without it, six of more than ten are named, and others grey.
        """
        from .._plots.nodes import plot_nodes
        from .._plots.paths import checked_index

        path = None if path is None else checked_index("path", path, len(self.us))
        return plot_nodes(self.to_xarray(), nodes, path, coverage, ax, species)

    def plot_totals(
        self, *, coverage: float = 0.9, ax: "Axes | None" = None, species: "Choice" = None
    ) -> "Figure":
        """Draw each species' integral over the domain against time: the mean, and a band."""
        from .._plots.paths import plot_totals

        return plot_totals(self.to_xarray(), coverage, ax, species)

    def plot_field(
        self,
        path: int = 0,
        time: int = -1,
        *,
        ax: "Axes | None" = None,
        species: "Choice" = None,
        positions: Any = None,
        **cut: float,
    ) -> "Figure":
        """Draw one field. A 3-D one is cut where `x=`, `y=` or `z=` says, or at the middle of z.

        A network is drawn as a graph, here and in `plot_mean` and `animate`. `positions` places its
        nodes: pairs (x, y) in their order or by name, or a table or CSV file of name, x and y.
        """
        from .._plots.fields import plot_field

        return plot_field(self.to_xarray(), path, time, ax, cut, species, positions)

    def plot_mean(
        self, time: int = -1, *, species: "Choice" = None, positions: Any = None, **cut: float
    ) -> "Figure":
        """Draw the mean over the paths and their standard deviation, cut as for `plot_field`."""
        from .._plots.fields import plot_mean

        return plot_mean(self.to_xarray(), time, cut, species, positions)

    def animate(
        self,
        out: PathLike | None = None,
        *,
        path: int = 0,
        fps: float = 12,
        species: "Choice" = None,
        positions: Any = None,
        **cut: float,
    ) -> "Movie":
        """A movie of one path, which plays in a notebook. `out` or `.save` writes a GIF or MP4."""
        from .._plots.movies import Movie

        movie = Movie(self.to_xarray(), path, fps, cut, species, positions)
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

    def plot_field(
        self,
        time: int = -1,
        *,
        ax: "Axes | None" = None,
        species: "Choice" = None,
        positions: Any = None,
        **cut: float,
    ) -> "Figure":
        """Draw the mean, if `fn` returned one value for each node."""
        from .._plots.fields import plot_estimate

        return plot_estimate(self.to_xarray(), time, ax, cut, species, positions)

    def plot_nodes(
        self, nodes: Any = None, *, ax: "Axes | None" = None, species: "Choice" = None
    ) -> "Figure":
        """Draw the mean at each node of a network over time, if `fn` returned a value for each."""
        from .._plots.nodes import plot_estimated_nodes

        return plot_estimated_nodes(self.to_xarray(), nodes, ax, species)
