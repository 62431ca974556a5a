"""Warnings for features of a coefficient that fall between the nodes."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._analysis.posed import local_inputs
from .._coefficients.sites import Sites
from .._coefficients.varying import Varying, is_number
from .._core.tracing import Numeric, known
from .._domains.species_domain import SpeciesDomain
from .._domains.start_means import jumps
from .._maps.gridded import Gridded, is_map, maps_in
from .._models.models import maps_of
from .estimates import SpeciesErrors
from .sampled_drift import held_at
from .species_view import PosedSpecies
from .warning import MEANT_COARSE, grid_advice, warn

_FINE_POINTS = 2**13


def check_features(posed: PosedSpecies, species: SpeciesErrors, is_lattice: bool) -> None:
    for shape in _shapes(posed, species, is_lattice):
        _check_between_nodes(posed.domain, shape, is_lattice)


class _Shape(NamedTuple):
    """A coefficient that is given between the nodes too."""

    name: str
    on_sites: Callable[[Sites], Numeric]
    size: float  # beside which a miss in its mean matters
    slack: float  # the share of a feature that the nodes may miss


def _shapes(posed: PosedSpecies, species: SpeciesErrors, is_lattice: bool) -> Iterator[_Shape]:
    domain, visited = posed.domain, species.visited
    space, problem, model = domain.grid_space, domain.problem, domain.problem.model
    # On a small grid every feature is only a few cells wide.
    slack = 0.1 if min(space.counts) > 16 else 0.3
    is_given = isinstance(problem.u0, Gridded) or callable(problem.u0)
    is_given = is_given and not _is_averaged(domain, problem.u0)
    is_given = is_given and (is_lattice or not jumps(domain))
    if is_given and known((problem.u0, posed.u0)) is not None:
        # A front soon forgets the size of its seed.
        is_seed = known(visited) is None or species.has_front
        size = species.distance(species.start.mean)
        yield _Shape("u0", domain.given_start, size, 0.3 if is_seed else slack)
    is_judged = species.varies_in_space and not _is_averaged(domain, maps_of(model))
    if is_judged and known((posed.whole.domain.problem.model, visited)) is not None:

        def drift(sites: Sites) -> Numeric:
            local = local_inputs(posed.whole.domain.problem.model, sites.coordinates, sites.placed)
            return posed.view.rates(visited.middle, held_at(local, sum(posed.span) / 2))[0][..., 0]

        size = species.distance(visited.settled) / species.duration
        yield _Shape("the drift", drift, size, slack)
    placings = space.barriers.placings
    for barriers in dict.fromkeys(space.axis_barriers):
        placing, given = barriers.placings.get("diffusivity"), barriers.diffusivity
        # The links see all of a finer map, and every zero.
        if not is_number(given) and not (
            placing and (placing.finer or not placing.map.values.all())
        ):
            largest = space.diffusivity.max()

            def resistance(sites: Sites) -> Numeric:
                return 1 / (_at_points(sites, "diffusivity", given) / largest + 1e-6)  # noqa: B023

            yield _Shape("the diffusivity", resistance, 10, 0.5)
    if known(domain.inside) is not None and np.all(domain.inside) and "mask" not in placings:

        def inside(sites: Sites) -> Numeric:
            return 1.0 * (abs(_at_points(sites, "mask", problem.mask)) > 0)

        yield _Shape("the mask", inside, 0, 0.5)


def _at_points(sites: Sites, name: str, value: Varying) -> Numeric:
    """The maps that a formula for the diffusivity or the mask reads are not averaged."""
    return (sites if is_map(value) else sites.at(sites.shares)).evaluate(name, value)


def _is_averaged(domain: SpeciesDomain, tree: Any) -> bool:
    return any(domain.sites.placing("a map", x).is_averaged for x in maps_in(tree))


def _check_between_nodes(domain: SpeciesDomain, shape: _Shape, is_lattice: bool) -> None:
    name, on_sites, size, slack = shape
    space = domain.grid_space
    grid, count = space.grid, round(_FINE_POINTS ** (1 / space.ndim))
    if all(count < 1.3 * axis.n for axis in grid.axes) or grid.size > 4 * _FINE_POINTS:
        return
    if min(axis.n for axis in grid.axes) <= MEANT_COARSE:
        return
    shares = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    try:
        both = [np.append(nodes, shares) for nodes in domain.sites.shares]
        values = on_sites(domain.sites.at(both))
        values = np.broadcast_to(values, tuple(map(len, both)))
    except (ValueError, IndexError):
        return  # it was written for the grid's own shape
    coarse = np.broadcast_to(on_sites(domain.sites), grid.shape)
    rounding = 1e-3 * abs(np.nan_to_num(coarse)).max()
    fine, again = values[(slice(-count, None),) * grid.ndim], values[(slice(-count),) * grid.ndim]
    if not np.allclose(again, coarse, rtol=1e-3, atol=rounding, equal_nan=True):
        return  # or it reads the whole grid, as to divide by a sum
    if not np.isfinite(fine).any():
        return
    usual = np.nanmedian(fine)
    departures, on_nodes = (
        np.nan_to_num(abs(values - usual), posinf=0) for values in (fine, coarse)
    )
    true, seen = departures.mean(), np.average(on_nodes, weights=grid.cells)
    is_close = abs(seen - true) <= max(slack * max(seen, true), 0.03 * size)
    # What lies on nodes alone was put there on purpose.
    if true == 0 or is_close or (is_lattice and seen > 0):
        return
    # A feature is as wide as its area over its rise and fall.
    lengths = enumerate(domain.sites.lengths)
    rises = sum(abs(np.diff(departures, axis=k)).sum() / length for k, length in lengths)
    width = 2 * departures.sum() / count / rises
    # A map holds no more than its own points.
    gaps = [
        max(domain.sites.lengths) / max(x.values.shape[-x.ndim :])
        for x in maps_in(domain.problem)
        if x.ndim
    ]
    finest = min(gaps, default=0)
    finest = finest if finest < min(space.spacings) else 0
    remedy = (
        "Move it onto a node"
        if is_lattice
        else "Pass " + grid_advice(space, max(width / 20, finest))
    )
    warn(
        f"{name} has a feature about {width:.2g} wide, and the nodes, {max(space.spacings):.3g} "
        f"apart, see {seen / true:.0%} of it. {remedy}."
    )
