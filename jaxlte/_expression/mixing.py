"""Whether a function that is meant for one node would read other nodes if it were given a field."""

import enum
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from .._core.tracing import numpy_rules
from .lowering import CALLS, inner_jaxprs

_ALONG_AN_AXIS = ("reduce_", "cum", "argm", "sort", "top_k", "rev", "fft")
# The last program in each takes the last operands, and gives the results.
_NESTING = (*CALLS, "custom_jvp", "custom_vjp", "cond", "scan", "while")


class Reads(enum.Flag):
    """What went into a value."""

    NOTHING = 0
    NODE = enum.auto()
    OTHER_NODES = enum.auto()
    # A sum that may be over the nodes, or over an array with one entry.
    PERHAPS_OTHERS = enum.auto()
    ONE_ENTRY = enum.auto()
    # A sum that may be over the nodes, or over a list of one term, as in sum(array([u])).
    ONE_TERM = enum.auto()
    # A matrix of the user's. A sum after it is how a network unwraps its one output.
    MATRIX = enum.auto()
    # Less than a field, as the mean of [u, 1 - u] is.
    COLLAPSED = enum.auto()


def attempt(function: Callable[..., Any], *arguments: PyTree) -> ClosedJaxpr | None:
    """Its program, or None if it cannot take these. A new lambda keeps JAX from recalling one."""
    try:
        with numpy_rules():
            return jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    except Exception:
        return None


def reads(program: ClosedJaxpr, nodes: tuple[int, ...]) -> Reads:
    """Of its results. Each argument with the shape `nodes` is a field."""
    inputs = [Reads(_shape(var) == nodes) for var in program.jaxpr.invars]
    return _union(_results(program.jaxpr, inputs, nodes))


def _union(flags: Iterable[Reads]) -> Reads:
    return functools.reduce(operator.or_, flags, Reads.NOTHING)


def _shape(var: Any) -> tuple[int, ...]:
    return tuple(getattr(var.aval, "shape", ()))


def _results(jaxpr: Jaxpr, inputs: Sequence[Reads], nodes: tuple[int, ...]) -> list[Reads]:
    found: dict[Any, Reads] = dict(zip(jaxpr.invars[::-1], inputs[::-1], strict=False))

    def read(var: Any) -> Reads:
        flags = Reads.NOTHING if isinstance(var, Literal) else found.get(var, Reads.NOTHING)
        return flags if Reads.NODE in flags or 1 not in _shape(var) else Reads.ONE_ENTRY

    for equation in jaxpr.eqns:
        operands, name = list(map(read, equation.invars)), equation.primitive.name
        if name.startswith(_NESTING):
            inner = list(inner_jaxprs(equation))
            bodies = [equation.params["body_jaxpr"].jaxpr] if name == "while" else inner
            branches = [_results(body, operands, nodes) for body in bodies]
            choice = operands[0] if name == "cond" else Reads.NOTHING
            results = [choice | _union(each) for each in zip(*branches, strict=True)]
        else:
            results = [_result(equation, operands, nodes)] * len(equation.outvars)
        found.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _result(equation: JaxprEqn, operands: Sequence[Reads], nodes: tuple[int, ...]) -> Reads:
    name, result = equation.primitive.name, _union(operands)
    shape = _shape(equation.outvars[0]) if equation.outvars else ()
    if Reads.NODE not in result:
        # As from ones_like(u).
        return Reads(name in ("broadcast_in_dim", "iota") and bool(_node_axes(shape, nodes)))
    if math.prod(shape) < math.prod(nodes):
        result |= Reads.COLLAPSED
    if name == "conv_general_dilated" and nodes:
        return result | Reads.OTHER_NODES
    if name == "dot_general":
        sides = zip(equation.invars, equation.params["dimension_numbers"][0], strict=True)
        if any(_node_axes(_shape(var), nodes) & set(axes) for var, axes in sides):
            return result | _summed(result & ~Reads.MATRIX)
        return result if all(Reads.NODE in side for side in operands) else result | Reads.MATRIX
    if Reads.NODE not in operands[0]:
        return result
    given = _shape(equation.invars[0])
    axes = _node_axes(given, nodes)
    if name in ("slice", "dynamic_slice", "pad"):
        # One entry is how a function of one number unwraps its result.
        is_shift = any(shape[axis] not in (1, given[axis]) for axis in axes)
        return result | Reads.OTHER_NODES if is_shift else result
    if name.startswith(_ALONG_AN_AXIS) and name != "reduce_precision":
        is_idle = not nodes and not given
        if is_idle or axes & _axes_of(equation):
            has_unit_axis = any(given[axis] == 1 for axis in _axes_of(equation))
            if has_unit_axis and _summed(result) is Reads.OTHER_NODES:
                return result | Reads.ONE_TERM | Reads.PERHAPS_OTHERS
            return result | _summed(result)
    return result


def _summed(terms: Reads) -> Reads:
    if Reads.MATRIX in terms:
        return Reads.NOTHING
    return Reads.PERHAPS_OTHERS if Reads.ONE_ENTRY in terms else Reads.OTHER_NODES


def _node_axes(shape: tuple[int, ...], nodes: tuple[int, ...]) -> set[int]:
    """None if there are other axes, as in [u, 1 - u], which a sum may be meant for."""
    sizes = {*nodes, math.prod(nodes)} - {1}
    axes = {axis for axis, size in enumerate(shape) if size != 1}
    return axes if all(shape[axis] in sizes for axis in axes) else set()


def _axes_of(equation: JaxprEqn) -> set[int]:
    for name in ("axes", "axis", "dimensions", "dimension"):
        if (axes := equation.params.get(name)) is not None:
            return set(axes) if isinstance(axes, tuple) else {axes}
    return set(range(len(_shape(equation.invars[0]))))
