"""The times at which a coefficient may jump or change quickly, read from its own program."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.timetable import PROGRAM_NAME, Timetable
from .._core.tracing import (
    Numeric,
    detached,
    namespace,
    numpy_rules,
    on_host_or_jitted,
    repeated,
    shaped,
    surely,
)
from .expr import Expr, Node
from .on_numpy import at_points
from .staging import Staged, stage

_REGULAR, _EVENTS, _ROUNDS = 384, 32, 10
MOST_EVENTS = 128
_PIECES = np.arange(1, 32) / 32
_COUNTS = ("rem", "floor", "ceil", "round")
# Jittered, so that no period can hide between them.
_SHARES = np.sort(np.arange(_REGULAR) + np.random.default_rng(0).random(_REGULAR)) / _REGULAR


class Events(NamedTuple):
    """Times that sample a coefficient, closely enough to show each pulse."""

    times: Numeric  # increasing
    is_event: Numeric  # for each gap between them: it is a rounding wide, and something switches
    is_crowded: Numeric  # there are more events than were found
    first_missed: Numeric


def find_events(function: Staged, inputs: list[Any], span: Float[np.ndarray, "2"]) -> Events:
    """`inputs` are those of the function's program, with None or a table for the time."""

    def state(inputs: list[Any], t: Array) -> Array:
        given = [
            (x(t), True) if isinstance(x, Timetable) else (t if x is None else x, False)
            for x in inputs
        ]
        marks = _marks(function.expr, given)
        weights = np.random.default_rng(0).integers(1, 2**31, len(marks), np.int32)
        return sum((m * w for m, w in zip(marks, weights, strict=True)), jnp.int32(0))

    with numpy_rules():
        staged = stage(state, shaped(), inputs)
    return _changes(detached(staged), span)


@on_host_or_jitted
def _changes(state: Staged, span: Numeric) -> Events:
    xp, precision = namespace(state, span), np.finfo(span.dtype)
    margin = 4 * precision.eps * abs(span).max()

    def gaps(times: Numeric) -> tuple[Numeric, Numeric]:
        """Those in which the state changes: the ones that are narrow, and the rest."""
        states, is_narrow = at_points(state, times), xp.diff(times) <= margin
        changes = states[1:] != states[:-1]
        return changes & is_narrow, changes & ~is_narrow

    def narrowed(ends: Numeric) -> Numeric:
        """Each pair, around its first change."""
        inner = ends[:1] + (ends[1:] - ends[:1]) * _PIECES.astype(span.dtype)[:, None]
        cuts = xp.concatenate([ends[:1], inner, ends[1:]])
        states = at_points(state, cuts.ravel()).reshape(cuts.shape)
        first = xp.argmax(states[1:] != states[:1], axis=0)
        return xp.take_along_axis(cuts, xp.stack([first, first + 1]), axis=0)

    def refined(times: Numeric) -> Numeric:
        index = _first(is_wide := gaps(times)[1], _EVENTS)
        if surely(~is_wide):
            return times
        found = repeated(
            narrowed, xp.stack([times[index], times[index + 1]]), precision.nmant // 5 + 1
        )
        # The new times take the place of as many copies of the first.
        return xp.sort(xp.concatenate([times[2 * _EVENTS :], *found]))

    regular = span[0] + (span[1] - span[0]) * np.array([0, *_SHARES, 1], span.dtype)
    times = repeated(
        refined, xp.concatenate([xp.full(2 * _EVENTS * _ROUNDS, span[0]), regular]), _ROUNDS
    )
    is_found, is_left = gaps(times)
    # Events that are a rounding apart are one, and its two sides lie clear of it.
    latest = (np.maximum.accumulate if xp is np else lax.cummax)(
        xp.where(is_found, times[1:], -np.inf)
    )
    is_found &= times[1:] > xp.append(-np.inf, latest[:-1]) + 5 * margin
    moments, is_over = times[_first(is_found, MOST_EVENTS)], xp.cumsum(is_found) > MOST_EVENTS
    missed = times[xp.argmax(is_left | is_over)]
    sides = xp.concatenate([moments - 2 * margin, moments + 2 * margin])
    times = xp.sort(xp.concatenate([regular, xp.clip(sides, *span)]))
    is_event = xp.diff(xp.searchsorted(xp.sort(moments), times, side="right")) > 0
    return Events(times, is_event, (is_left | is_over).any(), missed)


def _first(flags: Numeric, count: int) -> Numeric:
    """The places of the first so many that hold, filled up with 0."""
    if namespace(flags) is np:
        return np.append(np.flatnonzero(flags), np.zeros(count, int))[:count]
    return jnp.nonzero(flags, size=count, fill_value=0)[0]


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
