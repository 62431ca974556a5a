"""What a map lets through each link, the straight line from a node to the next along an axis.

Each function opens a link only if a path joins its two nodes through open cells of the map, from
side to side. So a fence holds at any angle and on any grid, even if its cells touch at corners.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._core.tracing import Numeric, namespace
from .map_axis import MapAxis, along, pick, weighted
from .placing import Placing


def conductance(placing: Placing, values: Numeric, k: int, spacings: Sequence[Numeric]) -> Numeric:
    """The diffusivity of each link along the axis `k`, from `placing.refined` values.

    The face between two cells is cut into strips, one for each row of the map. Resistances add
    along a strip, and the strips that both nodes can reach are averaged. NaN is left out.
    """
    xp = namespace(values, spacings)
    is_open, is_closed = values > 0, values == 0
    resistance = is_open / xp.where(is_open, values, 1)
    if k in placing.finer:
        cells, shares = _walk(placing, k, 1)
        rows = np.arange(len(cells)).repeat(cells.shape[1])
        lengths, visits = (
            sparse.csr_array((x.ravel(), (rows, cells.ravel())), (len(cells), values.shape[k]))
            for x in (shares, np.ones(shares.shape))
        )
        total, share, closures = (
            weighted(matrix, x.astype(values.dtype), k)
            for matrix, x in ((lengths, resistance), (lengths, is_open), (visits, is_closed))
        )
        resistance, is_closed = (pick(x, cells[:, 0], k) for x in (resistance, is_closed))
    else:
        total, share, closures = (
            x + xp.roll(x, -1, k) for x in (resistance, 1.0 * is_open, 1.0 * is_closed)
        )
    strips = xp.where(closures > 0, 0, share / xp.where(total > 0, total, 1))
    has_data = (share > 0) | (closures > 0)
    for across in (other for other in placing.finer if other != k):
        sides = [_walk(placing, across, way / 2) for way in (-1, 1)]
        # `pick` adds an axis after `across`, which moves the axes before it.
        ahead, total, share = k - (k < across), 0.0, 0.0
        for cells, shares in sides:
            widths = along(shares, across, values.ndim)
            is_reached = xp.cumsum(pick(is_closed, cells, across), across) == 0
            is_counted = is_reached & xp.roll(is_reached, -1, ahead) & pick(has_data, cells, across)
            # A weak fence that slants lies between a strip and one of the two nodes only.
            detour = xp.cumsum(widths * pick(resistance, cells, across), across)
            detour = abs(detour - xp.roll(detour, -1, ahead)) * spacings[across] / spacings[k] / 2
            own = pick(strips, cells, across)
            total += (widths * is_counted * own / xp.maximum(own * detour, 1)).sum(across)
            share += (widths * is_counted).sum(across)
        strips = total / xp.where(share > 0, share, 1)
        resistance, is_closed, has_data = (
            pick(x, sides[0][0][:, 0], across) for x in (resistance, is_closed, has_data)
        )
        has_data = has_data | (share > 0)
    return xp.where(has_data, strips, np.nan)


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
    for a, own in zip(placing.indices, placing.grid, strict=True):
        # Twice over, so that a path can cross the seam of a ring.
        values = xp.concatenate([values, values], a) if own and own.wraps else values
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
