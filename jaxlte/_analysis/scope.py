"""What an equation is asked to do in one problem."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.timetable import Timetable
from .._core.tracing import Numeric, known
from .._expression.timed import Timed, table_of

_SITES = 32


class Scope(NamedTuple):
    """Where an equation starts, for how long it runs, and what it reads of each node."""

    # At the start and on the walls, with the species along the last axis. They are NaN outside a
    # mask, and traced ones say nothing.
    states: list[Numeric]
    span: tuple[Numeric, Numeric]  # the first and the last time
    # The coordinates by name, then the maps. Each has a last axis of 1, for the paths.
    local: list[Numeric | Timed]
    is_free: Numeric  # at each node


def sample_sites(scope: Scope, count: int = _SITES) -> list[Float[np.ndarray, "sites"]]:
    """What the drift reads at some free nodes and times, among them the extremes of each map."""
    if not scope.local:
        return []
    shape, random = np.shape(scope.is_free), np.random.default_rng(0)
    free = np.flatnonzero(known(scope.is_free, np.ones(shape, bool)))
    first, last = known(scope.span, (0.0, 1.0))
    # Each with a first axis of its own times, and a second of nodes.
    stacks = [
        None if x is None else np.broadcast_to(x, (len(x), *shape, 1)).reshape(len(x), -1)
        for x in map(_known_stack, scope.local)
    ]
    extremes = []
    for x, stack in zip(scope.local, stacks, strict=True):
        if stack is None:
            continue
        for best, where in (np.min, np.argmin), (np.max, np.argmax):
            node, table = free[where(best(stack, axis=0)[free])], table_of(x)
            extremes.append((node, np.nan if table is None else table.times[where(stack[:, node])]))
    others = free[random.integers(len(free), size=count)]
    nodes, moments = np.transpose([*extremes, *((node, np.nan) for node in others)][:count])
    times = first + (last - first) * (random.permutation(count) + random.random(count)) / count
    times = np.where(np.isnan(moments), times, np.clip(moments, first, last))

    def at_sites(x: Any, stack: np.ndarray | None) -> np.ndarray:
        if stack is None:
            return times
        values = stack[:, nodes.astype(int)].astype(float)
        table = table_of(x)
        return values[0] if table is None else _each_at_its_time(table, values, times)

    return list(map(at_sites, scope.local, stacks))


def _each_at_its_time(table: Timetable, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    places = replace(table, values=np.arange(len(values), dtype=float))(times)
    before, sites = np.minimum(places.astype(int), len(values) - 2), np.arange(len(times))
    first, second = values[before, sites], values[before + 1, sites]
    return first + (places - before) * (second - first)


def _known_stack(value: Any) -> np.ndarray | None:
    """None for the time itself."""
    if (table := table_of(value)) is not None:
        return known(table.values, np.ones((len(table.times), *[1] * (table.values.ndim - 1))))
    return None if isinstance(value, Timed) else known(value, np.ones([1] * value.ndim))[None]
