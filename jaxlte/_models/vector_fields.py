"""A drift or one noise: a coefficient for each species, however it was written."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._formulas.formula import Formula
from .species import Names, for_each

# The species at one node: an array of them all, or a list with a number for each.
Vector = Array | list[Array]
Place = Mapping[str, Array]


def by_key(params: PyTree) -> Mapping[str, Any]:
    """What a formula can read of them."""
    return params if isinstance(params, Mapping) else {}


class VectorField(eqx.Module):
    """A map from the species at one node to a number for each.

    It is written for some species one by one, as one function of them all, or as one formula or
    function of a single `u`, which each species reads for itself.
    """

    parts: tuple[Callable[..., Any], ...]
    rows: tuple[int, ...] | None = eqx.field(static=True)  # each part's species; None for all
    coordinates: tuple[frozenset[str], ...] = eqx.field(static=True)  # that each part uses
    species: Names = eqx.field(static=True)
    is_elementwise: bool = eqx.field(static=True)  # its one part is in a single u

    @classmethod
    def in_u(
        cls, function: Callable[..., Any], used: frozenset[str] = frozenset()
    ) -> "VectorField":
        """That of one species."""
        return cls((function,), None, (used,), ("u",), True)

    @property
    def function(self) -> Callable[..., Any]:
        """What was written, if that is one part."""
        (part,) = self.parts
        return part

    @property
    def used(self) -> frozenset[str]:
        return frozenset().union(*self.coordinates)

    @property
    def listed(self) -> tuple[int, ...]:
        return tuple(range(len(self.species))) if self.rows is None else self.rows

    @property
    def names_read(self) -> frozenset[str] | None:
        """Of species, params and coordinates. None if a function may read any."""
        if not all(isinstance(part, Formula) for part in self.parts):
            return None
        names = frozenset().union(*(part.used for part in self.parts))  # type: ignore[attr-defined]
        return names - {"u"} if self.is_elementwise else names

    def formula(self, row: int) -> Formula | None:
        part = self.parts[0 if self.rows is None else self.rows.index(row)]
        return part if isinstance(part, Formula) else None

    def __call__(self, params: PyTree, u: Vector, place: Place) -> Vector:
        """In the form that `u` has."""
        count, dtype = len(self.species), u[0].dtype
        values: Any
        if self.is_elementwise and count > 1 and not isinstance(u, list):
            values = self.function(u, {**by_key(params), **place})
        elif self.rows is None and not self.is_elementwise:
            values = self._called(0, params, u, place)
            if isinstance(values, Mapping):
                values = for_each("its result", values, self.species)
            if (shape := jax.eval_shape(jnp.asarray, values).shape) != (count,):
                raise ValueError(
                    f"it must return one number for each of the {count} species, got shape "
                    f"{shape}. It sees one node at a time, where u is the vector of species."
                )
        else:
            values = [jnp.zeros((), dtype)] * count
            for index, row in enumerate(self.listed):
                values[row] = self._entry(0 if self.rows is None else index, row, params, u, place)
        if isinstance(u, list):
            return [jnp.asarray(values[k], dtype) for k in range(count)]
        return jnp.asarray(values, dtype)

    def of_one(self, params: PyTree, u: Array, place: Place | None = None) -> Array:
        """For a single species. Coordinates that are not given are 0."""
        given = place or {}
        place = {name: given[name] if name in given else jnp.zeros_like(u) for name in self.used}
        return self(params, [u], place)[0]

    def names(self, row: int, params: PyTree, u: Vector, wanted: frozenset[str]) -> dict[str, Any]:
        """The values of those species and params that the formula of this row reads."""
        rows = {"u": row} if self.is_elementwise else {x: k for k, x in enumerate(self.species)}
        given = {name: params[name] for name in wanted if name in by_key(params)}
        for name in (name for name, x in given.items() if isinstance(x, Mapping)):
            raise ValueError(
                f"params[{name!r}] is a dict, which a formula cannot read. Give a number for each "
                "node, or a DataFrame with a row for each time and a column for each node."
            )
        given = {name: x[row] if np.ndim(x) else x for name, x in given.items()}
        return given | {name: u[rows[name]] for name in wanted if name in rows}

    def _entry(self, index: int, row: int, params: PyTree, u: Vector, place: Place) -> Array:
        part = self.parts[index]
        if isinstance(part, Formula):
            return part.of({**place, **self.names(row, params, u, part.used)})
        if self.is_elementwise:
            return self._called(index, params, u[row], place)
        value = jnp.asarray(self._called(index, params, u, place))
        if value.shape != ():
            raise ValueError(
                f"the function for {self.species[row]} must return one number, got shape "
                f"{value.shape}. Its u is the vector of all species at one node."
            )
        return value

    def _called(self, index: int, params: PyTree, u: Vector, place: Place) -> Any:
        named = {name: place[name] for name in self.coordinates[index]}
        return self.parts[index](jnp.asarray(u), *(() if params is None else (params,)), **named)
