"""Limits on a staged function's values over a range of its argument, by interval arithmetic.

Unlike samples they miss nothing, however narrow, and they need none of its numbers to be known.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.tracing import shaped
from .expr import Node
from .staging import Staged

_RISING = {
    *("add", "add_any", "max", "min", "clamp", "and", "or", "sign", "floor", "ceil", "round"),
    *("exp", "exp2", "expm1", "log", "log1p", "sqrt", "cbrt", "logistic", "erf", "erf_inv"),
    *("tanh", "sinh", "asin", "atan", "asinh", "acosh", "atanh", "convert_element_type"),
    *("copy", "stop_gradient", "broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate"),
    *("reduce_sum", "reduce_max", "reduce_min", "stack"),
}
# Monotone in each operand while the others are held.
_CORNERED = {"neg", "sub", "mul", "div", "rsqrt", "erfc", "acos", "not", "lt", "le", "gt", "ge"}
# The same, on each side of 0.
_FOLDED = {"abs", "square", "cosh", "integer_pow", "pow"}
_RULED = {*_RISING, *_CORNERED, *_FOLDED, "eq", "ne", "sin", "cos", "select_n"}


class _Range(NamedTuple):
    """An interval. Its ends are in either order, which spares most operations a sort."""

    first: Array
    second: Array


def enclosure(function: Staged, first: Array, second: Array) -> tuple[Array, Array]:
    """The limits, in either order. Exact if the argument appears once, and else wider."""
    return enclosures(function, [first], [second])[0]


def enclosures(
    function: Staged, firsts: Sequence[Array], seconds: Sequence[Array]
) -> list[tuple[Array, Array]]:
    """Those of each result, over the box between two values of each of its last inputs."""
    fixed = function.constants[: len(function.constants) + 1 - len(firsts)]
    return list(map(_ends, function.expr.fold([*fixed, *map(_Range, firsts, seconds)], _applied)))


def can_enclose(function: Staged, variables: int = 1) -> bool:
    """Whether every operation on its last inputs has a rule here. Tables and loops have none."""
    like = [shaped(function.program.jaxpr.invars[-1].aval.shape)] * variables  # type: ignore[attr-defined]
    try:
        jax.eval_shape(enclosures, function, like, like)
    except NotImplementedError:
        return False
    return True


def _ends(value: Any) -> _Range:
    return value if isinstance(value, _Range) else _Range(value, value)


def _applied(node: Node, operands: list[Any]) -> Any:
    if not any(isinstance(x, _Range) for x in operands):
        return node.apply(operands)
    name, ranges = node.op, list(map(_ends, operands))

    def apply(*values: Any) -> Array:
        return node.apply(values)

    def at_ends(ranges: list[_Range]) -> _Range:
        return _Range(*(apply(*ends) for ends in zip(*ranges, strict=True)))

    if name not in _RULED or any(jnp.iscomplexobj(x.first) for x in ranges):
        raise NotImplementedError(name)
    if name in ("eq", "ne"):
        # Single points do not count.
        return (jnp.logical_and if name == "eq" else jnp.logical_or)(*at_ends(ranges))
    if name in ("sin", "cos"):
        return _wave(_hull(*at_ends(ranges)), ranges[0], 0.25 * (name == "sin"))
    is_alone = sum(isinstance(x, _Range) for x in operands) == 1 and not name.startswith("reduce")
    if name in _RISING:
        return at_ends(ranges if is_alone else [_hull(*x) for x in ranges])
    if name == "select_n":
        cases = list(zip(*ranges[1:], strict=True))
        return _hull(*(apply(which, *ends) for which in ranges[0] for ends in cases))
    corners = [list(x) if isinstance(x, _Range) else [x] for x in operands]
    is_square = name == "mul" and node.operands[0] == node.operands[1]
    if (is_square or name in _FOLDED) and isinstance(operands[0], _Range):
        corners[0].append(jnp.where(_holds_zero(ranges[0]), 0, ranges[0].first))
    points = zip(corners[0], corners[0], strict=True) if is_square else itertools.product(*corners)
    values = list(itertools.starmap(apply, points))
    result = _Range(*values) if len(values) == 2 else _hull(*values)
    is_quotient = name == "div" or (name == "integer_pow" and node.options["y"] < 0)
    if is_quotient and isinstance(operands[-1], _Range):
        has_pole = _holds_zero(ranges[-1])
        return _Range(
            jnp.where(has_pole, -jnp.inf, result[0]), jnp.where(has_pole, jnp.inf, result[1])
        )
    return result


def _hull(low: Array, *others: Array) -> _Range:
    """In rising order. `minimum` would pay for its care of NaN."""
    high = low
    for x in others:
        low, high = jnp.where(x < low, x, low), jnp.where(x > high, x, high)
    return _Range(low, high)


def _holds_zero(x: _Range) -> Array:
    return ((x.first < 0) & (x.second > 0)) | ((x.first > 0) & (x.second < 0))


def _wave(ends: _Range, angle: _Range, crest: float) -> _Range:
    """`crest` is in turns."""

    def passes(phase: float) -> Array:
        first, second = (jnp.floor(x / math.tau - phase) for x in angle)
        return first != second

    return _Range(jnp.where(passes(crest + 0.5), -1, ends[0]), jnp.where(passes(crest), 1, ends[1]))
