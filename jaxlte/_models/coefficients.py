"""A user's f or g, called in one way whether it is a formula or a function."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._formulas.formula import Formula


def by_key(params: PyTree) -> Mapping[str, Any]:
    """What a formula can read of them."""
    return params if isinstance(params, Mapping) else {}


class Coefficient(eqx.Module):
    """A function of one number, of `params` if there are any, and of the coordinates it names."""

    function: Callable[..., Any]
    used: frozenset[str] = eqx.field(static=True, default=frozenset())

    def __call__(self, params: PyTree, u: Array, place: Mapping[str, Any] | None = None) -> Array:
        named = {name: (place or {}).get(name, jnp.zeros_like(u)) for name in self.used}
        if isinstance(self.function, Formula):
            value = self.function(u, {**by_key(params), **named})
        else:
            value = self.function(*(u,) if params is None else (u, params), **named)
        return jnp.asarray(value, u.dtype)

    def elementwise(self, params: PyTree, u: Array) -> Array:
        params = jax.tree.map(jnp.asarray, params)
        return jnp.vectorize(lambda x: self(params, x))(jnp.asarray(u, float))
