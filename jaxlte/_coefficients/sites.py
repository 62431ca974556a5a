"""Places at which coefficients are evaluated: points of a box, or nodes of a network."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._core import checks
from .._core.bounds import Bounds
from .._core.timetable import Timetable
from .._core.tracing import Numeric, enable_x64, known, to_working
from .._expression.magnitude import magnitude
from .._expression.on_numpy import evaluated
from .._expression.timed import Timed
from .._formulas.formula import Formula
from .._maps.grid import COORDINATES, Axis
from .._maps.gridded import Gridded, during, with_axes
from .._maps.placing import Cells, Placing
from .by_node import NodeNames
from .by_path import refuse_by_path
from .varying import ByName, Params, Varying, coordinates_used, keys_read, maps_read


@dataclasses.dataclass(frozen=True, eq=False)
class Sites:
    """A block of points in a box."""

    shares: list[np.ndarray]  # of each axis
    lengths: list[Numeric]
    grid: Sequence[Axis | None] = ()  # None across a face
    span: tuple[float, float] | None = None  # the times at which maps are needed, if not all
    # Given only where the nodes stand for their cells, so that finer maps are averaged.
    cells: Cells | None = None
    params: Params = dataclasses.field(default_factory=dict)  # the model's, for formulas to read
    # Why a coordinate is unknown.
    lacking: ClassVar[str] = "the domain has no such axis; give length one number for each axis."

    @property
    def coordinates(self) -> dict[str, Numeric]:
        """Each shaped to broadcast over the block."""
        parts = zip(COORDINATES, self.lengths, np.ix_(*self.shares), strict=False)
        return {name: length * share for name, length, share in parts}

    def at(self, shares: list[np.ndarray]) -> Self:
        """Other points, which stand for no cells."""
        return dataclasses.replace(self, shares=shares, cells=None)

    def face(self, axis: int, end: int) -> Self:
        index = [[end] if k == axis else slice(None) for k in range(len(self.shares))]
        grid = [None if k == axis else x for k, x in enumerate(self.grid)]
        return dataclasses.replace(self.part(index), grid=grid)

    def part(self, index: Sequence[Any]) -> Self:
        """The nodes that a slice or a list picks along each axis."""
        shares = [share[picked] for share, picked in zip(self.shares, index, strict=True)]
        return dataclasses.replace(self, shares=shares, cells=self.cells and self.cells.part(index))

    def place(self, index: tuple[int, ...]) -> str:
        parts = zip(COORDINATES, self.lengths, self.shares, index, strict=False)
        return ", ".join(f"{name} = {length * share[k]:.4g}" for name, length, share, k in parts)

    def refuse(self, name: str, values: Numeric, bounds: Bounds, rule: str, when: str = "") -> None:
        """Name the first place where concrete values leave `bounds`."""
        if known((values, self.lengths)) is None:
            return
        bad = np.argwhere(~checks.is_within(np.asarray(values), bounds))
        if len(bad):
            value, place = values[tuple(bad[0])], self.place(bad[0]) + when
            if np.isnan(value):
                raise ValueError(
                    f"{name} is missing (NaN) at {place}; fill it in, as with np.nan_to_num or a "
                    "table's ffill(), or in a box mask that place."
                )
            raise ValueError(f"{name} is {value:.6g} at {place}; {rule or 'it must be finite'}.")

    def inputs(self, value: Formula | ByName, t: Numeric = 0.0) -> dict[str, Numeric]:
        """The coordinates, the time and the keys of `params` that it reads."""
        keys = {k: self.evaluate(k, x, t) for k, x in keys_read(value, self.params).items()}
        return {k: x for k, x in (self.coordinates | {"t": t}).items() if k in value.used} | keys

    def evaluate(self, name: str, value: Varying, t: Numeric = 0.0) -> Numeric:
        """An array that broadcasts over the block; NumPy's in float64 if nothing is traced."""
        ndim = len(self.shares)
        if isinstance(value, Gridded):
            placed = self.placed(name, value)
            return placed(t) if isinstance(placed, Timetable) else placed
        result: Numeric = value
        if isinstance(value, Formula | ByName):
            result = self._called(name, value, self.inputs(value, t))
        array = checks.real_array(name, result)
        shape = (1,) * (ndim - array.ndim) + array.shape
        if len(shape) > ndim or any(
            k not in (1, len(s)) for k, s in zip(shape, self.shares, strict=True)
        ):
            raise ValueError(f"{name} must give one value for each node, got shape {array.shape}.")
        return array.reshape(shape)

    def over_time(
        self, at: Callable[[Numeric], Numeric], name: str, value: Varying
    ) -> Numeric | Timed:
        """`at`, which evaluates `value` here: as a function of the time, if it depends on that."""
        if "t" not in coordinates_used(value, self.params):
            return at(0.0)
        # Once, and not again in every step.
        for key, gridded in maps_read(value, self.params).items():
            self.placed(key or name, gridded)
        return Timed.of(at)

    def in_time(
        self, name: str, value: Varying, finish: Callable[[Numeric], Numeric]
    ) -> Numeric | Timed:
        """`finish` of its values, as a function of the time if they depend on that."""
        return self.over_time(lambda t: finish(self.evaluate(name, value, t)), name, value)

    def placed(self, name: str, gridded: Gridded) -> Numeric | Timetable:
        """A map at the nodes, at each of its times that the span needs."""
        refuse_by_path(name, gridded)
        made = {} if self.cells is None else self.cells.placed
        if id(gridded) not in made:
            placing = self.placing(name, during(name, gridded, self.span))
            values = placing.interpolated() if self.cells is None else self.cells.means(placing)
            if placing.map.moments is not None:
                values = Timetable(placing.map.times, values, gridded.classes, gridded.hold)
            made[id(gridded)] = gridded, values
        return made[id(gridded)][1]

    def placing(self, name: str, gridded: Gridded) -> Placing:
        ndim = len(self.shares)
        if gridded.ndim == 0:
            gridded = with_axes(gridded, range(ndim))
            return Placing(gridded, [np.zeros(1)] * ndim)
        if gridded.ndim == ndim - 1 and None in self.grid:
            gridded = with_axes(gridded, [self.grid.index(None)])
        if gridded.ndim != ndim:
            remedy = ", or if its first axis is the time, pass times" * (gridded.ndim == ndim + 1)
            raise ValueError(
                f"{name} is a map with {gridded.ndim} axes, but the domain has {ndim}; "
                f"give length one number for each axis{remedy}."
            )
        return Placing(gridded, self.shares, self.grid)

    def terms(self, value: Formula | ByName, t: Numeric) -> Numeric:
        """The size of the terms in the largest of its values, which sets their rounding."""
        names = self.inputs(value, t)
        try:
            size = evaluated(lambda x: magnitude(lambda x: value.of(x), x).max(), to_working(names))
        except jax.errors.JAXTypeError:
            return 0.0
        return checks.real_array("terms", size)

    def _called(self, name: str, value: Formula | ByName, used: dict[str, Any]) -> Numeric:
        if unknown := value.used - used.keys():
            raise ValueError(f"{name}: unknown name {min(unknown)!r}, as {self.lacking}")
        try:
            if isinstance(value, Formula) and known(used) is not None:
                with enable_x64(True):
                    return evaluated(
                        Formula.of, value, jax.tree.map(np.asarray, used), is_closed=True
                    )
            with jax.ensure_compile_time_eval():
                return value.of(jax.tree.map(jnp.asarray, to_working(used)))
        except jax.errors.JAXTypeError as error:
            raise ValueError(f"{name} cannot be traced by JAX; write it with jax.numpy.") from error
        except TypeError as error:
            raise ValueError(
                f"calling {name} failed with {error!r}. Its parameters must be called x, y, z or t."
            ) from error


@dataclasses.dataclass(frozen=True, eq=False)
class NetworkSites(Sites):
    """Some nodes of a network, which has no lengths. The one entry of `shares` numbers them."""

    names: NodeNames = ()  # of all its nodes
    lacking = "a network has no coordinates; give an array with a value for each node."

    def place(self, index: tuple[int, ...]) -> str:
        return f"the node {self.names[self.shares[0][index[0]]]!r}"

    def placed(self, name: str, gridded: Gridded) -> Numeric | Timetable:
        refuse_by_path(name, gridded)
        data = during(name, gridded, self.span)
        if data.ndim and data.values.shape[-data.ndim :] != (len(self.names),):
            raise ValueError(
                f"{name} has shape {data.values.shape}, but the network has {len(self.names)} "
                "nodes; give one value for each."
            )
        values = data.values[..., self.shares[0]] if data.ndim else data.values[..., None]
        if data.moments is None:
            return values
        return Timetable(data.times, values, data.classes, data.hold)


def folded(name: str, value: Varying, params: Params) -> Varying:
    """A formula in single numbers of `params` as its number, so that it runs as a number does."""
    if not keys_read(value, params) or coordinates_used(value, params) or maps_read(value, params):
        return value
    return Sites([], [], params=params).evaluate(name, value)
