"""Warnings for a grid that is too coarse. Traced numbers are not checked."""

import numpy as np

from .._analysis.posed import PosedProblem
from .._core.tracing import known
from .._equation.domain import Domain
from .between_nodes import check_features
from .estimates import Situation
from .fine_maps import check_links, check_means
from .warning import grid_advice, warn

# dx over a width: where a front's speed is about 4% off, and what we advise.
_COARSEST, _ADVISED = 1.05, {"front": 0.5, "layer at a wall": 0.25}


def check_grid(posed: PosedProblem, situation: Situation) -> None:
    domain = posed.domain
    # White noise on more than one axis has no limit, so the grid is a part of the model.
    is_lattice = domain.grid.ndim > 1 and domain.problem.correlation is None
    is_lattice = is_lattice and known(situation.space.strength, 1) > 0
    if known((domain.spacings, domain.diffusivity)) is None:
        return
    if not is_lattice and known(situation.terrain) is not None:
        _check_widths(posed, situation)
    check_features(posed, situation, is_lattice)
    check_links(domain)
    check_means(posed, situation)


def _check_widths(posed: PosedProblem, situation: Situation) -> None:
    domain = posed.domain
    # The slowest ground counts, but a thin barrier does not.
    diffusivity = np.quantile(domain.diffusivity[domain.diffusivity > 0], 0.15)
    rates = {
        "front": _front_rate(posed, situation),
        "layer at a wall": _layer_rate(domain, situation),
    }
    name = max(rates, key=rates.__getitem__)
    rate, spacing = rates[name], max(domain.spacings)
    if spacing**2 * rate > _COARSEST**2 * diffusivity:
        width = (diffusivity / rate) ** 0.5
        harm = ", so it will move at a wrong speed or stick" if name == "front" else ""
        warn(
            f"the grid's spacing of {spacing:.3g} cannot resolve a {name}, which is about "
            f"{width:.3g} wide{harm}. Pass {grid_advice(domain, _ADVISED[name] * width)}."
        )


def _front_rate(posed: PosedProblem, situation: Situation) -> float:
    terrain, start = situation.terrain, situation.start
    # A start that only touches an empty state fills up everywhere at once.
    near = 1e-4 * (start.high - start.low)
    has_plain = max((abs(posed.u0 - u) <= near).sum() for u in (start.low, start.high)) > 2
    is_parted = (terrain.f[:, 1:-1] < 0).any() and (terrain.f[:, 1:-1] > 0).any()
    if not (situation.has_front and (has_plain or is_parted)):
        return 0.0
    rate = float(min(terrain.growth - terrain.slopes.min(), 4 * max(terrain.growth, 0)) / 2)
    return rate if rate * situation.duration > 1 else 0.0


def _layer_rate(domain: Domain, situation: Situation) -> float:
    """A layer counts if one cell of it is a fair share of the whole."""
    terrain, walls = situation.terrain, situation.start.walls
    cell = abs(walls - terrain.settled).max() / min(axis.n for axis in domain.grid.axes)
    is_held = any(face.kind == "dirichlet" for face in domain.faces)
    whole, pull = situation.distance(terrain.settled), max(-terrain.slopes.mean(), 0)
    if is_held and pull * situation.duration > 1:
        return float(pull * (cell > 0.08 * whole))
    # Until a pull acts, it is as wide as diffusion has made it.
    return float((is_held and cell > whole) / situation.duration)
