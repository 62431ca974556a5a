"""A model's `params`: their checks, and the maps among them."""

from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._coefficients.by_node import ByNode, has_names, is_by_node
from .._coefficients.varying import named_coordinates
from .._core import checks
from .._core.tracing import Numeric, known, numpy_rules, shaped
from .._expression.user_functions import as_pytree
from .._formulas.tokens import tokenize
from .._maps.gridded import Gridded, is_map
from .._maps.orientation import is_labelled
from .vector_fields import VectorField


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
    function = VectorField.in_u(source, named_coordinates(source, skipped=2)).of_one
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


class MapSlot(eqx.Module):
    """The place of a map in `params`, which its value at a site will take."""


def slotted(params: PyTree) -> PyTree:
    """`params`, with the maps taken out."""
    return jax.tree.map(lambda x: MapSlot() if is_map(x) else x, params, is_leaf=is_map)


def is_slot(node: object) -> bool:
    return isinstance(node, MapSlot)
