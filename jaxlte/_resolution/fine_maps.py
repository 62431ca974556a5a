"""Warnings for what a grid cannot keep of a finer map, or of a thin fence in a formula."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from .._core.tracing import Numeric, known
from .._domains.grid_space import GridSpace
from .._maps.gridded import Gridded, changed, is_map
from .._maps.placing import Placing
from .._models.models import maps_of
from .estimates import SpeciesErrors
from .sampled_drift import held_at
from .species_view import PosedSpecies
from .warning import grid_advice, warn

# The share of the nodes that must be cut off, and of a mass or a drift that must be missed.
_CUT_OFF, _MISSED = 0.05, 0.1
_POINTS_ON_LINK, _MOST_POINTS = 16, 2**21


def check_links(space: GridSpace) -> None:
    barriers = space.barriers
    if known((barriers.mask, space.links)) is None:
        return
    for name, placing in barriers.placings.items():
        if placing.finer:
            _check_passages(space, name, placing)
    for each in dict.fromkeys(space.axis_barriers):
        if (spread := each.placings.get("diffusivity")) is not None and not spread.map.classes:
            _check_blur(spread)
    if barriers.mask is not None and not is_map(barriers.mask):
        _check_fences(space)


def _finest(space: GridSpace, placing: Placing) -> str:
    gaps = (axis.gap * size for axis, size in zip(placing.axes, space.sites.lengths, strict=True))
    return grid_advice(space, min(gaps) * (1 + 1e-9))


def _check_blur(placing: Placing) -> None:
    """Interpolation keeps a line of zeros, but takes most of the resistance from a weak one."""
    for k in set(placing.indices) - set(placing.finer):
        values = np.moveaxis(placing.map.values, k, 0)
        is_dip = (values[1:-1] > 0) & (values[1:-1] < 0.02 * np.minimum(values[2:], values[:-2]))
        if is_dip.any() and placing.axes[k].between(placing.shares[k])[2].any():
            warn(
                "the diffusivity has a weak barrier that is one value thick, and interpolation to "
                "a finer grid blurs it away. With classes=True each of its values fills a cell."
            )
            return


def _check_passages(space: GridSpace, name: str, placing: Placing) -> None:
    """A link is straight, so a narrow channel that bends between the nodes is lost."""
    barriers = space.barriers
    if np.all(placing.map.values != 0):
        return
    is_open = True
    for barrier in barriers.placings.values():
        is_open &= barrier.nearest() > 0
    pieces = _pieces(space)[is_open]
    if len(np.unique(pieces)) < 2:
        return
    ground = (placing.map.values > 0) & _other_ground(space, placing)
    labels = Placing(
        changed(placing.map, values=ndimage.label(ground)[0]), placing.shares, placing.grid
    )
    pairs, counts = np.unique([labels.nearest()[is_open], pieces], axis=1, return_counts=True)
    regions = pairs[0, (counts >= max(_CUT_OFF * counts.sum(), 2)) & (pairs[0] > 0)]
    if len(set(regions)) < len(regions):
        warn(
            f"the {name} has a passage that is too narrow for the grid, so parts of the domain "
            f"that it joins are cut apart. Pass {_finest(space, placing)}, or widen it."
        )


def _other_ground(space: GridSpace, placing: Placing) -> Numeric:
    """Where the mask and the diffusivity are both open, at the points of one of them."""
    counts = placing.map.values.shape
    points = [axis.positions[:count] for axis, count in zip(placing.axes, counts, strict=True)]
    inside = space.barriers.inside_at(points)
    ground = True if inside is None else inside
    if (spread := space.barriers.placings.get("diffusivity")) is not None:
        ground = ground & (Placing(spread.map, points, spread.grid).nearest() != 0)
    return ground


def _pieces(space: GridSpace) -> np.ndarray:
    """A label for each node, which is the same for those that links join."""
    grid = space.grid
    nodes, pairs = np.arange(grid.size).reshape(grid.shape), []
    for index, (link, axis) in enumerate(zip(space.barriers.links, grid.axes, strict=True)):
        is_open = (link > 0) & grid.along(index, np.arange(axis.size) < axis.n)
        is_open = np.broadcast_to(is_open, grid.shape)
        pairs.append([nodes[is_open], np.roll(nodes, -1, index)[is_open]])
    first, second = np.concatenate(pairs, axis=1)
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (grid.size,) * 2)
    return csgraph.connected_components(graph, directed=False)[1].reshape(grid.shape)


def _check_fences(space: GridSpace) -> None:
    """A curved wall clips a link here and there. A fence cuts links side by side."""
    grid, inside = space.grid, np.asarray(space.inside)
    count = min(_POINTS_ON_LINK, _MOST_POINTS // grid.size)
    for index, axis in enumerate(grid.axes if count > 1 else ()):
        shares = list(space.sites.shares)
        shares[index] = (np.arange(axis.n * count) + 0.5) / (axis.n * count)
        if (between := known(space.barriers.inside_at(shares))) is None:
            return
        between, ends = np.moveaxis(between, index, 0), np.moveaxis(inside, index, 0)
        is_cut = ~between.reshape(axis.n, count, *between.shape[1:]).all(axis=1)
        is_cut &= (ends & np.roll(ends, -1, 0))[: axis.n]
        if _are_side_by_side(is_cut):
            warn(
                "the mask has a fence that passes between the nodes, so it does not hold. Give the "
                "mask as a fine Gridded map, whose fences hold on any grid, or pass "
                f"{grid_advice(space, min(space.spacings) / count)}."
            )
            return


def _are_side_by_side(is_cut: np.ndarray) -> bool:
    """Whether three in a row are, counting those that touch at a corner."""
    if is_cut.ndim == 1:
        return bool(is_cut.any())
    labels, _ = ndimage.label(is_cut, np.ones((3,) * is_cut.ndim))
    return any(max(s.stop - s.start for s in box[1:]) > 2 for box in ndimage.find_objects(labels))


def check_means(posed: PosedSpecies, species: SpeciesErrors) -> None:
    space, problem = posed.domain.grid_space, posed.domain.problem
    if known((problem, posed.u0, species)) is None:
        return
    if isinstance(problem.u0, Gridded) and space.barriers.placings:
        _check_mass(space, problem.u0, species)
    maps = maps_of(problem.model)
    for index, gridded in enumerate(maps, -len(maps)):
        _check_curvature(posed, species, index, gridded)


def _check_mass(space: GridSpace, u0: Gridded, species: SpeciesErrors) -> None:
    placing = space.sites.placing("u0", u0)
    if not placing.is_averaged:
        return
    # Mass counts where it can move, so not on a fence.
    barriers, spread = space.barriers, space.barriers.placings.get("diffusivity")

    def is_open(shares: list[np.ndarray]) -> Numeric:
        inside = barriers.inside_at(shares)
        moves = True if spread is None else Placing(spread.map, shares, spread.grid).nearest() > 0
        return moves & (True if inside is None else inside)

    fine = np.nan_to_num(species.distance(placing.refined(is_open)))
    volumes = space.unit * space.sizes
    true = (volumes * placing.summed(fine) / placing.summed(np.ones(()))).sum()
    at_nodes = species.distance(space.sites.placed("u0", u0))
    seen = np.nansum(space.cells * at_nodes * is_open(placing.shares))
    if abs(seen - true) > 3 * _MISSED * max(seen, true):
        warn(
            "u0 lies in cells that a fence or a wall runs through, so the nodes hold a mass of "
            f"{seen:.3g} in place of {true:.3g}. Pass {_finest(space, placing)}."
        )


def _check_curvature(
    posed: PosedSpecies, species: SpeciesErrors, index: int, gridded: Gridded
) -> None:
    """The drift at a parameter's mean is its own mean only if it is linear in that parameter."""
    space, middle = posed.domain.grid_space, sum(posed.span) / 2
    if (times := gridded.times) is not None:
        frame = gridded.values[abs(times - middle).argmin()]
        gridded = changed(gridded, values=frame, moments=None)
    placing = space.sites.placing("a map", gridded)
    if not placing.is_averaged:
        return
    u = species.visited.middle

    def drift(values: np.ndarray) -> np.ndarray:
        inputs = held_at(posed.view.analysis.local, middle)
        inputs[index] = values[..., None]
        return np.broadcast_to(posed.view.rates(u, inputs)[0][..., 0], space.shape)

    # The drift at a few places in each cell, against that at their mean.
    samples = np.array([_somewhere(space, placing, seed) for seed in range(8)])
    is_used = np.isfinite(samples).all(axis=0) & space.is_free
    if space.inside is not None:
        is_used &= ndimage.binary_erosion(space.inside, border_value=1)
    true, seen = np.mean([drift(x) for x in samples], axis=0), drift(samples.mean(axis=0))
    size = np.nansum(abs(true[is_used])) + is_used.sum() * species.size / species.duration
    if abs(np.nansum((seen - true)[is_used])) > _MISSED * size:
        warn(
            "a map in params varies much inside the cells, and the drift is not linear in it, so "
            f"its mean over each cell gives a wrong drift. Pass {_finest(space, placing)}, map "
            "the term in which the drift is linear, such as 1/K, or for labels use classes=True."
        )


def _somewhere(space: GridSpace, placing: Placing, seed: int) -> np.ndarray:
    """The map at a random place in each cell."""
    random, pairs = np.random.default_rng(seed), zip(placing.shares, space.grid.axes, strict=True)
    shares = [share + random.uniform(-0.5, 0.5, len(share)) / axis.n for share, axis in pairs]
    return Placing(placing.map, shares, placing.grid).nearest()
