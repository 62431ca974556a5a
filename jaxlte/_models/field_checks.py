"""From what a user wrote for a drift or a noise to a `VectorField`, or a refusal."""

import functools
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from .._coefficients.varying import coordinates_used, named_coordinates
from .._core.tracing import numpy_rules, shaped
from .._expression.mixing import Reads, attempt, reads
from .._expression.staging import known_numbers
from .._expression.user_functions import as_pytree
from .._formulas.formula import Formula
from .._formulas.paper_notation import refuse_bare_e, refuse_calls, without_arguments
from .._maps.grid import EVERYWHERE
from .._maps.gridded import is_map
from .params import without_maps
from .species import Names, index_of
from .vector_fields import Vector, VectorField, by_key

Source = Mapping[str, Any] | Callable[..., Any] | str

# No array of the user's is likely to have either shape.
_ANY_NODES, _MORE_NODES = (1009,), (1013,)
_ONE_NODE = (
    "but it sees one node at a time, where u is a single number and its mean is u itself. Terms "
    "that couple nodes are not supported"
)


def checked_in_u(name: str, source: Source, params: PyTree) -> VectorField:
    """That of a model with one species."""
    plain = without_maps(params)
    if isinstance(source, str):
        named = by_key(plain)
        if "u" in named:
            raise ValueError(f"params must not have the key 'u' when {name} is a formula.")
        formula = _formula(name, source, ["u"], plain)
        if any(getattr(named[key], "shape", None) != () for key in formula.used & named.keys()):
            raise ValueError(
                f"params must be single numbers or Gridded maps if the formula {name} reads them."
            )
        return VectorField.in_u(formula, coordinates_used(formula, named))
    if not callable(source):
        raise ValueError(f"{name} must be a function of u or a formula as text, got {source!r}.")
    field = VectorField.in_u(*_function(source, 0.0, plain))
    _check_traceable(name, field, params)
    check_one_node(name, field, params)
    return field


@numpy_rules()
def checked_field(name: str, source: Source, species: Names, params: PyTree) -> VectorField:
    plain = without_maps(params)

    def part(label: str, source: Any, variables: Sequence[str]) -> tuple[Any, frozenset[str]]:
        if isinstance(source, numbers.Real) and np.isfinite(source):  # type: ignore[call-overload]
            source = repr(float(source))
        if isinstance(source, str):
            formula = _checked_formula(label, source, variables, plain, species)
            return formula, coordinates_used(formula, by_key(plain))
        if not callable(source):
            raise ValueError(
                f"{label} must be a formula as text or a function, got {source!r:.80}. Arrays, "
                "maps and traced numbers go into params."
            )
        return _function(source, np.zeros(len(species)), plain)

    rows = None
    if isinstance(source, Mapping):
        rows = tuple(sorted(index_of(key, species, name) for key in source))
        pairs = [part(f"{name} of {species[k]}", source[species[k]], species) for k in rows]
    else:
        pairs = [part(name, source, ["u"])]
    parts, coordinates = tuple(x for x, _ in pairs), tuple(x for _, x in pairs)
    is_elementwise = rows is None and isinstance(parts[0], Formula)
    field = VectorField(parts, rows, coordinates, species, is_elementwise)
    if field.names_read is None:
        _check_traceable(name, field, params)
        _check_repeatable(name, field, params)
    return field


def _function(source: Callable[..., Any], u: Any, params: PyTree) -> tuple[Any, frozenset[str]]:
    """As a part of a pytree, and the coordinates that it names."""
    arguments = (u,) if params is None else (u, params)
    used = named_coordinates(source, skipped=len(arguments))
    return as_pytree(source, *arguments, **dict.fromkeys(used, 0.0)), used


def _formula(name: str, text: str, variables: Sequence[str], params: PyTree) -> Formula:
    """It can read `params` only if that is a dict. Functions beside it may take any pytree."""
    named = by_key(params)
    try:
        return Formula(name, text, variables[0], [*variables, *EVERYWHERE, *named])
    except ValueError as error:
        if params is None or named is params or "unknown name" not in str(error):
            raise
        raise ValueError(f"{error} For a formula to read them, params must be a dict.") from None


def _checked_formula(
    label: str, text: str, variables: Sequence[str], params: PyTree, species: Names
) -> Formula:
    given, params = params, by_key(params)
    if clash := set(params) & set(variables):
        raise ValueError(f"{min(clash)} is both a species and a key of params; rename one.")
    text = without_arguments(text, lambda name: EVERYWHERE if name in variables else ())
    refuse_calls(label, text, variables, params)
    try:
        formula = _formula(label, text, variables, given)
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


def _at_one_node(field: VectorField, params: PyTree) -> tuple[Callable[[Array], Vector], Any]:
    """As a function of u alone, and what stands for u."""

    def called(u: Array) -> Vector:
        arrays = jax.tree.map(jnp.asarray, without_maps(params))
        if field.is_elementwise:
            return field.of_one(arrays, u)
        return field(arrays, u, dict.fromkeys(field.used, u[0]))

    return called, shaped(() if field.is_elementwise else (len(field.species),))


def _check_traceable(name: str, field: VectorField, params: PyTree) -> None:
    called, u = _at_one_node(field, params)
    try:
        result = jax.eval_shape(called, u)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} cannot be traced by JAX: it seems to use NumPy, math or a Python `if` on u. "
            "Use jax.numpy functions (jnp.sin, jnp.where), or give formulas as text."
        ) from error
    except (TypeError, LookupError, ValueError) as error:
        arguments = "u" if params is None else "u, params"
        if not field.is_elementwise:
            raise ValueError(
                f"calling {name} as f({arguments}), with a vector u of {len(field.species)} "
                f"species, failed: {error!s:.300}"
            ) from error
        number, *fields = (_on_field(field, params, _ANY_NODES * ndim) for ndim in range(4))
        if any(fields) and not number:
            raise ValueError(
                f"{name} indexes u or needs its axes, {_ONE_NODE}; write it for one number."
            ) from error
        if isinstance(error, ValueError):
            raise
        raise ValueError(
            f"calling {name}({arguments}) failed with {error!r}. It must take (u, params) if "
            "params is given, and u alone otherwise."
        ) from error
    if result.shape != u.shape:
        raise ValueError(
            f"{name} must return one number for each u, got shape {result.shape}. It sees one node "
            "at a time; pass an array over the nodes as a Gridded map in params."
        )


def _check_repeatable(name: str, field: VectorField, params: PyTree) -> ClosedJaxpr | None:
    """Gives its program at one node."""
    first, second = (attempt(*_at_one_node(field, params)) for _ in range(2))
    if first and second and known_numbers(first) != known_numbers(second):
        raise ValueError(
            f"{name} gives other numbers at each call, as np.random does, but JAX would keep one "
            "draw for all nodes, steps and paths. Randomness belongs in the diffusion, whose noise "
            "jaxlte draws. For a fixed random number, draw it outside the function."
        )
    return first


def _on_field(field: VectorField, params: PyTree, nodes: tuple[int, ...]) -> ClosedJaxpr | None:
    """Its program for one species at so many nodes, if it can take them."""
    place = {name: shaped(() if name == "t" else nodes) for name in field.used}
    maps = jax.tree.map(lambda x: shaped(nodes) if is_map(x) else x, params, is_leaf=is_map)
    return attempt(field.of_one, maps, shaped(nodes), place)


def reads_other_nodes(field: VectorField, params: PyTree, nodes: tuple[int, ...]) -> bool:
    """Whether it might, if it were given one species at so many nodes."""
    program = _on_field(field, params, nodes)
    others = Reads.OTHER_NODES | Reads.PERHAPS_OTHERS
    return program is not None and bool(reads(program, nodes) & others)


def check_one_node(name: str, field: VectorField, params: PyTree) -> None:
    """Refuse a function of u that would mean something else if it were called on all nodes."""
    at_one = _check_repeatable(name, field, params)
    if at_many := _on_field(field, params, _ANY_NODES):
        found = reads(at_many, _ANY_NODES)
        if Reads.OTHER_NODES in found:
            raise ValueError(
                f"{name} sums, averages or shifts u over the nodes, {_ONE_NODE}; write it without "
                "jnp.mean, sum, max, roll and the like over u, x or a map."
            )
        # The mean of [u, 1 - u] divides by the size too, and is fair.
        is_suspect = Reads.COLLAPSED not in found or Reads.ONE_TERM in found
        if is_suspect and _differ(at_many, _on_field(field, params, _MORE_NODES)):
            raise ValueError(
                f"{name} averages u or depends on its size, {_ONE_NODE}; if you need the number "
                "of nodes, give it as a plain number."
            )
        is_doubtful = Reads.PERHAPS_OTHERS in found
    else:
        # Written for one number, at least in part. A sum over that one is still suspect.
        is_doubtful = at_one is not None and Reads.OTHER_NODES in reads(at_one, ())
    if is_doubtful:
        warnings.warn(
            f"{name} seems to sum or average u over the nodes, {_ONE_NODE}. If it only unwraps one "
            "number, the result is right; index the array or use .squeeze() to avoid this warning.",
            stacklevel=1,
        )


def _differ(one: ClosedJaxpr, other: ClosedJaxpr | None) -> bool:
    """Arrays are left out, since they may have an entry for each node."""
    singles = functools.partial(known_numbers, are_single=True)
    return other is not None and singles(one) != singles(other)
