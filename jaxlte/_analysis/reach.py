"""Where the drift takes a field, which is the scale at which a model must be judged."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from .._core.bounds import Bounds, anchor, extent
from .._core.timetable import Timetable
from .._core.tracing import known
from .._expression.timed import Timed, table_of
from .._models.probes import Probe
from .analysis import Scope

Samples = Float[np.ndarray, "points"]
# The drift at some values of u, with a first axis of sites.
Drift = Callable[[np.ndarray], np.ndarray]

_SITES = 32
_WIDELY = np.append(0, np.geomspace(1e-120, 1, 127))
_CLOSELY = np.sort([*np.geomspace(1e-12, 1, 63), *np.linspace(0, 1, 65)])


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


def whereabouts(
    probe: Probe | None, bounds: Bounds, scope: Scope
) -> tuple[tuple[float, float], tuple[float, float], float]:
    """Where the field starts, how far the drift takes it, and its typical size."""
    origin, inward = anchor(bounds)
    anywhere = sorted([origin, origin + inward * extent(bounds)])
    low, high = _starting_range(scope) or anywhere
    start = max(low, bounds[0]), min(high, bounds[1])
    sites = [x[:, None, None] for x in sample_sites(scope)]

    def after(time: float) -> tuple[float, float]:
        if probe is None:
            return start
        return carried(lambda u: probe.plainly(u[None], sites)[0], bounds, start, time)

    def size(values: tuple[float, float]) -> float:
        return max(abs(u - origin) for u in values)

    duration = float(known(scope.span[1] - scope.span[0], 0.0))
    reach = typical = after(duration)
    # Growth that no rest point stops says little, since diffusion to the walls may hold it.
    if size(reach) > 1e3 * size(start) and size(after(np.inf)) > 1e50:
        typical = after(duration / 1e3)
        typical = typical if size(typical) < 1e50 else start
    return start, reach, size(typical) or extent(bounds)


def _starting_range(scope: Scope) -> tuple[float, float] | None:
    values = np.concatenate([[], *(np.ravel(known(x, np.nan)) for x in scope.values)])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if values.size else None


@np.errstate(all="ignore")
def carried(
    drift: Drift, bounds: Bounds, start: tuple[float, float], duration: float
) -> tuple[float, float]:
    """How far down and up the drift can take `start` in that time, at its fastest site."""
    origins, signs = np.array(start)[:, None], np.array([[-1], [1]])
    limits = np.minimum(signs * (np.array(bounds)[:, None] - origins), 1e60)
    # First over every scale, then closely up to where that stopped.
    for shares in (_WIDELY, _CLOSELY):
        distances = limits * shares
        speeds = np.fmax.reduce(signs * drift(origins + signs * distances), axis=0)
        before, after = speeds[:, :-1], speeds[:, 1:]
        # Exact for a speed that is linear between the samples.
        is_level = abs(after - before) <= 1e-6 * before
        pace = np.where(is_level, 1 / before, np.log(after / before) / (after - before))
        times = np.cumsum(
            np.where((before > 0) & (after > 0), np.diff(distances) * pace, np.inf), 1
        )
        passed = np.minimum((times < duration).sum(axis=1) + 1, len(shares) - 1)[:, None]
        limits = np.where(speeds[:, :1] > 0, np.take_along_axis(distances, passed, 1), 0)
    low, high = np.clip(origins + signs * limits, *bounds)[:, 0]
    return float(low), float(high)
