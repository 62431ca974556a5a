"""A user's f and g: evaluated with their derivatives, in float64 wherever possible."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.staging import Staged
from .._core.tracing import Numeric, as_pytree, enable_x64, is_traced, shaped
from .formula import Formula

# Points go through the compiled function in blocks, so that it is compiled for one shape.
_BLOCK = 2**14


class Jets(NamedTuple):
    """f, g and their derivatives at some points."""

    f: Numeric
    df: Numeric
    g: Numeric
    dg: Numeric
    ddg: Numeric


class Coefficient(eqx.Module):
    """A function of one number, of `params` if there are any, and of the coordinates it names."""

    function: Callable[..., Any] = eqx.field(converter=as_pytree)
    used: frozenset[str] = eqx.field(static=True, default=frozenset())

    def __call__(self, params: PyTree, u: Array, place: Mapping[str, Any] | None = None) -> Array:
        named = {name: (place or {}).get(name, jnp.zeros_like(u)) for name in self.used}
        if isinstance(self.function, Formula):
            value = self.function(u, {**(params or {}), **named})
        else:
            value = self.function(*(u,) if params is None else (u, params), **named)
        return jnp.asarray(value, u.dtype)

    def elementwise(self, params: PyTree, u: Array) -> Array:
        params = jax.tree.map(jnp.asarray, params)
        return jnp.vectorize(lambda x: self(params, x))(jnp.asarray(u, float))


def _jets(drift: Coefficient, diffusion: Coefficient, params: PyTree, u: Array) -> Jets:
    def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    f, g = jax.tree_util.Partial(drift, params), jax.tree_util.Partial(diffusion, params)
    functions = f, derivative(f), g, derivative(g), derivative(derivative(g))
    return Jets(*(jax.vmap(function)(u) for function in functions))


_compiled_jets = eqx.filter_jit(_jets)


def jets(drift: Coefficient, diffusion: Coefficient, params: PyTree, u: Numeric) -> Jets:
    """Evaluate on the host in float64 if `u` is a NumPy array, else in the current trace."""
    if not isinstance(u, np.ndarray):
        flat = _jets(drift, diffusion, jax.tree.map(jnp.asarray, params), u.ravel())
        return Jets(*(values.reshape(u.shape) for values in flat))
    blocks = np.resize(u, (-(-u.size // _BLOCK), _BLOCK))
    with jax.core.eval_context(), enable_x64(True):
        parts = [_compiled_jets(drift, diffusion, params, block) for block in blocks]
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    return Jets(*(column[: u.size].reshape(u.shape) for column in columns))


def depends_on_tracers(coefficient: Coefficient, params: PyTree) -> bool:
    """Whether traced values enter, as parameters or through the function's closure."""
    if is_traced(coefficient, params):
        return True
    if isinstance(coefficient.function, Formula | Staged):
        return False  # these close over nothing
    return is_traced(jax.make_jaxpr(lambda p, u: coefficient(p, u))(params, shaped()).consts)
