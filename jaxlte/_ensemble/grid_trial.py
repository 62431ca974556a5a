"""The error of a grid under a drift with edges, measured by running the problem without its noise.

The nodes misplace the edges of a habitat and blur its layers, and growth compounds both. A finer
grid would misplace them too, so the reference is a mean over paths that each read the drift at
another place in the cells.
"""

import dataclasses
import math
import warnings

import numpy as np
from jaxtyping import Float

from .._analysis.posed import PosedProblem, pose
from .._core.tracing import Numeric, to_working
from .._expression.pointwise import Pointwise
from .._maps.grid import COORDINATES
from .._problems.problem import is_lattice
from .._resolution.error_model import ErrorModel
from .._resolution.warning import grid_advice, warn
from .._schemes.splitting import LTE
from .._transport.heat import is_axis_by_axis
from .noiseless_path import noiseless_path
from .options import CallOptions
from .trial import MOST_WORK, NoiselessRuns, blur_of, steepest_of, work_of

# The error of a total that is warned of, and that which the advice aims at.
_WARNED, _AIM = 0.04, 0.02
# So many steps leave the reference an error of about 1%.
_FEWEST_STEPS, _STEPS_FOR_A_FOLDING = 64, 40
# How much finer the grid is, the places in each cell, and the most work. The first affordable one
# is taken, and a share of the run's own work is always affordable.
_REFERENCES = (4, 8, MOST_WORK), (2, 4, 4 * MOST_WORK), (1, 8, 10 * MOST_WORK)
_SHARE_OF_THE_RUN = 0.1
_STRIDES = 1, 3, 5  # which spread the places over the axes
# A step of any length on a plain box costs at most so many hops between nodes.
_MOST_HOPS_FOR_A_STEP = 2


@np.errstate(all="ignore")
def check_edges(posed: PosedProblem, options: CallOptions, errors: ErrorModel, steps: int) -> None:
    domain, space = posed.domain, posed.domain.space
    if space.names is not None or not posed.analysis.has_edges or is_lattice(domain.problem):
        return
    if min(space.counts) <= 4:
        return  # so few nodes are meant to be coarse
    size, reads_place = math.prod(domain.shape), bool(posed.analysis.equation.used - {"t"})
    spare = _SHARE_OF_THE_RUN * size * steps * options.samples
    foldings = steepest_of(errors) * errors.duration
    needed = math.ceil(max(_FEWEST_STEPS, _STEPS_FOR_A_FOLDING * foldings))
    exact = options.replace(scheme=LTE())  # whose transport suits a step of any length
    # The error of a long default step adds to the grid's, and a finer grid mends both.
    judged, steps = (options, steps) if options.dt is None and steps < needed else (exact, needed)
    finer = math.ceil(needed / steps)

    is_plain = all(domain.for_each(is_axis_by_axis))
    for factor, places, room in _REFERENCES[: None if reads_place else -1]:
        paths, hops = (
            places if reads_place else 1,
            factor**2 * errors.duration / domain.natural_step,
        )
        hops = min(hops, _MOST_HOPS_FOR_A_STEP * needed) if is_plain else hops
        values = paths * size * factor**space.ndim
        if work_of(posed, errors, values, max(finer * steps, hops)) <= max(room, spare):
            break
    else:
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            counts = tuple(factor * count for count in space.counts)
            fine = pose(domain.problem, counts, posed.span, options.averages_start)
            runs = NoiselessRuns(posed, judged, steps)
            reference = NoiselessRuns(_scattered(fine, paths), exact, finer * steps)
            ours, true = _totals(runs, runs.saves, 1), _totals(reference, finer * runs.saves, paths)
    except (ValueError, IndexError):
        return  # it was written for the grid's own shape
    floor = max(blur_of(posed, errors), 1e-4) * true.max(axis=0)
    error = np.nan_to_num(abs(ours - true) / np.maximum(true, floor))[1:].max()
    if error > _WARNED:
        spacing = max(domain.grid_space.spacings)
        warn(
            f"the drift varies in space, and with nodes {spacing:.3g} apart the total is about "
            f"{error:.0%} off. Pass {grid_advice(space, spacing * _AIM / min(error, 0.3))} or more."
        )


def _scattered(posed: PosedProblem, paths: int) -> PosedProblem:
    """With coordinates that differ by path."""
    analysis, space = posed.analysis, posed.domain.grid_space

    def scattered(name: str | None, x: Numeric) -> Numeric:
        if name not in COORDINATES:
            return x
        k = COORDINATES.index(name)
        shifts = (np.arange(paths) * _STRIDES[k] % paths + 0.5) / paths - 0.5
        x, length = x + shifts * space.spacings[k], space.sites.lengths[k]
        return to_working(x % length if space.grid.axes[k].wraps else length - abs(length - abs(x)))

    names = iter(sorted(analysis.equation.used))
    local, sde = [scattered(next(names, None), x) for x in analysis.local], analysis.sde
    sde = sde and dataclasses.replace(sde, drift=Pointwise(sde.drift.function, local))
    return posed._replace(analysis=dataclasses.replace(analysis, local=local, sde=sde))


def _totals(
    runs: NoiselessRuns, saves: np.ndarray, paths: int
) -> Float[np.ndarray, "times species"]:
    """At the start too. A wall's own node counts, as its cell differs from grid to grid."""
    domain = runs.posed.domain
    fields = np.concatenate([runs.start, noiseless_path(runs.builder, runs.scheme, saves, paths)])
    sizes = runs.sizes(fields.reshape(len(fields), len(domain.species), -1))
    cells = np.broadcast_to(domain.space.cells, domain.space.shape).ravel()
    return sizes[..., cells > 0] @ cells[cells > 0]
