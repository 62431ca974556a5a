"""What a map lets through each link, the straight line from a node to the next along an axis.

Each function opens a link only if a path joins its two nodes through open cells of the map, from
side to side. So a fence holds at any angle and on any grid, even if its cells touch at corners.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._core.tracing import Numeric, namespace, surely
from .._maps.map_axis import MapAxis, along, pick, weighted
from .._maps.placing import Placing


def conductances(placing: Placing, values: Numeric, spacings: Sequence[Numeric]) -> list[Numeric]:
    """The diffusivity of each link, by axis, from `placing.refined` values or a mask's truths.

    The face between two cells is cut into strips, one for each row of the map. Resistances add
    along a strip, and the strips that both nodes can reach are averaged. NaN is left out.
    """
    xp, is_closed = namespace(values), values == 0
    resistance = has_data = None
    if values.dtype != bool:
        is_open = values > 0
        is_whole = surely(is_open)
        resistance = 1 / (values if is_whole else xp.where(is_open, values, np.inf))
        has_data = None if is_whole or surely(is_open | is_closed) else is_open
    found, pinch = [], None if resistance is None else _pinch(placing, resistance)
    for k in placing.indices:
        strips = _strips(placing, k, is_closed, resistance, has_data)
        for across in (other for other in placing.finer if other != k):
            strips = _side_by_side(placing, strips, k, across, spacings[across] / spacings[k])
        link, axis = strips.conductance, placing.grid[k]
        if pinch is not None and axis is not None:
            least = (pinch + xp.roll(pinch, -1, k)) * min(placing.axes[k].gap * axis.n, 1) / 2
            link = link / xp.maximum(link * least, 1)
        found.append(link)
    return found


def _pinch(placing: Placing, resistance: Numeric) -> Numeric:
    """The resistance at each node that lies in a fence whose cells touch at a corner, else 0.

    On that corner the node would touch both sides, so its links must each pass half of the cell.
    """
    if len(placing.finer) < 2:
        return None
    xp = namespace(resistance)

    def at(moves: dict[int, int]) -> Numeric:
        index = [
            placing.axes[k].nearest(shares) if k in placing.finer else np.arange(len(shares))
            for k, shares in zip(placing.indices, placing.shares, strict=True)
        ]
        for k, move in moves.items():
            index[k] = np.clip(index[k] + move, 0, resistance.shape[k] - 1)
        return resistance[np.ix_(*index)]

    here, is_pinched = at({}), False
    pairs = itertools.combinations(placing.finer, 2)
    for (a, b), i, j in itertools.product(pairs, (-1, 1), (-1, 1)):
        sides = xp.maximum(at({a: i}), at({b: j}))
        is_pinched |= xp.minimum(here, at({a: i, b: j})) > 10 * sides
    return xp.where(is_pinched, here, 0)


class _Strips(NamedTuple):
    """The strips of each link, and the line of the map through the node where they begin."""

    conductance: Numeric  # NaN if there is no data
    is_closed: Numeric
    resistance: Numeric


def _strips(
    placing: Placing, k: int, is_closed: Numeric, resistance: Numeric, has_data: Numeric
) -> _Strips:
    """The last two are None where they would be 1 throughout."""
    xp, nodes = namespace(is_closed), np.arange(len(placing.shares[k]))
    if k in placing.finer:
        cells, shares = _walk(placing, k, 1)
    else:
        cells = np.stack([nodes, np.roll(nodes, -1)], axis=1)
        shares = np.full(cells.shape, 0.5)
    places = nodes.repeat(cells.shape[1]), cells.ravel()
    lengths = sparse.csr_array((shares.ravel(), places), (len(nodes), is_closed.shape[k]))
    at_nodes = pick(is_closed, cells[:, 0], k)
    is_blocked = at_nodes if surely(~is_closed.any()) else pick(is_closed, cells, k).any(k)
    if resistance is None:
        return _Strips(1.0 - is_blocked, at_nodes, np.zeros(at_nodes.shape))
    total = weighted(lengths, resistance, k)
    if has_data is None:
        share = along(shares.sum(axis=1), k, total.ndim)
    else:
        share = weighted(lengths, has_data.astype(total.dtype), k)
    conductance = xp.where(total > 0, share / xp.where(total > 0, total, 1), np.nan)
    return _Strips(xp.where(is_blocked, 0, conductance), at_nodes, pick(resistance, cells[:, 0], k))


def _side_by_side(
    placing: Placing, strips: _Strips, k: int, across: int, aspect: Numeric
) -> _Strips:
    xp, total, share = namespace(strips, aspect), 0.0, 0.0
    # `pick` adds an axis after `across`, which moves the axes before it.
    ahead = k - (k < across)
    for way in -0.5, 0.5:
        cells, shares = _walk(placing, across, way)
        strip, is_closed, resistance = (pick(x, cells, across) for x in strips)
        widths = along(shares, across, strips.conductance.ndim)
        is_reached = xp.cumsum(is_closed, across) == 0
        is_counted = is_reached & xp.roll(is_reached, -1, ahead) & ~xp.isnan(strip)
        strip = xp.where(is_counted, strip, 0)
        # A weak fence that slants lies between a strip and one of the two nodes only. One that
        # crosses the link squarely holds the strip's own end too, and is no detour.
        way_there = xp.cumsum(widths * resistance, across)
        detour = xp.maximum(way_there - resistance * np.cumsum(widths, across), 0)
        detour = abs(detour - xp.roll(detour, -1, ahead)) * (aspect / 2)
        total += (widths * strip / xp.maximum(strip * detour, 1)).sum(across)
        share += (widths * is_counted).sum(across)
    middle = _Strips(*(pick(x, cells[:, 0], across) for x in strips))
    mean = total / xp.where(share > 0, share, 1)
    return middle._replace(conductance=xp.where(share > 0, mean, middle.conductance))


def _walk(placing: Placing, k: int, spacings: float) -> tuple[np.ndarray, np.ndarray]:
    axis = placing.grid[k]
    assert axis is not None
    return placing.axes[k].walk(placing.shares[k], spacings / axis.n, axis.wraps)


def is_joined(placing: Placing, k: int) -> Numeric:
    """Whether each link along `k` misses the zeros of a map, which interpolation would blur.

    Each node belongs to the open point of the map that weighs most in its value. A link is open if
    a path with one straight leg along each axis joins the points of its two nodes.
    """
    xp, axis, values = namespace(placing.map.values), placing.grid[k], placing.map.values
    period = values.shape[k]
    for a, grid_axis in zip(placing.indices, placing.grid, strict=True):
        # Twice over, so that a path can cross the seam of a ring.
        values = xp.concatenate([values, values], a) if grid_axis and grid_axis.wraps else values
    is_closed, starts = values == 0, _anchors(placing, values)
    stops = [xp.roll(index, -1, k) for index in starts]
    if axis and axis.wraps:
        is_last = along(np.arange(axis.size) == axis.size - 1, k, values.ndim)
        stops[k] = xp.minimum(stops[k] + period * is_last, 2 * period - 1)
    counts = [xp.cumsum(is_closed, a, dtype=np.int32) for a in placing.indices]
    found = False
    for order in itertools.permutations(placing.indices):
        here, is_clear = list(starts), True
        for a in order:
            before, here[a] = counts[a][tuple(here)], stops[a]
            is_clear &= (counts[a][tuple(here)] == before) & ~is_closed[tuple(here)]
        found |= is_clear
    return found


def _anchors(placing: Placing, values: Numeric) -> list[Numeric]:
    xp, choices = namespace(values), []
    for k in placing.indices:
        positions = placing.axes[k].positions
        low, high, part = MapAxis(positions, np.arange(len(positions))).between(placing.shares[k])
        part = np.floor(part + 0.5) if k in placing.finer else part
        pairs = (high, part), (low, 1 - part)
        choices.append([[along(x, k, values.ndim) for x in pair] for pair in pairs])
    best, anchors = -1.0, [0] * values.ndim
    for corner in itertools.product(*choices):
        index, parts = zip(*corner, strict=True)
        weight = np.prod(np.broadcast_arrays(*parts), axis=0) * (values[index] > 0)
        anchors = [xp.where(weight > best, *pair) for pair in zip(index, anchors, strict=True)]
        best = xp.maximum(best, weight)
    return anchors
