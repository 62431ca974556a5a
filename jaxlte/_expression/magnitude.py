"""The size of the terms that went into a value, which says how much of it is rounding.

sin(π u) at u = 1 is 1e-16 from terms of size 1, so it is zero. u + 1e-16 at u = 0 is the same
number from terms of that size, so it is not. No unit of u or of the value enters.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .expr import Node
from .lowering import lower

# A value, and its magnitude if it is a float. That of a complex number has both parts.
_Sized = tuple[Any, Any]


def magnitude(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """The first-order change of the result if every number in it doubled, with no cancellation.

    Times the machine's precision, it bounds the result's rounding error.
    """
    closed = jax.make_jaxpr(function)(*arguments)
    inputs = map(_sized, jax.lax.stop_gradient([*closed.consts, *jax.tree.leaves(arguments)]))
    value, size = lower(closed.jaxpr).fold(list(inputs), _applied, _sized_number)[0]
    return jnp.zeros(jnp.shape(value)) if size is None else jnp.abs(size)


def _sized(value: Any) -> _Sized:
    is_float = jnp.issubdtype(jnp.result_type(value), jnp.inexact)
    return value, _finite(value) if is_float else None


def _finite(change: Any) -> Array:
    """An infinite slope, as of a root at 0, says nothing of rounding."""
    if jnp.iscomplexobj(change):
        return jax.lax.complex(_finite(change.real), _finite(change.imag))
    size = jnp.abs(change)
    return jnp.where(size < jnp.inf, size, 0)


def _sized_number(node: Node, value: Any) -> _Sized:
    return _sized(jnp.asarray(value, node.like and node.like.dtype))


def _applied(node: Node, operands: list[Any]) -> _Sized | list[_Sized]:
    if node.op == "item":
        return node.apply(operands)
    results = _results(node, operands)
    return results if node.like is None else results[0]


def _results(node: Node, operands: list[_Sized]) -> list[_Sized]:
    values = [value for value, _ in operands]

    def apply(*values: Any) -> list[Any]:
        return list(node.apply(values)) if node.like is None else [node.apply(values)]

    results = list(map(_sized, apply(*values)))
    if "callback" in node.op or all(size is None for _, size in results):
        return results
    for index, (value, size) in enumerate(operands):
        for part in _parts(size):
            try:
                _, changes = jax.jvp(
                    lambda x, k=index: apply(*values[:k], x, *values[k + 1 :]), (value,), (part,)
                )
            except (NotImplementedError, TypeError, ValueError):
                continue  # JAX has no derivative by this operand, as by the orders of betainc
            results = [
                (result, None if so_far is None else so_far + _finite(change))
                for (result, so_far), change in zip(results, changes, strict=True)
            ]
    return results


def _parts(size: Any) -> list[Array]:
    """The real and the imaginary part round apart, so their changes must not cancel."""
    if size is None:
        return []
    if not jnp.iscomplexobj(size):
        return [size]
    zero = jnp.zeros_like(size.real)
    return [jax.lax.complex(size.real, zero), jax.lax.complex(zero, size.imag)]
