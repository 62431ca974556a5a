"""Warnings for a grid that is too coarse. Traced numbers are not checked."""

import numpy as np

from .._analysis.posed import PosedProblem
from .._analysis.trajectories import MOST_FOR_MATRICES
from .._core.tracing import known
from .._domains.grid_space import GridSpace
from .._domains.species_domain import SpeciesDomain
from .._models.species import listed
from .._problems.problem import is_lattice
from .added_diffusion import check_added_diffusion
from .between_nodes import check_features
from .error_model import ErrorModel
from .estimates import SpeciesErrors
from .fine_maps import check_links, check_means
from .species_view import PosedSpecies, posed_species
from .warning import grid_advice, warn, withheld

# dx over a width: where a front's speed is about 4% off, and what we advise.
_COARSEST, _ADVISED = 1.05, {"front": 0.5, "layer at a wall": 0.25}


def complaints_of_grid(posed: PosedProblem, error_model: ErrorModel) -> list[str]:
    domain, space = posed.domain, posed.domain.space
    if not isinstance(space, GridSpace) or known((space.spacings, domain.diffusivities)) is None:
        return []
    on_lattice, found = is_lattice(domain.problem), dict[str, list[int]]()
    for row, part in zip(error_model.rows, error_model.parts, strict=True):
        with withheld() as messages:
            _check_species(posed_species(posed, row), part, on_lattice)
        for message in messages:
            found.setdefault(message, []).append(row)
    if len(domain.species) > 1 and not (found or on_lattice) and known(error_model) is not None:
        with withheld() as messages:
            _check_waves(posed, error_model)
        return messages
    if not domain.species_names:
        return list(found)
    return [f"for {listed([domain.species_names[k] for k in found[x]])}, {x}" for x in found]


def _check_waves(posed: PosedProblem, error_model: ErrorModel) -> None:
    """The waves that grow in the linearised equations: a Turing pattern's, or a front's."""
    domain, slopes = posed.domain, posed.analysis.slopes
    spreads, spacing = domain.diffusivities, max(domain.grid_space.spacings)
    if not (error_model.is_uneven and spreads.any()) or len(spreads) > MOST_FOR_MATRICES:
        return
    waves = np.append(0, np.geomspace(0.05, 1e3, 40)) / spacing
    matrices = slopes[:, None] - waves[:, None, None] ** 2 * np.diag(spreads)
    growths = np.linalg.eigvals(matrices).real.max(axis=-1)
    level, best = growths[:, 0], growths.argmax(axis=1)
    # A species that stays put grows on every scale alike, and so sets none.
    is_pattern = (level < 0) & (best < len(waves) - 1)
    is_pattern &= growths.max(axis=1) * np.minimum(error_model.duration, _stays(posed)) > 1
    name, wave = "pattern", np.median(waves[best[is_pattern]]) if is_pattern.any() else 0.0
    has_jump = any(
        np.ptp([part.start.low, part.start.high]) > 0.5 * part.distance(part.start.high)
        for part in error_model.parts
    )
    if not wave and has_jump and error_model.coupling.growth * error_model.duration > 1:
        name, wave = "front", (error_model.coupling.growth / spreads.max()) ** 0.5
    if wave * spacing > _COARSEST * (0.8 if name == "pattern" else 1):
        size = (
            f"repeats about every {2 * np.pi / wave:.3g}"
            if name == "pattern"
            else f"is about {1 / wave:.3g} wide"
        )
        warn(
            f"the grid's spacing of {spacing:.3g} cannot resolve a {name} of these species, which "
            f"{size}. Pass {grid_advice(domain.space, 0.4 / wave)}."
        )


def _stays(posed: PosedProblem) -> np.ndarray:
    """For how long the drift leaves the field near each state of its trajectories."""
    analysis = posed.analysis
    states, sites = analysis.trajectories[:2]
    paces = abs(analysis.stand_ins.actual(states, sites)[:, 0]) / (
        analysis.box.distance(states) + 1e-300
    )
    return 1 / (np.nan_to_num(paces).max(axis=1) + 1e-300)


def _check_species(posed: PosedSpecies, species: SpeciesErrors, is_lattice: bool) -> None:
    domain = posed.domain
    if not is_lattice and known(species.visited) is not None and domain.space.diffusivity.any():
        _check_widths(posed, species)
    check_added_diffusion(posed, species)
    check_features(posed, species, is_lattice)
    check_links(domain.grid_space)
    check_means(posed, species)


def _check_widths(posed: PosedSpecies, species: SpeciesErrors) -> None:
    domain, space = posed.domain, posed.domain.grid_space
    # The slowest ground counts, but a thin barrier does not.
    pairs = zip(space.diffusivities, space.spacings, strict=True)
    axes = [
        (np.quantile(along[along > 0], 0.15), spacing) for along, spacing in pairs if along.any()
    ]
    diffusivity, spacing = min(axes, key=lambda pair: pair[0] / pair[1] ** 2)
    rates = {
        "front": _front_rate(posed, species),
        "layer at a wall": _layer_rate(domain, species),
    }
    name = max(rates, key=rates.__getitem__)
    rate = rates[name]
    if spacing**2 * rate > _COARSEST**2 * diffusivity:
        width = (diffusivity / rate) ** 0.5
        harm = ", so it will move at a wrong speed or stick" if name == "front" else ""
        warn(
            f"the grid's spacing of {spacing:.3g} cannot resolve a {name}, which is about "
            f"{width:.3g} wide{harm}. Pass {grid_advice(domain.space, _ADVISED[name] * width)}."
        )


def _front_rate(posed: PosedSpecies, species: SpeciesErrors) -> float:
    visited, start = species.visited, species.start
    # A start that only touches an empty state fills up everywhere at once.
    near = 1e-4 * (start.high - start.low)
    has_plain = max((abs(posed.u0 - u) <= near).sum() for u in (start.low, start.high)) > 2
    is_parted = (visited.f[:, 1:-1] < 0).any() and (visited.f[:, 1:-1] > 0).any()
    if not (species.has_front and (has_plain or is_parted)):
        return 0.0
    rate = float(min(visited.growth - visited.slopes.min(), 4 * max(visited.growth, 0)) / 2)
    return rate if rate * species.duration > 1 else 0.0


def _layer_rate(domain: SpeciesDomain, species: SpeciesErrors) -> float:
    """A layer counts if one cell of it is a fair share of the whole."""
    visited, walls = species.visited, species.start.walls
    cell = abs(walls - visited.settled).max() / min(domain.space.counts)
    is_held = any(face.kind == "dirichlet" for face in domain.faces)
    whole, pull = species.distance(visited.settled), max(-visited.slopes.mean(), 0)
    if is_held and pull * species.duration > 1:
        return float(pull * (cell > 0.08 * whole))
    # Until a pull acts, it is as wide as diffusion has made it.
    return float((is_held and cell > whole) / species.duration)
