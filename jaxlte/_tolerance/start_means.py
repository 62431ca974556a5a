"""A u0 that jumps, as its mean over each cell.

At the nodes alone its mass would be off by a share of dx that changes erratically with the grid.
"""

import contextlib
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from .._equation.domain import Domain
from .._equation.gridded import Gridded
from .._equation.problem import Intervals, Problem

_SEARCHED_POINTS, _MOST_POINTS = 2**14, 2**22
# Points along each axis of a cell, by the dimension.
_IN_A_CELL = (2048, 32, 8)


def _sampled(domain: Domain, counts: Sequence[int]) -> np.ndarray:
    sites = domain.sites._replace(shares=[(np.arange(k) + 0.5) / k for k in counts], cells=None)
    return np.broadcast_to(domain.given_start(sites), tuple(counts))


def start_jumps(problem: Problem) -> bool:
    """A smooth one changes a quarter as much between neighbours as over four points."""
    ndim = np.size(problem.length)
    if callable(problem.u0):
        with contextlib.suppress(ValueError):
            values = _sampled(Domain(problem, 2), [round(_SEARCHED_POINTS ** (1 / ndim))] * ndim)
            for axis in range(ndim):
                own = np.moveaxis(values, axis, 0)
                near, far = (np.nan_to_num(abs(own[k:] - own[:-k])).max() for k in (1, 4))
                if near > 0.6 * far and near > 1e-4 * np.nanmax(abs(values)):
                    return True
    return False


def with_cell_means(problem: Problem, n: Intervals) -> Problem:
    domain = Domain(problem, n)
    grid = domain.grid
    each = min(_IN_A_CELL[grid.ndim - 1], int((_MOST_POINTS / grid.size) ** (1 / grid.ndim)))
    values = _sampled(domain, [axis.n * max(each // 2 * 2, 2) for axis in grid.axes])
    means = Gridded(np.where(np.isfinite(values), values, np.nan), placement="cells")
    fine = Domain(eqx.tree_at(lambda problem: problem.u0, problem, means), n)
    return eqx.tree_at(lambda problem: problem.u0, problem, fine.initial_field())
