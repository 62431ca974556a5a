"""The checks of a custom model's arguments."""

import functools
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from .._coefficients.by_node import ByNode, has_names, is_by_node
from .._coefficients.varying import coordinates_used, named_coordinates
from .._core import checks
from .._core.tracing import Numeric, known, numpy_rules, shaped
from .._expression.mixing import Reads, attempt, reads
from .._expression.staging import known_numbers
from .._expression.user_functions import as_pytree
from .._formulas.formula import Formula
from .._formulas.tokens import tokenize
from .._maps.grid import EVERYWHERE
from .._maps.gridded import Gridded, is_map
from .._maps.orientation import is_labelled
from .coefficients import Coefficient, by_key

# No array of the user's is likely to have either shape.
_ANY_NODES, _MORE_NODES = (1009,), (1013,)
_ONE_NODE = (
    "but it sees one node at a time, where u is a single number and its mean is u itself. Terms "
    "that couple nodes are not supported"
)


def with_node_values(params: PyTree, names: Collection[str], noise: Any) -> PyTree:
    """With rows of numbers marked as values for a network's nodes.

    They are those of `names`, and those with labels that the formula `noise` reads.
    """
    if not isinstance(params, Mapping):
        return params
    words = [token.text for token in tokenize(noise)] if isinstance(noise, str) else []
    names = {*names, *(word for word in words if has_names(params.get(word)))}
    marked = {k: ByNode(f"params[{k!r}]", params[k]) for k in names if is_by_node(params[k])}
    return {**params, **marked} if marked else params


def rows_for_nodes(source: Any, params: PyTree) -> list[str]:
    """The keys of `params` that a drift takes one entry of at a time."""
    if not isinstance(params, Mapping) or not (
        rows := [k for k in params if is_by_node(params[k])]
    ):
        return []
    if not callable(source):
        return rows
    # A function that gives one number may take a whole array, as for a polynomial.
    arrays = {k: np.ones(len(params[k])) for k in rows}
    function = Coefficient(source, named_coordinates(source, skipped=2))
    try:
        with numpy_rules():
            shape = jax.eval_shape(
                lambda p, u: function(p, u), without_maps({**params, **arrays}), shaped()
            ).shape
    except Exception:  # it is called again, and the error reported then
        return []
    return [k for k in rows if arrays[k].shape == shape]


def checked_parameter(is_for_formula: bool, path: tuple[Any, ...], value: Any) -> Numeric:
    if is_map(value) or (is_for_formula and is_labelled(value) and np.ndim(value)):
        return value if is_map(value) else Gridded(value)
    # Such as the activation of a neural network.
    if callable(value) and any(isinstance(key, jax.tree_util.GetAttrKey) for key in path):
        return as_pytree(value, 0.0)
    name = "params" + jax.tree_util.keystr(path)
    array = checks.real_array(name, value)
    if not np.isfinite(known(array, 0)).all():
        raise ValueError(f"{name} must be finite, got {value}.")
    return array


def without_maps(params: PyTree, stand_in: Numeric = 1.0) -> PyTree:
    """`params`, with a plain number or array for each map."""
    return jax.tree.map(lambda x: np.asarray(stand_in) if is_map(x) else x, params, is_leaf=is_map)


def is_many(value: PyTree) -> bool:
    return not (eqx.is_array_like(value) and np.ndim(value) == 0)


def formula_of(name: str, text: str, variables: Sequence[str], params: PyTree) -> Formula:
    """It can read `params` only if that is a dict. Functions beside it may take any pytree."""
    named = by_key(params)
    try:
        return Formula(name, text, variables[0], [*variables, *EVERYWHERE, *named])
    except ValueError as error:
        if params is None or named is params or "unknown name" not in str(error):
            raise
        raise ValueError(f"{error} For a formula to read them, params must be a dict.") from None


def checked_coefficient(name: str, source: Callable[..., Any] | str, given: PyTree) -> Coefficient:
    params = without_maps(given)
    if isinstance(source, str):
        named = by_key(params)
        if "u" in named:
            raise ValueError(f"params must not have the key 'u' when {name} is a formula.")
        source = formula_of(name, source, ["u"], params)
        if any(map(is_many, (named[key] for key in source.used & named.keys()))):
            raise ValueError(
                f"params must be single numbers or Gridded maps if the formula {name} reads them."
            )
        used = coordinates_used(source, named)
    elif callable(source):
        used = named_coordinates(source, skipped=1 if params is None else 2)
        arguments = (0.0,) if params is None else (0.0, params)
        source = as_pytree(source, *arguments, **dict.fromkeys(used, 0.0))
    else:
        raise ValueError(f"{name} must be a function of u or a formula as text, got {source!r}.")
    coefficient = Coefficient(source, used)
    if not isinstance(source, Formula):
        _check_traceable(name, coefficient, given)
        check_one_node(name, coefficient, given)
    return coefficient


def _on_field(
    coefficient: Coefficient, params: PyTree, nodes: tuple[int, ...]
) -> ClosedJaxpr | None:
    """Its program for a whole field of this shape, if it can take one."""
    place = {name: shaped(() if name == "t" else nodes) for name in coefficient.used}
    maps = jax.tree.map(lambda x: shaped(nodes) if is_map(x) else x, params, is_leaf=is_map)
    return attempt(coefficient, maps, shaped(nodes), place)


def reads_other_nodes(coefficient: Coefficient, params: PyTree, nodes: tuple[int, ...]) -> bool:
    """Whether it might, if it were given a whole field of this shape."""
    program = _on_field(coefficient, params, nodes)
    others = Reads.OTHER_NODES | Reads.PERHAPS_OTHERS
    return program is not None and bool(reads(program, nodes) & others)


def check_one_node(name: str, coefficient: Coefficient, params: PyTree) -> None:
    """Refuse a function that would mean something else if it were called on the whole field."""

    def at_one_node(u: Numeric) -> Numeric:
        return coefficient(jax.tree.map(jnp.asarray, without_maps(params)), u)

    first, second = attempt(at_one_node, shaped()), attempt(at_one_node, shaped())
    if first and second and known_numbers(first) != known_numbers(second):
        raise ValueError(
            f"{name} gives other numbers at each call, as np.random does, but JAX would keep one "
            "draw for all nodes, steps and paths. Randomness belongs in the diffusion, whose noise "
            "jaxlte draws. For a fixed random number, draw it outside the function."
        )
    if field := _on_field(coefficient, params, _ANY_NODES):
        found = reads(field, _ANY_NODES)
        if Reads.OTHER_NODES in found:
            raise ValueError(
                f"{name} sums, averages or shifts u over the nodes, {_ONE_NODE}; write it without "
                "jnp.mean, sum, max, roll and the like over u, x or a map."
            )
        # The mean of [u, 1 - u] divides by the size too, and is fair.
        is_suspect = Reads.COLLAPSED not in found or Reads.ONE_TERM in found
        if is_suspect and _differ(field, _on_field(coefficient, params, _MORE_NODES)):
            raise ValueError(
                f"{name} averages u or depends on its size, {_ONE_NODE}; if you need the number "
                "of nodes, give it as a plain number."
            )
        is_doubtful = Reads.PERHAPS_OTHERS in found
    else:
        # Written for one number, at least in part. A sum over that one is still suspect.
        is_doubtful = first is not None and Reads.OTHER_NODES in reads(first, ())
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


def _check_traceable(name: str, coefficient: Coefficient, given: PyTree) -> None:
    params = without_maps(given)
    try:
        result = jax.eval_shape(lambda p, u: coefficient(p, u), params, shaped())
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} cannot be traced by JAX: it seems to use NumPy, math or a Python `if` on u. "
            "Use jax.numpy functions (jnp.sin, jnp.where), or give a formula as text."
        ) from error
    except (TypeError, LookupError, ValueError) as error:
        number, *fields = (_on_field(coefficient, given, _ANY_NODES * ndim) for ndim in range(4))
        if any(fields) and not number:
            raise ValueError(
                f"{name} indexes u or needs its axes, {_ONE_NODE}; write it for one number."
            ) from error
        if isinstance(error, ValueError):
            raise
        call = f"{name}(u)" if params is None else f"{name}(u, params)"
        raise ValueError(
            f"calling {call} failed with {error!r}. It must take (u, params) if params is given, "
            "and u alone otherwise."
        ) from error
    if result.shape != ():
        raise ValueError(
            f"{name} must return one number for each u, got shape {result.shape}. It sees one node "
            "at a time; pass an array over the nodes as a Gridded map in params."
        )
