"""The one notion of a coefficient: a number, a formula, a function or gridded data."""

import contextlib
import inspect
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._core import checks
from .._core.magnitude import magnitude
from .._core.timed import Timed
from .._core.timetable import Timetable
from .._core.tracing import Numeric, enable_x64, known, to_working
from .._core.user_functions import as_pytree
from .formula import CONSTANTS, FUNCTIONS, Formula
from .grid import COORDINATES, Axis
from .gridded import Gridded, during, is_in_time, is_map, with_axes
from .orientation import is_labelled
from .placing import Cells, Placing
from .tokens import tokenize

EVERYWHERE = (*COORDINATES, "t")
Params = Mapping[str, Any]
_NO_PARAMS: Params = MappingProxyType({})


class PlainFormula(Formula):
    """A formula that reads no key of `params`, even one that is called x or t."""

    def __init__(self, name: str, text: str, allowed: tuple[str, ...]) -> None:
        super().__init__(name, text, allowed[0], allowed)


class ByName(eqx.Module):
    """A Python function that receives coordinates by name."""

    function: Callable[..., Any]
    used: frozenset[str] = eqx.field(static=True)

    def of(self, names: Mapping[str, Any]) -> Numeric:
        return self.function(**{name: names[name] for name in self.used})


# A NumPy or JAX scalar, a `Formula`, a `ByName` or a `Gridded`.
Varying = Any
Given = ArrayLike | str | Callable[..., Any] | Gridded


def named_coordinates(function: Callable[..., Any], skipped: int = 0) -> frozenset[str]:
    """Its parameters called x, y, z or t that have no default, past the first `skipped`."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return frozenset()
    return frozenset(
        p.name
        for p in parameters[skipped:]
        if p.name in EVERYWHERE
        and p.default is p.empty
        and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    )


def as_varying(
    name: str, value: Any, allowed: tuple[str, ...], params: Collection[str] = (), **limits: Any
) -> Varying:
    """`limits` are those of `checks.number`, for a plain number."""
    value = Gridded(value) if is_labelled(value) and np.ndim(value) else value
    if is_in_time(value) and "t" not in allowed:
        raise ValueError(
            f"{name} cannot change in time, but this map has times; pick one of them, as in "
            "Gridded(map.values[0])."
        )
    if isinstance(value, Gridded | Formula | ByName):
        return value
    if isinstance(value, str):
        return Formula(name, value, allowed[0], [*allowed, *params])
    if not callable(value):
        return checks.number(name, value, **limits)
    used = named_coordinates(value)
    if not used <= set(allowed):
        raise ValueError(
            f"{name} may depend on {', '.join(allowed)}, but not on {min(used - set(allowed))}."
        )
    return ByName(as_pytree(value, **dict.fromkeys(used, np.zeros(3))), used)


def as_unshadowed(
    name: str, value: Any, allowed: tuple[str, ...], params: Params, **limits: Any
) -> Varying:
    """As `as_varying`, but no key of `params` takes the place of a coordinate or a constant.

    This is for u0, the diffusivity, the mask and the walls, whose stored formulas rely on that.
    """
    text = value.text if isinstance(value, Formula) else value
    if not isinstance(text, str):
        return as_varying(name, value, allowed, **limits)
    with contextlib.suppress(ValueError):
        return PlainFormula(name, text, allowed)
    formula = as_varying(name, text, allowed, params)
    for key, given in keys_read(formula, params).items():
        if key in allowed or key in CONSTANTS:
            raise ValueError(
                f"{name}: {key} is both a key of params and a coordinate or constant; rename it."
            )
        if is_in_time(given) and "t" not in allowed:
            raise ValueError(f"{name} cannot change in time, but it reads {key}, which has times.")
        if not is_map(given) and getattr(given, "shape", None) != ():
            raise ValueError(
                f"{name} reads {key}, which must then be one number or Gridded(values)."
            )
    return formula


def as_wall_value(name: str, value: Any) -> Varying:
    """A wall is made before its model is known, so any word may yet be a key of `params`."""
    tokens = tokenize(value) if isinstance(value, str) else []
    words = {
        token.text
        for token, after in itertools.pairwise(tokens)
        if token.kind == "name" and not (token.text in FUNCTIONS and after.text == "(")
    }
    keys = dict.fromkeys(words - {*EVERYWHERE, *CONSTANTS}, np.ones(()))
    return as_unshadowed(name, value, EVERYWHERE, keys)


def is_number(value: Varying) -> bool:
    return not isinstance(value, Gridded | Formula | ByName)


def keys_read(tree: PyTree, params: Any) -> dict[str, Any]:
    """The entries of `params` that a coefficient's formula names, or those of several."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Formula))
    formulas = [x for x in leaves if isinstance(x, Formula) and not isinstance(x, PlainFormula)]
    entries = params.items() if isinstance(params, Mapping) else ()
    return {key: value for key, value in entries if any(key in x.used for x in formulas)}


def coordinates_used(value: Varying, params: Collection[str] = ()) -> frozenset[str]:
    """A key that it reads hides a coordinate of the same name. A map in time uses t."""
    used = frozenset("t" if any(map(is_in_time, maps_read(value, params).values())) else "")
    if isinstance(value, Formula):
        hidden = () if isinstance(value, PlainFormula) else params
        return used | (value.used & set(EVERYWHERE) - set(hidden))
    return value.used if isinstance(value, ByName) else used


def maps_read(value: Varying, params: Any = None) -> dict[str, Gridded]:
    """The coefficient itself if it is a map, or those of `params` that its formula names."""
    read = {"": value} | keys_read(value, params)
    return {key: x for key, x in read.items() if is_map(x)}


def folded(name: str, value: Varying, params: Params) -> Varying:
    """A formula in single numbers of `params` as its number, so that it runs as a number does."""
    if not keys_read(value, params) or coordinates_used(value, params) or maps_read(value, params):
        return value
    return Sites([], [], params=params).evaluate(name, value)


class Sites(NamedTuple):
    """A block of nodes."""

    shares: list[np.ndarray]  # of each axis
    lengths: list[Numeric]
    grid: Sequence[Axis | None] = ()  # None across a face
    span: tuple[float, float] | None = None  # the times at which maps are needed, if not all
    # Given only where the nodes stand for their cells, so that finer maps are averaged.
    cells: Cells | None = None
    # On a network: the names of all its nodes. The one entry of `shares` then has their numbers.
    nodes: Sequence[Any] | None = None
    params: Params = _NO_PARAMS  # the model's, which formulas may read

    @property
    def coordinates(self) -> dict[str, Numeric]:
        """Each shaped to broadcast over the block."""
        if self.nodes is not None:
            return {}
        parts = zip(COORDINATES, self.lengths, np.ix_(*self.shares), strict=False)
        return {name: length * share for name, length, share in parts}

    @property
    def lacking(self) -> str:
        """Why a coordinate is unknown."""
        if self.nodes is not None:
            return "a network has no coordinates; give an array with a value for each node."
        return "the domain has no such axis; give length one number for each axis."

    def face(self, axis: int, end: int) -> "Sites":
        index = [[end] if k == axis else slice(None) for k in range(len(self.shares))]
        grid = [None if k == axis else own for k, own in enumerate(self.grid)]
        return self.part(index)._replace(grid=grid)

    def part(self, index: Sequence[Any]) -> "Sites":
        """The nodes that a slice or a list picks along each axis."""
        shares = [share[own] for share, own in zip(self.shares, index, strict=True)]
        return self._replace(shares=shares, cells=self.cells and self.cells.part(index))

    def place(self, index: tuple[int, ...]) -> str:
        if self.nodes is not None:
            return f"the node {self.nodes[self.shares[0][index[0]]]!r}"
        parts = zip(COORDINATES, self.lengths, self.shares, index, strict=False)
        return ", ".join(f"{name} = {length * share[k]:.4g}" for name, length, share, k in parts)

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

    def placed(self, name: str, gridded: Gridded) -> Numeric | Timetable:
        """A map at the nodes, at each of its times that the span needs."""
        if self.nodes is not None:
            return self._by_node(name, gridded)
        made = {} if self.cells is None else self.cells.placed
        if id(gridded) not in made:
            placing = self.placing(name, during(name, gridded, self.span))
            values = placing.interpolated() if self.cells is None else self.cells.means(placing)
            if placing.map.moments is not None:
                values = Timetable(placing.map.times, values, gridded.classes)
            made[id(gridded)] = gridded, values
        return made[id(gridded)][1]

    def _by_node(self, name: str, gridded: Gridded) -> Numeric | Timetable:
        assert self.nodes is not None
        own = during(name, gridded, self.span)
        if own.ndim and own.values.shape[-own.ndim :] != (len(self.nodes),):
            raise ValueError(
                f"{name} has shape {own.values.shape}, but the network has {len(self.nodes)} "
                "nodes; give one value for each."
            )
        values = own.values[..., self.shares[0]] if own.ndim else own.values[..., None]
        return values if own.moments is None else Timetable(own.times, values, own.classes)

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
            with jax.ensure_compile_time_eval():
                size = magnitude(lambda names: value.of(names), to_working(names)).max()
        except jax.errors.JAXTypeError:
            return 0.0
        return checks.real_array("terms", size)

    def _called(self, name: str, value: Formula | ByName, used: dict[str, Any]) -> Numeric:
        if unknown := value.used - used.keys():
            raise ValueError(f"{name}: unknown name {min(unknown)!r}, as {self.lacking}")
        try:
            if isinstance(value, Formula) and known(used) is not None:
                with jax.core.eval_context(), enable_x64(True):
                    return np.asarray(value.of(jax.tree.map(jnp.asarray, used)))
            with jax.ensure_compile_time_eval():
                return value.of(jax.tree.map(jnp.asarray, to_working(used)))
        except jax.errors.JAXTypeError as error:
            raise ValueError(f"{name} cannot be traced by JAX; write it with jax.numpy.") from error
        except TypeError as error:
            raise ValueError(
                f"calling {name} failed with {error!r}. Its parameters must be called x, y, z or t."
            ) from error
