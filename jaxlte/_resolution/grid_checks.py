"""Warnings for a grid that is too coarse. Traced numbers are not checked."""

import numpy as np

from .._analysis.posed import PosedProblem
from .._analysis.trajectories import MOST_FOR_MATRICES
from .._core.tracing import known
from .._domains.domain import Domain
from .._domains.grid_space import GridSpace
from .._models.species import listed
from .._problems.problem import is_lattice
from .added_diffusion import check_added_diffusion
from .between_nodes import check_features
from .coupling import AnyErrorModel, JointErrorModel
from .estimates import ErrorModel
from .fine_maps import check_links, check_means
from .species_views import species_posed
from .warning import grid_advice, warn, withheld

# dx over a width: where a front's speed is about 4% off, and what we advise.
_COARSEST, _ADVISED = 1.05, {"front": 0.5, "layer at a wall": 0.25}


def check_grid(posed: PosedProblem, error_model: AnyErrorModel) -> None:
    domain, space = posed.domain, posed.domain.space
    if not isinstance(space, GridSpace) or known((space.spacings, domain.diffusivity)) is None:
        return
    if isinstance(error_model, ErrorModel):
        # White noise on more than one axis has no limit, so the grid is a part of the model.
        is_white = space.ndim > 1 and domain.problem.correlation is None
        _check_one(posed, error_model, is_white and known(error_model.space.strength, 1) > 0)
        return
    is_given = is_lattice(domain.problem) if known(domain.problem.model.noise) is not None else True
    names = domain.problem.model.species  # type: ignore[attr-defined]
    found: dict[str, list[str]] = {}
    for row, own, part in zip(
        error_model.rows, species_posed(posed, error_model.rows), error_model.parts, strict=True
    ):
        with withheld() as messages:
            _check_one(own, part, is_given)
        for message in messages:
            found.setdefault(message, []).append(names[row])
    for message, species in found.items():
        warn(f"for {listed(species)}, {message}")
    if not (found or is_given) and known(error_model) is not None:
        _check_waves(posed, error_model)


def _check_waves(posed: PosedProblem, error_model: JointErrorModel) -> None:
    """The waves that grow in the linearised equations: a Turing pattern's, or a front's."""
    domain, slopes = posed.domain, posed.analysis.slopes
    spreads, spacing = domain.diffusivity, max(domain.grid_space.spacings)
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
    if not wave and has_jump and error_model.growth * error_model.duration > 1:
        name, wave = "front", (error_model.growth / spreads.max()) ** 0.5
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
    joint = posed.analysis
    states, sites = joint.trajectories[:2]
    paces = abs(joint.probe(states, sites)[:, 0]) / (joint.box.distance(states) + 1e-300)
    return 1 / (np.nan_to_num(paces).max(axis=1) + 1e-300)


def _check_one(posed: PosedProblem, error_model: ErrorModel, is_lattice: bool) -> None:
    domain = posed.domain
    if not is_lattice and known(error_model.visited) is not None and domain.diffusivity.any():
        _check_widths(posed, error_model)
    check_added_diffusion(posed, error_model)
    check_features(posed, error_model, is_lattice)
    check_links(domain.grid_space)
    check_means(posed, error_model)


def _check_widths(posed: PosedProblem, error_model: ErrorModel) -> None:
    domain, space = posed.domain, posed.domain.grid_space
    # The slowest ground counts, but a thin barrier does not.
    pairs = zip(space.diffusivities, space.spacings, strict=True)
    axes = [(np.quantile(own[own > 0], 0.15), spacing) for own, spacing in pairs if own.any()]
    diffusivity, spacing = min(axes, key=lambda pair: pair[0] / pair[1] ** 2)
    rates = {
        "front": _front_rate(posed, error_model),
        "layer at a wall": _layer_rate(domain, error_model),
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


def _front_rate(posed: PosedProblem, error_model: ErrorModel) -> float:
    visited, start = error_model.visited, error_model.start
    # A start that only touches an empty state fills up everywhere at once.
    near = 1e-4 * (start.high - start.low)
    has_plain = max((abs(posed.u0 - u) <= near).sum() for u in (start.low, start.high)) > 2
    is_parted = (visited.f[:, 1:-1] < 0).any() and (visited.f[:, 1:-1] > 0).any()
    if not (error_model.has_front and (has_plain or is_parted)):
        return 0.0
    rate = float(min(visited.growth - visited.slopes.min(), 4 * max(visited.growth, 0)) / 2)
    return rate if rate * error_model.duration > 1 else 0.0


def _layer_rate(domain: Domain, error_model: ErrorModel) -> float:
    """A layer counts if one cell of it is a fair share of the whole."""
    visited, walls = error_model.visited, error_model.start.walls
    cell = abs(walls - visited.settled).max() / min(domain.space.counts)
    is_held = any(face.kind == "dirichlet" for face in domain.faces)
    whole, pull = error_model.distance(visited.settled), max(-visited.slopes.mean(), 0)
    if is_held and pull * error_model.duration > 1:
        return float(pull * (cell > 0.08 * whole))
    # Until a pull acts, it is as wide as diffusion has made it.
    return float((is_held and cell > whole) / error_model.duration)
