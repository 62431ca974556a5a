"""Batches that run side by side, and that the code for one treats as if they were one batch."""

import contextvars
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

_AXIS = "side by side"
_COUNT = contextvars.ContextVar("count", default=1)


def side_by_side(function: Callable[..., Any], count: int, *arguments: Any, out_axes: Any) -> Any:
    """`vmap` over first axes of this length."""
    token = _COUNT.set(count)
    try:
        return jax.vmap(function, out_axes=out_axes, axis_name=_AXIS)(*arguments)
    finally:
        _COUNT.reset(token)


def batch_count() -> int:
    return _COUNT.get()


def anywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """For a branch that serves every lane. Were it chosen for each batch, both would be taken."""
    found = jnp.any(flags)
    return found if batch_count() == 1 else jax.lax.pmax(found.astype(jnp.int32), _AXIS) > 0
