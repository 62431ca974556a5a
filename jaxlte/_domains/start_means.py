"""A u0 that jumps, as its mean over each cell.

At the nodes alone its mass would be off by a share of dx that changes erratically with the grid.
"""

from collections.abc import Sequence

import numpy as np

from .._core.tracing import Numeric, known, namespace
from .._formulas.formula import Formula
from .._maps.gridded import Gridded, changed
from .species_domain import SpeciesDomain

_SEARCHED_POINTS, _MOST_POINTS = 2**14, 2**22
# Points along each axis of a cell, by the dimension.
_IN_A_CELL = (1024, 128, 32)
_JUMPS = {"indicator", "where", "heaviside", "sign", "floor", "ceil"}


def cell_means(species: SpeciesDomain, within: float = 0) -> Gridded | None:
    """None unless its u0 is a function of the place alone, and `jumps`."""
    space = species.space
    if not jumps(species, within):
        return None
    each = min(_IN_A_CELL[space.ndim - 1], int((_MOST_POINTS / space.size) ** (1 / space.ndim)))
    middles = _middles([count * max(each // 2 * 2, 2) for count in space.counts])
    values = _at(species, middles)
    xp, positions = namespace(values), tuple(tuple(x.tolist()) for x in middles)
    # Equinox would take long to look through so many positions.
    means = Gridded(xp.where(xp.isfinite(values), values, np.nan))
    return changed(means, placement="cells", positions=positions)


def _at(species: SpeciesDomain, shares: list[np.ndarray]) -> Numeric:
    values = species.given_start(species.sites.at(shares))
    return namespace(values).broadcast_to(values, tuple(map(len, shares)))


def _middles(counts: Sequence[int]) -> list[np.ndarray]:
    return [(np.arange(k) + 0.5) / k for k in counts]


def jumps(species: SpeciesDomain, within: float = 0) -> bool:
    """Whether it does at a point, or `within` that share of an axis.

    A smooth one changes a quarter as much between neighbours as over four points.
    """
    u0, ndim = species.problem.u0, species.space.ndim
    if not callable(u0) or (isinstance(u0, Formula) and not (within or u0.operations & _JUMPS)):
        return False
    searched = _middles([round(_SEARCHED_POINTS ** (1 / ndim))] * ndim)
    try:
        values = _at(species, searched)
        if known(values) is None:
            return isinstance(u0, Formula)
        if not (isinstance(u0, Formula) or _reads_the_place_alone(species, searched)):
            return False
    except (ValueError, IndexError, TypeError):
        return False  # it was written for the grid's own shape
    for axis in range(ndim):
        along = np.moveaxis(values, axis, 0)
        for gap in {1, max(round(within * len(along)), 1)}:
            near, far = (np.nan_to_num(abs(along[k:] - along[:-k])).max() for k in (gap, 4 * gap))
            if near > 0.6 * far and near > 1e-4 * np.nanmax(abs(values)):
                return True
    return False


def _reads_the_place_alone(species: SpeciesDomain, searched: list[np.ndarray]) -> bool:
    """A function may also pick a node, measure their spacing, or divide by a sum over them."""
    nodes = list(species.sites.shares)
    mixed = _at(species, [np.append(a, b) for a, b in zip(nodes, searched, strict=True)])
    first, second = [slice(len(x)) for x in nodes], [slice(len(x), None) for x in nodes]
    return all(
        np.allclose(mixed[tuple(part)], _at(species, shares), 1e-4, 0, equal_nan=True)
        for part, shares in ((first, nodes), (second, searched))
    )
