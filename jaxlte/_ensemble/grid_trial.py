"""The error of a grid under a drift with edges, measured by running the problem without its noise.

The nodes misplace the edges of a habitat and blur its layers, and growth compounds both. A finer
grid would misplace them too, so the reference reads the drift at another place in each cell in
every step, and thereby averages it.
"""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import ndimage

from .._analysis.posed import PosedProblem, local_inputs, pose
from .._core.tracing import Numeric, to_working
from .._expression.pointwise import Pointwise
from .._expression.timed import Timed
from .._maps.grid import COORDINATES
from .._maps.gridded import Gridded, changed
from .._models.models import maps_of
from .._problems.problem import is_lattice, start_axes
from .._resolution.error_model import ErrorModel
from .._resolution.sampled_drift import held_at
from .._resolution.species_view import posed_species
from .._resolution.warning import MEANT_COARSE, grid_advice, warn
from .._schemes.splitting import LTE
from .._transport.heat import is_axis_by_axis
from .options import CallOptions
from .trial_runs import FEWEST_IN_REFERENCE, MOST_WORK, TrialRuns, foldings_of, work_of


class _Reference(NamedTuple):
    """A run that the user's grid is compared with."""

    factor: int  # by which its grid is finer
    steps_for_a_folding: int  # on one grid the steps' error is common, so fewer do
    most_work: float


_REFERENCES = (
    _Reference(4, 40, MOST_WORK),
    _Reference(2, 40, 8 * MOST_WORK),
    _Reference(1, 8, 8 * MOST_WORK),
)
# So much of the run's own work is always affordable.
_SHARE_OF_THE_RUN = 0.1
# A prime number of places in a cell, in strides that spread them across diagonal edges too.
_PLACES, _STRIDES = 13, (5, 3, 4)
# The error of a total that is warned of, and that which the advice aims at.
_WARNED, _AIM = 0.04, 0.02
# A smooth drift has an edge if it bends by this share of its range from node to node.
_SHARP = 0.2


@np.errstate(all="ignore")
def try_grid(posed: PosedProblem, options: CallOptions, errors: ErrorModel, steps: int) -> None:
    """Warn if a species' total differs from that of the best reference that is affordable."""
    space = posed.domain.space
    if (
        space.names is not None
        or max(space.counts) <= MEANT_COARSE
        or not _has_edges(posed, errors)
    ):
        return
    fine, needed = next(_affordable(posed, options, errors, steps), (None, 0))
    if fine is None:
        return
    by_lte = options.replace(scheme=LTE())  # whose transport suits a step of any length
    # The error of a long default step adds to the grid's, and a finer grid mends both.
    is_ours = options.dt is None and steps < needed
    runs = TrialRuns(posed, options, steps) if is_ours else TrialRuns(posed, by_lte, needed)
    factor = math.ceil(needed / runs.steps)
    averaging = _with_moving_sites(fine, errors.duration / (factor * runs.steps))
    reference = TrialRuns(averaging, by_lte, runs.steps)
    ours = _totals(runs, runs.fields(runs.saves))
    true = _totals(reference, reference.fields(runs.saves, factor))
    floor = 1e-4 * np.maximum(true.max(axis=0), _totals(reference, reference.start))
    if (error := np.nan_to_num(abs(ours - true) / np.maximum(true, floor)).max()) > _WARNED:
        spacing = max(posed.domain.grid_space.spacings[k] for k in _axes_read(posed))
        advice = grid_advice(space, spacing * _AIM / min(error, 0.3), _axes_read(posed))
        warn(
            f"the drift varies in space, and with nodes {spacing:.3g} apart the total is about "
            f"{error:.0%} off. Pass {advice}."
        )


def _has_edges(posed: PosedProblem, errors: ErrorModel) -> bool:
    def is_sharp(row: int, u: float) -> bool:
        sites = held_at(posed.analysis.local, sum(posed.span) / 2)
        f = np.nan_to_num(posed_species(posed, row).view.rates(u, sites)[0], posinf=0, neginf=0)
        bends = (abs(np.diff(f, 2, axis)).max(initial=0) for axis in range(f.ndim))
        return max(bends) > _SHARP * np.ptp(f)

    judged = zip(errors.rows, errors.parts, strict=True)
    return posed.analysis.has_edges or any(
        part.varies_in_space and is_sharp(row, part.visited.middle) for row, part in judged
    )


def _axes_read(posed: PosedProblem) -> list[int]:
    has_map = any(x.ndim for x in maps_of(posed.domain.problem.model))
    axes = range(posed.domain.space.ndim)
    return [k for k in axes if has_map or COORDINATES[k] in posed.analysis.equation.used]


def _affordable(
    posed: PosedProblem, options: CallOptions, errors: ErrorModel, steps: int
) -> Iterator[tuple[PosedProblem, int]]:
    """The problem on the grid of each reference, and its steps."""
    domain, size, axes = posed.domain, math.prod(posed.domain.shape), _axes_read(posed)
    problem, space = domain.problem, domain.space
    if start_axes(problem):
        starts = domain.with_species_first(space.masked(posed.mean_start, np.nan))
        maps = [Gridded(x, placement="nodes") for x in starts]
        u0 = dict(zip(domain.species_names, maps, strict=True)) if domain.species_names else maps[0]
        problem = changed(problem, u0=u0)
    # The spacing of a lattice is a part of its model, unless a map holds more than its nodes can.
    points = (math.prod(x.values.shape[-x.ndim :]) for x in maps_of(problem.model) if x.ndim)
    keeps_grid = is_lattice(problem) and max(points, default=0) <= 2 * space.size
    for factor, steps_for_a_folding, most_work in _REFERENCES[-1 if keeps_grid else 0 :]:
        needed = math.ceil(max(FEWEST_IN_REFERENCE, steps_for_a_folding * foldings_of(errors)))
        # On a plain box a step of any length is two products, and else a series.
        terms = 8 * needed + 2 * factor**2 * errors.duration / domain.natural_step
        terms = 2 * needed if all(domain.for_each(is_axis_by_axis)) else terms
        room = max(most_work, _SHARE_OF_THE_RUN * size * steps * options.samples)
        if work_of(posed, errors, size * factor ** len(axes), terms) > room:
            continue
        counts = tuple(count * (factor if k in axes else 1) for k, count in enumerate(space.counts))
        fine = None
        # A function or a map may suit only the user's own grid.
        with contextlib.suppress(ValueError, IndexError), warnings.catch_warnings(action="ignore"):
            fine = pose(problem, counts, posed.span, options.averages_start)
        if fine is not None:
            yield fine, needed


def _with_moving_sites(posed: PosedProblem, dt: float) -> PosedProblem:
    """The coordinates and the maps of classes are read at another place in every step."""
    domain, analysis, space = posed.domain, posed.analysis, posed.domain.grid_space

    def read_at(place: int) -> list[Numeric]:
        shares = []
        for axis, stride in zip(space.grid.axes, _STRIDES, strict=False):
            # None is on the node itself, as edges at round numbers are.
            x = axis.positions + ((place * stride % _PLACES + 0.49) / _PLACES - 0.5) / axis.n
            shares.append(x % 1 if axis.wraps else 1 - abs(1 - abs(x)))
        sites = domain.sites.at(shares)

        def data(name: str, x: Gridded) -> Numeric:
            return sites.placed(name, x) if x.classes else domain.data(name, x)

        return local_inputs(domain.problem.model, sites.coordinates, data)

    def moving(at_nodes: Numeric, *elsewhere: Numeric) -> Numeric | Timed:
        if isinstance(at_nodes, Timed) or all(np.array_equal(elsewhere[0], x) for x in elsewhere):
            return at_nodes
        values = np.stack(elsewhere)
        stack = to_working(np.where(is_deep & ~np.isnan(values), values, at_nodes))
        return Timed.of(lambda t: jnp.asarray(stack)[(t / dt).astype(int) % _PLACES])

    # The drift need not be defined outside the mask.
    is_deep: Numeric = True
    if domain.inside is not None:
        around = np.ones((3,) * space.ndim)
        is_deep = ndimage.binary_erosion(domain.inside, around, border_value=1)[..., None]
    local, sde = list(map(moving, analysis.local, *map(read_at, range(_PLACES)))), analysis.sde
    sde = sde and dataclasses.replace(sde, drift=Pointwise(sde.drift.function, local))
    return posed._replace(analysis=dataclasses.replace(analysis, local=local, sde=sde))


def _totals(runs: TrialRuns, fields: np.ndarray) -> Float[np.ndarray, "times species"]:
    """A wall's own node counts, as its cell differs from grid to grid."""
    space = runs.posed.domain.space
    cells = np.broadcast_to(space.cells, space.shape).ravel()
    return runs.sizes(fields)[..., cells > 0] @ cells[cells > 0]
