"""The stretch of u over which drift and noise take the field, and what f and g do there."""

from typing import NamedTuple

import numpy as np

from .._core.bounds import Bounds, anchor
from .._core.tracing import Numeric, namespace, on_host_or_jitted
from .survey import SpaceSurvey, Start, Table

_POINTS = 33


class VisitedRange(NamedTuple):
    """f and g on equally spaced points, over the values that matter in a run."""

    u: Numeric
    f: Numeric  # with a first axis of sites
    g: Numeric
    slopes: Numeric  # of f, between the points
    growth: Numeric  # the largest rate at which a small departure grows
    settled: Numeric  # where the drift alone takes the mean of u0

    @property
    def middle(self) -> Numeric:
        return self.u[len(self.u) // 2]

    @property
    def gap(self) -> Numeric:
        return self.u[1] - self.u[0]


@on_host_or_jitted
def explore(
    table: Table, start: Start, space: SpaceSurvey, bounds: Bounds, durations: Numeric
) -> VisitedRange:
    """`durations` are the times for which the drift pushes down and up at its fastest."""
    xp = namespace(table, start, space, durations)
    origin = anchor(bounds)[0]
    u, f = xp.asarray(table.u), xp.asarray(table.f)
    low, high = xp.minimum(start.low, start.walls[0]), xp.maximum(start.high, start.walls[1])
    # Noise spreads the field by about its deviation, which transport shares among neighbours.
    steepness = abs(xp.diff(f) / xp.diff(u)).max(axis=0)
    recall = 1 / (xp.append(steepness, steepness[-1]) + 1 / durations.max())
    shared = xp.prod((1 + 8 * space.hops[:, None] * recall) ** -0.5, axis=0)
    spread = space.strength * (shared if space.correlation is None else 1) * table.g**2
    drained = space.leak * (start.walls.mean() - u)
    ends = []
    for sign, edge, duration in zip((-1, 1), (low, high), durations, strict=True):
        beyond = xp.maximum(sign * (u - edge), 1e-30)
        # Compiled, the quotient is regrouped, and without noise it can be 0 times infinity.
        scatter = xp.where(spread > 0, xp.minimum(spread / beyond, 1e30), 0)
        noisy = (sign * f).max(axis=0) + sign * drained + scatter
        usual = sign * (f.mean(axis=0) + drained)
        ends.append(
            [_carried(u, *pair, sign, duration) for pair in ((edge, noisy), (start.mean, usual))]
        )
    (bottom, fallen), (top, risen) = ends
    settled = fallen + risen - start.mean
    # What runs off the table blows up or grows freely, and its first stretch says all.
    size = xp.maximum(abs(low - origin), abs(high - origin))
    size = xp.where(size > 0, size, abs(table.at(f, origin)).max() * durations.max() / 100)
    if np.isinf(bounds[0]):
        bottom = xp.where(bottom <= u[0], origin - 10 * size, bottom)
    if np.isinf(bounds[1]):
        top = xp.where(top >= u[-1], origin + 10 * size, top)
    return visited_between(table, bottom, top, settled, bounds)


def visited_between(
    table: Table, bottom: Numeric, top: Numeric, settled: Numeric, bounds: Bounds
) -> VisitedRange:
    xp, (origin, inward) = namespace(table, bottom, top), anchor(bounds)
    u, f = xp.asarray(table.u), xp.asarray(table.f)
    least = np.finfo(f.dtype).eps ** 0.4 * xp.maximum(abs(bottom), abs(top))
    least = xp.maximum(least, xp.diff(u).min())
    bottom, top = xp.maximum(bottom - least, u[0]), xp.minimum(top + least, u[-1])
    points = bottom + (top - bottom) * np.linspace(0, 1, _POINTS)
    values = table.at(f, points)
    slopes = xp.diff(values) / xp.diff(points)
    # A front is led by values far below the first point.
    leading = origin + inward * 1e-3 * (top - bottom)
    from_origin = (table.at(f, leading) - table.at(f, origin)) / (leading - origin)
    growth = xp.maximum(
        slopes.max(), xp.where((bottom < leading) & (leading < top), from_origin.max(), -np.inf)
    )
    return VisitedRange(points, values, table.at(table.g, points), slopes, growth, settled)


def _carried(u: Numeric, edge: Numeric, speed: Numeric, sign: int, duration: Numeric) -> Numeric:
    """How far this outward speed takes `edge`."""
    xp = namespace(u, edge, speed, duration)
    distances, speed = xp.maximum(sign * (u - edge), 0)[::sign], speed[::sign]
    gaps, ahead = xp.diff(distances), speed[1:]
    pace = xp.minimum((xp.maximum(speed[:-1], 0) + ahead) / 2, 2 * ahead)
    times = xp.where(gaps > 0, xp.where(ahead > 0, gaps / xp.maximum(pace, 1e-37), np.inf), 0)
    before = xp.append(0, xp.cumsum(xp.minimum(times, 2 * duration))[:-1])
    # In the last gap the speed may fall to zero, at a rest point.
    to_rest = speed[:-1] / xp.where(speed[:-1] > ahead, speed[:-1] - ahead, 1)
    share = xp.where(ahead > 0, (duration - before) / xp.where(times > 0, times, 1), to_rest)
    return edge + sign * (gaps * xp.where(before < duration, xp.clip(share, 0, 1), 0)).sum()
