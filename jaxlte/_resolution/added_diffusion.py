"""The warning for a current that the grid smears."""

import functools

import numpy as np

from .._coefficients.varying import is_number
from .._core.tracing import known
from .._domains.grid_space import GridSpace
from .estimates import SpeciesErrors
from .species_view import PosedSpecies
from .warning import warn

# The share of the true spreading that the grid may add, and the share that we advise.
_NOTICED, _ADVISED = 0.1, 0.03


def _added(speed: np.ndarray, diffusivity: np.ndarray, spacing: float) -> np.ndarray:
    """About D Pe² / 12 for a slow current, and v dx / 2 for a fast one."""
    half = speed * spacing / 2
    return np.nan_to_num(half / np.tanh(half / diffusivity) - diffusivity)


def check_added_diffusion(posed: PosedSpecies, species: SpeciesErrors) -> None:
    space = posed.domain.grid_space
    if space.currents is None or known((space.currents.extremes, species)) is None:
        return
    counts, worst = list(space.counts), (0.0, 0.0, 0.0, 0)
    for index, current in enumerate(space.currents.extremes):
        if current is None:
            continue
        _check_blocked(space, index, current.speed)
        speed, diffusivity, gate = np.broadcast_arrays(
            current.speed, space.links[index], space.currents.channels[index].gate
        )
        lasting, is_open = _lasting(posed, species, index), (gate > 0) & (speed > 0)
        if not (is_open.any() and np.isfinite(lasting)):
            continue
        speed, diffusivity, spacing = speed[is_open], diffusivity[is_open], space.spacings[index]
        is_ring = space.grid.axes[index].wraps
        usual = np.median(speed), np.median(diffusivity)
        built_up = functools.partial(_built_up, species, is_ring, *usual)

        def share(spacing: float) -> float:
            each = _added(speed, diffusivity, spacing)  # noqa: B023
            smeared = _high(each / (diffusivity + lasting + 1e-300), speed)  # noqa: B023
            return max(smeared, built_up(spacing))  # noqa: B023

        if (found := share(spacing)) > _NOTICED:
            added = _high(_added(speed, diffusivity, spacing), speed)
            worst = max(worst, (found, added, np.median(diffusivity), index))
            factors = (k for k in 2 ** np.arange(0.25, 12, 0.25) if share(spacing / k) < _ADVISED)
            counts[index] = int(np.ceil(counts[index] * next(factors, 0)))
    if worst[0]:
        _, added, true, index = worst
        remedy = f"Pass n={counts[0] if len(set(counts)) == 1 else tuple(counts)}"
        harm = "the field is smeared"
        if added <= _NOTICED * true:
            harm = "a population near the speed that washes it out grows at a wrong rate"
        if not all(counts):
            remedy = "That falls only as fast as the spacing: raise n, or give a larger diffusivity"
        warn(
            f"on this grid the current adds a diffusivity of about {added:.2g} along "
            f"{'xyz'[index]}, beside the true {true:.2g}, so {harm}. {remedy}."
        )


def _built_up(
    species: SpeciesErrors, is_ring: bool, speed: float, diffusivity: float, spacing: float
) -> float:
    """The relative error of a population that holds its place against the current.

    The current takes v² / 4D from its rate of growth, and on the grid a little less. Where the two
    nearly cancel, that little counts for as long as the population takes to settle or to vanish.
    """
    growth = float(species.visited.growth)
    if diffusivity == 0 or (is_ring and not species.varies_in_space):
        return 0.0
    washing, quarter = speed**2 / (4 * diffusivity), speed * spacing / (4 * diffusivity)
    if growth < washing / 4:
        return 0.0
    is_crowded = species.healing * species.duration > 1
    fading = (washing - growth) / 10 if washing > growth else is_crowded * (growth - washing)
    return float(washing * (1 - np.tanh(quarter) / quarter) / max(fading, 1 / species.duration))


def _high(values: np.ndarray, speed: np.ndarray) -> float:
    """What a tenth of the flow exceeds. So a narrow jet counts, though it covers little."""
    some = slice(None, None, len(values) // 2**14 | 1)
    order = np.argsort(values[some])
    flow = np.cumsum(speed[some][order])
    return float(values[some][order[np.searchsorted(flow, 0.9 * flow[-1])]])


def _check_blocked(space: GridSpace, index: int, speed: np.ndarray) -> None:
    """A zero inside the box is a fence, but one all along a wall is rarely meant so."""
    link, axis = space.links[index], space.grid.axes[index]
    if is_number(space.axis_barriers[index].diffusivity):
        return
    link, speed, inside = np.broadcast_arrays(link, speed, space.masked(space.grid.cells, 0) > 0)
    for face, at in zip(space.faces[2 * index :][:2], (0, axis.n - 1), strict=True):
        beside = inside.take(-2 if face.end else 1, index)
        is_meant = (speed * inside).take(face.end, index) * beside > 0
        is_used = face.is_open or face.value is not None or face.inflow is not None
        if is_used and is_meant.any() and not link.take(at, index).any():
            warn(
                f"the diffusivity is 0 along the wall {face.name}, which closes it to the current "
                "too. Add a small number to it, if the current should pass."
            )


def _lasting(posed: PosedSpecies, species: SpeciesErrors, index: int) -> float:
    """The diffusivity that would just smear the field's features within the run.

    It is 0 where walls, noise or the reaction make ever sharper ones, and inf if there are none.
    """
    space = posed.domain.grid_space
    velocity = space.currents.velocities[index]  # type: ignore[union-attr]
    is_level = isinstance(velocity, np.ndarray) and velocity.size == 1 and space.inside is None
    is_gathered = species.space.is_carried and not (is_level and space.grid.axes[index].wraps)
    is_held = any(face.value is not None for face in space.faces)
    is_noisy = species.space.strength * species.visited.g.max() > 0
    if is_gathered or is_held or is_noisy or species.has_front or species.varies_in_space:
        return 0.0
    field = space.masked(posed.u0, np.nan)
    slopes = np.nan_to_num(np.diff(field, axis=index - space.ndim)) / space.spacings[index]
    if not slopes.any():
        return np.inf
    # A wave k decays by exp(-D k² t), and a tenth of that shows.
    return float(0.3 * np.nanvar(field) / (slopes**2).mean() / species.duration)
