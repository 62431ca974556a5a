"""User functions as traced programs, which can be cached, inspected and differentiated."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from .tracing import is_in_shard_map, is_traced

_JUMPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
CALLS = {"jit", "pjit", "closed_call"}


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


def _parameters(equation: JaxprEqn) -> Iterator[Any]:
    for parameter in equation.params.values():
        yield from parameter if isinstance(parameter, tuple) else (parameter,)


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    for value in _parameters(equation):
        if isinstance(value, ClosedJaxpr):
            yield value.jaxpr
        elif isinstance(value, Jaxpr):
            yield value


def called_program(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The program of a plain call, or of a function that has its own derivative rule."""
    name = equation.primitive.name
    if name in CALLS or name.startswith(("custom_jvp", "custom_vjp")):
        return next(p for p in equation.params.values() if isinstance(p, ClosedJaxpr))
    return None


def embedded_values(jaxpr: Jaxpr) -> Iterator[Any]:
    """The numbers that a jaxpr's text rounds or leaves out."""
    operands = [var for equation in jaxpr.eqns for var in equation.invars]
    yield from (var.val for var in (*operands, *jaxpr.outvars) if isinstance(var, Literal))
    for equation in jaxpr.eqns:
        for value in _parameters(equation):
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


def polynomial_degree(function: Staged, variables: int = 1) -> float:
    """An upper bound on the degree in its last inputs, for all others; inf if there is none."""
    jaxpr = function.program.jaxpr
    return max(_degrees(jaxpr, [0.0] * (len(jaxpr.invars) - variables) + [1.0] * variables))


def _degrees(jaxpr: Jaxpr, inputs: Sequence[float]) -> list[float]:
    known: dict[Any, float] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Any) -> float:
        return 0.0 if isinstance(var, Literal) else known.get(var, 0.0)

    for equation in jaxpr.eqns:
        degrees = [read(var) for var in equation.invars]
        if equation.primitive.name in CALLS:
            results = _degrees(next(inner_jaxprs(equation)), degrees)
        else:
            results = [_degree(equation, degrees)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _degree(equation: JaxprEqn, degrees: Sequence[float]) -> float:
    if not any(degrees):
        return 0.0
    match equation.primitive.name:
        case "add" | "add_any" | "sub" | "neg" | "copy" | "broadcast_in_dim":
            return max(degrees)
        case "slice" | "squeeze" | "reshape" | "concatenate" | "stack" | "unstack" | "reduce_sum":
            return max(degrees)
        case "convert_element_type" if not _truncates(equation):
            return degrees[0]
        case "mul" | "dot_general":
            return sum(degrees)
        case "div" if degrees[1] == 0:
            return degrees[0]
        case "square":
            return 2 * degrees[0]
        case "integer_pow" if equation.params["y"] > 0:
            return equation.params["y"] * degrees[0]
        case "pow" if isinstance(power := equation.invars[1], Literal) and power.val in (1, 2, 3):
            return float(power.val) * degrees[0]
    return np.inf


def _truncates(equation: JaxprEqn) -> bool:
    return not jnp.issubdtype(equation.params["new_dtype"], jnp.floating)


def may_jump(function: Staged) -> bool:
    """Whether the function compares or rounds its argument, and so may be discontinuous."""
    jaxpr = function.program.jaxpr
    return _may_jump(jaxpr, {jaxpr.invars[-1]})


def _may_jump(jaxpr: Jaxpr, dependent: set[Any]) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        uses = [not isinstance(var, Literal) and var in dependent for var in equation.invars]
        if not any(uses):
            continue
        if name in _JUMPS or (name == "convert_element_type" and _truncates(equation)):
            return True
        # Functions with their own derivative rule, such as relu and softplus, are trusted.
        for inner in () if name.startswith("custom_") else inner_jaxprs(equation):
            passed = uses if name in CALLS else [True] * len(inner.invars)
            if _may_jump(inner, {var for var, on in zip(inner.invars, passed, strict=True) if on}):
                return True
        if name not in ("eq", "ne"):
            dependent.update(equation.outvars)
    return False
