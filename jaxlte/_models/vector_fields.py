"""A drift or one noise of several species: a coefficient for each, however it was written."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._coefficients.varying import coordinates_used, named_coordinates
from .._core.tracing import numpy_rules, shaped
from .._expression.mixing import attempt
from .._expression.staging import known_numbers
from .._expression.user_functions import as_pytree
from .._formulas.formula import Formula
from .._formulas.paper_notation import refuse_bare_e, refuse_calls, without_arguments
from .._maps.grid import EVERYWHERE
from .arguments import formula_of, without_maps
from .coefficients import by_key
from .species import Names, for_each, index_of

# The species at one node: an array of them all, or a list with a number for each.
Vector = Array | list[Array]
Source = Mapping[str, Any] | Callable[..., Any] | str


class VectorField(eqx.Module):
    """Maps the species at one node to a number for each.

    It is written for some species one by one, as one function of them all, or as one formula in
    `u` that each species reads for itself.
    """

    parts: tuple[Callable[..., Any], ...]
    rows: tuple[int, ...] | None = eqx.field(static=True)  # each part's species; None for all
    coordinates: tuple[frozenset[str], ...] = eqx.field(static=True)  # that each part uses
    species: Names = eqx.field(static=True)

    @property
    def is_own(self) -> bool:
        return self.rows is None and isinstance(self.parts[0], Formula)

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
        return names - {"u"} if self.is_own else names

    def formula(self, row: int) -> Formula | None:
        part = self.parts[0 if self.rows is None else self.rows.index(row)]
        return part if isinstance(part, Formula) else None

    def __call__(self, params: PyTree, u: Vector, place: Mapping[str, Array]) -> Vector:
        """In the form that `u` has."""
        count, dtype = len(self.species), u[0].dtype
        values: Any
        if self.is_own and not isinstance(u, list):
            values = self.parts[0](u, {**by_key(params), **place})
        elif self.rows is None and not self.is_own:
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
                values[row] = self._entry(0 if self.is_own else index, row, params, u, place)
        if isinstance(u, list):
            return [jnp.asarray(values[k], dtype) for k in range(count)]
        return jnp.asarray(values, dtype)

    def names(self, row: int, params: PyTree, u: Vector, wanted: frozenset[str]) -> dict[str, Any]:
        """The values of those species and params that the formula of this row reads."""
        own = {"u": row} if self.is_own else {name: k for k, name in enumerate(self.species)}
        given = {name: params[name] for name in wanted if name in by_key(params)}
        given = {name: x[row] if np.ndim(x) else x for name, x in given.items()}
        return given | {name: u[own[name]] for name in wanted if name in own}

    def _entry(self, index: int, row: int, params: PyTree, u: Vector, place: Any) -> Array:
        part = self.parts[index]
        if isinstance(part, Formula):
            return part.of({**place, **self.names(row, params, u, part.used)})
        value = jnp.asarray(self._called(index, params, u, place))
        if value.shape != ():
            raise ValueError(
                f"the function for {self.species[row]} must return one number, got shape "
                f"{value.shape}. Its u is the vector of all species at one node."
            )
        return value

    def _called(self, index: int, params: PyTree, u: Vector, place: Any) -> Any:
        named = {name: place[name] for name in self.coordinates[index]}
        return self.parts[index](jnp.asarray(u), *(() if params is None else (params,)), **named)


@numpy_rules()
def checked_field(name: str, source: Source, species: Names, given: PyTree) -> VectorField:
    params = without_maps(given)

    def part(label: str, source: Any, variables: Sequence[str]) -> tuple[Any, frozenset[str]]:
        if isinstance(source, numbers.Real) and np.isfinite(source):  # type: ignore[call-overload]
            source = repr(float(source))
        if isinstance(source, str):
            formula = _checked_formula(label, source, variables, params, species)
            return formula, coordinates_used(formula, by_key(params))
        if not callable(source):
            raise ValueError(
                f"{label} must be a formula as text or a function, got {source!r:.80}. Arrays, "
                "maps and traced numbers go into params."
            )
        used = named_coordinates(source, skipped=1 if params is None else 2)
        arguments = np.zeros(len(species)), *(() if params is None else (params,))
        return as_pytree(source, *arguments, **dict.fromkeys(used, 0.0)), used

    rows = None
    if isinstance(source, Mapping):
        rows = tuple(sorted(index_of(key, species, name) for key in source))
        pairs = [part(f"{name} of {species[k]}", source[species[k]], species) for k in rows]
    else:
        pairs = [part(name, source, ["u"])]
    field = VectorField(tuple(x for x, _ in pairs), rows, tuple(x for _, x in pairs), species)
    if field.names_read is None:
        _check_traceable(name, field, params)
    return field


def _checked_formula(
    label: str, text: str, variables: Sequence[str], params: PyTree, species: Names
) -> Formula:
    given, params = params, by_key(params)
    if clash := set(params) & set(variables):
        raise ValueError(f"{min(clash)} is both a species and a key of params; rename one.")
    text = without_arguments(text, lambda name: EVERYWHERE if name in variables else ())
    refuse_calls(label, text, variables, params)
    try:
        formula = formula_of(label, text, variables, given)
    except ValueError as error:
        if variables is species or not any(f"name {x!r}" in str(error) for x in species):
            raise
        raise ValueError(
            f"{label} is one formula for all species, in which u stands for each. To name "
            f"species, write a dict such as {{{species[0]!r}: {text!r}}}."
        ) from None
    if "e" not in formula.used:
        refuse_bare_e(label, text)
    allowed = [()] if variables is species else [(), (len(species),)]
    for name in sorted(formula.used & set(params)):
        if np.shape(params[name]) not in allowed:
            raise ValueError(
                f"params[{name!r}] has shape {np.shape(params[name])}, but {label} takes single "
                f"numbers{', one for each species,' * (len(allowed) > 1)} or Gridded maps."
            )
    return formula


def _check_traceable(name: str, field: VectorField, params: PyTree) -> None:
    def called(u: Array) -> Vector:
        place = dict.fromkeys(field.used, u[0])
        return field(jax.tree.map(jnp.asarray, params), u, place)

    like = shaped((len(field.species),))
    try:
        jax.eval_shape(called, like)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} cannot be traced by JAX: it seems to use NumPy, math or a Python `if` on u. "
            "Use jax.numpy functions (jnp.array, jnp.where), or give formulas as text."
        ) from error
    except (TypeError, LookupError, ValueError) as error:
        call = "f(u)" if params is None else "f(u, params)"
        raise ValueError(
            f"calling {name} as {call}, with a vector u of {len(field.species)} species, failed: "
            f"{error!s:.300}"
        ) from error
    first, second = (attempt(lambda u: called(u), like) for _ in range(2))
    if first and second and known_numbers(first) != known_numbers(second):
        raise ValueError(
            f"{name} gives other numbers at each call, as np.random does, but JAX would keep one "
            "draw for all nodes, steps and paths. Draw fixed random numbers outside the function."
        )
