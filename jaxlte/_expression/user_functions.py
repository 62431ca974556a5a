"""Plain Python functions as parts of a pytree."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._core.tracing import known, numpy_rules, shaped, working_dtype
from .staging import stage

T = TypeVar("T")


class StaticFunction(eqx.Module):
    """A plain function, held so that the module around it can be passed to `jax.jit`.

    JAX tells functions apart by their address, and so misses a change in a global that one
    reads. The stamp is what the function computed when it was wrapped, which shows that change.
    """

    function: Callable[..., Any] = eqx.field(static=True)
    signature: Hashable = eqx.field(static=True, repr=False)  # the structure and shapes it takes
    stamp: Hashable = eqx.field(static=True, repr=False)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)


def as_pytree(function: Callable[..., Any], *arguments: Any, **named: Any) -> Callable[..., Any]:
    """`function` if it is a pytree already, else a `StaticFunction` that takes such arguments."""
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    if not is_leaf or isinstance(function, eqx.Module):
        return function
    leaves, structure = jax.tree.flatten((arguments, named))
    signature = structure, tuple(map(np.shape, leaves))
    return StaticFunction(function, signature, _stamp(function, signature))


def restamped(tree: T) -> T:
    """With each function stamped by what it computes now, for a `jit` of our own."""

    def is_function(node: Any) -> bool:
        return isinstance(node, StaticFunction)

    def fresh(node: Any) -> Any:
        if not is_function(node):
            return node
        stamp = _stamp(node.function, node.signature) or object()
        return StaticFunction(node.function, node.signature, stamp)

    return jax.tree.map(fresh, tree, is_leaf=is_function)


def _stamp(function: Callable[..., Any], signature: Any) -> int | None:
    """None if it cannot be staged. Whoever needs that reports it, with the argument's name."""
    structure, shapes = signature
    example = jax.tree.unflatten(structure, [np.zeros(shape, working_dtype()) for shape in shapes])
    try:
        with numpy_rules():
            staged = stage(lambda given, _: function(*given[0], **given[1]), shaped(), example)
    except Exception:
        return None
    constants = [known(constant, 0.0) for constant in staged.constants]
    return hash(eqx.tree_at(lambda staged: staged.constants, staged, constants).identity)
