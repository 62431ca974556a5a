"""User functions as traced programs, which can be cached, inspected and differentiated."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import Array, PyTree

from .._core.tracing import detached, is_in_shard_map, is_traced, varying_like
from .expr import Expr, Node
from .lowering import inner_jaxprs, lower, opened, programs_in


class _Program:
    """A jaxpr that equals any other with the same graph, so new lambdas compile nothing."""

    def __init__(self, jaxpr: Jaxpr, output: PyTree, as_written: Jaxpr) -> None:
        self.jaxpr, self.expr = jaxpr, lower(jaxpr)
        # With its numbers in place, and products in the user's precision. Checkpoints name it, so
        # they must not take a program from a `jit`, which may give an equal one with other numbers.
        self.as_written = as_written
        # The newest JAX counts a constant without a value among the arguments.
        ours, theirs = (len(x.constvars) + len(x.invars) for x in (jaxpr, as_written))
        self.slots = ours - theirs
        self.output = jax.tree.structure(output)
        graph = object() if is_in_shard_map() else _identity(jaxpr, self.expr)
        self._identity = self.output, self.slots, graph
        self._hash = hash(self._identity)

    def run(self, *inputs: Array) -> list[Array]:
        # Some operations have no derivative by a number, as betainc has none by its orders.
        slots, split = self.slots, len(self.jaxpr.constvars)
        values = [*varying_like(detached(inputs[:slots]), inputs), *inputs[slots:]]
        return jax.core.eval_jaxpr(self.jaxpr, values[:split], *values[split:])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._identity == other._identity


def _identity(jaxpr: Jaxpr, expr: Expr) -> Hashable:
    """Equal for two programs only if they take the same types, and compute the same."""

    def frozen(option: Any) -> Hashable:
        if isinstance(option, Jaxpr | ClosedJaxpr):
            constants = map(_content, getattr(option, "consts", ()))
            return _identity(opened(option), lower(opened(option))), *constants
        return tuple(map(frozen, option)) if isinstance(option, tuple) else str(option)

    def named(node: Node) -> Hashable:
        options = object() if "callback" in node.op else frozen(tuple(node.options.items()))
        number = _content(expr.numbers[node.label]) if node.op == "number" else None
        return node.op, node.operands, options, node.label, node.like, node.within, number

    types = tuple(var.aval for var in (*jaxpr.constvars, *jaxpr.invars))
    return types, tuple(map(named, expr.nodes)), expr.outputs


def _content(value: Any) -> Hashable:
    return object() if is_traced(value) else _to_bytes(value)


class _RetracedProgram(_Program):
    """A program for a user's `shard_map`, where a jaxpr is tied to the mesh axes of its inputs."""

    def __init__(self, function: Callable[..., PyTree], bound: PyTree, *rest: Any) -> None:
        super().__init__(*rest)
        self._function, self._bound = function, jax.tree.structure(bound)

    def run(self, *inputs: Array) -> list[Array]:
        bound = jax.tree.unflatten(self._bound, inputs[len(self.jaxpr.constvars) : -1])
        with jax.default_matmul_precision("highest"):
            return jax.tree.leaves(self._function(*bound, inputs[-1]))


class Staged(eqx.Module):
    """A function of one array. Its numbers, and every value that it closed over, are leaves."""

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
    def as_written(self) -> tuple[Jaxpr, list[Array]]:
        """Its program with the numbers in place, and the constants that this one takes."""
        return self.program.as_written, self.constants[self.program.slots :]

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
    jaxpr, numbers = _with_slots(closed.jaxpr)
    constants: list[Any] = [
        x if isinstance(x, jax.Array) else np.asarray(x)
        for x in (*numbers, *closed.consts, *jax.tree.leaves(bound))
    ]
    traced = jaxpr, output, as_written
    if is_in_shard_map():
        return Staged(constants, _RetracedProgram(function, bound, *traced))
    return Staged(constants, _Program(*traced))


def _with_slots(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """With a constant for each number, so that another value compiles nothing; and their values.

    Zeros and exponents stay, as they decide which terms and which operations there are.
    """
    # Effects name the inputs by position. In a `shard_map` only a literal suits any operand.
    if jaxpr.effects or is_in_shard_map():
        return jaxpr, []
    slots: dict[Var, np.ndarray] = {}

    def slotted(var: Any, is_exponent: bool = False) -> Any:
        is_number = isinstance(var, Literal) and not (is_traced(var.val) or np.ndim(var.val))
        if not (is_number and jnp.issubdtype(var.aval.dtype, jnp.floating)):
            return var
        if is_exponent or var.val == 0:
            return var
        slots[slot := Var(var.aval)] = np.asarray(var.val, var.aval.dtype)
        return slot

    equations = [
        equation.replace(
            invars=[
                slotted(var, k == 1 and equation.primitive.name == "pow")
                for k, var in enumerate(equation.invars)
            ]
        )
        for equation in jaxpr.eqns
    ]
    outputs = list(map(slotted, jaxpr.outvars))
    constants = [*slots, *jaxpr.constvars]
    return jaxpr.replace(constvars=constants, eqns=equations, outvars=outputs), [*slots.values()]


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
