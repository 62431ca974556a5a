"""The times at which a coefficient may jump or change quickly, read from its own program."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.timetable import PROGRAM_NAME, Timetable
from .._core.tracing import Numeric
from .expr import Expr, Node
from .staging import Staged

_REGULAR, _EVENTS, _ROUNDS = 384, 32, 10
MOST_EVENTS = 128
_COUNTS = ("rem", "floor", "ceil", "round")
# Jittered, so that no period can hide between them.
_SHARES = np.sort(np.arange(_REGULAR) + np.random.default_rng(0).random(_REGULAR)) / _REGULAR


class Events(NamedTuple):
    """Times that sample a coefficient, closely enough to show each pulse."""

    times: Numeric  # increasing
    is_event: Numeric  # for each gap between them: it is a rounding wide, and something switches
    is_crowded: Numeric  # there are more events than were found
    first_missed: Numeric


@eqx.filter_jit
def find_events(function: Staged, inputs: list[Any], span: Float[Array, "2"]) -> Events:
    """`inputs` are those of the function's program, with None or a table for the time."""
    margin = 4 * jnp.finfo(span.dtype).eps * jnp.abs(span).max()

    @jax.vmap
    def state(t: Array) -> Array:
        given = [
            (x(t), True) if isinstance(x, Timetable) else (t if x is None else x, False)
            for x in inputs
        ]
        marks = _marks(function.expr, given)
        weights = np.random.default_rng(0).integers(1, 2**31, len(marks), np.int32)
        return sum(
            (m.astype(jnp.int32) * w for m, w in zip(marks, weights, strict=True)), jnp.int32(0)
        )

    def gaps(times: Array) -> tuple[Array, Array]:
        """Those in which the state changes: the ones that are narrow, and the rest."""
        states = state(times)
        is_narrow = jnp.diff(times) <= margin
        changes = states[1:] != states[:-1]
        return changes & is_narrow, changes & ~is_narrow

    def refine(times: Array, _: None) -> tuple[Array, None]:
        index = jnp.nonzero(gaps(times)[1], size=_EVENTS, fill_value=0)[0]
        before = state(times[index])

        def halve(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (pair[0] + pair[1]) / 2
            is_before = state(middle) == before
            return jnp.where(is_before, middle, pair[0]), jnp.where(is_before, pair[1], middle)

        halvings = jnp.finfo(times.dtype).nmant
        found = lax.fori_loop(0, halvings, halve, (times[index], times[index + 1]))
        # The new times take the place of as many copies of the first.
        return jnp.sort(jnp.concatenate([times[2 * _EVENTS :], *found])), None

    regular = span[0] + (span[1] - span[0]) * np.array([0, *_SHARES, 1], span.dtype)
    times = jnp.concatenate([jnp.full(2 * _EVENTS * _ROUNDS, span[0]), regular])
    times = lax.scan(refine, times, length=_ROUNDS)[0]
    is_found, is_left = gaps(times)
    # Events that are a rounding apart are one, and its two sides lie clear of it.
    latest = lax.cummax(jnp.where(is_found, times[1:], -jnp.inf))
    is_found &= times[1:] > jnp.append(-jnp.inf, latest[:-1]) + 5 * margin
    index = jnp.nonzero(is_found, size=MOST_EVENTS, fill_value=0)[0]
    moments, is_over = times[index], jnp.cumsum(is_found) > MOST_EVENTS
    missed = times[jnp.argmax(is_left | is_over)]
    sides = jnp.concatenate([moments - 2 * margin, moments + 2 * margin])
    times = jnp.sort(jnp.concatenate([regular, jnp.clip(sides, *span)]))
    is_event = jnp.diff(jnp.searchsorted(jnp.sort(moments), times, side="right")) > 0
    return Events(times, is_event, (is_left | is_over).any(), missed)


# A value, and whether it comes from a sine, a cosine or a table.
_Value = tuple[Any, bool]


def _marks(expr: Expr, inputs: list[_Value]) -> list[Array]:
    """A whole number for each single number in the graph.

    Whatever switches, peaks or fades does so where a truth value or a count changes, or where a
    number passes 0 or ±1. A wave passes those all the time, and would crowd out the rest.
    """
    marks: list[Array] = []

    def rule(node: Node, given: list[_Value]) -> _Value:
        operands = [x if node.op == "item" else jnp.asarray(x) for x, _ in given]
        value, is_table = node.apply(operands), PROGRAM_NAME in node.within
        is_wave = is_table or node.op in ("sin", "cos") or any(flag for _, flag in given)
        if node.like is not None and _is_one_real(value) and not is_table:
            x = jnp.trunc(operands[0] / operands[1]) if node.op == "rem" else value
            if node.op in _COUNTS or not jnp.issubdtype(x.dtype, jnp.floating):
                marks.append(x.reshape(()).astype(jnp.int32))
            elif node.op == "exp" or not is_wave:
                marks.append(_size_class(2 * x if node.op == "exp" else x))
        return value, is_wave

    expr.fold(inputs, rule, lambda node, x: (jnp.asarray(x, node.like and node.like.dtype), False))
    return marks


def _is_one_real(x: Array) -> bool:
    kinds = jnp.floating, jnp.integer, jnp.bool_
    return x.size == 1 and any(jnp.issubdtype(x.dtype, kind) for kind in kinds)


def _size_class(x: Array) -> Array:
    return jnp.where(x < 0, -1, 1).reshape(()) * jnp.where(jnp.abs(x) > 1.001, 2, 1).reshape(())
