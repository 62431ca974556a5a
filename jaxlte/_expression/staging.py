"""User functions as traced programs, which can be cached, inspected and differentiated."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, PyTree

from .._core.tracing import is_in_shard_map, is_traced
from .expr import Expr
from .lowering import inner_jaxprs, lower, programs_in


class _Program:
    """A jaxpr that equals any other with the same content, so new lambdas compile nothing."""

    def __init__(self, jaxpr: Jaxpr, output: PyTree, as_written: Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.as_written = as_written  # its products have the user's precision; checkpoints name it
        self.output = jax.tree.structure(output)
        text, values = str(jaxpr), list(embedded_values(jaxpr))
        is_opaque = is_in_shard_map() or "callback" in text or is_traced(values)
        content = [object()] if is_opaque else [_to_bytes(value) for value in values]
        self._identity = self.output, text, *content

    @functools.cached_property
    def expr(self) -> Expr:
        return lower(self.jaxpr)

    def run(self, *inputs: Array) -> list[Array]:
        split = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, inputs[:split], *inputs[split:])

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._identity == other._identity


class _RetracedProgram(_Program):
    """For a user's `shard_map`, where a jaxpr is tied to the mesh axes that its inputs vary on."""

    def __init__(self, function: Callable[..., PyTree], bound: PyTree, *rest: Any) -> None:
        super().__init__(*rest)
        self._function, self._bound = function, jax.tree.structure(bound)

    def run(self, *inputs: Array) -> list[Array]:
        bound = jax.tree.unflatten(self._bound, inputs[len(self.jaxpr.constvars) : -1])
        with jax.default_matmul_precision("highest"):
            return jax.tree.leaves(self._function(*bound, inputs[-1]))


class Staged(eqx.Module):
    """A function of one array, with every value that it closed over exposed as a leaf."""

    constants: list[Array]
    program: _Program = eqx.field(static=True)

    def __call__(self, x: Array) -> PyTree:
        return jax.tree.unflatten(self.program.output, self.program.run(*self.constants, x))

    def at_site(self, *site: Array) -> "Staged":
        """With `site` in place of its last constants."""
        return Staged([*self.constants[: len(self.constants) - len(site)], *site], self.program)

    @property
    def expr(self) -> Expr:
        """Its inputs are the constants, and then the argument."""
        return self.program.expr

    @property
    def identity(self) -> Hashable:
        """Equal for two functions only if they compute the same. It holds within one process."""
        return self.program, *map(_to_bytes, self.constants)

    @property
    def numbers(self) -> np.ndarray:
        """Every number written in it or closed over."""
        values = (*self.constants, *embedded_values(self.program.jaxpr))
        values = tuple(x for x in values if jnp.issubdtype(jnp.result_type(x), jnp.number))
        flat = np.concatenate([[], *(np.ravel(value).astype(complex) for value in values)])
        return np.concatenate([flat.real, flat.imag[flat.imag != 0]])

    @property
    def shapes(self) -> PyTree:
        avals = (var.aval for var in self.program.jaxpr.outvars)
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]  # type: ignore[attr-defined]
        return jax.tree.unflatten(self.program.output, shapes)


def stage(function: Callable[..., PyTree], like: jax.ShapeDtypeStruct, *bound: PyTree) -> Staged:
    """Trace `x -> function(*bound, x)`, with products in full precision."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*bound, like)
    as_written = closed.jaxpr
    if _has_products(as_written):
        # A GPU would otherwise round the factors of a user's `A @ u` to ten bits.
        with jax.default_matmul_precision("highest"):
            closed = jax.make_jaxpr(function)(*bound, like)
    constants: list[Any] = [
        x if isinstance(x, jax.Array) else np.asarray(x)
        for x in (*closed.consts, *jax.tree.leaves(bound))
    ]
    traced = closed.jaxpr, output, as_written
    if is_in_shard_map():
        return Staged(constants, _RetracedProgram(function, bound, *traced))
    return Staged(constants, _Program(*traced))


def _has_products(jaxpr: Jaxpr) -> bool:
    return any(
        "precision" in equation.params or any(map(_has_products, inner_jaxprs(equation)))
        for equation in jaxpr.eqns
    )


def embedded_values(jaxpr: Jaxpr) -> Iterator[Any]:
    """The numbers that a jaxpr's text rounds or leaves out."""
    operands = [var for equation in jaxpr.eqns for var in equation.invars]
    yield from (var.val for var in (*operands, *jaxpr.outvars) if isinstance(var, Literal))
    for equation in jaxpr.eqns:
        for value in programs_in(equation.params.values()):
            yield from value.consts if isinstance(value, ClosedJaxpr) else ()
        for inner in inner_jaxprs(equation):
            yield from embedded_values(inner)


def known_numbers(program: ClosedJaxpr, *, are_single: bool = False) -> list[bytes]:
    """Those that it holds and that are not traced, or only the ones that are not arrays."""
    values = (x for x in (*program.consts, *embedded_values(program.jaxpr)) if not is_traced(x))
    return [_to_bytes(x) for x in values if not (are_single and np.ndim(x))]


def _to_bytes(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    return np.asarray(value).tobytes()
