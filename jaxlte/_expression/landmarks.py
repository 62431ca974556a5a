"""The places at which a function may jump, bend or peak, read from its graph.

Samples miss a feature that is narrower than their spacing. But a switch changes a truth value or
a count, and a narrow peak has something that passes 0 at its middle, and those show from afar.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .expr import Node
from .on_numpy import Marker, OnHost

Points = Float[np.ndarray, "points"]
Columns = Callable[[Points], Sequence[np.ndarray]]

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_PARTIAL = {"sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh"}
_MOST, _PIECES, _ROUNDS = 64, 32, 11
_NEARBY = np.array([0, *(sign * 10.0**-k for k in (2, 4, 6, 8, 11) for sign in (-1, 1))])


def landmarks(
    function: OnHost,
    points: Points,
    columns: Columns = lambda points: [points],
) -> Points:
    """Those between increasing `points`, to rounding. `columns` gives the inputs at any points."""
    # Comparisons have a search of their own, or a wave or a staircase could crowd them out.
    searches = (_changes(function, points, columns, state) for state in (_state, _truths))
    return np.unique(np.concatenate(list(searches)))


def _changes(function: OnHost, points: Points, columns: Columns, state: Marker) -> Points:
    rows = points[None]
    for _ in range(_ROUNDS + 1):
        states = _hashed(function.marked(state, *columns(rows.ravel()))).reshape(rows.shape)
        is_changed = states[:, 1:] != states[:, :-1]
        low, high = rows[:, :-1][is_changed], rows[:, 1:][is_changed]
        if not low.size:
            break
        # A wave has too many, and is no narrow feature.
        kept = np.linspace(0, len(low) - 1, min(len(low), _MOST)).astype(int)
        low, high = low[kept], high[kept]
        rows = np.linspace(low, high, _PIECES + 1, axis=1)
    return high


def around(marks: Points) -> Points:
    """Points that show what happens at, beside and between these landmarks."""
    return np.unique(np.append(np.outer(marks, 1 + _NEARBY), (marks[1:] + marks[:-1]) / 2))


def _state(node: Node, operands: list[Any], value: Any, earlier: list[np.ndarray]) -> np.ndarray:
    """A hash of the side that this node is on, and every node before it."""
    state = np.zeros(1, np.int64)
    if isinstance(value, np.ndarray) and value.dtype.kind in "fbi":
        sides = _sides(node, operands, value).reshape(len(value), -1).astype(np.int64)
        state = sides @ np.arange(1, sides.shape[1] + 1) ** 3
    return _hashed([state, *earlier])


def _truths(node: Node, operands: list[Any], value: Any, earlier: list[np.ndarray]) -> np.ndarray:
    return _state(node, operands, value if node.op in _COMPARISONS else None, earlier)


def _hashed(states: Sequence[np.ndarray]) -> np.ndarray:
    return functools.reduce(lambda total, state: total * 1_000_003 + state, states)


def _sides(node: Node, operands: list[np.ndarray], value: np.ndarray) -> np.ndarray:
    if node.op in ("eq", "ne", "max", "min", "clamp"):
        ranked = [x.reshape(*x.shape, *[1] * (value.ndim - x.ndim)) for x in operands]
        return np.sum([np.broadcast_to(a > b, value.shape) for a, b in pairwise(ranked)], axis=0)
    if node.op in ("floor", "ceil", "round") or value.dtype.kind != "f":
        return np.nan_to_num(value % 4093)
    return value >= 0


def is_undefined(function: OnHost, *columns: np.ndarray) -> Bool[np.ndarray, "points"]:
    """Where it is NaN for a reason such as the root of a negative number, and not by overflow."""

    def mark(node: Node, operands: list[Any], value: Any, earlier: list[np.ndarray]) -> np.ndarray:
        is_cause = np.zeros(1, bool)
        if node.op in _PARTIAL:
            is_cause = _anywhere(np.isnan(value)) & ~_anywhere(np.isnan(operands[0]))
        return functools.reduce(np.logical_or, earlier, is_cause)

    return function.marked(mark, *columns)[0].astype(bool) & _anywhere(
        np.isnan(function(*columns)[0])
    )


def _anywhere(flags: np.ndarray) -> Bool[np.ndarray, "points"]:
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1))
