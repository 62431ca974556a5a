"""A u0 that jumps, as its mean over each cell.

At the nodes alone its mass would be off by a share of dx that changes erratically with the grid.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._domains.domain import Domain
from .._domains.species_domain import SpeciesDomain
from .._maps.gridded import Gridded, changed
from .._models.models import species_of
from .._problems.problem import Intervals, Problem, species_problems

_SEARCHED_POINTS, _MOST_POINTS = 2**14, 2**22
# Points along each axis of a cell, by the dimension.
_IN_A_CELL = (2048, 32, 8)


def _sampled(domain: SpeciesDomain, counts: Sequence[int]) -> np.ndarray:
    sites = domain.sites.at([(np.arange(k) + 0.5) / k for k in counts])
    return np.broadcast_to(domain.given_start(sites), tuple(counts))


def start_jumps(problem: Problem) -> bool:
    return any(map(_jumps, species_problems(problem)))


def _jumps(problem: Problem) -> bool:
    """A smooth one changes a quarter as much between neighbours as over four points."""
    ndim = np.size(problem.length)
    if callable(problem.u0):
        with contextlib.suppress(ValueError):
            values = _sampled(
                SpeciesDomain(problem, 2), [round(_SEARCHED_POINTS ** (1 / ndim))] * ndim
            )
            for axis in range(ndim):
                along = np.moveaxis(values, axis, 0)
                near, far = (np.nan_to_num(abs(along[k:] - along[:-k])).max() for k in (1, 4))
                if near > 0.6 * far and near > 1e-4 * np.nanmax(abs(values)):
                    return True
    return False


def with_cell_means(problem: Problem, n: Intervals | None) -> Problem:
    fields = list(map(_cell_means, Domain(problem, n).species))
    names = species_of(problem.model)
    return changed(problem, u0=dict(zip(names, fields, strict=True)) if names else fields[0])


def _cell_means(domain: SpeciesDomain) -> Any:
    problem, space = domain.problem, domain.space
    if not callable(problem.u0):
        return problem.u0
    each = min(_IN_A_CELL[space.ndim - 1], int((_MOST_POINTS / space.size) ** (1 / space.ndim)))
    values = _sampled(domain, [count * max(each // 2 * 2, 2) for count in space.counts])
    means = Gridded(np.where(np.isfinite(values), values, np.nan), placement="cells")
    return SpeciesDomain(changed(problem, u0=means), space.counts).initial_field()
